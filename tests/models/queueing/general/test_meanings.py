"""Corners of the manual, each with a figure that is known from elsewhere."""

import numpy as np
import pytest

import jaxsim
from jaxsim import Event, InputError, Queue
from jaxsim.core.errors import OversightWarning
from tests.laws import FOUR_SIGMA, KEY, covers
from tests.reference.stationary import stationary_law
from tests.routes import compare, forward_routes

slow = pytest.mark.slow


def fixed(time):
    return {"law": "deterministic", "mean": time}


def simulated(model, steps=1 << 20):
    return jaxsim.simulate(KEY, model, steps, method="replication", confidence=FOUR_SIGMA)


def desk_with_returns(discipline):
    desk = Queue(
        "desk",
        discipline=discipline,
        service_rate=1,
        arrival_rate={"once": 0.2, "again": 0.1},
        routes={"once": {}, "again": {"desk": 0.8}},
    )
    return jaxsim.open_network([desk])


@pytest.mark.parametrize("discipline", ["fifo", "lifo", "random-order"])
def test_returns_that_differ_by_class_are_a_product_form_only_first_come(discipline):
    assert desk_with_returns(discipline).has_formula() == (discipline == "fifo")


@slow
def test_under_lifo_one_who_returns_keeps_the_server():
    """So it is an M/G/1 queue with mean services of 1 and 5, whose wait is 9."""
    run = simulated(desk_with_returns("lifo"), 1 << 22)
    assert covers(run["class_response_time"], [[10, 2.8]]) and covers(run["wait_probability"], 0.3)
    assert not covers(run["class_response_time"], [[9, 2.8]])


@pytest.mark.parametrize("discipline", ["lifo", "random-order"])
def test_the_product_form_lets_those_who_return_pass_the_line(discipline):
    def network(**limit):
        desk = {"servers": 2, "service_rate": 1, "routes": {"desk": 0.5}, **limit}
        return jaxsim.open_network([Queue("desk", arrival_rate=0.6, discipline=discipline, **desk)])

    # An M/M/2 queue at a load of 0.6, in which half of the entries are returns.
    lengths = np.arange(2, 200)
    law = 0.18 * 0.6 ** (lengths - 2.0)
    chosen_again = 1 if discipline == "lifo" else 1 / (lengths - 1)
    right = (0.6 * law.sum() + np.sum(law * (1 - chosen_again))) / 1.2
    assert jaxsim.solve(network()).method == "product form (BCMP)"
    for model in network(), network(capacity=80):
        assert jaxsim.solve(model)["wait_probability"].mean == pytest.approx(right)


@pytest.mark.parametrize("discipline", ["random", "processor-sharing"])
def test_under_sharing_only_the_mean_service_matters_and_nobody_gives_up(discipline):
    def length(queue, event):
        return jaxsim.solve(jaxsim.open_network([queue], [event]))["queue_length"].mean

    def of_plain_queue(load, capacity):
        return np.average(range(capacity + 1), weights=load ** np.arange(capacity + 1))

    queue = Queue("a", capacity=4, arrival_rate=0.8, discipline=discipline)
    phases = Event("phase_service", origin="a", stages=[2, 2])
    assert length(queue, phases) == pytest.approx(of_plain_queue(0.8, 4))
    queue = Queue("a", capacity=6, arrival_rate=1.5, service_rate=1, discipline=discipline)
    with pytest.warns(OversightWarning, match="nobody gives up"):
        assert length(queue, Event("abandon", 0.5, origin="a")) == pytest.approx(
            of_plain_queue(1.5, 6)
        )


@pytest.mark.parametrize(
    "route", ["solve", *(pytest.param(n, marks=slow) for n in ("tandem", "simulator"))]
)
def test_a_wait_of_no_length_is_no_wait(route):
    """When b finishes, the other customer is in service at a or held there, with equal chances. If
    it is held, the two swap places at once."""
    model = jaxsim.closed_network(
        [
            Queue("a", service_rate=1, routes={"b": 1}, when_full="hold"),
            Queue("b", capacity=1, service_rate=1, routes={"a": 1}),
        ],
        2,
    )
    if route == "solve":
        found = jaxsim.solve(model)
    else:
        found = simulated(model.tandem_chain() if route == "tandem" else model, 1 << 18)
    assert covers(found["wait_probability"], [0.5, 0], slack=1e-9)
    assert not covers(found["wait_probability"], [0.55, 0])


def test_under_sharing_a_held_customer_keeps_a_server():
    """With one server, that stops the others, so a first-come line has the same law."""
    states = [(a, b) for a in range(4) for b in range(3) if a or b < 2]  # b is 2 if a holds one
    rates = np.zeros((len(states),) * 2)
    for row, (a, b) in enumerate(states):
        served = (a - 1, 1) if b == 0 else (a, 2)
        left = (a - 1, 1) if b == 2 else (a, 0)
        for rate, after in (2, (a + 1, b)), (3 * (a > 0 and b < 2), served), (b > 0, left):
            if rate and after in states:
                rates[row, states.index(after)] += rate
    law, second = stationary_law(rates), np.array(states)[:, 1]
    shared = {"discipline": "processor-sharing", "routes": {"b": 1}, "when_full": "hold"}
    queues = [
        Queue("a", capacity=3, arrival_rate=2, service_rate=3, **shared),
        Queue("b", capacity=1, service_rate=1),
    ]
    found = jaxsim.solve(jaxsim.open_network(queues))
    assert found["held_length"].mean[0] == pytest.approx(law[second == 2].sum())
    assert found["throughput"].mean[1] == pytest.approx(law[second > 0].sum())


@slow
def test_times_at_a_join_begin_when_the_job_is_whole():
    """The longest of four exponential times has the mean 25/12."""
    model = jaxsim.open_network(
        [
            Queue("split", arrival_rate=1, service=fixed(0), routing="fork", routes={"work": 4}),
            Queue("work", servers="inf", service_rate=1, routes={"join": 1}),
            Queue("join", join=True, servers="inf", service=fixed(0.1)),
        ]
    )
    run = simulated(model)
    assert covers(run["waiting_time"], 0) and covers(run["response_time"], [0, 1, 0.1], slack=1e-5)
    assert covers(run["queue_length"], [0, 4, 4 * (25 / 12 - 1) + 0.1])
    assert run["response_time"].high[2] < 0.101


@slow
@pytest.mark.parametrize("rule", ["hold", "block"])
def test_a_fork_waits_for_room_for_all_its_copies(rule):
    fork = {"name": "f", "arrival_rate": 0.6, "capacity": 4, "service_rate": 1 / 0.3}
    fork |= {"when_full": rule, "routing": "fork", "routes": ["a", "b"]}
    branches = [{"name": name, "capacity": 1, "service_rate": 1, "routes": ["j"]} for name in "ab"]
    queues = [fork, *branches, {"name": "j", "join": True, "service_rate": 10}]
    found = compare({"kind": "open_network", "queue": queues}, [forward_routes])
    assert found.routes and not found.disagreements


def test_copies_that_can_never_all_fit_are_refused():
    fork = Queue(
        "f", arrival_rate=1, service_rate=9, when_full="hold", routing="fork", routes={"a": 2}
    )
    with pytest.raises(InputError, match="copies never all fit in queue 'a'"):
        jaxsim.open_network([fork, Queue("a", capacity=1, service_rate=9)])


@slow
def test_of_two_services_that_end_together_the_later_queue_goes_first():
    def line(order):
        queues = {
            "a": Queue("a", arrival_rate=1.2, service=fixed(0.7), routes={"b": 1}),
            "b": Queue("b", capacity=1, service=fixed(0.7), routes={"c": 1}),
            "c": Queue("c", service=fixed(0.7)),
        }
        return jaxsim.open_network([queues[name] for name in order])

    assert simulated(line("abc"))["loss_rate"].mean[1] == 0
    # Listed backwards, every second customer of a busy period finds b full.
    assert covers(simulated(line("cba"))["loss_probability"], [0, 0.447, 0], slack=5e-4)


def part_time(arrival_rate):
    queue = Queue("a", arrival_rate=arrival_rate, servers=[1, 0], service=fixed(1.5))
    return jaxsim.open_network([queue])


def test_overtime_counts_towards_stability_up_to_a_limit():
    assert part_time(0.4).describe() == "open network of 1 queue"
    with pytest.raises(InputError, match="unstable"):
        part_time(0.7)


@slow
def test_a_server_who_finishes_in_overtime_serves_one_in_each_cycle():
    run = simulated(part_time(0.4), 1 << 22)
    assert covers(run["throughput"], 0.4) and covers(run["queue_length"], 2.21, slack=0.05)


@pytest.mark.parametrize("switching", [1e-3, 1e-9])
def test_slow_modulation_is_a_mixture_of_two_plain_queues(switching):
    generator = [[-switching, switching], [switching, -switching]]
    arrivals = {"law": "modulated", "rates": [200, 900], "generator": generator}
    model = jaxsim.open_network([Queue("web", capacity=3, service_rate=2000, arrivals=arrivals)])
    lengths = [np.average(range(4), weights=load ** np.arange(4)) for load in (0.1, 0.45)]
    found = jaxsim.solve(model)
    assert found["arrival_rate"].mean == pytest.approx(550, rel=1e-4)
    assert found["queue_length"].mean == pytest.approx(np.mean(lengths), rel=1e-4)
