"""Small networks with known figures. They check both jaxsim and the reference chain."""

import tomllib

import numpy as np
import pytest

import jaxsim
from tests import reference
from tests.laws import FOUR_SIGMA, KEY, covers
from tests.reference.random_files import load


def network(text):
    return tomllib.loads(f'kind = "open_network"\n{text}')


@pytest.fixture(params=["jaxsim", "reference"])
def metrics(request, tmp_path):
    def solve(text):
        if request.param == "reference":
            return reference.solve(network(text)).metrics
        solution = jaxsim.solve(load(network(text), tmp_path))
        return {name: solution[name].mean for name in solution}

    return solve


@pytest.mark.parametrize("rule", ["weights = [4.0, 0.5]", "index = [[2], [1]]"])
def test_an_index_that_never_varies_still_orders_the_queues(metrics, rule):
    found = metrics(f"""
        queue = [
            {{ name = "slow", capacity = 1, service_rate = 0.25 }},
            {{ name = "fast", capacity = 1, service_rate = 2.0 }},
        ]
        event = [{{ type = "index", rate = 1.0, to = ["slow", "fast"], {rule} }}]
    """)
    assert found["queue_length"] == pytest.approx([52 / 99, 1 / 3])
    assert found["network_loss"] == pytest.approx(20 / 99)


@pytest.mark.parametrize("weights", [[0.1, 0.3], [1, 3]], ids=str)
def test_decimal_weights_tie_exactly(metrics, weights):
    found = metrics(f"""
        queue = [
            {{ name = "a", capacity = 6, service_rate = 10.0 }},
            {{ name = "b", capacity = 6, service_rate = 3.3333333333333335 }},
        ]
        event = [{{ type = "index", rate = 9.0, to = ["a", "b"], weights = {weights} }}]
    """)
    assert found["queue_length"] == pytest.approx([2.0273, 0.6576], abs=5e-5)


def test_the_next_customer_does_not_inherit_a_removed_ones_phase(metrics):
    found = metrics("""
        queue = [{ name = "a", capacity = 1, arrival_rate = 1.0 }]
        event = [
            { type = "phase_service", origin = "a", stages = [2.0, 2.0] },
            { type = "negative", rate = 1.0, to = "a" },
        ]
    """)
    assert found["queue_length"] == pytest.approx([5 / 14])
    assert found["throughput"] == pytest.approx([2 / 7])


def test_a_blocked_fork_is_lost_only_where_room_is_lacking(metrics):
    found = metrics("""
        queue = [
            { name = "a", capacity = 1, service_rate = 1.0 },
            { name = "b", capacity = 8, service_rate = 5.0 },
        ]
        event = [{ type = "fork", rate = 1.0, to = ["a", "b"], when_full = "block" }]
    """)
    assert found["loss_probability"] == pytest.approx([0.5, 0], abs=1e-6)
    assert found["network_loss"] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.slow
def test_a_throughputs_gradient_at_a_zero_rate_is_one_sided(tmp_path):
    table = network("""
        queue = [{ name = "a", capacity = 3, arrival_rate = 1.0, service_rate = 0.0 }]
        event = [{ type = "negative", rate = 1.0, to = "a" }]
    """)
    # The four lengths are equally likely, so the server has work three quarters of the time.
    right = reference.gradient(table, ("queue", 0, "service_rate"), "throughput")
    assert right == pytest.approx([0.75], abs=1e-8)
    model = load(table, tmp_path)
    swept = jaxsim.sweep(
        KEY, model, "a.service_rate", [0.0], "throughput", 20_000, confidence=FOUR_SIGMA
    )
    assert covers(swept.gradient, 0.75)
    assert np.all(swept.gradient.high - swept.gradient.low < 0.1)
