"""Intervals on the bundled channel, whose sums are skewed, with every default but `steps`."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxsim
from jaxsim.simulation.schedule import METHODS
from tests.laws import KEY
from tests.simulation.test_traced import CHANNEL, packets

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("method", METHODS)
def test_nominal_95_percent_intervals_cover_93_to_97(method):
    """With 2,000 runs the limits are four standard errors away."""
    run = partial(jaxsim.simulate, model=CHANNEL, steps=1 << 16, method=method)
    result = jax.lax.map(run, jax.random.split(KEY, 2000), batch_size=20)
    for name, exact in (("queue_length", packets(0.15)), ("utilisation", 0.675)):
        low, high = np.asarray(result[name].low), np.asarray(result[name].high)
        assert 0.93 <= np.mean((low <= exact) & (exact <= high)) <= 0.97
        assert np.mean((low <= 0.98 * exact) & (0.98 * exact <= high)) < 0.93
