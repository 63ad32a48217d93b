"""Tandems as counters, against a plain chain written from the manual and the listed states."""

import random
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsim
from jaxsim import Queue
from jaxsim.models.chains.walks import WalkOptions
from jaxsim.models.queueing.listed.listing import listing
from jaxsim.models.queueing.listed.local_chains import fitting_chains, local_rows
from jaxsim.models.queueing.reporting import report_of
from jaxsim.models.queueing.tandem import occupancy
from jaxsim.models.queueing.tandem.chain import TandemChain
from jaxsim.models.queueing.tandem.zones import CounterZone
from jaxsim.variates.stream import stream_of
from tests.laws import (
    FOUR_SIGMA,
    KEY,
    SIGNIFICANCE,
    WORKLOADS,
    assert_lowers,
    chi_square,
    covers,
)
from tests.reference.general_chain import GeneralChain
from tests.reference.random_files import load
from tests.reference.stationary import stationary_law

pytestmark = pytest.mark.filterwarnings("ignore::jaxsim.core.errors.OversightWarning")
slow = pytest.mark.slow
FIVE_SIGMA = 1 - 6e-7
SEEDS = [0, *(pytest.param(seed, marks=slow) for seed in range(1, 8))]


def tandem_file(seed):
    """A row, or with an odd seed a ring, whose queues are not listed in their order."""
    rng, is_ring = random.Random(seed), seed % 2
    names = rng.sample("abc", 1 if seed == 2 else 2 if seed in (3, 4) else 3)
    queues = []
    for name, after in zip(names, [*names[1:], is_ring and names[0]], strict=True):
        phases = 2 if name == names[0] else rng.choice([1, 1, 2])
        law = {"law": "erlang", "mean": rng.choice([0.6, 1.0, 1.7]), "phases": phases}
        queue = {"name": name, "discipline": rng.choice(["fifo", "lifo"]), "service": {"x": law}}
        queue |= {"servers": rng.choice([1, 1, 2]), "capacity": rng.choice([1, 2, 2, 3])}
        queue["routes"] = {"x": {after: 1.0} if after else {}}
        queue |= {"when_full": "block" if phases == 1 and rng.random() < 0.4 else "hold"}
        queues.append(queue)
    queues[0] |= {"capacity": 3} | ({} if is_ring else {"arrival_rate": {"x": 0.9}})
    table = {"kind": "closed_network" if is_ring else "open_network", "classes": ["x"]}
    table["queue"] = queues[:1] + queues[:0:-1] if is_ring else queues[::-1]
    return table | ({"customers": {"x": 3}} if is_ring else {})


def line(machines, capacity, customers=None, **keys):
    def machine(at):
        onward = {"routes": [f"m{(at + 1) % machines}"], "when_full": "hold"}
        own = {"capacity": capacity, "service": {"law": "erlang", "mean": 1, "phases": 1}}
        own |= {"arrival_rate": 0.7} if at == 0 and not customers else {}
        return Queue(f"m{at}", **own | (onward if customers or at + 1 < machines else {}) | keys)

    queues = list(map(machine, range(machines)))
    return jaxsim.closed_network(queues, customers) if customers else jaxsim.open_network(queues)


def each_row(function):
    return lambda rows: jax.device_get(jax.jit(jax.vmap(function))(rows))


def searched(chain):
    """Every state of the counters, and for each event the row that it leads to."""
    step = jax.jit(jax.vmap(chain.step, (None, 0)))
    states, events = [tuple(chain.state_space().initial)], np.arange(len(chain.event_rates()))
    rows, targets = {states[0]: 0}, []
    for state in states:
        for after in map(tuple, np.asarray(step(np.int32(state), events))):
            states += [after] * (after not in rows)
            targets.append(rows.setdefault(after, len(rows)))
    return np.int32(states), np.reshape(targets, (len(states), -1))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_counters_have_the_figures_of_the_plain_chain_and_the_listed_states(
    seed, tmp_path, x64
):
    model = load(tandem_file(seed), tmp_path)
    chain, listed = model.tandem_chain(), listing(model.spec)
    (states, targets), tandem = searched(chain), chain.tandem
    assert len(states) == len(listed.states) and all(map(chain.state_space().contains, states))

    seen = each_row(partial(occupancy.occupancy_of, tandem))(states)
    ours = each_row(lambda each: occupancy.tandem_reading(tandem, each, chain.flat_rates()))(seen)
    rows = each_row(partial(occupancy.listed_row, tandem, listed.arrangements))(seen)
    theirs = each_row(lambda s: listed.reading(model.spec, s, chain.flat_rates()))(
        listed.states[rows]
    )
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-12), ours, theirs)
    if tandem.is_open:
        local = partial(occupancy.local_rows, tandem, fitting_chains(model.spec)[1])
        np.testing.assert_array_equal(each_row(local)(seen), local_rows(model.spec)[rows])

    rates = np.zeros((len(states),) * 2)
    np.add.at(rates, (np.arange(len(states))[:, None], targets), np.asarray(chain.event_rates()))
    law = stationary_law(rates)
    found = report_of(model.spec).means(jax.tree.map(partial(np.tensordot, law, axes=1), ours))
    for name in "throughput", "system_throughput":  # which forward runs read in another way
        values = each_row(chain.metrics()[name].value)(states)
        np.testing.assert_allclose(law @ values, found[name], rtol=1e-5)
    for name, value in GeneralChain(tandem_file(seed)).solve()[1].items():
        if name in found:
            np.testing.assert_allclose(found[name], value, rtol=1e-5, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("customers", [None, pytest.param(5, marks=slow)])
def test_a_zone_is_the_least_that_holds_the_images_of_its_states(customers):
    law = {"law": "erlang", "mean": 1, "phases": 2}
    chain = line(3, 2, customers, servers=2, service=law).tandem_chain()
    (states, targets), bound = searched(chain), CounterZone(chain.tandem, abs)
    gaps, step = states[:, :, None] - states[:, None], jax.jit(bound.step)
    np.testing.assert_array_equal(bound.widest(None), gaps.max(axis=0))

    @settings(derandomize=True, deadline=None, max_examples=100)
    @given(
        st.lists(st.integers(0, len(states) - 1), min_size=1, max_size=4),
        st.integers(0, targets.shape[1] - 1),
    )
    def holds(rows, event):
        zone = gaps[rows].max(axis=0)
        after = step(zone.astype(np.int16)[..., None], np.int32([event]))[..., 0]
        inside = np.all(gaps <= zone, axis=(1, 2))
        np.testing.assert_array_equal(after, gaps[targets[inside, event]].max(axis=0))

    holds()


def test_the_forward_kernel_equals_the_plain_step():
    chain, lanes = line(35, 2, 50, servers=2).tandem_chain(), np.arange(8, dtype=np.uint32)
    table, streams = chain.event_table(), stream_of(np.zeros(2, np.uint32), lanes)
    start = np.broadcast_to(chain.state_space().initial, (8, 1, 35))
    plain = super(type(chain), chain).forward_kernel(table)
    walk = chain.walk(WalkOptions(fused=True), table)
    ours, theirs = (
        jax.jit(each.leap, static_argnums=2)(start, streams, 512)
        for each in (walk, type(walk)(plain, walk.rate))
    )
    assert np.any(ours != start)
    np.testing.assert_array_equal(ours, theirs)


@slow
@pytest.mark.parametrize("seed", [0, 1])
def test_samples_have_the_law_of_the_plain_chain_and_biased_ones_have_not(seed, tmp_path):
    model, (law, _) = load(tandem_file(seed), tmp_path), GeneralChain(tandem_file(seed)).solve()
    for factor in 1, 1.1:
        changed = model.replace(service_rate=model.service_rate * [[factor], [1], [1]])
        counts = jaxsim.sample(KEY, changed, 40_000, method="zones").states[:, :-1]
        assert (chi_square(counts, list(law), list(law.values())) > SIGNIFICANCE) == (factor == 1)


@slow
@pytest.mark.parametrize(
    ("shape", "last_column"), [((9, 4), "arrangement of m8"), ((10, 4, 25), "in stage 1 of m9")]
)
def test_a_tandem_too_large_to_list_agrees_with_the_simulator(shape, last_column):
    model = line(*shape)
    assert model.columns()[-1] == last_column
    run = jaxsim.simulate(KEY, model, 1 << 23, method="replication")
    found = jaxsim.estimate(KEY, model, 4000, confidence=FIVE_SIGMA)
    for name in run:
        assert covers(found[name], run[name].mean, slack=run[name].high - run[name].low), name
    assert not covers(found["queue_length"], 1.1 * run["queue_length"].mean)


@slow
@pytest.mark.filterwarnings("error")
def test_a_long_line_is_analysed_from_perfect_starts():
    model = jaxsim.load(WORKLOADS / "erlang_line.toml", {"event.*.when_full": "hold"})
    found = jaxsim.analyse(KEY, model, confidence=FOUR_SIGMA, precision="4%")
    assert found.rung == "unbiased" and found.precision_reached and not found.warnings
    assert jaxsim.check(model).route.startswith("unbiased")
    run = jaxsim.simulate(KEY, model, 1 << 25, method="replication")
    for name in "queue_length", "throughput", "blocking_probability", "waiting_time":
        assert covers(found[name], run[name].mean, slack=run[name].high - run[name].low), name


def test_check_says_why_a_line_is_warmed_up():
    assert "too far apart" in jaxsim.check(line(12, 4).with_value("m3.service_rate", 500)).route
    assert "too many stages for a quick perfect start" in jaxsim.check(line(100, 1)).route


def test_a_figure_that_is_the_same_in_every_state_has_no_other_values():
    arrivals, customers = line(3, 2).metrics()["arrival_rate"], line(3, 2, 4).metrics()
    assert arrivals.low[0] == arrivals.high[0] == np.float32(0.7) and arrivals.low[1] == 0
    law = {"law": "erlang", "mean": 1, "phases": 2}
    shared = Queue("a", arrival_rate=0.3, service=law, discipline="processor-sharing")
    assert np.all(jaxsim.open_network([shared]).metrics()["arrival_rate"].low == 0)
    assert customers["system_length"].low == customers["system_length"].high == 4


@pytest.mark.parametrize(
    ("shape", "keys", "reason"),
    [
        ((2, 2), {"when_full": "lose", "joining": [1, 0.5]}, "baulking"),
        ((2, 2), {"service": {"mean": 1, "scv": 2}}, "no series of exponential stages"),
        ((2, 2), {"routes": {"m1": 0.5}}, "a choice of routes"),
        ((2, 2), {"arrival_rate": 1}, "through every queue in turn"),
        ((2, 2), {"discipline": "processor-sharing"}, "shared servers"),
        (
            (2, 2),
            {"when_full": "block", "service": {"law": "erlang", "mean": 1, "phases": 2}},
            "does not hold",
        ),
        ((2, 2, 4), {}, "fill every queue"),
        ((26, 1), {"service": {"law": "erlang", "mean": 1, "phases": 10}}, "over 255 stages"),
    ],
)
def test_what_is_no_tandem_is_named(shape, keys, reason):
    assert reason in line(*shape, **keys).tandem()


@slow
def test_the_simulator_takes_over_if_only_it_reaches_the_precision(monkeypatch):
    monkeypatch.setattr(TandemChain, "forward_work", lambda chain: 100_000)
    found = jaxsim.analyse(KEY, line(9, 4), precision={"blocking_probability": 0.004})
    assert found.precision_reached and found.route.startswith("warmed up")
    assert "runs from perfect starts missed the precision" in found.route


@slow
def test_it_lowers_for_accelerators():
    assert_lowers(line(3, 2), method="zones")
