import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsim
from jaxsim import Queue, Sync
from jaxsim.core.abilities import event_moves
from jaxsim.models.queueing.counts.closed.bits import BitDiagram
from jaxsim.models.queueing.counts.closed.gap_free import GapFreeDiagram
from tests.laws import (
    CONFIGS,
    FOUR_SIGMA,
    KEY,
    SIGNIFICANCE,
    WORKLOADS,
    assert_lowers,
    chi_square,
    covers,
    kernel_of,
)
from tests.networks import dense_law

pytestmark = pytest.mark.usefixtures("never_solved")


def random_routes(random, names):
    """Dense and not reversible."""
    return dict(zip(names, random.dirichlet([1.5] * len(names)), strict=True))


def single_class(seed, customers=5, capacities=(2, 3, 1, 4), servers=(1, 2, "inf")):
    random, names = np.random.default_rng(seed), "abcd"[: len(capacities)]
    queues = [
        Queue(
            name,
            capacity=capacity,
            servers=servers[random.integers(len(servers))],
            service_rate=random.uniform(0.5, 2),
            routes=random_routes(random, names),
        )
        for name, capacity in zip(names, capacities, strict=True)
    ]
    return queues, customers, ()


def multiclass(seed):
    random = np.random.default_rng(seed)
    queues = [
        Queue(
            name,
            capacity=capacity,
            servers=int(random.integers(1, 3)),
            discipline=str(rule),
            service_rate={kind: random.uniform(0.5, 2) for kind in "xy"},
            routes={kind: random_routes(random, "abcd") for kind in "xy"},
        )
        for name, capacity, rule in zip(
            "abcd",
            (3, 2, 3, 3),
            random.permutation(["priority", "longest", "random", "delay"]),
            strict=True,
        )
    ]
    return queues, {"x": 2, "y": 2}, ()


def synchronised(seed):
    random = np.random.default_rng(seed)
    groups = {("a", "c", "e"): 3, ("b", "d"): 2}
    queues = [
        Queue(
            name,
            capacity=2,
            service_rate=random.uniform(0.3, 1),
            routes=random_routes(random, group),
        )
        for name in "abcde"
        for group in groups
        if name in group
    ]
    syncs = [Sync(random.uniform(1, 2), ["a", "b"], ["e", "d"]), Sync(1.0, {"c": 2}, ["a", "e"])]
    return queues, groups, syncs


def coupled_cells():
    """Two cells that take and release cards together, with enough of them for a second word."""
    idle = [Queue(name, service_rate=0) for name in "acdf"]
    working = [Queue(name, service_rate=1, routes={to: 1}) for name, to in ("bc", "ef")]
    syncs = [Sync(1, ["a", "d"], ["b", "e"]), Sync(1, ["c", "f"], ["a", "d"])]
    return idle + working, {tuple("abc"): 4, tuple("def"): 4}, syncs


def build(specification):
    queues, customers, syncs = specification
    return jaxsim.closed_network(queues, customers, syncs=syncs)


def servers_by_class(queue, counts):
    servers = np.inf if queue.discipline == "delay" else float(queue.servers)
    if queue.discipline == "priority":
        return np.diff(np.minimum(np.cumsum(counts), servers), prepend=0)
    if queue.discipline == "longest":
        return np.minimum(counts, servers) * (np.arange(len(counts)) == np.argmax(counts))
    return counts * min(counts.sum(), servers) / max(counts.sum(), 1)


def reference_law(specification, states):
    """The law on `states`, from the specification alone."""
    queues, customers, syncs = specification
    names, classes = (
        [queue.name for queue in queues],
        list(customers) if states.ndim == 3 else [None],
    )
    capacity = np.array([queue.capacity for queue in queues])

    def moves(flat):
        counts = np.reshape(flat, (len(queues), -1))
        for (i, queue), (k, kind) in itertools.product(enumerate(queues), enumerate(classes)):
            rate = queue.service_rate[kind] if kind else queue.service_rate
            for name, probability in (queue.routes[kind] if kind else queue.routes).items():
                after = counts.copy()
                after[i, k] -= 1
                after[names.index(name), k] += 1
                if counts[i, k] and np.all(after.sum(1) <= capacity):
                    yield after.ravel(), rate * probability * servers_by_class(queue, counts[i])[k]
        for sync in syncs:
            sides = (
                s if isinstance(s, dict) else dict.fromkeys(s, 1) for s in (sync.take, sync.give)
            )
            take, give = (np.array([side.get(name, 0) for name in names]) for side in sides)
            if np.all(flat >= take) and np.all(flat - take + give <= capacity):
                yield flat - take + give, sync.rate

    return dense_law([tuple(state.ravel()) for state in states], moves)


@pytest.mark.parametrize(
    ("family", "seed"),
    [(single_class, 0), (single_class, 1), (multiclass, 0), (multiclass, 1), (synchronised, 0)],
)
@pytest.mark.slow
def test_random_blocking_networks_have_the_exact_law(family, seed):
    network = build(family(seed))
    exact = jaxsim.solve(network)
    law = reference_law(family(seed), exact.states)
    np.testing.assert_allclose(exact.probabilities, law, atol=1e-12)
    assert exact["blocking_probability"].mean.max() > 0.05
    drawn = jaxsim.sample(KEY, network, 20_000, method="diagram").states
    assert chi_square(drawn, exact.states, law) > SIGNIFICANCE
    biased = network.with_value("a.service_rate", 1.5 * network.service_rate[0])
    wrong = jaxsim.sample(KEY, biased, 20_000, method="diagram").states
    assert chi_square(wrong, exact.states, law) < SIGNIFICANCE
    if seed == 0:
        by_states = jaxsim.sample(KEY, network, 300, method="all-states").states
        assert np.array_equal(by_states, drawn[:300])


CASES = {
    "one word": (single_class(0), BitDiagram),
    "three words": (single_class(1, 70, (40, 3, 45)), BitDiagram),
    "many words": (single_class(1, 140, (135, 137)), BitDiagram),
    "classes": (multiclass(0), BitDiagram),
    "syncs": (synchronised(0), BitDiagram),
    "balances": (coupled_cells(), BitDiagram),
    "gap-free": (single_class(2, 9, (4, 3, 7, 5), servers=[1]), GapFreeDiagram),
    "gap-free with servers": (single_class(2, 9, (4, 3, 7, 5)), GapFreeDiagram),
}


@pytest.mark.parametrize("case", CASES)
def test_a_step_is_the_diagram_of_the_moved_states(case):
    network = build(CASES[case][0])
    space = network.state_space()
    complete, bound = space.diagram, CASES[case][1](space)
    paths = np.concatenate(list(complete.batches()))
    states = space.from_positions(np, paths)
    row = {state.tobytes(): index for index, state in enumerate(states)}
    images = np.asarray(jax.jit(jax.vmap(partial(event_moves, network)))(states)[0])

    @jax.jit
    def step(packed, event):
        lanes = jax.tree.map(lambda leaf: leaf[..., None], packed)
        return jax.tree.map(lambda leaf: leaf[..., 0], bound.step(lanes, event[None]))

    @settings(max_examples=4)
    @given(st.integers(0, 10**6))
    def check(seed):
        random = np.random.default_rng(seed)
        packed, wider = bound.widest(None), bound.widest(None)
        if isinstance(bound, BitDiagram):  # intervals hold only the diagrams that steps lead to
            packed = bound.pack(complete.of_states(random.choice(paths, 6)).arcs)
        for event in random.integers(images.shape[1], size=40, dtype=np.int32):
            before = np.concatenate(list(complete.replace(arcs=bound.unpack(packed)).batches()))
            moved = [
                images[row[state.tobytes()], event] for state in space.from_positions(np, before)
            ]
            wanted = complete.of_states(paths[[row[state.tobytes()] for state in moved]])
            packed, wider = step(packed, jnp.asarray(event)), step(wider, jnp.asarray(event))
            assert np.all(bound.unpack(packed) >= wanted.arcs)
            if isinstance(bound, BitDiagram):
                assert np.array_equal(bound.unpack(packed), wanted.arcs)
            assert np.all(bound.unpack(packed) <= bound.unpack(wider))

    assert bound.unpack(bound.widest(None)).all()
    check()


def test_large_capacities_use_intervals_and_keep_the_law():
    network = build(single_class(3, 70, (35, 30, 65)))
    assert isinstance(kernel_of(network, "diagram").bound, GapFreeDiagram)
    exact, drawn = jaxsim.solve(network), jaxsim.sample(KEY, network, 512).states
    assert chi_square(drawn, exact.states, exact.probabilities) > SIGNIFICANCE
    slowed = network.replace(service_rate=network.service_rate * [0.3, 1, 3])
    biased = jaxsim.sample(KEY, slowed, 512).states
    assert chi_square(biased, exact.states, exact.probabilities) < SIGNIFICANCE


def star(names, visits):
    """Routes with these visit ratios: every queue sends its customers to all in proportion."""
    return dict(zip(names, np.divide(visits, np.sum(visits)), strict=True))


def published():
    """Examples 7.5, 8.3 and 9.5 of Bolch et al., as in Octave's queueing; LINE's repairmen."""
    matrix = [[0.6, 0.3, 0.1], [0.2, 0.3, 0.5], [0.4, 0.1, 0.5]]
    rows = zip("abc", (0.8, 0.6, 0.4), matrix, strict=True)
    queues = [Queue(name, service_rate=rate, routes=star("abc", row)) for name, rate, row in rows]
    yield queues, 3, {"utilisation": [0.543, 0.386, 0.797], "queue_length": [0.873, 0.541, 1.585]}

    rows, routes = zip("abcd", (0.02, 0.2, 0.4, 0.6), strict=True), star("abcd", (1, 0.4, 0.2, 0.1))
    figures = {
        "queue_length": [0.244, 2.261, 2.261, 1.234],
        "throughput": [9.92, 3.968, 1.984, 0.992],
    }
    yield [Queue(name, service_rate=1 / time, routes=routes) for name, time in rows], 6, figures

    working = Queue("a", service_rate=1, servers="inf", routes={"a": 0.7, "b": 0.3})
    queues = [working, Queue("b", service_rate=1 / 1.5, routes={"a": 1})]
    yield queues, 10, {"queue_length": [2.222, 7.778], "throughput": [2.222, 0.66661]}

    routes = {"x": star("abc", (1, 0.6, 0.4)), "y": star("abc", (1, 0.3, 0.7))}
    queues = [
        Queue("a", servers=2, discipline="fifo", service_rate=5, routes=routes),
        Queue("b", service_rate={"x": 1 / 0.4, "y": 1 / 0.6}, routes=routes),
        Queue("c", discipline="delay", service_rate={"x": 1, "y": 0.5}, routes=routes),
    ]
    lengths = np.transpose([[0.428, 0.726, 0.845], [0.108, 0.158, 0.734]])
    yield queues, {"x": 2, "y": 1}, {"class_queue_length": lengths}


@pytest.mark.parametrize(("queues", "customers", "figures"), list(published()))
@pytest.mark.slow
def test_published_figures_by_formula_and_by_coupling(queues, customers, figures, x64):
    network = jaxsim.closed_network(queues, customers)
    assert jaxsim.check(network).method == "product-form"
    exact, formula = jaxsim.solve(network), network.formula()[1]
    for name, estimate in exact.items():
        np.testing.assert_allclose(formula[name], estimate.mean, atol=1e-10)
    direct = jaxsim.sample(KEY, network, 20_000).states
    assert chi_square(direct, exact.states, exact.probabilities) > SIGNIFICANCE
    coupled = jaxsim.estimate(KEY, network, 20_000, method="diagram", confidence=FOUR_SIGMA)
    for name, figure in figures.items():
        np.testing.assert_allclose(exact[name].mean, figure, atol=1e-3)
        assert covers(coupled[name], np.array(figure), 1e-3)
    biased = jaxsim.sample(
        KEY, network.with_value("a.service_rate", 1.3 * network.service_rate[0]), 20_000
    ).states
    assert chi_square(biased, exact.states, exact.probabilities) < SIGNIFICANCE


@pytest.mark.slow
def test_the_kanban_line():
    """The figure is Storm's, for the model in the PRISM benchmark suite."""
    line, figure = jaxsim.load(CONFIGS / "kanban.toml"), 0.0925836398
    exact = jaxsim.solve(line)
    assert len(exact.states) == np.count_nonzero(exact.probabilities) == 160
    assert exact["throughput"].mean[0] == pytest.approx(figure, abs=1e-5)
    drawn = jaxsim.estimate(KEY, line, 20_000, confidence=FOUR_SIGMA)["throughput"]
    assert drawn.low[0] < figure < drawn.high[0]


def test_a_large_product_form_agrees_with_mean_value_analysis():
    demand, customers = np.array([1, 0.99, 0.9, 0.5]), 600
    queues = [
        Queue(f"q{i}", service_rate=1 / d, routes={f"q{i + 1}": 1}) for i, d in enumerate(demand)
    ]
    users = Queue("q4", service_rate=1 / 500, servers="inf", routes={"q0": 1})
    lengths = np.zeros(4)
    for population in range(1, customers + 1):
        times = demand * (1 + lengths)
        lengths = times * population / (500 + times.sum())
    network = jaxsim.closed_network([*queues, users], customers)
    np.testing.assert_allclose(jaxsim.solve(network)["queue_length"].mean[:4], lengths)
    drawn = jaxsim.estimate(KEY, network, 8000, confidence=FOUR_SIGMA)["queue_length"]
    assert covers(drawn, np.append(lengths, customers - lengths.sum()))


@pytest.mark.parametrize("capacities", [(2, 3, 1, 4), (None,) * 4], ids=["blocking", "product"])
@pytest.mark.slow
def test_gradients_in_a_service_rate(capacities):
    network = build(single_class(0, 5, capacities))
    low, high = (
        jaxsim.solve(network.with_value("b.service_rate", rate))["queue_length"].mean
        for rate in (0.999, 1.001)
    )
    swept = jaxsim.sweep(
        KEY, network, "b.service_rate", [1], "queue_length", 40_000, confidence=FOUR_SIGMA
    )
    assert covers(swept.gradient, (high - low) / 0.002) and swept.gradient.high[0, 1] < 0


def test_the_ring_workload():
    ring = jaxsim.load(WORKLOADS / "closed_ring.toml")
    assert jaxsim.check(ring).states == 398_567
    counts = [diagram.count() for diagram in ring.diagrams(KEY, [0, 300, 20_000])]
    assert counts[0] == 398_567 > counts[1] > counts[2] == 1


@pytest.mark.parametrize("arguments", [(), (70, (60, 50, 65)), (5, (None,) * 3)], ids=str)
def test_kernels_lower_without_float64(arguments):
    assert "f64" not in assert_lowers(build(single_class(0, *arguments)))


@pytest.mark.parametrize(
    ("file", "changes", "message"),
    [
        ("closed_ring", {"customers": 49}, "more than the room for 48"),
        ("closed_ring", {"customers": 48}, "deadlock"),
        ("closed_ring", {"customers": 10**6}, "more than the room for 48"),
        ("closed_ring", {"q0.routes.q1": 0.4}, "queue 'q0': routes sum to 0.9"),
        ("closed_ring", {"q2.routes": {"q2": 1}}, "not strongly connected"),
        ("closed_ring", {"q2.service_rate": 0}, "not strongly connected"),
        ("closed_ring", {"q2.arrival_rate": 1}, "arrival_rate has no meaning"),
        ("two_classes", {"cpu.capacity": 2, "cpu.discipline": "longest"}, "can deadlock"),
        ("two_classes", {"cpu.service_rate.bach": 1}, "did you mean 'batch'"),
        ("kanban", {"sync.fork.give": ["free1"]}, "sync 1: take has 1 and give has 0"),
        ("kanban", {"machine2.routes": {"rework2": 1}}, "not strongly connected"),
    ],
)
def test_refusals(file, changes, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.load(CONFIGS / f"{file}.toml", changes)
