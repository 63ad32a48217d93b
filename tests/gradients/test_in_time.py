"""Derivatives of metrics over time, beside the exponential of a plain matrix."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from tests.gradients.random_chains import KINDS, difference, random_chain
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, covers
from tests.models.chains.own_chains import immigration

TIMES = [0, 1, 4]
NAMES = [f"parameters.{at}" for at in range(3)]


def right_slopes(chain, times=TIMES):
    return np.array([difference(partial(chain.mean_at, time), chain.parameters) for time in times])


def means(chain, parameters, times=TIMES, **options):
    curves = jaxsim.transient(KEY, chain.model(parameters), times, **options)
    return curves["state"].value.mean.ravel()


@pytest.mark.parametrize("kind", KINDS)
def test_a_listed_chain_has_exact_derivatives_in_both_modes(kind, x64):
    chain, times = random_chain(kind, 3), [0, 1, 1, 4, 700]  # the last is several stretches away
    for mode in jax.jacfwd, jax.jacrev:
        found = mode(partial(means, chain, times=times))(chain.parameters)
        np.testing.assert_allclose(found, right_slopes(chain, times), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_simulated_derivatives_hold_the_exact_ones(kind):
    chain, options = random_chain(kind, 4), {"n": 40_000, "exact": False}
    model, right = chain.model(chain.parameters), right_slopes(chain)
    curve = jaxsim.transient(KEY, model, TIMES, **options, gradient=NAMES, confidence=FOUR_SIGMA)
    by_grad = jax.jit(jax.jacrev(partial(means, chain, **options)))(chain.parameters)
    for at, slope in enumerate(curve["state"].gradient.values()):
        slope = jax.tree.map(np.ravel, slope)
        assert covers(slope, right[:, at]) and not covers(slope, 1.5 * right[:, at])
        assert np.all(abs(by_grad[:, at] - right[:, at]) <= (slope.high - slope.low) / 2 + 1e-9)


@pytest.mark.slow
def test_a_traced_run_is_the_plain_one_and_a_rate_of_zero_has_its_derivative():
    def curve(birth):
        return jaxsim.transient(KEY, immigration(birth, 0.1), [1, 10], 20_000)["state"].value

    plain, traced = curve(1.0), jax.jit(jax.vmap(curve))(jnp.array([1.0, 2.0]))
    for own, other in zip(jax.tree.leaves(plain), jax.tree.leaves(traced), strict=True):
        np.testing.assert_allclose(own, other[0], rtol=1e-4)
    options = {"gradient": "birth", "confidence": FOUR_SIGMA}
    slope = jaxsim.transient(KEY, immigration(0.0, 0.1), [1, 10], **options)["state"].gradient
    right = 10 * (1 - np.exp(-0.1 * np.array([[1], [10]])))
    assert covers(slope["birth"], right) and not covers(slope["birth"], 1.1 * right)


def test_a_real_state_is_differentiated_along_its_path():
    def step(level, uniform, share):
        return share * level + uniform

    model = jaxsim.recurrence(step, noise=(), lowest=0.0, highest=9.0, parameters=0.5)
    curve = jaxsim.transient(KEY, model, [1, 3], gradient="parameters", confidence=FOUR_SIGMA)
    slope = curve["state"].gradient["parameters"]
    assert covers(slope, [0, (1 + 2 * 0.5) / 2]) and not covers(slope, [0, 1.05])


def test_one_trajectory_refuses_a_derivative_that_transient_gives():
    def step(count, event):
        return jnp.where(event == 0, jnp.minimum(count + 1, 60), count - (count >= event))

    def model(rate):
        rates = jnp.append(rate, jnp.full(60, 0.1))
        return jaxsim.event_model(step, rates, lowest=0, highest=60, monotone=True)

    with pytest.raises(jaxsim.InputError, match=r"use jaxsim\.transient"):
        jax.grad(lambda rate: 1.0 * jaxsim.trajectories(KEY, model(rate), 10.0).states[-1])(1.0)
    slope = jax.grad(lambda rate: jaxsim.transient(KEY, model(rate), [10])["state"].value.mean[0])
    assert slope(1.0) == pytest.approx(10 * (1 - np.exp(-1)), rel=1e-5)


@pytest.mark.slow
def test_the_command_gives_a_named_derivative(command):
    asked = "transient", CONFIGS / "web_service.toml", "--until", 1, "--points", 2, "--gradient"
    code, out, _ = command(*asked, "web.service_rate")
    assert code == 0 and "d queue_length / d web.service_rate" in out
    code, _, error = command(*asked, "wbe.service_rate")
    assert code == 2 and "did you mean 'web'" in error
