"""Derivatives in the parameters of users' own chains, beside plain chains that are differenced."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsim
from jaxsim.jaxprs.thresholds import Thresholds
from tests.gradients.random_chains import KINDS, difference, random_chain
from tests.laws import FOUR_SIGMA, KEY, covers, standard_errors
from tests.models.chains.own_chains import (
    bond,
    heat_bath,
    immigration,
    ising,
    ising_law,
    ising_weight,
)

KEYS = jax.random.split(KEY, 24)


def slopes_by_key(model_at, parameters, metric, n, **options):
    def mean(at, key):
        return jaxsim.expectation(key, model_at(at), metric, n, **options).sum()

    return jax.lax.map(lambda key: jax.grad(mean)(parameters, key), KEYS)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_exact_and_sampled_derivatives_agree_with_a_plain_chain(kind, x64):
    chain = random_chain(kind, 0)
    right = difference(chain.stationary_mean, chain.parameters)
    solved = jax.grad(lambda at: jaxsim.solve(chain.model(at))["state"].mean.sum())
    np.testing.assert_allclose(solved(chain.parameters), right, rtol=1e-5, atol=1e-8)
    drawn = slopes_by_key(chain.model, chain.parameters, "state", 1000, method=chain.coupling)
    assert standard_errors(drawn, right).max() < 4.8  # 1e-4, with 23 degrees of freedom
    assert standard_errors(1.15 * drawn, right).max() > 4.8


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["recurrence", "jump_process"])
def test_a_sweep_by_paired_runs_has_an_interval_round_the_derivative(kind):
    chain = random_chain(kind, 2)
    point, model = chain.parameters[1], chain.model(chain.parameters)
    options = {"method": chain.coupling, "confidence": FOUR_SIGMA}
    found = jaxsim.sweep(KEY, model, "parameters.1", [point], "state", 20_000, **options)
    right = difference(chain.stationary_mean, chain.parameters)[1]
    slope = jax.tree.map(np.sum, found.gradient)
    assert covers(slope, right) and not covers(slope, 0)


def ising_slope(beta):
    def mean(beta):
        states, law = ising_law((2, 4), beta[0])
        return law @ np.asarray(jax.vmap(bond)(states), float)

    return difference(mean, np.array([beta]), 1e-3)[0]


def heat_bath_rates(beta, shape=(2, 4)):
    chance = jax.nn.sigmoid(2 * beta * jnp.arange(-4, 5, 2))
    return jnp.broadcast_to(jnp.diff(chance, prepend=0, append=1), (*shape, 6))


def ising_by_events(rates, shape=(2, 4), **options):
    down = jnp.zeros(shape, int)
    return jaxsim.event_model(heat_bath, rates, lowest=down, highest=1, monotone=True, **options)


ISING = {
    "sweeps with weights": lambda beta: ising((2, 4), beta, log_weight=ising_weight),
    "sweeps": lambda beta: ising((2, 4), beta),
    "events with weights": lambda beta: ising_by_events(
        heat_bath_rates, parameters=beta, log_weight=ising_weight
    ),
    "events": lambda beta: ising_by_events(heat_bath_rates, parameters=beta),
}


@pytest.mark.slow
@pytest.mark.usefixtures("never_solved")
@pytest.mark.parametrize("form", ISING)
def test_every_form_of_the_ising_model_has_the_same_derivative_under_jit(form):
    drawn = jax.jit(lambda beta: slopes_by_key(ISING[form], beta, bond, 2000))(0.15)
    assert standard_errors(drawn, ising_slope(0.15)) < 4.8 < standard_errors(drawn, 0)


@pytest.mark.slow
def test_reverse_mode_takes_thousands_of_rates_and_a_rate_of_zero():
    """A queue in which 5,000 events are arrivals, and the last one, at rate 0, empties it."""

    def step(length, event):
        moved = jnp.clip(length + jnp.where(event < 5000, 1, -1), 0, 3)
        return jnp.where(event == 6000, 0, moved)

    def model(given):
        rates = [jnp.full(5000, given[0] / 5000), jnp.full(1000, 1e-3), given[1:]]
        return jaxsim.event_model(step, jnp.concatenate(rates), lowest=0, highest=3, monotone=True)

    def mean(given):
        generator = np.diag([given[0]] * 3, 1) + np.diag([1.0] * 3, -1)
        generator[1:, 0] += given[1]
        generator -= np.diag(generator.sum(axis=1))
        generator[:, 0] = 1
        return np.linalg.solve(generator.T, np.eye(4)[0]) @ np.arange(4)

    drawn = slopes_by_key(model, jnp.array([0.8, 0.0]), "state", 1000, method="monotone")
    assert standard_errors(drawn, difference(mean, np.array([0.8, 0.0]))).max() < 4.8
    assert standard_errors(drawn, 0).min() > 10


@pytest.mark.slow
def test_all_the_couplings_of_a_spin_glass_at_once():
    couplings = np.triu(np.random.default_rng(0).normal(0, 0.2, (6, 6)), 1)

    def step(spins, uniforms, given):
        site = (6 * uniforms[0]).astype(int)
        field = (given + given.T)[site] @ (2 * spins - 1)
        return spins.at[site].set(uniforms[1] < jax.nn.sigmoid(2 * field))

    def log_weight(spins, given):
        return (2 * spins - 1) @ given @ (2 * spins - 1)

    def model(given):
        shape = {"noise": 2, "lowest": jnp.zeros(6, int), "highest": 1}
        return jaxsim.recurrence(
            step, **shape, parameters=jnp.triu(given, 1), log_weight=log_weight
        )

    signs = np.array(list(itertools.product((-1, 1), repeat=6)))

    def mean(flat):
        weights = np.einsum("si,ij,sj->s", signs, np.triu(flat.reshape(6, 6), 1), signs)
        return special.softmax(weights) @ (signs[:, 0] == signs[:, 1])

    drawn = slopes_by_key(model, couplings, lambda spins: spins[0] == spins[1], 2000)
    upper = np.triu_indices(6, 1)
    right = difference(mean, couplings.ravel()).reshape(6, 6)
    assert standard_errors(drawn[:, *upper], right[upper]).max() < 5.5


def test_a_real_state_is_differentiated_along_its_path():
    def model(given):
        def step(level, uniform, given):
            return given[0] * level + given[1] * uniform

        return jaxsim.recurrence(step, noise=(), lowest=0.0, highest=9.0, parameters=given)

    # The mean is b / (2 - 2a).
    drawn = slopes_by_key(model, jnp.array([0.5, 2.0]), "state", 200)
    assert standard_errors(drawn, [4, 1]).max() < 4.8
    assert stats.sem(drawn).max() < 0.05


def test_an_uncapped_process_is_differentiated_outside_jit():
    slope = jax.grad(lambda birth: jaxsim.solve(immigration(birth))["state"].mean[0])
    assert slope(3.0) == pytest.approx(2, rel=1e-4)
    with pytest.raises(jaxsim.InputError, match="give highest"):
        jax.jit(slope)(3.0)


def coin(step, highest=1, lowest=0):
    return lambda chance: jaxsim.recurrence(
        step, noise=2, lowest=lowest, highest=highest, parameters=chance
    )


@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        (coin(lambda x, u, p: u[0] * u[1] < p), "combines two uniforms.*log_weight"),
        (coin(lambda x, u, p: -jnp.log(-jnp.log(u[0])) < p), "passes a uniform to log"),
        (coin(lambda x, u, p: jax.lax.cond(x > 0, lambda: u[0] < p, lambda: u[1] < p)), "to cond"),
        (coin(lambda x, u, p: jnp.sin(u[0]) < p), "passes a uniform to sin"),
        (coin(lambda x, u, p: jnp.where(u[0] < p, x / 2, 1), 1.0, 0.0), "compares or rounds"),
    ],
)
def test_a_step_whose_derivative_would_be_missed_is_refused(model, remedy):
    with pytest.raises(jaxsim.InputError, match=remedy):
        jax.make_jaxpr(jax.grad(lambda p: jaxsim.expectation(KEY, model(p), "state", 64)))(0.5)


def test_a_chance_of_zero_has_no_derivative_to_give():
    model = coin(lambda x, u, p: u[0] < p)
    assert np.isnan(jax.grad(lambda p: jaxsim.expectation(KEY, model(p), "state", 64))(0.0))
    with pytest.raises(jaxsim.InputError, match="coincide"):
        jax.grad(lambda p: jaxsim.solve(model(p))["state"].mean)(0.0)


@pytest.mark.parametrize(
    ("levels", "speeds", "is_hidden"),
    [
        ([0.5, 0.5, 0.9], [1.0, 2.0, 5000.0], True),
        ([0.5, 0.5, 0.9], [1.0, 1.0, 5000.0], False),
        ([0.5, 0.50001, 0.9], [0.0, 1.0, 0.0], True),
        ([1e-6, 0.5, 0.9], [1.0, 0.0, 0.0], True),
        ([1e-6, 0.5, 0.9], [1e-5, 1.0, 0.0], False),
    ],
)
def test_an_outcome_too_rare_to_draw_must_not_change_quickly(levels, speeds, is_hidden):
    found = Thresholds(jnp.zeros(3, int), jnp.array(levels))
    assert found.hides_change(jnp.array([0.2]), jnp.array(speeds), 1e-4) == is_hidden


@pytest.mark.parametrize(
    "model",
    [
        lambda p: jaxsim.jump_process(lambda x, _: [p, 1.0], [1, -1], initial=[0], highest=3),
        lambda p: jaxsim.recurrence(lambda x, u, _: u < p, noise=(), lowest=0, highest=1),
        lambda p: jaxsim.event_model(
            lambda x, e: e, [1, 1], lowest=0, highest=1, metrics={"state": lambda x: p * x}
        ),
    ],
)
def test_a_derivative_in_a_closure_is_refused_under_jit(model):
    slope = jax.grad(lambda p: jaxsim.expectation(KEY, model(p), "state", 64).sum())
    with pytest.raises(jaxsim.InputError, match="closes over"):
        jax.make_jaxpr(slope)(0.5)
