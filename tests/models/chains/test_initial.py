"""An event model whose start decides its steady state: 2 P <-> D, from 301 P."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim import InputError
from tests.laws import KEY, SIGNIFICANCE, chi_square


def react(x, event):
    reaction, level = event
    bind = (reaction == 0) & (x[0] > level) & (level > 0) & (x[1] < 150)
    split = (reaction == 1) & (x[1] > level) & (x[0] < 300)
    return x + (1 * bind - split) * jnp.array([-2, 1])


def dimer(binding=0.00166, **options):
    level = np.arange(301)
    rates = np.stack([binding * level, 0.2 * (level < 150)])
    return jaxsim.event_model(react, rates, lowest=[0, 0], highest=[301, 150], **options)


def by_detailed_balance():
    dimers = np.arange(151)
    free = 301 - 2 * dimers
    ratios = 0.00166 * free[:-1] * (free[:-1] - 1) / 2 / (0.2 * dimers[1:])
    weights = np.cumprod([1, *ratios])
    return np.column_stack([free, dimers]), weights / weights.sum()


def test_the_chain_is_what_its_initial_state_reaches():
    states, law = by_detailed_balance()
    result = jaxsim.analyse(dimer(initial=[301, 0]))
    assert result.rung == "exact" and "151 states" in result.route
    np.testing.assert_allclose(result["state"].mean, law @ states, rtol=1e-6)
    np.testing.assert_allclose(result["state"].mean, [139.5994, 80.7003], atol=1e-4)


@pytest.mark.slow
def test_its_samples_have_that_law_and_biased_ones_have_not():
    for binding in 0.00166, 0.0017:
        drawn = jaxsim.sample(KEY, dimer(binding, initial=[301, 0]), 20_000).states
        assert (chi_square(drawn, *by_detailed_balance()) > SIGNIFICANCE) == (binding == 0.00166)


@pytest.mark.parametrize("call", [jaxsim.analyse, jaxsim.simulate])
def test_without_it_a_conserved_total_is_named_and_refused(call):
    with pytest.raises(InputError, match=r"conserve state\[0\] \+ 2 \* state\[1\].*initial"):
        call(KEY, dimer())


def test_a_start_must_be_in_the_box_and_in_reach():
    with pytest.raises(InputError, match=r"initial\[1\] is 151"):
        dimer(initial=[0, 151])
    with pytest.raises(InputError, match="initial one can reach"):
        jaxsim.transient(KEY, dimer(initial=[301, 0]), [1.0], start=[300, 0])
