"""The reference simulator against textbook formulas, and cases small enough to work out by hand."""

import math

import numpy as np
import pytest

from tests.reference.simulator import simulate


def fixed(time):
    return {"law": "deterministic", "mean": time}


def run_of(*queues, kind="open_network", events=15_000, within=None, **top):
    named = [{"name": name, **queue} for name, queue in zip("abcd", queues, strict=False)]
    return simulate({"kind": kind, "queue": named, **top}, events=events, within=within)


def assert_near(figure, expected):
    mean, error, _ = figure
    assert np.all(abs(mean - expected) <= 4 * error + 1e-9), (mean, error, expected)
    # A wide error would let anything pass.
    assert np.all(error <= 0.1 * np.max(expected) + 1e-9)


def assert_figures(run, **expected):
    assert not run.deadlocked and not run.grew
    for name, value in expected.items():
        assert_near(run.figures[name], np.array(value))


def birth_and_death(births, deaths):
    law = np.cumprod([1.0, *(np.array(births) / deaths)])
    return law / law.sum()


def test_one_server_with_a_capacity():
    law = birth_and_death([0.8] * 3, [1.0] * 3)
    assert_figures(
        run_of({"arrival_rate": 0.8, "service_rate": 1.0, "capacity": 3}),
        queue_length=law @ range(4),
        loss_probability=law[3],
        utilisation=1 - law[0],
        system_throughput=0.8 * (1 - law[3]),
    )


@pytest.mark.parametrize(
    ("law", "mean", "second_moment"),
    [
        (fixed(1.0), 1, 1),
        ({"law": "erlang", "mean": 1.0, "phases": 2}, 1, 1.5),
        ({"law": "coxian", "stages": [2.0, 1.0], "onward": [0.5]}, 1, 2),
        ({"law": "hyperexponential", "mean": 1.0, "scv": 2.0}, 1, 3),
        ({"law": "lognormal", "mean": 1.0, "sd": 0.5}, 1, 1.25),
        ({"law": "weibull", "mean": 1.0, "shape": 2.0}, 1, 4 / math.pi),
        ({"law": "pareto", "minimum": 1.0, "shape": 6.0}, 1.2, 1.5),
        ({"mean": 1.0, "scv": 0.4}, 1, 1.4),
    ],
)
def test_pollaczek_khinchine(law, mean, second_moment):
    assert_figures(
        run_of({"arrival_rate": 0.4, "service": law}),
        waiting_time=0.4 * second_moment / (2 * (1 - 0.4 * mean)),
        wait_probability=0.4 * mean,
    )


def test_erlang_delay_formula():
    run = run_of({"arrival_rate": 1.0, "service_rate": 1.0, "servers": 2}, within=0.5)
    in_time = 1 - math.exp(-0.5) / 3
    assert_figures(run, wait_probability=1 / 3, waiting_time=1 / 3, service_level=in_time)
    assert_near(run.share_within("waiting_time", 0, 0.5), in_time)


def test_erlang_loss_formula_holds_for_a_region():
    queue = {"arrival_rate": 1.0, "service": fixed(1.0), "servers": "inf"}
    region = {"queues": ["a", "b"], "capacity": 2, "if_full": "lose"}
    assert_figures(run_of(queue, queue, region=[region]), network_loss=0.4)


@pytest.mark.parametrize(
    ("discipline", "times"),
    [
        ("priority", [1 / 0.75, 1 / (0.75 * 0.5)]),
        ("priority-nonpreemptive", [1 + 0.5 / 0.75, 1 + 0.5 / (0.75 * 0.5)]),
        ("processor-sharing", [2, 2]),
        ("lifo-preemptive", [2, 2]),
    ],
)
def test_two_classes(discipline, times):
    queue = {"arrival_rate": {"x": 0.25, "y": 0.25}, "service_rate": 1.0, "discipline": discipline}
    assert_figures(run_of(queue), class_response_time=[[time] for time in times])


def test_patience_and_the_abandon_event_are_both_erlang_a():
    queue = {"arrival_rate": 1.5, "service_rate": 1.0, "capacity": 3}
    law = birth_and_death([1.5] * 3, [1.0, 1.5, 2.0])
    expected = {"queue_length": law @ range(4), "abandonment_rate": 0.5 * law[2] + law[3]}
    assert_figures(run_of(queue | {"patience": {"law": "exponential", "rate": 0.5}}), **expected)
    event = {"type": "abandon", "origin": "a", "rate": 0.5}
    assert_figures(run_of(queue, event=[event]), **expected)


def test_machine_repair():
    law = birth_and_death([1.5, 1.0, 0.5], [1.0] * 3)
    run = run_of(
        {"service_rate": 0.5, "servers": "inf", "routes": {"b": 1.0}},
        {"service_rate": 1.0, "routes": {"a": 1.0}},
        kind="closed_network",
        customers=3,
    )
    broken = law @ range(4)
    assert_figures(run, queue_length=[3 - broken, broken], system_response_time=3 / (1 - law[0]))


def test_a_fork_to_ample_servers_takes_the_longer_of_two_times():
    branch = {"service_rate": 1.0, "servers": "inf", "routes": {"d": 1.0}}
    fork = {"arrival_rate": 1.0, "service": fixed(0), "routing": "fork", "routes": ["b", "c"]}
    run = run_of(fork, branch, branch, {"service": fixed(0), "join": True}, events=30_000)
    assert_figures(run, system_response_time=1.5, system_length=1.5, queue_length=[0, 1, 1, 1])
    assert_near(run.share_within("system_response_time", None, 1.0), (1 - math.exp(-1)) ** 2)


def test_two_machines_that_hold_work_two_thirds_of_the_time():
    # Two customers keep the first machine supplied. Its three states are equally likely.
    run = run_of(
        {"service_rate": 1.0, "routes": {"b": 1.0}, "when_full": "hold"},
        {"service_rate": 1.0, "routes": {"a": 1.0}, "capacity": 1},
        kind="closed_network",
        customers=2,
    )
    assert_figures(run, throughput=2 / 3, held_length=[1 / 3, 0], blocking_probability=[0.5, 0])


def test_a_service_ends_before_an_arrival_of_the_same_instant():
    first = {"arrivals": fixed(0.3), "service": fixed(0.1), "routes": {"b": 1.0}}
    run = run_of(first, {"service": fixed(0.1 + 0.2), "capacity": 1})
    assert_figures(run, loss_rate=0, wait_probability=0)


def test_a_schedule_of_servers():
    # Arrivals at 2, 4, ... wait out the period with no server, and are served in half the next.
    run = run_of({"arrivals": fixed(2.0), "service": fixed(0.5), "servers": [0, 1]}, events=2000)
    assert_figures(run, period_queue_length=[[1], [0.5]], waiting_time=1, utilisation=0.5)


def test_bulk_service_without_a_limit_empties_the_queue():
    assert_figures(run_of({"arrival_rate": 2.0, "service_rate": 1.0, "batch": 99}), queue_length=2)


def test_negative_customers():
    event = {"type": "negative", "to": "a", "rate": 1.0}
    run = run_of({"arrival_rate": 1.0, "service_rate": 1.0}, event=[event])
    assert_figures(run, queue_length=1, throughput=0.5)


def test_gelenbes_network():
    # Each queue is geometric, with the load of its arrivals over all its ways of losing one.
    event = {"type": "negative", "origin": "a", "to": "b", "rate": 1.0}
    first = {"arrival_rate": 1.0, "service_rate": 1.0, "routes": {"b": 1.0}}
    run = run_of(first, {"service_rate": 1.0}, event=[event])
    assert_figures(run, queue_length=[1, 0.5], throughput=[1, 1 / 3], network_loss=0)


def test_a_negative_customer_takes_the_lowest_rank():
    # With so slow a service, the removals serve x as if it had priority.
    queue = {"arrival_rate": {"x": 0.5, "y": 0.25}, "service_rate": 1e-9, "discipline": "priority"}
    event = {"type": "negative", "to": "a", "rate": 2.0}
    run = run_of(queue | {"ranks": {"y": 1, "x": 2}}, event=[event])
    assert_figures(run, class_queue_length=[[1 / 3], [0.6 - 1 / 3]])


def test_closed_customers_are_neither_removed_nor_taken_out():
    events = [{"type": "negative", "to": "a", "rate": 1.0}]
    events += [{"type": "route", "origin": "b", "rate": 1.0}]
    ring = [{"service_rate": 1.0, "routes": {"z": {other: 1.0}}} for other in "ba"]
    run = run_of(*ring, classes=["x", "z"], customers={"z": 2}, event=events)
    assert_figures(run, queue_length=1, throughput=2 / 3)


@pytest.mark.parametrize("limit", [{}, {"capacity": 1, "if_full": "wait"}])
def test_arrivals_in_batches(limit):
    event = {"type": "batch", "to": "a", "size": 3, "rate": 0.1}
    run = run_of({"service_rate": 1.0} | limit, event=[event], events=30_000)
    assert_figures(run, system_length=0.3 / 0.7 * (3 + 1) / 2, network_loss=0)


def test_a_batch_is_lost_whole():
    # The lengths 0, 1 and 2 have chances in the ratio 1 : 0.5 : 0.5.
    event = {"type": "batch", "to": "a", "size": 2, "rate": 0.5}
    region = {"queues": ["a"], "capacity": 2, "if_full": "lose"}
    run = run_of({"service_rate": 1.0}, event=[event], region=[region])
    assert_figures(run, queue_length=0.75, network_loss=0.5)


def test_those_who_baulk_are_neither_arrivals_nor_losses():
    queue = {"service_rate": 1.0, "capacity": 1, "joining": [1.0, 0.5]}
    run = run_of(queue, event=[{"type": "route", "to": "a", "rate": {"x": 0.75, "y": 0.25}}])
    assert_figures(run, network_loss=1 / 3, class_throughput=[[0.375], [0.125]])


@pytest.mark.parametrize("as_event", [False, True])
def test_overflow_is_erlangs_ordered_hunt(as_event):
    line = {"service_rate": 1.0, "capacity": 1}
    source = {"arrival_rate": 1.0, "servers": "inf"}
    if as_event:
        event = {"type": "route", "origin": "a", "to": ["b", "c"], "rate": 1.0}
        run = run_of(source, line, line, event=[event])
    else:
        keys = {"service_rate": 1.0, "routing": "overflow", "routes": ["b", "c"]}
        run = run_of(source | keys, line, line)
    assert_figures(run, queue_length=[1, 0.5, 0.3], loss_rate=[0, 0.2, 0], network_loss=0.2)


def test_an_event_races_with_a_fixed_service_of_its_class_alone():
    queue = {"arrival_rate": {"x": 1.0, "y": 1.0}, "service": fixed(1.0), "servers": "inf"}
    event = {"type": "route", "origin": "a", "rate": {"y": 1.0}}
    assert_figures(run_of(queue, event=[event]), class_response_time=[[1], [1 - math.exp(-1)]])


@pytest.mark.parametrize("own_rate", [0.0, 0.5])
def test_listed_rates_are_those_of_all_the_servers(own_rate):
    law = birth_and_death([1.0] * 3, [1.0 + own_rate, 1.5 + 2 * own_rate, 1.5 + 2 * own_rate])
    queue = {"arrival_rate": 1.0, "service_rate": own_rate, "servers": 2, "capacity": 3}
    event = {"type": "route", "origin": "a", "rate": [1.0, 1.5]}
    assert_figures(run_of(queue, event=[event]), queue_length=law @ range(4))


def breakdown(up, repair):
    return {
        "up": {"law": "exponential", "mean": up},
        "repair": {"law": "exponential", "mean": repair},
    }


@pytest.mark.parametrize("discipline", ["fifo", "random-order", "lifo-preemptive", "random"])
def test_one_server_with_breakdowns(discipline):
    # White and Christie's formula, for a server that is up 0.8 of the time.
    length = (0.4 + 0.4 * 0.8 * 0.2 * 1.0) / (0.8 - 0.4)
    queue = {"arrival_rate": 0.4, "service_rate": 1.0, "discipline": discipline}
    run = run_of(queue | {"breakdown": breakdown(4.0, 1.0)}, {"service_rate": 1.0})
    assert_figures(run, queue_length=[length, 0], availability=[0.8, 1], utilisation=[0.4, 0])


def test_an_interrupted_service_resumes_and_does_not_give_up():
    # Arrivals at 8, 16, ... are served for 3, wait out a repair of 1, and need 0.5 more.
    queue = {"arrivals": fixed(8.0), "service": fixed(3.5), "patience": fixed(0.1)}
    run = run_of(queue | {"breakdown": {"up": fixed(3.0), "repair": fixed(1.0)}}, events=2000)
    assert_figures(run, response_time=4.5, waiting_time=0, abandonment_rate=0)


def test_an_idle_server_takes_over():
    # The lone customer is served unless both servers are down.
    queue = {"service_rate": 1.0, "servers": 2, "routes": {"a": 1.0}}
    run = run_of(queue | {"breakdown": breakdown(1.0, 1.0)}, kind="closed_network", customers=1)
    assert_figures(run, throughput=0.75, availability=0.5)


def test_deadlock_and_growth_are_reported():
    queue = {"arrival_rate": 1.0, "service_rate": 1.0, "capacity": 1, "when_full": "hold"}
    crossed = [queue | {"routes": {other: 0.5}} for other in "ba"]
    assert run_of(*crossed, events=2000).deadlocked
    assert run_of({"arrival_rate": 100.0, "service_rate": 1.0}).grew


def test_an_unknown_key_is_refused():
    with pytest.raises(ValueError, match="colour"):
        run_of({"arrival_rate": 1.0, "service_rate": 2.0, "colour": "red"})
