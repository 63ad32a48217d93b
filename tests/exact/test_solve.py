import numpy as np
import pytest

import jaxsim
from tests.laws import CONFIGS
from tests.networks import single_queue


@pytest.mark.parametrize(
    ("count", "capacity", "method"), [(2, 19, "GTH"), (2, 99, "LU"), (5, 8, "iterative")]
)
def test_independent_queues_have_geometric_laws(count, capacity, method):
    loads = np.linspace(0.5, 1.2, count)
    queues = [
        jaxsim.Queue(f"q{i}", capacity=capacity, arrival_rate=load * (i + 1), service_rate=i + 1)
        for i, load in enumerate(loads)
    ]
    solution = jaxsim.solve(jaxsim.open_network(queues))
    law = np.prod(loads**solution.states, axis=1)
    assert method in solution.method
    np.testing.assert_allclose(solution.probabilities, law / law.sum(), rtol=1e-7)


@pytest.mark.parametrize("capacity", [200, 5000])
def test_an_overloaded_queue_does_not_overflow(capacity):
    solution = jaxsim.solve(single_queue(capacity, arrival_rate=100))
    assert solution["queue_length"].mean == pytest.approx(capacity - 1 / 99)


def test_a_tiny_probability_keeps_its_digits():
    loss = jaxsim.solve(single_queue(100, arrival_rate=0.1))["loss_probability"]
    assert loss.mean == pytest.approx(0.9e-100, rel=1e-10, abs=0)


def test_a_large_chain_is_refused():
    with pytest.raises(jaxsim.InputError, match=r"limit of 2,000,000.*jaxsim sample"):
        jaxsim.solve(jaxsim.load(CONFIGS / "tandem.toml"))
