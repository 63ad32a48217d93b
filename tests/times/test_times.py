"""Waits and percentiles by every route, against formulas and a plain chain of listed customers."""

import json
import math
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsim
from jaxsim import Event, Queue
from jaxsim.models.queueing.forms import general_form
from jaxsim.models.queueing.passages import following
from jaxsim.times.observed import Observations, _figures
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, SIGNIFICANCE, WORKLOADS, covers
from tests.networks import random_queues
from tests.reference.tagged_chain import TaggedChain

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::jaxsim.core.errors.OversightWarning")
ASKED = {"within": 0.4, "percentile": 90}
#: Those who go straight from the first queue to the last overtake the others.
OVERTAKING = [
    Queue(
        "a", capacity=3, servers=2, arrival_rate=1.6, service_rate=1, routes={"b": 0.5, "c": 0.5}
    ),
    Queue("b", capacity=2, service_rate=0.7, routes={"c": 0.8, "b": 0.2}, when_full="block"),
    Queue("c", capacity=2, service_rate=1.5, routes={"a": 0.1}),
]
RING = [
    Queue("a", capacity=4, servers=2, service_rate=0.6, routes={"b": 0.7, "c": 0.3}),
    Queue("b", capacity=2, service_rate=1, routes={"c": 1}),
    Queue("c", capacity=3, service_rate=1.3, routes={"a": 0.9, "c": 0.1}),
]


def case(name):
    if name == "closed":
        return jaxsim.closed_network(RING, 4), TaggedChain(RING, 4)
    if name == "product":
        roomy = [replace(queue, capacity=3) for queue in RING]
        return jaxsim.closed_network(roomy, 3), TaggedChain(roomy, 3)
    queues, rate = (OVERTAKING, 0.5) if name == "overtaking" else (random_queues(name, 2, 3), 0.3)
    first = queues[0].name
    return jaxsim.open_network(queues, [Event("abandon", rate, origin=first)]), TaggedChain(
        queues, patience={first: rate}
    )


def plain_figures(chain):
    waits, stays = (
        [chain.law_of(time, at) for at in range(len(chain.queues))]
        for time in ("waiting", "response")
    )
    whole = chain.law_of("system")
    figures = {
        "waiting_time": [law.mean() for law in waits],
        "wait_probability": [law.beyond(0) for law in waits],
        "service_level": [law.served_within(ASKED["within"]) for law in waits],
        "waiting_time_p90": [law.percentile(90) for law in waits],
        "response_time_p90": [law.percentile(90) for law in stays],
        "system_response_time": whole.mean(),
        "system_response_time_p90": whole.percentile(90),
    }
    return {name: np.array(value, float) for name, value in figures.items()}


def desk(arrival_rate, service_rate, **keys):
    return jaxsim.open_network(
        [Queue("desk", arrival_rate=arrival_rate, service_rate=service_rate, **keys)]
    )


def tandem(*rates):
    onward = [{f"q{at + 1}": 1} for at in range(len(rates) - 1)] + [{}]
    return jaxsim.open_network(
        [
            Queue(f"q{at}", arrival_rate=1.0 * (at == 0), service_rate=rate, routes=onward[at])
            for at, rate in enumerate(rates)
        ]
    )


def sum_of_exponentials(rates):
    weights = [
        math.prod(other / (other - rate) for other in rates if other != rate) for rate in rates
    ]
    return lambda time: (
        1 - sum(w * np.exp(-rate * time) for w, rate in zip(weights, rates, strict=True))
    )


def test_erlang_c_and_erlang_a():
    found = jaxsim.solve(desk(10, 4, servers=3), percentile=95)
    figures = [
        found[f"{name}.desk"].mean
        for name in ("waiting_time", "wait_probability", "waiting_time_p95")
    ]
    np.testing.assert_allclose(figures, [0.351124, 0.702247, 1.321131], atol=1e-6)
    levels = [
        jaxsim.analyse(desk(4, 0.4, servers=n), within=1 / 3)["service_level.desk"].mean
        for n in (12, 13, 14)
    ]
    np.testing.assert_allclose(levels, [0.6558, 0.8088, 0.8978], atol=1e-4)
    centre = jaxsim.load(WORKLOADS / "large_call_centre.toml", {"agents.servers": 133})
    assert jaxsim.solve(centre, within=20)["service_level.agents"].mean == pytest.approx(
        0.816, abs=5e-4
    )


@pytest.mark.parametrize("name", ["overtaking", "closed", "product", *range(4)])
def test_exact_times_are_those_of_the_plain_chain_in_both_descriptions(name):
    model, chain = case(name)
    for form in model, general_form(model):
        found = jaxsim.solve(form, **ASKED)
        for metric, right in plain_figures(chain).items():
            if form is model or name != "product":  # it has a formula, and so no list of states
                np.testing.assert_allclose(
                    found[metric].mean, right, rtol=1e-7, atol=1e-9, err_msg=metric
                )


def test_a_closed_formula_gives_what_an_arrival_sees():
    model, chain = case("product")
    found = jaxsim.analyse(model, within=ASKED["within"])
    assert "Buzen" in found.route
    for metric in "service_level", "waiting_time", "wait_probability", "system_response_time":
        np.testing.assert_allclose(found[metric].mean, plain_figures(chain)[metric], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("overtaking", "samples"),
        *(
            pytest.param(*each, marks=slow)
            for each in [
                ("closed", "samples"),
                ("closed", "runs"),
                ("overtaking", "simulator"),
                ("closed", "simulator"),
            ]
        ),
    ],
)
def test_estimates_cover_the_plain_chain_and_not_a_biased_one(name, route, monkeypatch):
    monkeypatch.setattr("jaxsim.decisions.simulate.cheapest_form", lambda model: model)
    (model, chain), options = case(name), ASKED | {"confidence": FOUR_SIGMA}
    if route == "samples":
        found = jaxsim.estimate(KEY, model, 30_000, **options)
    else:
        found = jaxsim.simulate(
            KEY,
            general_form(model) if route == "simulator" else model,
            1 << 19,
            method="replication",
            **options,
        )
    assert ("warmed up" if route == "simulator" else "unbiased") in found.notes[0]
    for metric, right in plain_figures(chain).items():
        assert covers(found[metric], right, 1e-6), (metric, found[metric], right)
        assert not covers(found[metric], 1.15 * right), metric


def test_a_tandem_takes_the_sum_of_its_exponentials():
    model, law = tandem(2.0, 1.6, 3.0), sum_of_exponentials([1.0, 0.6, 2.0])
    assert law(
        jaxsim.solve(model, percentile=99.9)["system_response_time_p99.9"].mean
    ) == pytest.approx(0.999, abs=1e-9)
    times = jaxsim.customer_times(KEY, model, 10_000)
    assert times.completed.all() and (times.visits == 1).all()
    np.testing.assert_allclose(times.response_time.sum(axis=1), times.system_response_time)
    assert stats.kstest(times.system_response_time, law).pvalue > SIGNIFICANCE
    assert (
        abs(np.corrcoef(times.system_response_time[1:], times.system_response_time[:-1])[0, 1])
        < 0.04
    )
    slower = jaxsim.customer_times(
        KEY, model.replace(service_rate=np.array([2.0, 1.5, 3.0])), 10_000
    )
    assert stats.kstest(slower.system_response_time, law).pvalue < SIGNIFICANCE
    np.testing.assert_array_equal(
        jaxsim.customer_times(KEY, model, 9000).waiting_time, times.waiting_time[:9000]
    )
    assert times.to_pandas()["waiting_time.q1"].mean() == pytest.approx(1 / 0.6 - 1 / 1.6, rel=0.08)


@slow
@pytest.mark.parametrize("name", ["overtaking", "closed"])
def test_drawn_times_have_the_law_of_the_plain_chain(name, monkeypatch):
    (model, chain), edges = case(name), np.array([0, 1, 2, 3, 4, 6, 8, 12])
    chances = -np.diff([*map(chain.law_of("system").beyond, edges), 0])

    def p_value():
        times = jaxsim.customer_times(KEY, model, 30_000)
        counts = np.histogram(times.system_response_time[times.completed], [*edges, np.inf])[0]
        return stats.chisquare(counts, chances * counts.sum() / chances.sum()).pvalue

    assert p_value() > SIGNIFICANCE
    fate_of = following.fate_of  # as if only the first in service could finish

    def in_order(xp, move, place, position):
        return fate_of(xp, move._replace(serving=xp.minimum(move.serving, 1)), place, position)

    monkeypatch.setattr(following, "fate_of", in_order)
    jax.clear_caches()
    assert p_value() < SIGNIFICANCE
    jax.clear_caches()


@slow
def test_batches_joins_and_negative_customers_keep_littles_law():
    queues = [Queue(name, capacity=4, arrival_rate=1.0, service_rate=0.3) for name in "ab"] + [
        Queue("c", capacity=3, servers=2, service_rate=0.8)
    ]
    events = [
        Event("join", 0.9, origin=["a", "b"], to="c"),
        Event("fork", 0.3, origin="c", to=["a", "b"]),
        Event("batch", 0.4, origin="a", to="c", size=2),
        Event("negative", 0.2, to="b"),
    ]
    model = jaxsim.open_network(queues, events)
    exact, found = (
        jaxsim.solve(model, **ASKED),
        jaxsim.estimate(KEY, model, 40_000, confidence=FOUR_SIGMA, **ASKED),
    )
    assert "system_response_time" not in exact
    for metric in "service_level", "waiting_time_p90", "response_time_p90":
        assert covers(found[metric], exact[metric].mean, 1e-6), metric
    for name in "abc":  # the area under a tail is the mean, which the states give by another way
        times, beyond = exact.tails[f"response_time.{name}"]
        assert np.trapezoid(beyond, times) == pytest.approx(
            exact["response_time"][name].mean, rel=0.01
        )
    with pytest.raises(jaxsim.InputError, match="no fork, join"):
        jaxsim.customer_times(KEY, model, 10)


def test_classes_under_priority_agree_between_counts_and_lists():
    rates = {"x": 2.0, "y": 0.9}
    queues = [
        Queue("a", service_rate=rates, discipline="priority", routes={"b": 1}),
        Queue("b", service_rate=1, routes={"a": 1}),
    ]
    model = jaxsim.closed_network(queues, {"x": 2, "y": 2})
    by_counts, by_lists = (jaxsim.solve(form, **ASKED) for form in (model, general_form(model)))
    assert not by_counts.notes and set(by_counts) <= set(by_lists) | {
        "blocking_probability",
        "class_blocking_probability",
    }
    for name in set(by_counts) & set(by_lists):
        np.testing.assert_allclose(
            by_counts[name].mean, by_lists[name].mean, rtol=1e-7, atol=1e-10, err_msg=name
        )


@slow
def test_a_fixed_service_has_erlangs_law_of_waiting():
    model = jaxsim.open_network(
        [Queue("d", arrival_rate=0.7, service={"law": "deterministic", "mean": 1})]
    )
    assert "service_level" in jaxsim.solve(model, within=2.5).notes[0]
    found = jaxsim.analyse(model, within=2.5, confidence=FOUR_SIGMA)
    right = 0.3 * sum(
        (0.7 * (k - 2.5)) ** k / math.factorial(k) * math.exp(0.7 * (2.5 - k)) for k in range(3)
    )
    assert (
        found.rung == "warmed up"
        and covers(found["service_level"], right)
        and not covers(found["service_level"], right - 0.04)
    )


@pytest.mark.parametrize("together", [1, 40])
def test_percentile_intervals_cover(together):
    """Independent times; and groups of them that share a factor, as those of one run do."""
    random, groups, hits = np.random.default_rng(0), 2000 if together == 1 else 64, 0
    group = np.repeat(np.arange(groups), together)
    for _ in range(1000):
        logs = 0.4 * random.normal(size=groups)[group] + 0.84**0.5 * random.normal(size=len(group))
        _, low, high = _figures(
            Observations(np.exp(logs), group, group, np.ones(len(group)), group),
            groups,
            "quantile",
            0.95,
            0.95,
        )
        hits += low <= np.exp(stats.norm.ppf(0.95)) <= high
    assert 930 <= hits <= 980


@given(
    st.lists(st.sampled_from([0, 0.5, 1, 7.25]), min_size=1, max_size=40), st.floats(0.01, 0.999)
)
def test_a_percentile_lies_in_its_interval_and_among_the_times(times, level):
    rows = np.arange(len(times))
    middle, low, high = _figures(
        Observations(np.array(times, float), rows, rows, rows * 0 + 1.0, rows),
        len(times),
        "quantile",
        level,
        0.95,
    )
    assert 0 <= low <= middle <= high and middle in times


def test_sweeps_and_the_command(command, tmp_path):
    curve = jaxsim.sweep(
        KEY,
        desk(4, 0.4, servers=20),
        "desk.servers",
        [12, 13],
        "service_level.desk",
        100,
        within=1 / 3,
    )
    assert curve.exact and curve.value.mean.round(4).tolist() == [0.6558, 0.8088]
    flags = (
        "--percentile",
        95,
        "--percentile",
        50,
        "--within",
        1,
        "--json",
        "--plot",
        tmp_path / "tail.svg",
    )
    code, out, _ = command("analyse", CONFIGS / "call_centre.toml", *flags)
    metrics = json.loads(out)["metrics"]
    assert (
        code == 0
        and metrics["response_time_p50"]["mean"][0] < metrics["response_time_p95"]["mean"][0]
    )
    assert "share who take longer" in (tmp_path / "tail.svg").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"percentile": 0.95}, "such as 95"),
        ({"percentile": 100}, "such as 95"),
        ({"within": -1}, "within is -1"),
        ({"precision": {"service_level": 0.01}}, "give within"),
    ],
)
def test_bad_questions_are_refused(options, words):
    with pytest.raises(jaxsim.InputError, match=words):
        jaxsim.analyse(desk(1, 2), **options)
    with pytest.raises(jaxsim.InputError, match="for networks"):
        jaxsim.solve(jaxsim.partition(5), percentile=95)


def test_following_lowers_for_accelerators():
    model, lanes = jax.tree.map(np.float32, case("overtaking")[0]), np.zeros(8, np.int32)
    given = (
        np.zeros(2, np.uint32),
        model,
        lanes.astype(np.uint32),
        lanes,
        np.zeros((8, 3), np.int32),
        lanes,
        lanes,
        lanes > 0,
    )
    text = jax.export.export(
        jax.jit(lambda *each: tuple(following.run_block(*each))), platforms=["cuda", "tpu"]
    )(*given).mlir_module()
    assert "callback" not in text


@pytest.mark.slow
def test_a_simulation_with_times_keeps_its_warnings():
    desk = jaxsim.open_network([Queue("a", capacity=200, arrival_rate=0.99, service_rate=1)])
    plain, timed = (jaxsim.simulate(KEY, desk, 4000, **asked) for asked in ({}, ASKED))
    assert "waiting_time_p90" in timed and "waiting_time_p90" in repr(timed)
    assert "queue_length" in plain.warnings[-1] and timed.warnings == plain.warnings
