"""Coupling by the sets of each queue's states, against a plain chain and the listed states."""

import jax
import numpy as np
import pytest

import jaxsim
from jaxsim import Queue
from jaxsim.exact.solve import solve_states
from jaxsim.models.queueing.listed.listing import listing
from jaxsim.models.queueing.listed.local_chains import local_rows
from jaxsim.models.queueing.listed.local_readings import local_reading
from jaxsim.models.queueing.listed.queue_sets import QueueSets
from jaxsim.variates.stream import Stream
from tests.laws import KEY, SIGNIFICANCE, chi_square, covers
from tests.reference.general_chain import GeneralChain, general_file
from tests.reference.random_files import load

slow = pytest.mark.slow
FIVE_SIGMA = 1 - 6e-7


def line(machines, capacity):
    def machine(at):
        onward = {"routes": [f"m{at + 1}"], "when_full": "hold"} if at + 1 < machines else {}
        return Queue(
            f"m{at}", capacity=capacity, arrival_rate=0.7 * (at == 0), service_rate=1, **onward
        )

    return jaxsim.open_network(list(map(machine, range(machines))))


def diamond():
    """Releases pass up either side, and "out" takes customers in the order they were held."""
    hold = {"capacity": 1, "when_full": "hold"}
    mixed = {"law": "hyperexponential", "probabilities": [0.6, 0.4], "rates": [3, 1]}
    first = {"servers": 2, "service": mixed, "when_full": "hold"}
    return jaxsim.open_network([
        Queue("in", capacity=2, arrival_rate=1, routes={"a": 0.5, "b": 0.4}, **first),
        Queue("a", service_rate=2, routes=["out"], **hold),
        Queue("b", service_rate=1, routes=["out"], **hold),
        Queue("out", capacity=1, service_rate=1.5, routes={"in": 0.2}),
    ])  # fmt: skip


def alone():
    service = {"law": "erlang", "mean": 1.5, "phases": 2}
    arrivals = {"law": "erlang", "mean": 1, "phases": 2}
    return jaxsim.open_network(
        [Queue("a", capacity=3, servers=2, arrivals=arrivals, service=service)]
    )


def switching():
    """By changing class within "p", three of "b" can be there, though its limit is one."""
    keys = {"capacity": 3, "servers": 3, "class_capacity": 1, "when_full": "hold"}
    routes = {"a": ["p/b"], "b": ["q"]}
    first = Queue("p", arrival_rate={"a": 1}, service_rate=1, routes=routes, **keys)
    return jaxsim.open_network([first, Queue("q", capacity=1, service_rate=1)])


@pytest.fixture(
    params=[diamond, *(pytest.param(each, marks=slow) for each in (alone, switching, 1, 4))]
)
def model(request, tmp_path):
    return (
        request.param() if callable(request.param) else load(general_file(request.param), tmp_path)
    )


def test_local_states_give_the_readings_of_the_listed_ones(model, x64):
    listed, rates = listing(model.spec), model.flat_rates()
    ours = jax.vmap(lambda rows: local_reading(model.spec, rows, rates))(local_rows(model.spec))
    theirs = jax.vmap(lambda state: listed.reading(model.spec, state, rates))(listed.states)
    unknown = model.spec.holds_on_a_cycle[:, None]
    theirs = theirs._replace(delayed=np.where(unknown, np.nan, theirs.delayed))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), ours, theirs)


def test_a_step_of_sets_encloses_the_step_of_each_state(model):
    bound, rows = QueueSets(model.spec, abs), local_rows(model.spec)
    random, step = np.random.default_rng(0), jax.jit(jax.vmap(bound.step, (0, None)))
    singles, known = rows[..., None] == np.arange(bound.sizes.max()), set(map(tuple, rows))
    for _ in range(200):
        event = (
            np.int32(random.integers(len(bound.rates))),
            Stream(*random.integers(1 << 32, size=2, dtype=np.uint32)),
        )
        some = singles[random.integers(len(rows), size=6)]
        spurious = np.asarray(bound.widest(None)) & (
            random.random(some[0].shape) < random.random() ** 4
        )
        *after, together = np.asarray(
            step(np.concatenate([some, [some.any(axis=0) | spurious]]), event)
        )
        assert np.all(np.sum(after, axis=2) == 1) and np.all(together | ~np.array(after))
        assert set(map(tuple, np.argmax(after, axis=2))) <= known


@slow
def test_samples_have_the_solved_law(model):
    solved, drawn = solve_states(model), jaxsim.sample(KEY, model, 3000, method="queue-sets").states
    assert chi_square(drawn, list(map(tuple, solved.states)), solved.probabilities) > SIGNIFICANCE


@slow
def test_samples_have_the_law_of_the_plain_chain_and_biased_ones_have_not(tmp_path):
    model, (law, _) = load(general_file(3), tmp_path), GeneralChain(general_file(3)).solve()
    for factor in 1, 1.4:
        changed = model.replace(arrival_rate=factor * model.arrival_rate)
        counts = jaxsim.sample(KEY, changed, 3000, method="queue-sets").states[:, :-1]
        assert (chi_square(counts, list(law), list(law.values())) > SIGNIFICANCE) == (factor == 1)


@slow
def test_a_line_too_large_to_list_agrees_with_the_simulator():
    model = line(9, 4)
    assert len(model.columns()) == 18
    found = jaxsim.estimate(KEY, model, 1000, method="queue-sets", confidence=FIVE_SIGMA)
    run = jaxsim.simulate(KEY, model, 1 << 23, method="replication")
    for name in "queue_length", "throughput", "blocking_probability", "wait_probability":
        assert covers(found[name], run[name].mean, slack=1e-6), name
    assert not covers(found["queue_length"], 1.2 * run["queue_length"].mean)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"routes": {"a": 0.5}, "when_full": "hold"}, "in a cycle"),
        ({"routes": ["a"], "when_full": "block"}, "block one another for good"),
        ({"batch": 2}, "bulk service"),
        ({"capacity": 2000}, "'b' has over 1,024 states"),
    ],
)
def test_what_does_not_fit_is_named(keys, reason):
    first = Queue(
        "a", capacity=1, arrival_rate=1, service_rate=1, routes={"b": 0.5}, when_full="hold"
    )
    model = jaxsim.open_network([first, Queue("b", **{"capacity": 2, "service_rate": 1} | keys)])
    with pytest.raises(jaxsim.InputError, match=reason):
        jaxsim.sample(KEY, model, 1, method="queue-sets")


def test_limits_by_class_within_a_cycle_of_holds_are_refused():
    hold = {"service_rate": 1, "when_full": "hold"}
    model = jaxsim.open_network([
        Queue("z", capacity=1, arrival_rate={"b": 1}, routes=["y"], **hold),
        Queue("y", capacity={"a": 2, "b": 1}, routes=["x"], **hold),
        Queue("x", capacity=1, service_rate=1, routes={"b": {"y/a": 0.5}}),
    ])  # fmt: skip
    with pytest.raises(jaxsim.InputError, match="'y' has limits by class"):
        jaxsim.sample(KEY, model, 1, method="queue-sets")


@slow
def test_it_lowers_for_accelerators():
    def draw(key, model):
        return jaxsim.sample(key, model, 8, method="queue-sets", throw=False).states

    lowered = jax.export.export(jax.jit(draw), platforms=["cuda", "tpu"])(KEY, diamond())
    assert "callback" not in lowered.mlir_module()
