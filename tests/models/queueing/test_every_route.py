"""Every route that claims to fit a random network, against the reference simulator.

The `routes` benchmark does the same for hundreds of seeds.
"""

import pytest

from tests.reference.random_networks import random_network
from tests.routes import compare, exact_routes, reference_run

slow = pytest.mark.slow


@pytest.mark.parametrize("seed", [14, 75, 283])
def test_exact_figures(seed):
    found = compare(random_network(seed), [exact_routes])
    assert found.routes and not found.disagreements


@slow
@pytest.mark.parametrize("seed", [0, 54])
def test_every_route(seed):
    found = compare(random_network(seed))
    assert found.routes and not found.disagreements


@slow
def test_a_service_that_is_a_twentieth_faster_is_noticed():
    def table(rate):
        desk = {"name": "a", "arrival_rate": 0.5, "service_rate": rate, "capacity": 3}
        return {"kind": "open_network", "queue": [desk]}

    found = compare(table(1.05), reference=lambda events: reference_run(table(1), events))
    assert {"solve", "simulator"} <= {text.partition(":")[0] for text in found.disagreements}
