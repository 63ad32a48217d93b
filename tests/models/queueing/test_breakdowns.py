"""Breakdowns, batches and negative customers, against formulas and the reference simulator."""

from itertools import islice

import numpy as np
import pytest

import jaxsim
from jaxsim import Event, Queue
from tests.laws import FOUR_SIGMA, KEY, covers
from tests.reference.feature_networks import network_with
from tests.routes import compare, exact_routes

slow = pytest.mark.slow


def law(name, mean, **keys):
    return {"law": name, "mean": mean, **keys}


BREAKDOWN = {"up": law("exponential", 10), "repair": law("exponential", 2)}


def press(**keys):
    keys = {"arrival_rate": 0.5, "service_rate": 1, "breakdown": BREAKDOWN} | keys
    return jaxsim.open_network([Queue("press", **keys)])


def white_and_christie(arrivals=0.5, service=1, failure=0.1, repair=0.5):
    """The mean length of an M/M/1 queue whose server fails whether it is busy or not."""
    both = failure + repair
    return arrivals * (both**2 + service * failure) / (both * (repair * service - arrivals * both))


def test_one_server_has_the_published_mean_length():
    found = jaxsim.analyse(press(capacity=150))
    assert found.rung == "exact" and found["availability"].mean == pytest.approx(10 / 12)
    assert found["queue_length"].mean == pytest.approx(white_and_christie(), rel=1e-6)
    assert found["utilisation"].mean == pytest.approx(0.5)


@slow
def test_without_a_capacity_it_is_simulated():
    found = jaxsim.analyse(KEY, press(), precision="4%", confidence=FOUR_SIGMA)
    assert found.rung == "warmed up" and covers(found["availability"], 10 / 12)
    assert covers(found["queue_length"], white_and_christie())
    assert not covers(found["queue_length"], 0.5 / (10 / 12 - 0.5))  # a server that is only slower


@slow
@pytest.mark.parametrize("scale", [1, 3000])
def test_regular_maintenance_is_averaged_over_its_cycle(scale):
    breakdown = {"up": law("deterministic", 7 * scale), "repair": law("deterministic", scale)}
    found = jaxsim.analyse(
        KEY,
        press(breakdown=breakdown, capacity=3, servers=2),
        precision="5%",
        confidence=FOUR_SIGMA,
    )
    assert found["availability"].mean == pytest.approx(7 / 8, rel=0.01) and not found.warnings
    assert covers(found["availability"], 7 / 8)


@slow
def test_every_server_is_up_at_time_zero():
    curve = jaxsim.transient(KEY, press(servers=3), [0.01, 2], 4000, confidence=FOUR_SIGMA)
    right = (5 + np.exp(-0.6 * np.array([[0.01], [2]]))) / 6
    assert covers(curve["availability"].value, right)


def test_a_queue_without_breakdowns_needs_no_interval_for_its_availability():
    first = Queue("press", arrival_rate=0.5, service_rate=1, breakdown=BREAKDOWN, routes={"b": 1})
    model = jaxsim.open_network([first, Queue("b", service_rate=1)])
    for form in model, model.simulator():
        metric = form.metrics()["availability"]
        np.testing.assert_array_equal([metric.low, metric.high], [[0, 1], [1, 1]])


def test_the_rate_of_repair_has_a_derivative():
    curve = jaxsim.sweep(KEY, press(capacity=2), "press.repair_rate", [0.5], "availability", 10)
    assert curve.gradient.mean == pytest.approx(0.1 / 0.6**2, rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"arrival_rate": 0.9}, "load 1.08, which is unstable"),
        ({"servers": "inf"}, "at most 1,024"),
        ({"server_speeds": [2, 1]}, "breakdowns cannot be combined with unequal servers"),
        ({"breakdown": {"up": BREAKDOWN["up"]}}, "give the laws up and repair"),
        ({"breakdown": BREAKDOWN | {"up": law("deterministic", 0)}}, "breakdown.up: it cannot be"),
    ],
)
def test_bad_breakdowns_are_refused(keys, message):
    with pytest.raises(jaxsim.InputError, match=message):
        press(**keys)


@slow
def test_batches_at_an_unbounded_queue():
    """For M^X/M/1 with batches of b, the mean length is load (b + 1) / (2 (1 - load))."""
    model = jaxsim.open_network([Queue("a", service_rate=1)], [Event("batch", 0.2, to="a", size=3)])
    found = jaxsim.analyse(KEY, model, precision="4%", confidence=FOUR_SIGMA)["queue_length"]
    assert covers(found, 3) and not covers(found, 1.5)


@slow
def test_negative_customers_keep_an_overloaded_queue_stable():
    """By Gelenbe's formula, its load is 1.2 / (1 + 1)."""
    queue = Queue("a", arrival_rate=1.2, service_rate=1)
    model = jaxsim.open_network([queue], [Event("negative", 1, to="a")])
    found = jaxsim.analyse(KEY, model, precision="4%", confidence=FOUR_SIGMA)["queue_length"]
    assert covers(found, 1.5) and not covers(found, 1.7)


def test_a_join_serves_one_job_for_all_its_copies():
    fork = Queue("fork", arrival_rate=0.7, service_rate=9, routing="fork", routes=["a", "b"])
    branches = [Queue(name, service_rate=1, routes={"join": 1}) for name in "ab"]

    def with_join(rate):
        return jaxsim.open_network([fork, *branches, Queue("join", join=True, service_rate=rate)])

    assert with_join(1).describe() == "open network of 4 queues"
    with pytest.raises(jaxsim.InputError, match=r"'join' has load 1\.4"):
        with_join(0.5)


@slow
@pytest.mark.parametrize(
    "features",
    [
        "BREAKDOWNS SERVERS HOLDING PHASE_SERVICE",
        "BREAKDOWNS PRIORITIES PREEMPTION",
        "BATCH_ARRIVALS CLASSES REGIONS BAULKING",
        "NEGATIVE_CUSTOMERS ORDERS CLASSES",
        "OVERFLOW HOLDING",
    ],
)
def test_listed_states_agree_with_the_reference(features):
    """Only some of the spellings have laws and events that can be listed."""
    tables = (network_with([*features.split(), "CAPACITIES"], seed) for seed in range(40))
    compared = (found for table in tables if (found := compare(table, [exact_routes])).routes)
    assert [found.disagreements for found in islice(compared, 2)] == [(), ()]
