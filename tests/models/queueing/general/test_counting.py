"""The estimate of a network's states, against listing them."""

import pytest

import jaxsim
from jaxsim import Queue, Region
from jaxsim.models.queueing.listed.counting import MAX_STATES, state_bound, state_estimate
from tests.laws import FOUR_SIGMA, KEY, covers

ERLANG = {"law": "erlang", "mean": 1, "phases": 2}
slow = pytest.mark.slow


def closed():
    queues = [
        Queue("cpu", service=ERLANG, routes={"disk": 0.6, "net": 0.4}, when_full="hold"),
        Queue("disk", capacity=4, service=ERLANG, routes=["cpu"]),
        Queue("net", service_rate={"a": 1, "b": 2}, routes=["cpu"]),
    ]
    return jaxsim.closed_network(queues, {"a": 10, "b": 1})


def in_a_region():
    queues = [
        Queue("a", arrival_rate={"x": 0.3, "y": 0.2}, service=ERLANG, routes=["b"]),
        Queue("b", service=ERLANG, routes=["c"]),
        Queue("c", service=ERLANG),
    ]
    return jaxsim.open_network(queues, regions=[Region(["a", "b", "c"], 5, if_full="lose")])


def holding():
    def machine(at):
        keys = {"routes": [f"m{at + 1}"], "when_full": "hold", "capacity": 4}
        keys = keys if at < 5 else {"capacity": 3}
        return Queue(f"m{at}", arrival_rate=0.7 * (at == 0), service_rate=1, **keys)

    return jaxsim.open_network(list(map(machine, range(6))))


@pytest.mark.parametrize("build", [closed, pytest.param(in_a_region, marks=slow)])
def test_a_network_is_solved_though_its_bound_is_far_too_high(build):
    model = build()
    count = len(jaxsim.solve(model).states)
    assert state_bound(model.spec) > max(MAX_STATES, 20 * count)
    assert count / 2 < state_estimate(model.spec) < 2 * count
    assert [m.name for m in model.methods() if m.fits] == ["solved", "all-states"]


def test_the_estimate_keeps_within_a_region_and_names_its_limit():
    def machine(at):
        onward = {"routes": [f"m{at + 1}"], "when_full": "hold"} if at < 8 else {}
        return Queue(f"m{at}", capacity=5, arrival_rate=0.5 * (at == 0), service=ERLANG, **onward)

    region = Region([f"m{at}" for at in range(9)], 5, if_full="lose")
    design = jaxsim.open_network(list(map(machine, range(9))), regions=[region]).spec
    assert state_estimate(design) < MAX_STATES < 1e-5 * state_bound(design)
    pair = [Queue(a, service=ERLANG, routes=[b]) for a, b in ("ab", "ba")]
    with pytest.raises(jaxsim.InputError, match="over 10,000 customers"):
        jaxsim.solve(jaxsim.closed_network(pair, 10_001))


@slow
def test_samples_keep_their_form_where_only_the_estimate_allows_a_list():
    model = holding()
    exact = jaxsim.solve(model)
    assert state_bound(model.spec) > MAX_STATES and len(exact.states) > 3000
    assert exact.states.shape[1] == 7 and len(model.columns()) == 12
    for method in "solved", "zones":
        found = jaxsim.estimate(KEY, model, 20_000, method=method, confidence=FOUR_SIGMA)
        for name in found:
            assert covers(found[name], exact[name].mean, slack=1e-6), name
        assert not covers(found["queue_length"], 1.1 * exact["queue_length"].mean)
