import json

import jax
import numpy as np
import pytest

import jaxsim
from jaxsim import Queue
from jaxsim.decisions import routes
from jaxsim.simulation import setting_up
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, covers
from tests.networks import single_queue

slow = pytest.mark.slow


def line(*rates):
    """Too large to solve. It loses next to nobody, so Jackson's formula holds."""
    queues = [
        Queue(
            f"q{at}",
            capacity=255,
            arrival_rate=float(at == 0),
            service_rate=rate,
            routes={f"q{at + 1}": 1} if at + 1 < len(rates) else {},
        )
        for at, rate in enumerate(rates)
    ]
    return jaxsim.open_network(queues), 1 / (np.array(rates) - 1)


LINES = {"light": line(4, 3, 5), "heavy": line(1.12, 2, 1.3), "stiff": line(2, 5000, 1.5)}


def test_small_chains_and_formulas_are_exact():
    result = jaxsim.analyse(single_queue(capacity=2, arrival_rate=1, service_rate=2))
    assert result.rung == "exact" and "3 states" in result.route
    assert result["queue_length"].low == result["queue_length"].high == pytest.approx(4 / 7)
    assert "Pollaczek" in jaxsim.analyse(jaxsim.load(CONFIGS / "channel.toml")).route


@pytest.mark.parametrize(
    "name", ["light", *(pytest.param(n, marks=slow) for n in ("heavy", "stiff"))]
)
def test_a_large_network_is_run_from_perfect_starts_to_the_precision(name):
    model, lengths = LINES[name]
    result = jaxsim.analyse(KEY, model, precision={"queue_length.q0": "1%"}, confidence=FOUR_SIGMA)
    found = result["queue_length"]
    assert result.rung == "unbiased" and "perfect starts" in result.route
    assert result.precision_reached and found.high[0] - found.low[0] <= 0.02 * found.mean[0]
    assert covers(found, lengths) and not covers(found, 1.03 * lengths)


@slow
def test_costly_starts_give_way_to_a_warm_up_that_is_named(monkeypatch):
    model, lengths = LINES["heavy"]
    for module in routes, setting_up:
        monkeypatch.setattr(module, "cost_refusal", lambda *given: "a start is too costly")
    result = jaxsim.analyse(KEY, model, precision={"queue_length": "5%"}, confidence=FOUR_SIGMA)
    assert result.rung == "warmed up" and "too costly" in result.route
    assert covers(result["queue_length"], lengths)
    run = jaxsim.simulate(KEY, model, 10**7, method="replication", confidence=FOUR_SIGMA)
    assert run.start == "initial" and run.warm_up > 1000 and "warmed up" in run.warnings[0]
    assert covers(run["queue_length"], lengths)


@slow
def test_simulate_does_not_wait_for_a_start_that_would_take_hours():
    queues = [
        Queue(
            "a", capacity=10**6, arrival_rate=1, service_rate=2, routes={"b": 1}, when_full="block"
        ),
        Queue("b", capacity=10**6, service_rate=1.5, routes={"c": 1}),
        Queue("c", capacity=10**6, service_rate=10**2),
    ]
    run = jaxsim.simulate(KEY, jaxsim.open_network(queues), confidence=FOUR_SIGMA)
    assert run.start == "initial" and "a perfect start takes over" in run.warnings[0]
    assert covers(run["queue_length"], [1, 2, 1 / 99])


def test_a_goal_out_of_reach_is_reported_with_the_precision_reached():
    result = jaxsim.analyse(KEY, LINES["light"][0], precision={"queue_length": 1e-7}, effort=1e-3)
    assert not result.precision_reached
    assert "queue_length reached a half-width of" in result.warnings[0]


@slow
def test_nominal_95_percent_intervals_cover_with_the_stopping_rule():
    """The `answers` benchmark makes enough runs to hold each model to 93 to 97%."""
    runs, hits = 70, []
    for model, lengths in LINES.values():
        for key in jax.random.split(KEY, runs):
            found = jaxsim.analyse(key, model, precision={"queue_length.q0": "5%"})["queue_length"]
            hits.append([found.low[0] <= each * lengths[0] <= found.high[0] for each in (1, 1.05)])
    right, biased = np.mean(hits, axis=0)
    assert abs(right - 0.95) < 4 * np.sqrt(0.95 * 0.05 / len(hits)) and biased < 0.8


@slow
@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_kind_of_model_gets_an_answer(path, command):
    code, output, error = command("analyse", path, "--precision", "20%", "--effort", 0.05, "--json")
    assert code == 0, error
    result = json.loads(output)
    assert result["metrics"] and "labels" in result and result["route"].startswith(result["rung"])


def test_the_command_names_its_route_draws_and_refuses_plainly(command, tmp_path):
    file, picture = CONFIGS / "web_service.toml", tmp_path / "figures.png"
    code, output, _ = command("analyse", file, "--set", "web.capacity=3", "--plot", picture)
    assert code == 0 and "exact: solved on" in output.splitlines()[0] and picture.exists()
    for flags in ("--precision", "queue=1%"), ("--precision", "-1"), ("--effort", "0"):
        code, _, error = command("analyse", file, *flags)
        assert code == 2 and "web_service.toml" in error
