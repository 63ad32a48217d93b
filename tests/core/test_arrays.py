import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxsim.core.arrays import sums_by_group


@given(st.lists(st.integers(0, 2), max_size=3), st.sampled_from([0, 40]))
def test_sums_by_group(groups, crowd):
    groups = np.array(groups + [1] * crowd, int)
    values = np.arange(1.0, len(groups) + 1)
    assert np.array_equal(
        sums_by_group(jnp.array(values), groups, 8), np.bincount(groups, values, 8)
    )
