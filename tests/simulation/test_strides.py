"""Forward runs that take many events, or jumps, between two measurements."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim.cftp.table_events import ComparedEvents
from jaxsim.models.chains.walks import WalkOptions
from jaxsim.variates.alias import alias_table
from jaxsim.variates.stream import stream_of
from tests import reference
from tests.laws import FOUR_SIGMA, KEY, SIGNIFICANCE, chi_square, covers
from tests.reference.random_files import closed_file, load, open_file

slow = pytest.mark.slow


@pytest.mark.parametrize("weights", [[0, 3, 0, 1, 0], [0, 0, 1, 0, 0], [1, 2, 3, 1e-9, 4]])
def test_compared_events_have_the_law_of_their_table(weights):
    events = ComparedEvents(alias_table(jnp.array(weights, float)), 5, lambda index: index)
    stream = stream_of(jnp.ones(2, jnp.uint32), 0)
    drawn = np.asarray(jax.vmap(events.event, (None, 0))(stream, jnp.arange(50_000)))
    assert set(drawn.tolist()) == set(np.flatnonzero(np.array(weights) > 1e-6).tolist())
    assert len(set(drawn)) == 1 or chi_square(drawn, np.arange(5), weights) > SIGNIFICANCE


def line_file(count, capacity):
    queues = [
        {"name": f"q{at}", "capacity": capacity, "service_rate": 1.0, "arrival_rate": 0.3}
        | {"routes": {f"q{(at + 1) % count}": 0.6}, "when_full": ["lose", "block"][at % 2]}
        for at in range(count)
    ]
    return {"kind": "open_network", "queue": queues}


@pytest.mark.parametrize(
    "table",
    [
        line_file(3, 4),
        line_file(60, 20),
        *(
            pytest.param(each, marks=slow)
            for each in (line_file(300, 20), open_file(7), closed_file(1))
        ),
    ],
    ids=["few", "bytes", "indexed", "events", "classes"],
)
@pytest.mark.parametrize("version", [1, 2])
def test_a_leap_equals_the_plain_transition(table, version, tmp_path):
    model, lanes = load(table, tmp_path), jnp.arange(8, dtype=jnp.uint32)
    streams, start = stream_of(jnp.ones(2, jnp.uint32), lanes), model.state_space().initial
    shares = jnp.linspace(0, 1, 8)

    def plain(stream, share):
        def step(state, done):
            moved = model.step(state, past.index(stream, 2047 - done))
            return jnp.where(done < jnp.int32(share * 2048), moved, state), None

        past = model.forward_kernel(model.event_table()).on_stream(version).past
        return jax.lax.scan(step, start, jnp.arange(2048))[0]

    starts = jnp.broadcast_to(start, (8, 1, *start.shape))
    expected = jax.jit(jax.vmap(plain))(streams, shares)
    for fused in (False, True):

        def leaps(model, fused=fused):
            walk = model.walk(WalkOptions(fused=fused, stream=version))
            assert walk.fused == fused
            return walk.leap(starts, streams, 2048), walk.leap(starts, streams, 2048, shares)

        whole, shared = jax.jit(leaps)(model)
        assert np.array_equal(shared[:, 0], expected) and np.array_equal(whole[-1], shared[-1])
    assert np.any(expected != start)


def test_both_kernels_make_the_same_jumps(tmp_path):
    table = line_file(4, 5)
    table["queue"][1] |= {"servers": 3, "service_rate": 300.0}
    model, lanes = load(table, tmp_path), jnp.arange(500, dtype=jnp.uint32)
    starts = np.broadcast_to(np.array([[0] * 4, [5] * 4], np.int32), (500, 2, 4))

    @partial(jax.jit, static_argnums=0)
    def run(fused):
        walk = model.walk(WalkOptions(by_jumps=True, fused=fused))
        assert walk.fused == fused
        return walk.run_for(starts, stream_of(jnp.ones(2, jnp.uint32), lanes), lanes / 10)

    assert np.array_equal(run(True), run(False)) and np.any(run(True) != starts)


@pytest.mark.parametrize("table", [line_file(2, 3), pytest.param(closed_file(4), marks=slow)])
def test_copies_that_jump_together_each_keep_the_law(table, tmp_path):
    model, expected = load(table, tmp_path), reference.solve(table)
    streams = stream_of(jnp.ones(2, jnp.uint32), jnp.arange(5000, dtype=jnp.uint32))
    pair = jnp.asarray(expected.states[[0, -1]], jnp.int32)
    starts = jnp.broadcast_to(pair, (5000, *pair.shape))
    options = WalkOptions(by_jumps=True, fused=True)
    run = jax.jit(lambda time: model.walk(options).run_for(starts, streams, jnp.full(5000, time)))
    for time, forgotten in (200.0, True), (0.5, False):
        for copy in np.asarray(run(time)).swapaxes(0, 1):
            fits = chi_square(copy, expected.states, expected.probabilities) > SIGNIFICANCE
            assert fits == forgotten


@pytest.mark.parametrize("fast", [1.0, 1e4], ids=["events", "jumps"])
@pytest.mark.parametrize("method", ["replication", "ergodic", "regeneration"])
@pytest.mark.slow
def test_long_runs_keep_their_intervals(fast, method, tmp_path):
    table = line_file(3, 3)
    table["queue"][1]["service_rate"] = fast
    model, right = load(table, tmp_path), reference.solve(table).metrics
    assert model.prefers_jumps() == (fast > 1)
    result = jaxsim.simulate(KEY, model, 1 << 22, method=method, confidence=FOUR_SIGMA)
    assert all(covers(result[name], right[name]) for name in result.keys() & right.keys())
    assert not covers(result["queue_length"], 1.03 * right["queue_length"])
