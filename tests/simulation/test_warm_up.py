"""Runs that agree with one another, and are all wrong, get no narrow interval."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim import Queue
from jaxsim.simulation.paths import outlook_of
from tests.laws import FOUR_SIGMA, KEY, covers

slow = pytest.mark.slow


def line(count):
    """Nobody is lost, so every throughput is 1."""
    service = {"law": "lognormal", "mean": 0.7, "scv": 2}
    return jaxsim.open_network(
        [
            Queue(
                f"q{at}",
                arrival_rate=float(at == 0),
                service=service,
                routes={f"q{at + 1}": 1} if at + 1 < count else {},
            )
            for at in range(count)
        ]
    )


def outlook(*queues, **options):
    return outlook_of(jaxsim.open_network(list(queues), **options).simulator())


def test_the_least_warm_up_lets_a_customer_cross_the_line():
    for count in 10, 300:
        found = outlook_of(line(count).simulator())
        assert 0.7 * count * count < found.least_warm_up < 13 * count * count
        assert not found.may_be_unstable


def test_the_least_warm_up_spans_an_overloaded_period():
    found = outlook(Queue("a", arrival_rate=[5, 12], service_rate=10), period=3600)
    assert found.least_warm_up >= found.cycle_steps / 2


@slow
def test_a_line_that_has_not_filled_gets_no_intervals():
    result = jaxsim.analyse(KEY, line(300), effort=0.05)
    assert result["system_throughput"].mean < 0.5 and covers(result["system_throughput"], 1)
    assert not result.precision_reached
    (warning,) = result.warnings
    assert "had not yet filled" in warning and "growing" not in warning


@slow
def test_a_shorter_line_is_warmed_up_for_as_long_as_it_needs():
    run = jaxsim.simulate(
        KEY, line(30), 1 << 20, method="replication", replications=16, confidence=FOUR_SIGMA
    )
    assert covers(run["system_throughput"], 1) and not covers(run["system_throughput"], 0.9)


@slow
def test_many_servers_that_still_fill_get_no_intervals():
    agents = Queue(
        "agents",
        servers=1100,
        arrival_rate=1000,
        discipline="lifo",  # whose steps are costly, so that this effort is too little
        service={"law": "lognormal", "mean": 1, "scv": 1},
        patience={"law": "deterministic", "mean": 1},
    )
    result = jaxsim.analyse(KEY, jaxsim.open_network([agents]), effort=0.03)
    assert covers(result["queue_length"], 1000) and covers(result["system_response_time"], 1)
    assert "no intervals" in result.warnings[0]


@slow
def test_a_server_that_thrashes_is_tried_from_a_crowded_start():
    """From empty it would hardly ever pass 40 customers, but once it has, it stays full."""
    speeds = [1] * 40 + [0.1]
    service = {"law": "uniform", "low": 0, "high": 1}
    desk = Queue("desk", arrival_rate=1, service=service, speeds=speeds, capacity=100)
    model = jaxsim.open_network([desk])
    for result in jaxsim.analyse(KEY, model, effort=0.05), jaxsim.simulate(KEY, model, 1 << 14):
        assert covers(result["queue_length"], 99) and "two stable regimes" in result.warnings[0]


@slow
def test_a_chain_with_two_wells_is_tried_from_both():
    def step(x, event):
        """It is pushed towards the nearer end, in each of its entries."""
        entry, kind = event
        push = jnp.where(x[entry] > 50, 1, -1)
        return x.at[entry].set(jnp.clip(x[entry] + jnp.where(kind == 0, push, -push), 0, 100))

    model = jaxsim.event_model(step, [[3.0, 1.0]] * 4, lowest=[0] * 4, highest=100)
    result = jaxsim.analyse(KEY, model, effort=0.05)
    assert covers(result["state"], 50) and "two stable regimes" in result.warnings[0]


@pytest.mark.parametrize(
    ("service", "discipline", "doubt"),
    [
        ({"law": "pareto", "mean": 0.5, "shape": 1.8}, "fifo", "infinite variance"),
        ({"law": "pareto", "mean": 0.5, "shape": 2.2}, "fifo", "rare long services"),
        ({"law": "pareto", "mean": 0.5, "shape": 2.2}, "processor-sharing", None),
        ({"law": "pareto", "mean": 0.5, "shape": 1.1}, "processor-sharing", "much of their mean"),
        ({"law": "lognormal", "mean": 0.5, "sigma": 3}, "fifo", "rare long services"),
        ({"law": "lognormal", "mean": 0.5, "scv": 2}, "fifo", None),
        ({"law": "hyperexponential", "mean": 0.5, "scv": 1e9}, "fifo", "much of their mean"),
    ],
)
def test_tails_that_a_long_run_would_miss_are_named(service, discipline, doubt):
    queue = Queue("a", arrival_rate=1, service=service, discipline=discipline)
    doubts = outlook(queue).doubts_after(1e8)
    assert [doubt in each.text for each in doubts] == ([True] if doubt else [])


def test_a_phase_of_arrivals_that_a_run_would_miss_is_named():
    arrivals = {"law": "modulated", "rates": [1, 500], "generator": [[0, 1e-9], [1e-6, 0]]}
    found = outlook(Queue("a", arrivals=arrivals, service_rate=2, capacity=5))
    assert "phase 2" in found.doubts_after(1e9)[0].text and not found.doubts_after(1e15)


@slow
def test_optimise_passes_over_a_design_that_holding_makes_unstable():
    """With a capacity of c the line carries (c + 1) / (c + 2), which must exceed 0.8."""
    model = jaxsim.open_network(
        [
            Queue("a", arrival_rate=0.8, service_rate=1, routes={"b": 1}, when_full="hold"),
            Queue("b", capacity=1, service_rate=1),
        ]
    )
    goals = {"vary": {"b.capacity": (3, 4)}, "require": "waiting_time.b<=2"}
    best = jaxsim.optimise(KEY, model, **goals, effort=0.2)
    assert best.design == {"b.capacity": 4}
    assert np.allclose(best["throughput"].mean, 0.8, rtol=0.01)
