"""Every route that claims to fit a random network, against the reference simulator.

The `routes` benchmark does the same for hundreds of seeds.
"""

import pytest

from tests.reference.random_networks import random_network
from tests.routes import ALL_ROUTES, compare, exact_routes, reference_run

slow = pytest.mark.slow


@pytest.mark.parametrize("seed", [14, 75, 283])
def test_exact_figures(seed):
    found = compare(random_network(seed), [exact_routes])
    assert found.routes and not found.disagreements


@slow
@pytest.mark.parametrize("seed", [54, 239])
def test_every_route(seed):
    found = compare(random_network(seed))
    assert found.routes and not found.disagreements


@slow
@pytest.mark.parametrize(("rate", "route"), [(1.05, "solve"), (1.2, "simulator")])
def test_a_service_that_is_too_fast_is_noticed(rate, route):
    """The simulator's runs are short, so it takes a larger error to show there."""

    def table(rate):
        desk = {"name": "a", "arrival_rate": 0.5, "service_rate": rate, "capacity": 3}
        return {"kind": "open_network", "queue": [desk]}

    def only_route(model):
        every = (each for kind in ALL_ROUTES for each in kind(model))
        return [(name, run) for name, run in every if name == route]

    found = compare(table(rate), [only_route], lambda events: reference_run(table(1), events))
    assert found.disagreements
