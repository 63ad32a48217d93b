import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri

import jaxsim
from tests.laws import (
    FOUR_SIGMA,
    KEY,
    SIGNIFICANCE,
    assert_lowers,
    chi_square,
    covers,
    standard_errors,
)
from tests.models.chains.own_chains import bond, ising, ising_law, ising_weight, queue

GEOMETRIC = 0.6 ** np.arange(100) * 0.4


@pytest.mark.parametrize("beta", [0.3, -0.3])
def test_a_lattice_has_the_gibbs_law_and_one_at_another_beta_has_not(beta):
    states, law = ising_law((2, 4), beta)
    drawn = [
        jaxsim.sample(KEY, ising((2, 4), b), 20_000, method="envelope").states
        for b in (beta, 1.1 * beta)
    ]
    assert chi_square(drawn[0], states, law) > SIGNIFICANCE > chi_square(drawn[1], states, law)


def test_a_queue_as_people_write_it_closes_and_has_the_geometric_law():
    drawn = [
        jaxsim.sample(KEY, queue(load), 20_000, method="envelope").states for load in (0.6, 0.63)
    ]
    fits = [chi_square(each, np.arange(100), GEOMETRIC) for each in drawn]
    assert fits[0] > SIGNIFICANCE > fits[1]
    assert np.allclose(jaxsim.solve(queue(0.6)).probabilities, GEOMETRIC, 0, 1e-9)


@pytest.mark.slow
def test_every_method_and_kernel_draws_the_same_samples():
    model = ising((2, 4), 0.3, monotone=True)
    first = jaxsim.sample(KEY, model, 300, method="all-states").states
    for method, kernel in itertools.product(("monotone", "envelope"), ("portable", "fused")):
        assert np.array_equal(
            jaxsim.sample(KEY, model, 300, method=method, kernel=kernel).states, first
        )
    traced = jax.jit(lambda beta: jaxsim.sample(KEY, ising((2, 4), beta), 300).states)
    assert np.array_equal(jax.vmap(traced)(jnp.array([0.1, 0.3]))[1], first)
    assert_lowers(ising((2, 4), 0.3))


@pytest.mark.slow
def test_a_large_lattice_has_onsagers_energy():
    states = jaxsim.sample(KEY, ising((64, 64), 0.3), 200).states
    assert standard_errors(jax.vmap(bond)(states), 0.35225) < 4


@pytest.mark.slow
def test_spins_with_couplings_of_both_signs():
    random = np.random.default_rng(0)
    upper, field = np.triu(random.normal(0, 0.15, (14, 14)), 1), random.normal(0, 0.2, 14)

    def step(spins, uniforms, given):
        site = (14 * uniforms[0]).astype(int)
        pull = given["field"][site] + (given["upper"] + given["upper"].T)[site] @ (2 * spins - 1)
        return spins.at[site].set(uniforms[1] < jax.nn.sigmoid(2 * pull))

    def log_weight(spins, given):
        signs = 2.0 * spins - 1
        return signs @ given["upper"] @ signs + given["field"] @ signs

    model = jaxsim.recurrence(
        step,
        noise=2,
        lowest=np.zeros(14, int),
        highest=1,
        parameters={"upper": upper, "field": field},
        log_weight=log_weight,
        metrics={"pair": lambda s: (2.0 * s[0] - 1) * (2 * s[1] - 1)},
    )
    assert jaxsim.solve(model)["pair"].mean == pytest.approx(0.098055, abs=1e-6)
    assert covers(jaxsim.estimate(KEY, model, 20_000, confidence=FOUR_SIGMA)["pair"], 0.098055)
    point = [upper[0, 1]]
    exact = jaxsim.sweep(KEY, model, "upper.0.1", point, metric="pair", n=2, exact=True)
    assert exact.gradient.mean == pytest.approx(0.990385, abs=1e-5)
    drawn = jaxsim.sweep(
        KEY, model, "upper.0.1", point, metric="pair", n=5000, exact=False, confidence=FOUR_SIGMA
    )
    assert covers(drawn.gradient, 0.990385)


def test_a_perpetuity_has_the_moments_of_dickmans_law():
    model = jaxsim.recurrence(
        lambda x, u, _: jnp.minimum(u * (1 + x), 30), noise=(), lowest=0.0, highest=30.0
    )
    drawn = np.asarray(jaxsim.sample(KEY, model, 20_000).states)
    assert standard_errors(drawn, 1) < 4
    assert standard_errors(drawn <= 1, np.exp(-np.euler_gamma)) < 4


@pytest.mark.slow
def test_firms_that_enter_and_exit_have_the_mean_of_long_runs():
    def step(level, uniform, _):
        return jnp.where(level >= 0.35, level, 1.0) * uniform**0.2

    firm = jaxsim.recurrence(step, noise=(), lowest=0.0, highest=1.0)
    assert covers(
        jaxsim.estimate(KEY, firm, 50_000, confidence=FOUR_SIGMA)["state"], 0.5666, 0.0007
    )


@pytest.mark.slow
def test_a_refilled_stock_gets_a_reason_and_then_its_mean():
    def step(stock, uniform, _):
        return jnp.maximum(
            jnp.where(stock <= 10, 100.0, stock) - jnp.exp(1 + ndtri(uniform) / 2), 0
        )

    shop = jaxsim.recurrence(step, noise=(), lowest=0.0, highest=100.0)
    with pytest.raises(jaxsim.CoalescenceError, match="no sample will coalesce"):
        jaxsim.sample(KEY, shop, 1000)
    assert "no sample will coalesce" in str(jaxsim.check(shop))
    assert covers(jaxsim.analyse(shop, confidence=FOUR_SIGMA)["state"], 52.9, 0.4)


@pytest.mark.slow
def test_the_other_functions_take_a_recurrence():
    model = queue(0.6)
    assert jaxsim.check(model).states == 100
    assert jaxsim.analyse(model)["state"].mean == pytest.approx(1.5)
    assert covers(jaxsim.simulate(KEY, model, 200_000, confidence=FOUR_SIGMA)["state"], 1.5)
    exact = jaxsim.transient(KEY, model, [0, 1, 2, 9])["state"].value.mean
    assert np.allclose(exact[:3], [0, 0.375, 0.375 * (2 * 0.375 + 0.625)])
    assert covers(
        jaxsim.transient(KEY, model, [0, 1, 2, 9], exact=False, confidence=FOUR_SIGMA)[
            "state"
        ].value,
        exact,
        1e-9,
    )
    curve = jaxsim.sweep(KEY, model, "parameters", [0.2, 0.5], metric="state", n=10_000)
    assert np.allclose(curve.value.mean, [0.25, 1])
    assert np.allclose(curve.gradient.mean, [1 / 0.8**2, 1 / 0.5**2])


@pytest.mark.slow
def test_a_log_weight_gives_the_derivative_of_a_mean():
    def exact(beta):
        states, law = ising_law((2, 4), beta)
        return law @ np.asarray(jax.vmap(bond)(states), float)

    def mean(key, beta):
        return jaxsim.expectation(key, ising((2, 4), beta, log_weight=ising_weight), "bond", 2000)

    slope = jax.jit(jax.grad(mean, 1))
    slopes = [slope(key, 0.3) for key in jax.random.split(KEY, 20)]
    assert standard_errors(slopes, (exact(0.301) - exact(0.299)) / 0.002) < 4


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x, u, _: x + 1, r"leaves the state space: state \[.*3.*\] -> \[.*4"),
        (lambda x, u, _: x[:1], r"shape \(1,\) from the state \[0, 0\]"),
        (lambda x, u, _: x * u, r"real numbers from the whole state \[0, 0\]"),
    ],
)
def test_a_bad_step_is_shown_its_state(step, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.recurrence(step, noise=(), lowest=[0, 0], highest=3)


def test_a_false_claim_is_refuted_and_an_unknown_primitive_is_named():
    report = jaxsim.check(ising((2, 2), -0.3, monotone=True))
    assert "is not monotone" in str(report.counterexample)
    assert report.method == "all-states"
    model = jaxsim.recurrence(lambda x, u, _: jnp.arctan2(x, u), noise=(), lowest=0.0, highest=2.0)
    with pytest.raises(jaxsim.InputError, match="atan2"):
        jaxsim.sample(KEY, model, 1)


@pytest.mark.slow
def test_lozenge_tilings_have_macmahons_mean_and_variance():
    def add_or_remove_cubes(heights, uniforms, _):
        for colour in (0, 1):
            full, empty = (jnp.pad(heights, 1, constant_values=edge) for edge in (5, 0))
            top = jnp.minimum(full[:-2, 1:-1], full[1:-1, :-2])
            floor = jnp.maximum(empty[2:, 1:-1], empty[1:-1, 2:])
            moved = jnp.where(
                uniforms < 0.5, jnp.minimum(heights + 1, top), jnp.maximum(heights - 1, floor)
            )
            heights = jnp.where(np.indices((5, 5)).sum(axis=0) % 2 == colour, moved, heights)
        return heights

    model = jaxsim.recurrence(
        add_or_remove_cubes, noise=(5, 5), lowest=np.zeros((5, 5), int), highest=5
    )
    volumes = np.asarray(jaxsim.sample(KEY, model, 5000).states).sum(axis=(1, 2))
    assert standard_errors(volumes, 62.5) < 4
    assert standard_errors((volumes - 62.5) ** 2, 125 * 15 / 12) < 4


@pytest.mark.slow
def test_solving_finds_each_threshold_to_the_last_bit():
    def switch(on, uniform, chance):
        return jnp.where(on == 0, uniform < chance, uniform > 3 * chance)

    rare = jaxsim.recurrence(switch, noise=(), lowest=0, highest=1, parameters=1e-16)
    assert jaxsim.solve(rare)["state"].mean == pytest.approx(0.25, 1e-12)
    chances = np.array([0.1, 0.25, 0.4, 0.9])
    coins = jaxsim.recurrence(
        lambda x, u, p: u < p, noise=4, lowest=np.zeros(4, bool), highest=True, parameters=chances
    )
    assert np.allclose(jaxsim.solve(coins)["state"].mean, chances, 1e-12, 0)


@pytest.mark.slow
def test_a_lattice_is_drawn_as_an_image():
    model = ising((4, 6), 0.3)
    summary, run = jaxsim.estimate(KEY, model, 64), jaxsim.trajectories(KEY, model, 5, points=6)
    assert np.allclose(summary.plot().axes[1].images[0].get_array(), summary["state"].mean)
    assert np.array_equal(run.plot().axes[1].images[0].get_array(), run.states[-1])
