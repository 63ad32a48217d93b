"""The best design, against trying every one and against formulas."""

import itertools
import json

import numpy as np
import pytest

import jaxsim
from jaxsim import Queue
from jaxsim.decisions.optimising import evaluating, search
from tests.laws import CONFIGS, FOUR_SIGMA, WORKLOADS, covers

slow = pytest.mark.slow
AGENTS = jaxsim.open_network([Queue("agents", arrival_rate=4, service_rate=0.4, servers=20)])
STAFFING = {"vary": {"agents.servers": (1, 500)}, "require": "service_level>=80%", "within": 1 / 3}
BUFFERS = {
    "vary": {"b.capacity": (1, 6), "c.capacity": (1, 6)},
    "budget": 7,
    "maximise": "throughput.c",
}


def line(b=1, c=1):
    def machine(name, mean, capacity, onward, **keys):
        service = {"law": "erlang", "mean": mean, "phases": 2}
        return Queue(
            name, service=service, capacity=capacity, routes=onward, when_full="hold", **keys
        )

    return jaxsim.open_network(
        [
            machine("a", 1.3, 1, {"b": 1}, arrival_rate=9),
            machine("b", 1.0, b, {"c": 1}),
            machine("c", 0.6, c, {}),
        ]
    )


def every_allocation():
    designs = [(b, c) for b, c in itertools.product(range(1, 7), repeat=2) if b + c <= 7]
    return {design: jaxsim.solve(line(*design))["throughput.c"].mean for design in designs}


def test_staffing_is_exact_and_compiles_nothing_for_another_count(compiled):
    jaxsim.optimise(AGENTS, **STAFFING)
    compiled.clear()
    best = jaxsim.optimise(AGENTS, **STAFFING)
    assert best.design == {"agents.servers": 13} and best.feasible and best.rung == "exact"
    assert best["service_level.agents"].mean == pytest.approx(0.8088, abs=1e-4)
    verdicts = {
        each.design["agents.servers"]: (each.meets, each.told_apart) for each in best.runners_up
    }
    assert verdicts[12] == (False, True) and verdicts[14] == (True, True)
    centre = jaxsim.load(WORKLOADS / "large_call_centre.toml")
    assert jaxsim.optimise(
        centre, vary={"agents.servers": (1, 400)}, require="service_level>=0.8", within=20
    ).design == {"agents.servers": 133}
    assert compiled == []


def test_an_impossible_goal_says_so_and_gives_the_nearest():
    best = jaxsim.optimise(AGENTS, **STAFFING | {"budget": 12})
    assert not best.feasible and best.design == {"agents.servers": 12}
    assert "no design" in best.warnings[0] and "nearest" in repr(best)
    with pytest.raises(jaxsim.InputError, match="unstable"):
        jaxsim.optimise(AGENTS, **STAFFING | {"vary": {"agents.servers": (1, 9)}})


@pytest.mark.parametrize("share", [0.5, 0], ids=["all", "local"])
def test_a_small_line_gets_the_best_of_every_allocation(share, monkeypatch):
    monkeypatch.setattr(search, "_SHARE_FOR_ALL", share)
    right, best = every_allocation(), jaxsim.optimise(line(), **BUFFERS)
    assert tuple(best.design.values()) == max(right, key=right.get)
    assert best.to_pandas()["throughput.c"][0] == pytest.approx(max(right.values()))
    assert ("local" in best.route) == (not share)


@slow
def test_simulation_finds_it_too_on_common_random_numbers_with_one_compilation(
    monkeypatch, compiled
):
    monkeypatch.setattr(evaluating, "_SOLVE_BUDGET", 0)
    right, best = (
        every_allocation(),
        jaxsim.optimise(line(), **BUFFERS, confidence=FOUR_SIGMA, effort=0.3),
    )
    # The best two differ by 5e-5, so it must choose the best, or say that it cannot tell.
    tied = [best, *(other for other in best.runners_up if not other.told_apart)]
    assert max(right, key=right.get) in [tuple(each.design.values()) for each in tied]
    top = right[tuple(best.design.values())]
    assert best.rung == "warmed up" and max(right.values()) - top < 1e-3
    assert covers(best["throughput.c"], top) and compiled.count("jit(advance)") == 1
    for other in best.runners_up:
        assert covers(other.behind_by, top - right[tuple(other.design.values())])
    gap, alone = best.runners_up[0].behind_by, best["throughput.c"]
    assert gap.high - gap.low < (alone.high - alone.low) / 2  # without pairing it would be wider


def test_rates_follow_the_square_root_rule_and_mix_with_servers():
    """Kleinrock's assignment: spare capacity goes by the square root of each flow."""
    flows = np.array([1.0, 4.0])
    model = jaxsim.open_network(
        [
            Queue(name, arrival_rate=flow, service_rate=9)
            for name, flow in zip("ab", flows, strict=True)
        ]
    )
    vary = {"a.service_rate": (0.5, 9), "b.service_rate": (0.5, 9)}
    best = jaxsim.optimise(model, vary=vary, budget=8, minimise="system_response_time")
    np.testing.assert_allclose(
        list(best.design.values()), flows + 3 * np.sqrt(flows) / 3, rtol=1e-3
    )
    vary, cost = (
        {"b.servers": (1, 4), "b.service_rate": (0.5, 9)},
        {"b.servers": 0.01, "b.service_rate": 1},
    )
    mixed = jaxsim.optimise(model, vary=vary, cost=cost, require="response_time.b<=1")
    assert mixed.design["b.servers"] == 4 and mixed["response_time.b"].mean == pytest.approx(
        1, rel=1e-5
    )


def test_a_cost_may_hold_a_metric_and_customers_may_vary():
    costs = {
        n: 2 * n
        + jaxsim.solve(
            jaxsim.open_network([Queue("a", arrival_rate=4, service_rate=0.4, servers=n)])
        )["queue_length.a"].mean
        for n in range(11, 20)
    }
    best = jaxsim.optimise(
        AGENTS,
        vary={"agents.servers": range(11, 20)},
        cost={"agents.servers": 2, "queue_length": 1},
    )
    assert best.design == {"agents.servers": min(costs, key=costs.get)}
    users = [
        Queue("think", servers="inf", service_rate=0.1, routes={"cpu": 1}),
        Queue("cpu", service_rate=2, routes={"think": 1}),
    ]
    most = jaxsim.optimise(
        jaxsim.closed_network(users, 1),
        vary={"customers": (1, 200)},
        maximise="customers",
        require="response_time.cpu<=2",
    )
    length, count = 0, 0  # mean value analysis
    while (time := 0.5 * (1 + length)) <= 2:
        count += 1
        length = count * time / (time + 10)
    assert most.design == {"customers": count}


@slow
def test_the_largest_theta_that_keeps_half_the_hits(x64):
    cache = jaxsim.load(CONFIGS / "squirrel.toml", {"integrator": "rk4"})
    best = jaxsim.optimise(
        cache, vary={"theta": (1e-4, 0.1)}, maximise="theta", require="hit_probability>=0.5"
    )
    assert best.rung == "unbiased" and best.feasible
    assert best["hit_probability"].mean == pytest.approx(0.5, abs=0.002)
    # The resting level is close: 500 nodes miss half of their 5 requests a second.
    assert best.design["theta"] == pytest.approx(2.5 / (1e4 * 0.5**2.5) - 1e-4, rel=0.1)


def test_the_command(command, tmp_path):
    flags = (
        "--vary",
        "specialists.servers=1..14",
        "--require",
        "abandonment_probability.specialists<=0.05",
        "--csv",
        tmp_path / "best.csv",
    )
    code, out, _ = command("optimise", CONFIGS / "call_centre.toml", *flags, "--json")
    found = json.loads(out)
    assert (
        code == 0
        and found["feasible"]
        and found["metrics"]["abandonment_probability"]["mean"][0] <= 0.05
    )
    assert (
        (tmp_path / "best.csv")
        .read_text()
        .splitlines()[1]
        .startswith(f"{found['design']['specialists.servers']},")
    )
    code, _, error = command(
        "optimise", CONFIGS / "call_centre.toml", "--vary", "specialists.servers=3"
    )
    assert code == 2 and "LOW..HIGH" in error


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"vary": {}}, "vary has 0"),
        ({"vary": {"agents.servers": (5, 2)}}, "least and its greatest"),
        ({"vary": {"agents.servers": (1.5, 20)}}, "whole ends"),
        ({"vary": {"agent.servers": (1, 20)}}, "did you mean 'agents'"),
        ({"require": "service_level=0.8"}, "in quotes"),
        ({"require": "queue_lenght<=3"}, "did you mean 'queue_length'"),
        ({"require": ()}, "no metric"),
        ({"within": None}, "give within"),
        ({"budget": 0}, "cheapest design"),
        ({"minimise": "cost", "maximise": "throughput"}, "keep one"),
    ],
)
def test_bad_questions_are_refused(change, words):
    with pytest.raises(jaxsim.InputError, match=words):
        jaxsim.optimise(AGENTS, **STAFFING | change)
