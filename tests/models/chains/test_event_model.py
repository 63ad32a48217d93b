import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim.models.chains import event_model
from tests.laws import KEY, SIGNIFICANCE, agreement, assert_lowers, chi_square
from tests.models.chains.own_chains import heat_bath

pytestmark = pytest.mark.usefixtures("never_solved")


def contrary(spins, event):
    return spins.at[event[:2]].set(1 - heat_bath(spins, event)[event[:2]])


def ising(beta, side=3, step=heat_bath):
    chance_up = 1 / (1 + np.exp(-2 * beta * np.arange(-4, 5, 2)))
    rates = np.broadcast_to(np.diff(chance_up, prepend=0, append=1), (side, side, 6))
    return jaxsim.event_model(step, rates, lowest=np.zeros((side, side)), highest=1, monotone=True)


@pytest.mark.slow
def test_the_ising_model_has_the_gibbs_law():
    states = ising(0.3).states()
    spins = 2 * states - 1
    gibbs = np.exp(0.3 * (spins * (np.roll(spins, 1, 1) + np.roll(spins, 1, 2))).sum((1, 2)))
    assert "every case" in str(jaxsim.check(ising(0.3)))
    np.testing.assert_allclose(jaxsim.solve(ising(0.3)).probabilities, gibbs / gibbs.sum())
    assert chi_square(jaxsim.sample(KEY, ising(0.3), 20_000).states, states, gibbs) > SIGNIFICANCE
    assert chi_square(jaxsim.sample(KEY, ising(0.27), 20_000).states, states, gibbs) < SIGNIFICANCE


@pytest.mark.parametrize("side", [3, 12])
def test_the_checker_shows_a_smallest_counterexample(side):
    model = ising(0.3, side, contrary)
    found = jaxsim.check(model).counterexample
    lower, upper = (jnp.asarray(found.states[name]) for name in ("lower", "upper"))
    assert (lower <= upper).all() and (upper - lower).sum() == 1
    assert (contrary(lower, found.event) > contrary(upper, found.event)).any()
    with pytest.raises(jaxsim.InputError, match=r"event \(\d+, \d+, \d+\) is not monotone"):
        jaxsim.sample(KEY, model, 10, method="monotone")


def test_a_false_claim_falls_back_on_all_states():
    def step(x, event):
        return jnp.array([(x + 1) % 5, x // 2, 4 - x])[event]

    model = jaxsim.event_model(step, [1, 0.5, 2], lowest=0, highest=4, monotone=True)
    assert jaxsim.check(model).method == "all-states"
    assert agreement(model) > SIGNIFICANCE


def test_leaving_the_state_space_is_found():
    model = jaxsim.event_model(lambda x, e: x + 2 * e - 1, [1, 1], lowest=0, highest=4)
    assert jaxsim.check(model).method is None
    with pytest.raises(jaxsim.InputError, match="leaves the state space"):
        jaxsim.sample(KEY, model, 10)
    with pytest.raises(jaxsim.InputError, match="out of the state space"):
        jaxsim.solve(model)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rates": [1, -1]}, r"rates\[1\] is -1"),
        ({"rates": [0, 0]}, "no positive entry"),
        ({"highest": -1}, "at least lowest"),
        ({"highest": 1.5}, "whole numbers"),
        ({"step": lambda x, e: x / 2}, "must return integers"),
    ],
)
def test_bad_models_are_refused(change, message):
    good = {"step": lambda x, e: x, "rates": [1, 1], "lowest": 0, "highest": 3}
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.event_model(**good | change)


def pairs(x, event):
    """Customers come singly and leave in twos."""
    return jnp.where(event == 0, jnp.minimum(x + 1, 40), jnp.where(x >= 2, x - 2, x))


def hopeful(lower, upper, event):
    return pairs(lower, event), pairs(upper, event)


def careful(lower, upper, event):
    low, high = hopeful(lower, upper, event)
    straddles = (event == 1) & (lower < 2) & (upper >= 2)
    return jnp.where(straddles, 0, low), jnp.where(straddles, jnp.maximum(high, 1), high)


def test_a_users_envelope_is_checked_and_used():
    wrong = jaxsim.event_model(pairs, [1.5, 1], lowest=0, highest=40, envelope=hopeful)
    assert "escapes the envelope: lower 1 -> 1" in str(jaxsim.check(wrong).counterexample)
    assert jaxsim.check(wrong).method == "all-states"
    right = jaxsim.event_model(pairs, [2.1, 1], lowest=0, highest=40, envelope=careful)
    assert jaxsim.check(right).method == "splitting"
    assert agreement(right, 2000) > SIGNIFICANCE


def test_an_envelope_that_got_past_the_checker_would_show_in_the_law(monkeypatch):
    def hasty(lower, upper, event):
        low, high = careful(lower, upper, event)
        return low, jnp.maximum(low, high - event)

    monkeypatch.setattr(event_model, "_counterexample", lambda rules, claim: None)
    wrong = jaxsim.event_model(pairs, [2.1, 1], lowest=0, highest=40, envelope=hasty)
    assert agreement(wrong, 2000, method="splitting") < SIGNIFICANCE


@pytest.mark.slow
def test_trajectories_stay_between_their_corners():
    paths = jaxsim.trajectories(KEY, ising(0.2), 200, start=np.eye(3), points=100)
    assert np.all((paths.lower <= paths.states) & (paths.states <= paths.upper))
    assert paths.upper[0].all() and np.array_equal(paths.lower[-1], paths.upper[-1])


def test_kernels_lower_without_float64():
    stopped = jaxsim.monotone_metric(ising(0.2), lambda spins: spins.sum() > 4)
    assert "f64" not in assert_lowers(ising(0.2), method="all-states") + assert_lowers(stopped)


@pytest.mark.slow
def test_a_derived_bound_draws_what_all_states_do():
    def exclusion(sites, site):
        is_free = (sites[site[0] - 1] == 0) & (sites[(site[0] + 1) % 8] == 0)
        return sites.at[site[0]].set(is_free & (site[1] == 1))

    model = jaxsim.event_model(exclusion, np.ones((8, 2)), lowest=np.zeros(8, int), highest=1)
    every = jaxsim.sample(KEY, model, 500, method="all-states").states
    for method in ("envelope", "splitting"):
        assert np.array_equal(jaxsim.sample(KEY, model, 500, method=method).states, every)


@pytest.mark.slow
def test_a_few_samples_of_a_large_model_are_the_first_of_many():
    def copy_or_set(sites, event):
        site, value = event
        return sites.at[site].set(jnp.where(value == 2, sites[site - 1], value))

    model = jaxsim.event_model(copy_or_set, np.ones((300, 3)), lowest=np.zeros(300, int), highest=1)
    assert np.array_equal(
        jaxsim.sample(KEY, model, 2).states, jaxsim.sample(KEY, model, 40).states[:2]
    )


def test_a_step_that_intervals_cannot_follow_keeps_its_other_methods():
    def scramble(state, event):
        return event * jax.random.randint(jax.random.fold_in(KEY, state), (), 0, 4)

    model = jaxsim.event_model(scramble, [1.0, 1.0], lowest=0, highest=3)
    assert [method.name for method in model.methods() if method.fits] == ["all-states"]
