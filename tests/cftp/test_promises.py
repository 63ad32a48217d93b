"""The five promises, in order. Rare events are in `variates/test_alias.py` too."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from tests.laws import CONFIGS, KEY, SIGNIFICANCE, assert_lowers, chi_square, covers
from tests.networks import single_queue

pytestmark = pytest.mark.usefixtures("never_solved")

QUEUE = single_queue(capacity=12, arrival_rate=0.9)
LENGTHS = np.arange(13)
LAW = 0.9**LENGTHS


@pytest.fixture(scope="module")
def samples():
    return jaxsim.sample(KEY, QUEUE, 30_000)


def test_samples_are_exact(samples):
    assert samples.coalesced.all()
    assert len(np.unique(samples.horizon)) > 1, "doubling must have been exercised"
    assert chi_square(samples.states, LENGTHS, LAW) > SIGNIFICANCE


def test_a_short_horizon_is_refused_because_its_survivors_are_biased(samples):
    with pytest.raises(jaxsim.CoalescenceError, match="raise max_horizon"):
        jaxsim.sample(KEY, QUEUE, 30_000, max_horizon=70)
    cut = jaxsim.sample(KEY, QUEUE, 30_000, max_horizon=70, throw=False)
    kept = np.asarray(cut.coalesced)
    assert 0 < kept.mean() < 1
    assert np.array_equal(cut.states[kept], samples.states[kept])
    assert (cut.states[~kept] < 0).all()
    assert cut.horizon.max() <= 70
    assert chi_square(cut.states[kept], LENGTHS, LAW) < SIGNIFICANCE
    with pytest.raises(jaxsim.CoalescenceError):
        jaxsim.summary(QUEUE, cut)


def test_failure_raises_under_jit_too():
    draw = jax.jit(lambda key: jaxsim.sample(key, QUEUE, 8, max_horizon=3).states)
    with pytest.raises(Exception, match="raise max_horizon"):
        draw(KEY).block_until_ready()


def test_a_sample_depends_on_its_index_alone(samples):
    few = jaxsim.sample(KEY, QUEUE, 50, first=20_001, lanes=3)
    assert np.array_equal(few.states, samples.states[20_001:20_051])
    other = jaxsim.sample(jax.random.key(1), QUEUE, 30_000)
    assert not np.array_equal(other.states, samples.states)


def test_the_last_indices_are_usable():
    assert jaxsim.sample(KEY, QUEUE, 50, first=2**32 - 50, lanes=3).coalesced.all()
    with pytest.raises(jaxsim.InputError, match="n is 51"):
        jaxsim.sample(KEY, QUEUE, 51, first=2**32 - 50)


def test_neighbouring_samples_are_independent(samples):
    pairs = np.asarray(samples.states).reshape(-1, 2)
    grid = np.stack(np.meshgrid(LENGTHS, LENGTHS), -1).reshape(-1, 2)
    assert chi_square(pairs, grid, np.outer(LAW, LAW).ravel()) > SIGNIFICANCE


def test_x64_and_strict_promotion_change_nothing(samples, x64):
    with jax.numpy_rank_promotion("raise"):
        traced = jax.jit(lambda key: jaxsim.sample(key, QUEUE, 30_000))(KEY)
    chex.assert_trees_all_equal(traced, samples, strict=True)


@pytest.mark.slow
def test_jit_and_vmap_trace_once_and_match_plain_calls():
    @jax.jit
    @chex.assert_max_traces(1)
    def draw(key, rates):
        def one(rate):
            return jaxsim.sample(key, QUEUE.replace(arrival_rate=rate[None]), 100).states

        return jax.vmap(one)(rates)

    for seed, rates in enumerate([[0.5, 0.9], [1.5, 1e-9]]):
        key = jax.random.key(seed)
        plain = [
            jaxsim.sample(key, single_queue(12, rate), 100, method="monotone", stream=2).states
            for rate in rates
        ]
        assert np.array_equal(draw(key, jnp.array(rates)), plain)
    with pytest.raises(Exception, match="negative, not finite"):
        draw(KEY, jnp.array([0.5, -1.0])).block_until_ready()


def test_new_rates_keys_and_sizes_do_not_recompile(samples, compiled):
    jaxsim.sample(jax.random.key(5), single_queue(12, 0.3, 2.0), 500, method="monotone", stream=2)
    assert "jit(draw_rows)" not in compiled
    jaxsim.sample(KEY, single_queue(113, arrival_rate=0.1), 10)
    assert "jit(draw_rows)" in compiled


def test_models_are_frozen_pytrees_of_rates():
    assert len(jax.tree.leaves(QUEUE)) == 4
    with pytest.raises(AttributeError):
        QUEUE.service_rate = 2
    with pytest.raises(jaxsim.InputError, match="service_rate is -1"):
        jaxsim.sample(KEY, QUEUE.replace(service_rate=np.array([-1.0])), 10)


def test_every_estimate_has_an_interval(samples):
    exact, summary = jaxsim.solve(QUEUE), jaxsim.summary(QUEUE, samples, confidence=0.9999)
    assert list(summary) == list(exact)
    for name, estimate in summary.items():
        assert estimate.low < estimate.mean < estimate.high
        assert covers(estimate, exact[name].mean)


def test_streaming_gives_the_summary_of_the_same_samples(samples):
    kept, streamed = jaxsim.summary(QUEUE, samples), jaxsim.estimate(KEY, QUEUE, 30_000)
    for name in kept:
        chex.assert_trees_all_close(vars(kept[name]), vars(streamed[name]), rtol=1e-9)


@pytest.mark.parametrize("name", ["tandem", "weather"])
def test_kernels_lower_for_accelerators_without_float64(name):
    assert "f64" not in assert_lowers(jaxsim.load(CONFIGS / f"{name}.toml"))
