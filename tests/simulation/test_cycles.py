"""Figures of networks that follow a schedule or slow arrivals are averages over the whole of it."""

import numpy as np
import pytest

import jaxsim
from jaxsim import Queue
from tests.laws import FOUR_SIGMA, KEY, covers

pytestmark = pytest.mark.slow
SERVICE = {"law": "lognormal", "mean": 0.1, "scv": 1}


def web(period, **keys):
    keys = keys or {"arrival_rate": [5, 15]}
    return jaxsim.open_network(
        [Queue("web", servers="inf", service=SERVICE, **keys)], period=period
    )


@pytest.mark.parametrize("period", [1, 3600, 1e7])
def test_analyse_averages_over_the_cycle(period):
    result = jaxsim.analyse(KEY, web(period), confidence=FOUR_SIGMA)
    assert covers(result["throughput"], 10) and covers(result["queue_length"], 1)
    assert result.precision_reached and "cycles" in result.route


def test_simulate_gives_up_one_run_for_a_long_cycle_and_says_so():
    short, long = (jaxsim.simulate(KEY, web(each), confidence=FOUR_SIGMA) for each in (1, 3600))
    assert (short.method, short.warnings) == ("ergodic", ())
    assert long.method == "replication" and "part of a cycle" in long.warnings[0]
    for run in short, long:
        assert covers(run["throughput"], 10) and not covers(run["throughput"], 10.2)
    assert covers(long["period_queue_length"], [[0.5, 1.5]])


def plain_queue(arrivals, servers, capacity):
    """The law of the length of an M/M/c/K queue whose service rate is 1."""
    weights = np.cumprod([1, *(arrivals / np.minimum(np.arange(1, capacity + 1), servers))])
    return weights / weights.sum()


def day(servers=10):
    """Each period is so long that it is such a queue in its steady state."""
    queue = Queue("web", arrival_rate=[5, 5, 9, 9], service_rate=1, servers=servers, capacity=30)
    return jaxsim.open_network([queue], period=21600)


def test_a_service_level_weighs_each_period_by_its_customers():
    entering = [rate * plain_queue(rate, 10, 30)[:-1] for rate in (5, 9)]
    right = np.sum(entering, axis=0)[:10].sum() / np.sum(entering)
    found = jaxsim.analyse(KEY, day(), within=0, precision="5%", confidence=FOUR_SIGMA)
    assert covers(found["service_level"], right) and not covers(found["service_level"], 0.65)


def test_optimise_staffs_for_the_whole_day():
    """The two loss formulas give 0.0056 with 10 servers, and 0.0011 with 11."""
    best = jaxsim.optimise(
        KEY, day(), vary={"web.servers": (10, 11)}, require="loss_probability<=0.005", effort=0.1
    )
    loss = sum(rate * plain_queue(rate, 11, 30)[-1] for rate in (5, 9)) / 14
    assert best.design == {"web.servers": 11}
    assert best["loss_probability"].mean == pytest.approx(loss, rel=0.3)


def test_fixed_arrivals_keep_their_time_of_the_cycle():
    """A lorry comes as each cycle begins, when nobody is on duty, and so waits for one period."""
    dock = Queue(
        "dock", arrivals={"law": "deterministic", "mean": 2000}, servers=[0, 1], service_rate=1
    )
    model = jaxsim.open_network([dock, Queue("b", arrival_rate=2, service_rate=9)], period=1000)
    found = jaxsim.simulate(KEY, model, confidence=FOUR_SIGMA)["queue_length"]
    assert found.mean[0] == pytest.approx(1001 / 2000, rel=0.005)


def test_slow_phases_of_arrivals_count_by_their_time():
    generator = [[-1e-6, 1e-6], [3e-6, -3e-6]]
    model = web(None, arrivals={"law": "modulated", "rates": [2, 20], "generator": generator})
    found = jaxsim.simulate(KEY, model, confidence=FOUR_SIGMA)["throughput"]
    assert covers(found, 6.5)
    assert not covers(found, (0.75 * 2**2 + 0.25 * 20**2) / 6.5)  # phases counted by their events
    assert not covers(found, 2)  # the first phase alone
