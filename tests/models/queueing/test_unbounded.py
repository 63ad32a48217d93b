import dataclasses

import jax
import numpy as np
import pytest

import jaxsim
from jaxsim import Queue
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, SIGNIFICANCE, assert_lowers, chi_square, covers

JACKSON = CONFIGS / "jackson.toml"
MIXED = [
    Queue("a", servers=2, arrival_rate=0.7, service_rate=0.9, routes={"b": 0.6, "a": 0.1}),
    Queue(
        "b", capacity=2, servers=3, arrival_rate=0.2, service_rate=0.6, routes={"a": 0.2, "c": 0.5}
    ),
    Queue("c", capacity=1, service_rate=0.7, routes={"a": 0.3}, when_full="block"),
]


def truncated(queues):
    """The same network with a capacity that is reached with probability under 1e-20."""
    return jaxsim.open_network([dataclasses.replace(queues[0], capacity=90), *queues[1:]])


@pytest.mark.parametrize("method", ["product-form", "dominated"])
@pytest.mark.slow
def test_the_published_jackson_network(method):
    model, exact = jaxsim.load(JACKSON), jaxsim.solve(jaxsim.load(JACKSON))
    drawn = jaxsim.estimate(KEY, model, 6000, method=method, confidence=FOUR_SIGMA)
    for name, figure in {
        "queue_length": [4, 0.429, 1.5, 0.25],
        "throughput": [20, 10, 10, 4],
    }.items():
        assert exact[name].mean == pytest.approx(figure, abs=1e-3)
        assert covers(drawn[name], np.array(figure), 1e-3)


def test_several_servers_without_a_capacity():
    queues = [Queue("a", servers=6, arrival_rate=3.5, service_rate=1)]
    exact, model = jaxsim.solve(truncated(queues)), jaxsim.open_network(queues)
    assert jaxsim.solve(model)["response_time"].mean == pytest.approx(exact["response_time"].mean)
    assert (
        chi_square(jaxsim.sample(KEY, model, 100_000).states, exact.states, exact.probabilities)
        > SIGNIFICANCE
    )
    biased = jaxsim.sample(KEY, model.with_value("a.arrival_rate", 3.6), 100_000).states
    assert chi_square(biased, exact.states, exact.probabilities) < SIGNIFICANCE


@pytest.mark.parametrize("method", ["jump-chain", "dominated"])
@pytest.mark.slow
def test_a_mixed_network_has_the_exact_law(method):
    model, exact = jaxsim.open_network(MIXED), jaxsim.solve(truncated(MIXED))
    assert jaxsim.check(model).method == "jump-chain"
    drawn = jaxsim.sample(KEY, model, 30_000, method=method).states
    assert chi_square(drawn, exact.states, exact.probabilities) > SIGNIFICANCE
    biased = jaxsim.sample(
        KEY, model.with_value("a.arrival_rate", 0.76), 30_000, method=method
    ).states
    assert chi_square(biased, exact.states, exact.probabilities) < SIGNIFICANCE
    assert "f64" not in assert_lowers(model, method=method)


@pytest.mark.slow
def test_gradients_through_the_dominating_path():
    low, high = (
        jaxsim.solve(truncated(MIXED).with_value("a.service_rate", rate))["queue_length"].mean
        for rate in (0.899, 0.901)
    )
    swept = jaxsim.sweep(
        KEY,
        jaxsim.open_network(MIXED),
        "a.service_rate",
        [0.9],
        "queue_length",
        40_000,
        method="dominated",
        confidence=FOUR_SIGMA,
    )
    assert covers(swept.gradient, (high - low) / 0.002) and swept.gradient.high[0, 0] < -1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"input.arrival_rate": 5.5}, r"queue 'cpu' has load 1\.1, which is unstable"),
        ({"disk.routes.cpu": 1}, "never leave"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.load(JACKSON, changes)


def test_traced_nonsense_is_not_sampled():
    model = jaxsim.open_network([Queue("a", servers=2, arrival_rate=1, service_rate=1)])
    draw = jax.jit(lambda model: jaxsim.sample(KEY, model, 4, throw=False).coalesced)
    assert draw(model).all()
    for key, rate in (("service", 0), ("service", 0.4), ("arrival", -0.5), ("arrival", np.nan)):
        assert not draw(model.with_value(f"a.{key}_rate", rate)).any()
