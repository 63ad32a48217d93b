"""The measures of JMT files, by JMT's definitions, against formulas."""

import math

import numpy as np
import pytest

import jaxsim
from jaxsim.estimates.measures import with_measures
from tests.config.jmt.writing import (
    ENGINE,
    buffer,
    by_class,
    chances,
    closed_class,
    exponential,
    law,
    measure,
    node,
    numbers,
    one_queue,
    open_class,
    parameter,
    router,
    section,
    sim,
    sink,
    source,
    station,
    strategy,
    top,
)
from tests.laws import FOUR_SIGMA, covers

NUMBER, QUEUE, RESPONSE = "Number of Customers", "Queue Time", "Response Time"
RESIDENCE, SYSTEM = "Residence Time", "System Response Time"
ONE, BAS = exponential(1), "BAS blocking"


@pytest.fixture
def load(tmp_path):
    def loaded(text, settings=None):
        (path := tmp_path / "model.jsimg").write_text(text)
        return jaxsim.load(path, settings or {})

    return loaded


def measures(where, *sorts, kind="", node_type="station"):
    return [measure(sort, where, kind, node_type) for sort in sorts]


def region(limit, *members, drops=False):
    nodes = "".join(f'<regionNode nodeName="{name}"/>' for name in members)
    return (
        f'<blockingRegion name="R">{nodes}<globalConstraint maxJobs="{limit}"/>'
        f'<dropRules dropThisClass="{str(drops).lower()}" jobClass="A"/></blockingRegion>'
    )


def switch(**rows):
    cells = {
        kind: parameter(
            "java.lang.Float",
            "row",
            *(f"<refClass>{k}</refClass>{numbers(p)[0]}" for k, p in zip("AB", row, strict=True)),
        )
        for kind, row in rows.items()
    }
    matrix = section("ClassSwitch", by_class("java.lang.Object", cells))
    return node("Switch", buffer("AB"), matrix, router())


def patience(rate):
    return by_class(f"{ENGINE}.Impatience", {"A": law("Exponential", rate, strategy="Reneging")})


def assert_exact(model, expected):
    """NaN stands for a measure that is left out, which a note must name."""
    found = jaxsim.solve(model)
    np.testing.assert_allclose(found["measure"].mean, expected, atol=1e-6)
    for name, value in zip(found.labels["measure"], expected, strict=True):
        assert np.isnan(value) == any(name in note for note in found.notes)


def assert_simulated(model, expected):
    found = jaxsim.analyse(model, confidence=FOUR_SIGMA, precision="3%")["measure"]
    assert covers(found, np.array(expected))
    assert np.all(found.high - found.low <= 0.25 * np.array(expected))


def test_queue_time_under_sharing_is_the_response_time_less_the_service(load):
    text = one_queue(ONE, measure(QUEUE, "Desk"), measure(QUEUE, "Desk", "A"), kind="PSServer")
    assert_exact(load(text), [1, 1])
    # Sharing leaves the lengths of M/M/2 as they are, and a job waits there with chance 0.1.
    assert_exact(load(text, {"Desk.servers": 2}), [0.1 / 1.5] * 2)


def test_queue_time_leaves_out_the_wait_for_a_place(load):
    nodes = station("Think", {"A": ONE}, kind="Delay"), measures("Desk", QUEUE, RESPONSE, NUMBER)
    law_of_length = np.array([1, 4 / 2, 12 / 4, 24 / 8, 24 / 16]) / 10.5
    flow, length = 2 * (1 - law_of_length[0]), law_of_length @ np.arange(5)
    for rule in "waiting queue", BAS:
        desk = station("Desk", {"A": exponential(2)}, size=2, rule=rule)
        parts = closed_class("A", 4, "Think"), nodes[0], desk, *nodes[1]
        counted = length if rule != BAS else law_of_length @ np.arange(5).clip(max=3)
        assert_exact(
            load(sim(*parts, paths=[("Think", "Desk", "Think")])),
            [law_of_length[2:].sum() / flow, counted / flow, counted],
        )


def test_a_blocked_delay_passes_on_one_job_and_keeps_the_rest(load):
    parts = [
        closed_class("A", 5, "Think"),
        station("Think", {"A": ONE}, kind="Delay"),
        station("Desk", {"A": exponential(2)}, size=1, rule=BAS),
        *measures("Desk", NUMBER, RESPONSE),
        *measures("Think", NUMBER, "Utilization", RESIDENCE, QUEUE),
    ]
    weights = np.array([math.perm(5, k) / 2**k for k in range(6)])
    at_desk = weights @ np.arange(6).clip(max=2) / weights.sum()
    flow, thinking = 2 * (1 - 1 / weights.sum()), 5 - at_desk
    assert_exact(
        load(sim(*parts, paths=[("Think", "Desk", "Think")])),
        [at_desk, at_desk / flow, thinking, thinking, thinking / flow, 0],
    )


def test_jobs_that_a_blocked_source_has_not_sent_are_not_in_the_system(load):
    asked = measures("", f"System {NUMBER}", SYSTEM, "System Drop Rate", "System Power")
    text = one_queue(ONE, measure(NUMBER, "Desk"), *asked, size=1, rule=BAS)
    assert_exact(load(text), [10 / 15, 10 / 15, 10 / 7, 0, np.nan])  # M/M/1/3, counted up to 2


def test_times_with_reneging_are_of_those_who_are_served(load, command, tmp_path):
    """One who finds n others is served with chance 1/(n+1), after 1/2 + ... + 1/(n+1)."""
    asked = measures("Desk", QUEUE, RESPONSE, RESIDENCE)
    found = np.arange(12)
    served = np.array([1 / math.factorial(n + 1) for n in found])
    wait = served @ (np.cumsum(1 / (found + 1)) - 1) / served.sum()
    model = load(one_queue(ONE, *asked, arrivals=ONE, size=12, more=patience(1)))
    assert_exact(model, [wait, wait + 1, np.nan])
    assert command("convert", tmp_path / "model.jsimg", tmp_path / "model.toml")[0] == 0
    assert_exact(converted := jaxsim.load(tmp_path / "model.toml"), [wait, wait + 1, np.nan])
    assert jaxsim.solve(converted).notes == jaxsim.solve(model).notes


@pytest.mark.slow
def test_simulated_times_with_reneging_are_of_those_who_are_served(load):
    asked = measures("Desk", QUEUE, RESPONSE, kind="A")
    wait = sum((sum(1 / k for k in range(2, n + 1))) / math.factorial(n) for n in range(1, 20))
    wait /= math.e - 1
    assert_simulated(load(one_queue(ONE, *asked, arrivals=ONE, more=patience(1))), [wait, wait + 1])


def test_a_region_counts_its_line(load):
    parts = [
        closed_class("A", 2, "Think"),
        station("Think", {"A": ONE}, kind="Delay"),
        station("Desk", {"A": exponential(2)}),
        region(1, "Desk"),
        *measures("R", NUMBER, RESPONSE, RESIDENCE, QUEUE, "FCR Capacity", node_type="region"),
        *measures("Desk", NUMBER, "Arrival Rate"),
    ]
    # The chances of 0, 1 and 2 jobs there are 0.4, 0.4 and 0.2, and the throughput is 1.2.
    assert_exact(
        load(sim(*parts, paths=[("Think", "Desk", "Think")])),
        [0.8, 0.8 / 1.2, 0.8 / 1.2, 0.2 / 1.2, 0.6, 0.6, 2.4],
    )


@pytest.mark.parametrize(
    ("size", "drops", "expected"),
    [(-1, True, [1 / 3, 2 / 3, 0]), (2, True, [np.nan] * 3), (1, False, [0, 1, 0.5])],
)
def test_a_job_is_dropped_by_a_region_or_by_a_station(size, drops, expected, load):
    asked = (
        *measures("R", "Drop Rate", "Throughput", node_type="region"),
        region(2, "Desk", drops=drops),
    )
    text = one_queue(ONE, *asked, measure("Drop Rate", "Desk"), arrivals=ONE, size=size)
    assert_exact(load(text if drops else text.replace('maxJobs="2"', 'maxJobs="-1"')), expected)


def switching(row, *asked, **desk):
    parts = [
        *map(open_class, "AB"),
        source("In", {"A": exponential(0.5)}),
        switch(A=row, B=(0, 1)),
        station("Desk", dict.fromkeys("AB", ONE), **desk),
        sink(),
    ]
    return sim(*parts, *asked, paths=[("In", "Switch", "Desk", "Out")])


def test_a_switch_counts_jobs_under_their_new_class(load):
    asked = [measure("Throughput", "Switch", kind) for kind in "AB"]
    assert_exact(load(switching((0.2, 0.8), *asked)), [0.1, 0.4])


@pytest.mark.slow
def test_a_switch_is_never_blocked(load):
    asked = measure(NUMBER, "Desk"), measure(RESPONSE, "Desk", "B"), measure(NUMBER, "Switch")
    assert_simulated(load(switching((0, 1), *asked, size=1, rule=BAS)), [1, 2, 0])


def test_the_system_time_of_a_class_is_that_of_the_jobs_that_end_in_it(load):
    asked = [measure(SYSTEM, kind=kind) for kind in "AB"]
    asked += [measure(RESIDENCE, "Desk", "B"), measure(RESIDENCE, "Desk")]
    assert_exact(load(switching((0, 1), *asked)), [0, 2, np.nan, 2])
    assert_exact(load(switching((0.5, 0.5), *asked)), [np.nan, np.nan, np.nan, 2])


def test_the_power_of_a_class_is_over_the_time_of_all(load):
    parts = [
        *map(open_class, "AB"),
        source("In", dict.fromkeys("AB", exponential(0.25))),
        station("Desk", {"A": ONE, "B": exponential(1 / 3)}, kind="Delay"),
        sink(),
        measure("System Power", kind="A"),
    ]
    assert_exact(load(sim(*parts, paths=[("In", "Desk", "Out")])), [0.25 / 2])


def forked(*asked, **left):
    settings = ("Integer", "jobsPerLink", 1), ("Integer", "block", -1)
    fork = section(
        "Fork",
        *(top(f"java.lang.{kind}", name, value) for kind, name, value in settings),
        top("java.lang.Boolean", "isSimplifiedFork", "true"),
    )
    parts = [
        open_class("A"),
        source("In", {"A": exponential(0.5)}),
        node("Fork", buffer("A"), section("ServiceTunnel"), fork),
        station("Left", {"A": ONE}, **left),
        station("Right", {"A": ONE}),
        node("Join", section("Join"), section("ServiceTunnel"), router()),
        sink(),
    ]
    paths = ("In", "Fork", "Left", "Join", "Out"), ("Fork", "Right", "Join")
    return sim(*parts, *asked, paths=paths)


@pytest.mark.slow
def test_a_join_times_each_copy_and_counts_one_visit(load):
    """A job takes 2.875, by Nelson and Tantawi, and a copy is at its station for 2 of that."""
    asked = measures("Join", RESPONSE, RESIDENCE, QUEUE, "Arrival Rate")
    assert_simulated(load(forked(*asked)), [0.875, 0.875, 0, 1])


def with_a_switched_copy(*asked):
    """The copy that has been to Right becomes class B."""
    text = forked(open_class("B"), switch(A=(0, 1), B=(0, 1)), *asked)
    detour = 'source="Right" target="Switch"/><connection source="Switch"'
    return text.replace('source="Right"', detour)


def two_desks(routing, *asked, **keys):
    parts = [
        closed_class("A", 2, "Think"),
        station("Think", {"A": ONE}, routing={"A": routing}),
        *(station(name, {"A": ONE}, **keys) for name in ("Left", "Right")),
    ]
    return sim(*parts, *asked, paths=[("Think", name, "Think") for name in ("Left", "Right")])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (forked(measure("Utilization", "Join")), "any copy waits"),
        (forked(measure(RESIDENCE, "Join"), size=2), "number of copies"),
        (with_a_switched_copy(measure(RESPONSE, "Join", "B")), "copies change their class"),
        (with_a_switched_copy(measure(NUMBER, "Join", "A")), "copies change their class"),
        (one_queue(ONE, measure(QUEUE, "Desk"), put="LCFSPRStrategy"), "preemption"),
        (one_queue(ONE, measure("Cache Hit Rate", "Desk")), "no such measure"),
        (one_queue(ONE, measure(NUMBER, "Gone")), "no such station"),
        (
            two_desks(chances(Left=0.5, Right=0.5), measure(NUMBER, "Left"), size=1, rule=BAS),
            "which station a blocked job waits for",
        ),
        (
            two_desks(
                strategy("ShortestQueueLengthRoutingStrategy"),
                region(2, "Think", "Left"),
                measure("Throughput", "R", node_type="region"),
            ),
            "each route",
        ),
    ],
    ids=lambda value: "" if "<" in value else value,
)
def test_a_measure_that_is_out_of_reach_has_a_reason_and_no_sum(text, words, load):
    (only,) = load(text).recipe.measures
    assert only.sum is None and words in only.left_out


def test_a_result_that_lacks_a_metric_names_the_measure(load):
    model = load(one_queue(ONE, measure(QUEUE, "Desk"), size=3, more=patience(1)))
    states_only = jaxsim.Summary({}, {})
    assert with_measures(model, states_only).notes == (
        "left out Desk: Queue Time: this result has no served_waiting_time.Desk",
    )


def test_a_what_if_analysis_names_what_is_left_out(load, command, tmp_path):
    fields = {"Type": "Arrival rates", "Class": "A", "Is single class": "true", "Steps": 2, "To": 1}
    what_if = "".join(f'<field name="{name}" value="{value}"/>' for name, value in fields.items())
    asked = measures("Desk", "Cache Hit Rate", QUEUE)
    load(one_queue(exponential(2), *asked, f'<parametric enabled="true">{what_if}</parametric>'))
    with pytest.warns(UserWarning, match="left out Desk: Cache Hit Rate"):
        assert command("sweep", tmp_path / "model.jsimg")[0] == 0
