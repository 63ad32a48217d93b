"""The event library, against transitions written out by hand."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim import Event, Queue
from jaxsim.core.abilities import event_moves
from jaxsim.models.queueing.counts.packed import Packing
from jaxsim.models.queueing.counts.table import monotone
from tests.laws import (
    CONFIGS,
    FOUR_SIGMA,
    KEY,
    SIGNIFICANCE,
    assert_lowers,
    chi_square,
    covers,
    kernel_of,
    unsolved,
)
from tests.networks import dense_law

pytestmark = pytest.mark.usefixtures("never_solved")

ROOM = np.array([3, 2, 3])
A, B, C = np.eye(3, dtype=int)


def first_with_room(x, *order):
    return next((np.eye(3, dtype=int)[q] for q in order if x[q] < ROOM[q]), 0 * A)


def least(x, index, order):
    return first_with_room(x, *sorted(order, key=index))


def fits(x):
    return np.all((x >= 0) & (x <= ROOM))


def busy(x):
    return min(x[0], 2)


#: Name: the event, whether it is monotone, and its moves from a state, at a rate of 1.
LIBRARY = {
    "overflow": (
        Event("route", 1, to=["c", "a", "b"]),
        True,
        lambda x: [(x + first_with_room(x, 2, 0, 1), 1)],
    ),
    "blocked overflow": (
        Event("route", 1, origin="a", to=["b", "c"], when_full="block"),
        True,
        lambda x: [(x - A + first_with_room(x, 1, 2), busy(x) * first_with_room(x, 1, 2).sum())],
    ),
    "shortest": (
        Event("index", 1, to=["b", "a", "c"]),
        True,
        lambda x: [(x + least(x, x.__getitem__, [1, 0, 2]), 1)],
    ),
    "weighted": (
        Event("index", 1, origin="a", to=["b", "c"], weights=[2, 1.5]),
        True,
        lambda x: [(x - A + least(x, lambda q: (x[q] + 1) * [0, 2, 1.5][q], [1, 2]), busy(x))],
    ),
    "two choices": (
        Event("index", 1, to=["a", "b", "c"], choices=2),
        True,
        lambda x: [
            (x + least(x, x.__getitem__, two), 1 / 9)
            for two in itertools.product(range(3), repeat=2)
        ],
    ),
    "own index": (
        Event(
            "index", 1, to=["a", "c"], index=lambda name, n: 5 * (n >= 2) if name == "a" else n + 1
        ),
        True,
        lambda x: [(x + least(x, lambda q: x[2] + 1 if q else 5 * (x[0] >= 2), [0, 2]), 1)],
    ),
    "abandonment": (Event("abandon", 1, origin="c"), True, lambda x: [(x - C, max(x[2] - 1, 0))]),
    "rising rates": (
        Event("route", [0.5, 2], origin="c", to="b"),
        True,
        lambda x: [(np.minimum(x - C + B, ROOM), [0, 0.5, 2, 2][x[2]])],
    ),
    "uneven rates": (
        Event("route", [2, 0.5, 1], origin="c", to="b"),
        False,
        lambda x: [(np.minimum(x - C + B, ROOM), [0, 2, 0.5, 1][x[2]])],
    ),
    "fork": (
        Event("fork", 1, origin="a", to=["b", "c"]),
        True,
        lambda x: [(np.minimum(x - A + B + C, ROOM), busy(x))],
    ),
    "blocked fork": (
        Event("fork", 1, origin="a", to=["b", "c"], when_full="block"),
        False,
        lambda x: [(x - A + B + C, busy(x) * fits(x + B + C))],
    ),
    "join": (
        Event("join", 1, origin={"a": 2, "b": 1}, to="c"),
        False,
        lambda x: [(np.minimum(x - 2 * A - B + C, ROOM), fits(x - 2 * A - B))],
    ),
    "negative": (
        Event("negative", 1, origin="a", to="b"),
        False,
        lambda x: [(np.maximum(x - A - B, 0), busy(x))],
    ),
    "negative arrival": (Event("negative", 1, to="b"), True, lambda x: [(np.maximum(x - B, 0), 1)]),
    "batch": (
        Event("batch", 1, origin="a", to="c", size=2),
        False,
        lambda x: [(x - 2 * A + 2 * C * fits(x + 2 * C), x[0] >= 2)],
    ),
    "batch arrival": (
        Event("batch", 1, to="c", size=2),
        False,
        lambda x: [(x + 2 * C, fits(x + 2 * C))],
    ),
}
MONOTONE = [name for name, case in LIBRARY.items() if case[1]]
OTHERS = [name for name in LIBRARY if name not in MONOTONE]


def network(names):
    queues = [
        Queue(name, capacity=int(room), servers=1 + (name == "a"), service_rate=1)
        for name, room in zip("abc", ROOM, strict=True)
    ]
    return jaxsim.open_network(queues, [LIBRARY[name][0] for name in names])


def reference(model, names):
    """The law, where each event runs at the multiple of its rate that `model` has."""
    sizes = [np.size(LIBRARY[name][0].rate) for name in names]
    own = np.concatenate([np.ravel(LIBRARY[name][0].rate) for name in names])
    speeds = (model.event_rate / own)[np.cumsum(sizes) - 1]

    def moves(state):
        x = np.array(state)
        for unit, arrival, service, servers in zip(
            (A, B, C), model.arrival_rate, model.service_rate, (2, 1, 1), strict=True
        ):
            yield np.minimum(x + unit, ROOM), arrival
            yield np.maximum(x - unit, 0), service * min(x @ unit, servers)
        for name, speed in zip(names, speeds, strict=True):
            yield from ((target, speed * rate) for target, rate in LIBRARY[name][2](x) if rate)

    return dense_law([tuple(state) for state in model.states()], moves)


def randomised(names, seed, slowed=None):
    """Random rates on one layout, so that every case shares a compilation."""
    random, model = np.random.default_rng(seed), network(names)
    speeds = random.uniform(0.5, 1.5, len(names)) * [0.2 if name == slowed else 1 for name in names]
    return model.replace(
        arrival_rate=random.uniform(0.5, 1, 3) * [6, 2, 1],  # most events drain the first queue
        service_rate=random.uniform(0.5, 2, 3),
        event_rate=model.event_rate
        * np.repeat(speeds, [np.size(LIBRARY[name][0].rate) for name in names]),
    )


@pytest.mark.parametrize("name", LIBRARY)
def test_each_event_has_the_exact_law(name):
    names, seed = MONOTONE if name in MONOTONE else OTHERS, list(LIBRARY).index(name)
    model = randomised(names, seed)
    method = "monotone" if name in MONOTONE else "splitting"
    assert unsolved(model) == method
    assert (unsolved(network([name])) in ("monotone", "jump-chain")) == (name in MONOTONE)
    law = reference(model, names)
    np.testing.assert_allclose(jaxsim.solve(model).probabilities, law, atol=1e-12)
    drawn = jaxsim.sample(KEY, model, 100_000, method=method).states
    assert chi_square(drawn, model.states(), law) > SIGNIFICANCE
    assert (
        chi_square(drawn, model.states(), reference(randomised(names, seed, name), names))
        < SIGNIFICANCE
    )


def coxian(**options):
    queues = [Queue("a", capacity=3, arrival_rate=0.6), Queue("b", capacity=2, service_rate=0.9)]
    return jaxsim.open_network(queues, [Event("phase_service", origin="a", **options)])


PHASED = {
    "initial": [0.3, 0.7],
    "generator": [[-3, 1], [0.5, -1.5]],
    "routes": {"b": 0.6, "a": 0.1},
    "when_full": "block",
}


@pytest.mark.parametrize("packed", [True, False])
@pytest.mark.parametrize("model", [network(LIBRARY), coxian(**PHASED)], ids=["library", "phases"])
def test_envelopes_are_the_smallest_boxes_around_the_images(model, packed, monkeypatch):
    monkeypatch.setattr(Packing, "fits", packed)
    states, events = model.states(), np.arange(len(model.event_rates()), dtype=np.int32)
    lower, upper = np.nonzero(np.all(states[:, None] <= states[None], axis=-1))

    @jax.jit
    def boxes(model):
        kernel = kernel_of(model, "envelope")
        bound = kernel.bound

        def one(low, high, event):
            box = bound.storage.encode(low), bound.storage.encode(high)
            return jnp.stack(bound.corners(bound.step(box, kernel.past.prepare(event))))

        every_event = jax.vmap(one, (None, None, 0))
        return jax.vmap(every_event, (0, 0, None))(states[lower], states[upper], events), jax.vmap(
            partial(event_moves, model)
        )(states)[0]

    found, images = map(np.asarray, boxes(model))
    for box, low, high in zip(found, states[lower], states[upper], strict=True):
        inside = images[np.all((low <= states) & (states <= high), axis=1)]
        assert np.array_equal(box, np.stack([inside.min(axis=0), inside.max(axis=0)], axis=1))
    orderly = np.all(images[lower] <= images[upper], axis=(0, 2))
    assert np.all(orderly[monotone(model.tables.events)]) and not orderly.all()


def test_a_non_monotone_event_never_runs_under_the_pair():
    with pytest.raises(jaxsim.InputError, match=r"event 1 \(join\) is not monotone"):
        jaxsim.sample(KEY, network(["join"]), 10, method="monotone")


def test_phase_type_service_has_the_exact_law():
    model = coxian(**PHASED)
    generator, initial = np.array(PHASED["generator"]), PHASED["initial"]

    def moves(state):
        a, b, phase = state
        yield (min(a + 1, 3), b, phase), 0.6
        yield (a, max(b - 1, 0), phase), 0.9
        for new in range(2 * (a > 0)):
            ending = -generator[phase].sum() * initial[new]
            yield (a, b, new), max(generator[phase, new], 0) + 0.1 * ending
            yield (a - 1, b, new), 0.3 * ending
            yield (a - (b < 2), min(b + 1, 2), new), 0.6 * ending

    law = dense_law([tuple(state) for state in model.states()], moves)
    np.testing.assert_allclose(jaxsim.solve(model).probabilities, law, atol=1e-12)
    assert chi_square(jaxsim.sample(KEY, model, 8000).states, model.states(), law) > SIGNIFICANCE


def test_coxian_service_matches_pollaczek_khinchine():
    service = Event("phase_service", origin="a", stages=[2, 0.5], onward=[0.25])
    queue = jaxsim.open_network([Queue("a", capacity=150, arrival_rate=0.5)], [service])
    second_moment = 2 / 2**2 + 0.25 * (2 / (2 * 0.5) + 2 / 0.5**2)
    assert jaxsim.solve(queue)["queue_length"].mean == pytest.approx(0.5 + 0.25 * second_moment)


@pytest.mark.slow
def test_splitting_finishes_where_envelopes_stall():
    """While the lower corner is empty the phase is in doubt, so the upper one never drains."""
    service = Event("phase_service", origin="a", stages=[3, 3, 3])
    model = jaxsim.open_network([Queue("a", capacity=15, arrival_rate=0.2)], [service])
    stalled = jaxsim.sample(KEY, model, 64, method="envelope", max_horizon=1 << 14, throw=False)
    assert not stalled.coalesced.any()
    exact, drawn = jaxsim.solve(model), jaxsim.sample(KEY, model, 1000, max_horizon=1 << 14)
    assert chi_square(drawn.states, exact.states, exact.probabilities) > SIGNIFICANCE
    biased = jaxsim.sample(
        KEY, model.with_value("a.arrival_rate", 0.3), 1000, max_horizon=1 << 14
    ).states
    assert chi_square(biased, exact.states, exact.probabilities) < SIGNIFICANCE


@pytest.mark.slow
def test_bounds_and_storages_draw_the_same_samples(monkeypatch):
    model = randomised(OTHERS, 0)
    wanted = jaxsim.sample(KEY, model, 100_000, method="splitting").states[:100]
    monkeypatch.setattr(Packing, "fits", False)
    assert np.array_equal(jaxsim.sample(KEY, model, 100, method="envelope").states, wanted)
    assert "f64" not in assert_lowers(model, method="splitting")


@pytest.mark.slow
def test_the_published_g_network():
    """LINE's example, with capacities too large to matter."""
    queues = [
        Queue("a", capacity=31, arrival_rate=1, service_rate=2, routes={"b": 1}),
        Queue("b", capacity=31, service_rate=3),
    ]
    model = jaxsim.open_network(queues, [Event("negative", 0.3, to="a")])
    figures = np.array([0.76923, 0.40816])
    assert jaxsim.solve(model)["queue_length"].mean == pytest.approx(figures, abs=1e-5)
    assert covers(
        jaxsim.estimate(KEY, model, 50_000, confidence=FOUR_SIGMA)["queue_length"], figures
    )


@pytest.mark.parametrize(("load", "figure"), [(0.9, 2.8003), (0.7, 1.2193)])
def test_the_published_shortest_of_two(load, figure):
    """Simulation estimates for ten queues, from the examples of Gast's rmf_tool."""
    names = list("abcdefghij")
    queues = [Queue(name, capacity=30, service_rate=1) for name in names]
    model = jaxsim.open_network(queues, [Event("index", 10 * load, to=names, choices=2)])
    lengths = np.asarray(jaxsim.sample(KEY, model, 4096).states).mean(axis=1)
    assert abs(lengths.mean() - figure) < 4 * lengths.std() / 64


def test_the_call_centre_accounts_for_every_caller():
    means = {
        name: e.mean for name, e in jaxsim.solve(jaxsim.load(CONFIGS / "call_centre.toml")).items()
    }
    departures = means["throughput"] / (1 - means["abandonment_probability"])
    assert departures.sum() == pytest.approx(3.3 * (1 - means["network_loss"]))
    assert means["response_time"] == pytest.approx(means["queue_length"] / departures)
    assert means["throughput"] == pytest.approx(means["utilisation"] * [2.5, 1.2])


def test_the_kitting_line_accounts_for_every_part():
    means = {
        name: e.mean for name, e in jaxsim.solve(jaxsim.load(CONFIGS / "kitting.toml")).items()
    }
    assert means["throughput"] == pytest.approx(means["throughput"][2] * np.array([1, 2, 1]))
    assert means["throughput"][:2] == pytest.approx([1, 1.9] * (1 - means["loss_probability"][:2]))


def test_early_stopping_gives_the_same_values_sooner():
    model = jaxsim.load(CONFIGS / "rare_loss.toml")
    whole = jaxsim.sample(KEY, model, 1000)
    early = jaxsim.sample(KEY, jaxsim.monotone_metric(model, lambda state: state[2] >= 4), 1000)
    assert np.array_equal(early.states, whole.states[:, 2] >= 4) and early.states.any()
    assert early.horizon.mean() < whole.horizon.mean() / 4
    with pytest.raises(jaxsim.InputError, match="not monotone"):
        jaxsim.monotone_metric(model, lambda state: state[2] == 4)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (Event("rout", 1, to="a"), "did you mean 'route'"),
        (Event("route", to="a"), "rate is missing"),
        (Event("route", -1, to="a"), "rate is -1"),
        (Event("route", 1, to="z"), "to: unknown queue 'z'"),
        (Event("route", 1, to="a", size=2), "size has no meaning"),
        (Event("route", 1, origin="a", to=["a", "b"]), "includes the origin"),
        (Event("batch", 1, to="a"), "size is missing"),
        (Event("join", 1, to="a"), "origin is missing"),
        (Event("index", 1, to=["a", "b"], index=[[1, 0], [0]]), "never fall"),
        (Event("index", 1, to=["a", "b"], choices=30), "ways to draw"),
        (
            Event("phase_service", origin="a", generator=[[-1, 1], [1, -1]]),
            "never leads to absorption",
        ),
        (Event("fork", 1, to=["a", "free"]), "set a capacity"),
    ],
)
def test_bad_events_are_refused(event, message):
    queues = [Queue("a", capacity=2), Queue("b", capacity=2), Queue("free", service_rate=1)]
    with pytest.raises(jaxsim.InputError, match=f"event 1: .*{message}"):
        jaxsim.open_network(queues, [event])
