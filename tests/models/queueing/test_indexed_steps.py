"""The steps for large networks, beside the simulator's plain ones and a formula."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim.models.queueing.customers.indexed import SUPPORTED_FLAGS
from jaxsim.variates.stream import Stream
from tests.laws import FOUR_SIGMA, KEY, covers

STEPS, RUNS = 256, 16
LOGNORMAL = {"law": "lognormal", "mean": 1.0, "scv": 1.0}


def random_network(seed, is_closed):
    """Two classes that switch, loop and have priorities. If open, they give up and are lost."""
    random = np.random.default_rng(seed)

    def queue(at):
        def routes():
            chances = random.dirichlet(np.ones(4))[:3]
            targets = [f"q{to}/{random.choice(['a', 'b'])}" for to in range(3)]
            return dict(zip(targets, chances / (chances.sum() if is_closed else 1), strict=True))

        options = {
            "capacity": int(random.integers(3, 7)),
            "class_capacity": {"b": 3},
            "arrival_rate": {"a": random.uniform(0.3, 1), "b": random.uniform(0.3, 1)},
            "patience": {"a": {"law": "uniform", "low": 0.1, "high": 3}},
        }
        return jaxsim.Queue(
            f"q{at}",
            servers=int(random.integers(1, 3)),
            discipline="priority-nonpreemptive" if at else "fifo",
            service=LOGNORMAL,
            routes={"a": routes(), "b": routes()},
            **{} if is_closed else options,
        )

    queues = list(map(queue, range(3)))
    if is_closed:
        return jaxsim.closed_network(queues, customers={"a": 5, "b": 4})
    return jaxsim.open_network(queues)


def three_blocks(simulator):
    """Two of so many steps, and one of a length of time."""
    dynamics = simulator.dynamics()

    def run(stream):
        carried = dynamics.enter(None, jnp.asarray(simulator.initial), stream)
        for block in range(2):
            first = dynamics.run(carried, stream.child(block, 0), STEPS)
            carried = first.carried
        last = dynamics.run_for(carried, stream.child(2, 0), jnp.float32(5))
        return first.state, last.state, last.carried.counts, carried.log

    words = jnp.arange(RUNS, dtype=jnp.uint32)
    return jax.device_get(jax.jit(jax.vmap(run))(Stream(words, words)))


@pytest.mark.slow
@pytest.mark.parametrize("is_closed", [False, True])
def test_indexed_steps_are_the_plain_ones(is_closed):
    plain = random_network(0, is_closed).simulator(timed=True)
    assert plain.features.flags <= SUPPORTED_FLAGS
    indexed = replace(
        plain, features=plain.features._replace(flags=plain.features.flags | {"indexed"})
    )
    (*expected, expected_log), (*found, found_log) = three_blocks(plain), three_blocks(indexed)
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(own, other, atol=2e-4, rtol=2e-4)
    has_left = expected_log.stayed >= 0
    assert has_left.sum() > RUNS * STEPS / 2 and np.array_equal(found_log.stayed >= 0, has_left)
    for own, other in zip(found_log, expected_log, strict=True):
        np.testing.assert_allclose(own[has_left], other[has_left], atol=1e-3)


@pytest.mark.slow
def test_a_large_loss_system_follows_erlangs_formula_as_its_arrays_grow():
    agents = jaxsim.Queue("agents", servers=300, capacity=300, arrival_rate=310, service=LOGNORMAL)
    simulator = replace(jaxsim.open_network([agents]).simulator(), records=128)
    assert "indexed" in simulator.features.flags
    runs = {"method": "replication", "replications": 256, "warm_up": 1 << 14}
    found = jaxsim.simulate(KEY, simulator, 1 << 23, **runs, confidence=FOUR_SIGMA)
    lost = 1.0
    for servers in range(1, 301):
        lost = 310 * lost / (servers + 310 * lost)
    assert covers(found["queue_length"], 310 * (1 - lost))
    assert not covers(found["queue_length"], 310 * (1 - 1.05 * lost))


def test_a_quick_service_beside_very_slow_ones_keeps_the_plain_steps():
    slow = {"servers": "inf", "arrival_rate": 3e-6, "service": LOGNORMAL | {"mean": 1e8}}
    queues = [
        jaxsim.Queue("slow", routes=["quick"], **slow),
        jaxsim.Queue("quick", service=LOGNORMAL),
    ]
    simulator = jaxsim.open_network(queues).simulator()
    assert simulator.records > 300 and "indexed" not in simulator.features.flags
