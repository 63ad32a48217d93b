"""Small models that users asked other tools for, with values that were found without jaxsim."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxsim
from jaxsim import Queue
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, covers

QUESTIONS = Path(__file__).parents[1] / "questions"
FIXED = {"law": "deterministic", "mean": 1}
SPEEDS = {
    "name": "desk",
    "arrival_rate": 2,
    "service_rate": 1,
    "server_speeds": [0.7, 2],
    "capacity": 10,
}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "changes", "metric", "right"),
    [
        ("baulking", {}, "queue_length", [0.602930, 2.013803]),
        ("block-after-service", {"ward.when_full": "hold"}, "queue_length", [4.278191, 1.442073]),
        ("block-after-service", {"care.if_full": "hold"}, "loss_probability", [0.104715, 0]),
        (
            "bulk-service",
            {"event": [], "stop.batch": 5, "stop.service_rate": 1},
            "queue_length",
            5.035046,
        ),
        ("class-capacity", {}, "class_loss_probability", [[0.057507, 0.493809]]),
        ("erlang-a", {}, "abandonment_probability", 0.068813),
        ("erlang-service", {}, "queue_length", 6.975),
        ("generator", {}, "probability", [0.75, 0.25]),
        (
            "open-priority",
            {"desk.discipline": "priority-nonpreemptive"},
            "class_waiting_time",
            [[1, 10 / 3]],
        ),
        ("unequal-servers", {"event": [], "queue": [SPEEDS]}, "queue_length", 2.835981),
    ],
)
def test_exact_answers(name, changes, metric, right):
    result = jaxsim.analyse(jaxsim.load(QUESTIONS / f"{name}.toml", changes))
    assert result.rung == "exact"
    np.testing.assert_allclose(result[metric].mean, right, atol=1e-6)


@pytest.mark.slow
def test_repairs_of_a_fixed_time(command):
    changes = {"event": [], "repair.service": FIXED | {"mean": 30}, "repair.routes": ["running"]}
    model = jaxsim.load(QUESTIONS / "repair-fixed-time.toml", changes)
    result = jaxsim.analyse(model, confidence=FOUR_SIGMA)
    assert result.rung == "warmed up" and covers(result["queue_length"], [8.210033, 1.789967])
    assert not covers(result["queue_length"], [8.070860, 1.929140])  # with three stages
    assert "warmed up" in jaxsim.check(model).route
    with pytest.raises(jaxsim.InputError, match="use jaxsim analyse"):
        jaxsim.sample(KEY, model, 10)


@slow
def test_hourly_arrivals():
    model = jaxsim.load(QUESTIONS / "hourly-arrivals.toml")
    found = jaxsim.transient(KEY, model, [13, 14, 15], 8000, confidence=FOUR_SIGMA)[
        "queue_length"
    ].value
    right = np.array([[0.589471], [2.089524], [1.085790]])
    assert covers(found, right) and not covers(found, 1.1 * right)


def test_one_law_for_each_recurrent_class(command):
    code, output, _ = command("solve", QUESTIONS / "reducible.toml", "--each-class", "--json")
    laws = [each["metrics"]["probability"]["mean"] for each in json.loads(output)["classes"]]
    assert code == 0 and laws == [[1, 0, 0], [0, 0, 1]]


@slow
def test_a_rate_matrix_is_sampled_and_simulated_in_continuous_time():
    chain = jaxsim.markov_chain(generator=[[0, 1], [3, 0]])
    for method in "solved", "all-states":
        assert covers(
            jaxsim.estimate(KEY, chain, 20_000, method=method, confidence=FOUR_SIGMA)[
                "probability"
            ],
            [0.75, 0.25],
        )
    for exact in True, False:
        curve = jaxsim.transient(KEY, chain, [0.2], exact=exact, confidence=FOUR_SIGMA)[
            "probability"
        ]
        assert covers(
            curve.value, np.array([3, 1]) / 4 + np.exp(-0.8) * np.array([1, -1]) / 4, slack=1e-9
        )


def ring(**keys):
    return jaxsim.open_network([
        Queue("a", arrival_rate=1, capacity=2, routes={"b": 0.9}, when_full="hold", **keys),
        Queue("b", capacity=1, routes={"a": 0.9}, when_full="hold", **keys),
        Queue("aside", capacity=1, arrival_rate=1, service_rate=1),
    ])  # fmt: skip


@pytest.mark.parametrize(
    "keys", [{"service_rate": 1}, pytest.param({"service": FIXED}, marks=slow)]
)
def test_a_deadlock_is_reported_while_other_queues_go_on(keys):
    with pytest.raises(jaxsim.InputError, match="deadlock: the customers of 'a', 'b' wait"):
        jaxsim.analyse(ring(**keys))


@slow
def test_outgrown_arrays_change_nothing():
    model = jaxsim.open_network([Queue("a", arrival_rate=0.9, service=FIXED)]).simulator()
    small, large = (
        jaxsim.simulate(KEY, model.replace(records=size), 1 << 18, method="replication")
        for size in (16, 128)
    )
    assert small["queue_length"].mean == large["queue_length"].mean


@slow
def test_a_growing_queue_gets_no_confident_mean(monkeypatch):
    """Whether it is stable depends on the losses before it, so only a run can tell."""
    model = jaxsim.open_network([
        Queue("a", arrival_rate=3, capacity=1, service=FIXED | {"mean": 0.4}, routes=["b"]),
        Queue("b", service=FIXED),
    ])  # fmt: skip
    short = jaxsim.simulate(KEY, model, 1 << 16, method="replication")
    assert short["queue_length"].high[1] == np.inf and "growing" in short.warnings[-1]
    brief = jaxsim.analyse(model, effort=0.05)
    assert brief["queue_length"].high[1] == np.inf and not brief.precision_reached
    monkeypatch.setattr("jaxsim.models.queueing.customers.simulator._GROWN", 64)
    monkeypatch.setattr("jaxsim.models.queueing.customers.simulator._GROWN_FACTOR", 2)
    with pytest.raises(jaxsim.InputError, match="queue 'b' keeps growing"):
        jaxsim.analyse(model)


def test_times_are_read_from_a_file_beside_the_model(tmp_path):
    (tmp_path / "times.csv").write_text("seconds\r\n0.5\r\n\r\n1.5\r\n", encoding="utf-16")
    queue = 'name = "a", arrival_rate = 0.5, service = { law = "values", file = "times.csv" }'
    (path := tmp_path / "model.toml").write_text(f'kind = "open_network"\nqueue = [{{ {queue} }}]')
    assert jaxsim.solve(jaxsim.load(path))["waiting_time"].mean == pytest.approx(0.625)
    (tmp_path / "times.csv").write_text("0.5\n1,5\n")
    with pytest.raises(jaxsim.InputError, match=r"times\.csv.*line 2"):
        jaxsim.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"api.service.interactive.mean": 50}, "queue 'api' has load .* unstable"),
        ({"api.service.interactive.law": "lognormel"}, "did you mean 'lognormal'"),
        ({"api.service.interactive.phases": 2}, "has the keys .* give mean and scv"),
        ({"api.service_rate": 1}, "keep one"),
        ({"api.discipline": "priority-nonpremptive"}, "did you mean 'priority-nonpreemptive'"),
        ({"database.arrival_rate": 3}, "which class arrives"),
        ({"api.capacity": {"interactiv": 3}}, "did you mean 'interactive'"),
        ({"api.weights": {"batch": 3}}, "needs a discipline that shares"),
        ({"database.routes": {"api": 1}, "api.routes": {"database": 1}}, "never leave"),
        ({"region": [{"queues": ["api"]}]}, "capacity is missing"),
        ({"event": [{"type": "fork", "rate": 1, "to": "api"}]}, "cannot be combined"),
        ({"customers": {"batch": 2}}, "both arrivals and a fixed number"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.load(CONFIGS / "priority_service.toml", changes)
