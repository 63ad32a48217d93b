"""`simulate` inside a caller's `jit` and `vmap`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim import InputError, Queue, simulate
from jaxsim.core.compensated import add_compensated
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, UNDER_JIT, covers
from tests.simulation.test_simulate import SQUIRREL, chain, queues

CHANNEL = jaxsim.load(CONFIGS / "channel.toml")


def packets(arrival_rate):
    """Pollaczek and Khinchine, for lengths that are uniform on 1 to 8."""
    load = 4.5 * arrival_rate
    return load + arrival_rate**2 * 25.5 / (2 * (1 - load))


def assert_same(traced, plain, tolerance=1e-5):
    assert list(traced) == list(plain) and traced.labels == plain.labels
    facts = "method", "start", "count", "warm_up", "steps", "completed", "warnings"
    assert [getattr(traced, fact) for fact in facts] == [getattr(plain, fact) for fact in facts]
    for ours, theirs in zip(
        *map(jax.tree.leaves, (traced.estimates, plain.estimates)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (queues(), {"method": "ergodic", "steps": 100_000, "replications": 2}),
        (queues(), {"method": "regeneration", "steps": 2048, "replications": 1024}),
        (CHANNEL, {"method": "replication", "steps": 2048, "start": 50}),
    ],
)
@pytest.mark.slow
def test_jit_gives_the_same_figures_intervals_and_warnings(model, options):
    run = partial(simulate, **options)
    plain = run(KEY, model)
    assert_same(jax.jit(run)(KEY, model), plain)
    assert bool(plain.warnings) == (model is CHANNEL)


@pytest.mark.slow
def test_float64_and_a_traced_hybrid_start(x64):
    model = jaxsim.load(CONFIGS / "squirrel.toml", SQUIRREL)
    run = partial(simulate, KEY, steps=2048, method="replication")
    assert_same(jax.jit(run)(model, start=(1, 0.5)), run(model, start=(1, 0.5)), 1e-12)


@pytest.mark.slow
def test_vmap_over_rates_follows_the_formula_and_compiles_once(compiled):
    @jax.jit
    @jax.vmap
    def run(key, rate):
        model = CHANNEL.replace(arrival_rate=rate)
        return simulate(key, model, 1 << 20, method="replication", confidence=FOUR_SIGMA)

    rates, keys = np.array([0.02, 0.08, 0.15]), jax.random.split(KEY, 3)
    result = run(keys, rates)
    assert covers(result["queue_length"], packets(rates))
    assert not covers(result["queue_length"], packets(1.02 * rates))
    assert result.steps.tolist() == [1 << 20] * 3 and result.completed.all()
    compiled.clear()
    run(keys, rates / 2)
    assert compiled == []
    with pytest.raises(UNDER_JIT, match="the model is unstable"):
        jax.block_until_ready(run(keys, 2 * rates))


@pytest.mark.slow
def test_one_failure_in_a_batch_spoils_only_its_own_figures():
    @jax.vmap
    def run(transition, start):
        model = jaxsim.markov_chain(transition, names=["up", "down"])
        options = {"method": "regeneration", "confidence": FOUR_SIGMA, "throw": False}
        return simulate(KEY, model, 4096, start=start, **options)

    good, trap = chain(0.25).transition, [[0.0, 1], [0, 1]]
    result = run(np.array([good, good / 2, good, trap]), np.array([0, 0, 2, 0]))
    assert result.completed.tolist() == [True, False, False, False]
    first = jax.tree.map(lambda leaf: leaf[0], result)
    assert covers(first["probability"], np.array([2 / 3, 1 / 3])) and first.warnings == ()
    assert np.isnan(np.array(jax.tree.leaves(result["probability"]))[:, 1:]).all()
    causes = "parameter is negative", "start is outside", "did not regenerate"
    assert all(cause in text for cause, text in zip(causes, result.warnings, strict=True))
    assert "3,down" in repr(result)

    plain = simulate(KEY, jaxsim.markov_chain(trap), method="regeneration", start=0, throw=False)
    assert not plain.completed and np.isnan(plain["probability"].mean).all()
    assert "did not regenerate" in plain.warnings[0]


@pytest.mark.slow
def test_a_start_that_does_not_coalesce_and_a_step_that_fails_are_reported():
    stuck = jaxsim.markov_chain(np.eye(2))
    lost = jax.jit(partial(simulate, steps=256, throw=False))(KEY, stuck)
    assert "did not coalesce" in lost.warnings[0]
    stalls = jaxsim.matthes([1.0], lambda x: [x < 3], lambda x, source, key: x + 1, initial=0)
    with pytest.raises(UNDER_JIT, match="no source runs"):
        jax.block_until_ready(jax.jit(partial(simulate, steps=256))(KEY, stalls))


def test_a_function_may_close_over_a_mapped_value():
    def run(speed):
        queue = jaxsim.matthes(
            np.array([0.5, 1.0]),
            lambda waiting: [1, waiting > 0],
            lambda waiting, source, key: waiting + 1 - 2 * source,
            initial=0,
        ).replace(speeds=lambda waiting: [1, speed * (waiting > 0)])
        return simulate(KEY, queue, 100_000, confidence=FOUR_SIGMA)["state"]

    assert covers(jax.vmap(run)(np.array([1.0, 2.0])), np.array([1, 1 / 3]))  # M/M/1
    with pytest.raises(InputError, match="no derivative"):
        jax.grad(lambda speed: run(speed).mean)(1.0)


@pytest.mark.slow
def test_traced_states_and_rates_are_held_to_the_models_own_rules():
    ring = [Queue(a, capacity=3, service_rate=1, routes={b: 1}) for a, b in ("ab", "ba")]
    closed = jaxsim.closed_network(ring, customers=4).state_space()
    states = np.array([[1, 3], [2, 2], [0, 4], [1, 2], [5, -1]])
    assert jax.vmap(closed.contains)(states).tolist() == [True, True, False, False, False]
    assert jax.vmap(queues().state_space().contains)(states).tolist() == [True] * 4 + [False]

    unbounded = jaxsim.open_network([Queue("a", arrival_rate=0.5, service_rate=1)])
    valid = jax.jit(jax.vmap(lambda rate: unbounded.replace(arrival_rate=rate).parameters_valid()))
    assert valid(np.array([[0.9], [1.1], [-0.1], [np.nan]])).tolist() == [True] + [False] * 3
    routed = jax.vmap(lambda p: unbounded.replace(route_probability=p).parameters_valid())
    assert routed(np.array([[1.0], [3.0]])).tolist() == [True, False]


def walk_below(top):
    def step(position, event):
        return jnp.clip(position + 1 - 2 * event, 0, top)

    return jaxsim.event_model(step, [1, 1], lowest=0, highest=4)


def test_the_means_lower_for_accelerators_and_need_no_host():
    def means(key, model, throw=False):
        result = simulate(key, model, 1000, method="regeneration", throw=throw)
        return [estimate.mean for estimate in result.values()]

    for model in (queues(), CHANNEL):
        exported = jax.export.export(jax.jit(means), platforms=["cuda", "tpu"])(KEY, model)
        assert "callback" not in exported.mlir_module()
    assert "callback" in jax.jit(partial(means, throw=True)).lower(KEY, CHANNEL).as_text()


def test_long_sums_keep_their_digits_in_float32():
    terms = np.full(1 << 16, 8192 / 3, np.float32)
    zero = jnp.float32(0)
    (total, _), _ = jax.lax.scan(lambda c, x: (add_compensated(*c, x), None), (zero, zero), terms)
    exact = terms.sum(dtype=np.float64)
    assert abs(total / exact - 1) < 2e-7 and abs(np.cumsum(terms)[-1] / exact - 1) > 1e-5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: simulate(KEY, CHANNEL, x), "steps is traced, but under jit, vmap or grad"),
        (lambda x: simulate(KEY, CHANNEL, start=x), "start is traced as float32; convert it"),
        (lambda x: simulate(KEY, queues(), start=[x > 0] * 3), "start holds 3 numbers"),
        (lambda x: simulate(KEY, CHANNEL, start=-1), "start is -1"),
        (lambda x: simulate(KEY, walk_below(x.astype(int))), "closes over a traced value"),
        (lambda x: simulate(KEY, CHANNEL.replace(arrival_rate=jnp.stack([x, x]))), "use vmap"),
        (lambda x: simulate(KEY, CHANNEL).warnings, "return the result"),
        (
            jax.grad(lambda x: simulate(KEY, CHANNEL.replace(arrival_rate=x))["utilisation"].mean),
            "no derivative; use jaxsim.expectation",
        ),
    ],
)
def test_what_cannot_be_traced_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(call, 0.1)
