"""A rough stand-in for a network, with its events and breakdowns folded into plain rates.

It sizes the arrays and the warm-up of forward runs. No result depends on its accuracy.
"""

from collections import defaultdict
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxsim.core.arrays import Values
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.laws import ENDLESS, EXPONENTIAL, INSTANT
from jaxsim.models.queueing.spec.loads import availabilities, flows, job_moves, mean_times
from jaxsim.models.queueing.spec.parts import OUTSIDE, Place, Rates

# The longest backlog of a long run is about this many of the usual size.
_BACKLOGS = 8


class Approximation(NamedTuple):
    """
    Attributes:
        breakdown_cycle: The longest mean time from one breakdown of a server to its next, or 0.
        backlog: The customers that batches and repairs may add to the usual number.
    """

    spec: NetworkSpec
    arrivals: np.ndarray
    services: np.ndarray
    breakdown_cycle: float = 0
    backlog: int = 0


def approximate(spec: NetworkSpec, rates: Rates) -> Approximation:
    spec = spec.with_routes(rates.route)
    places, services = list(spec.places), rates.service.copy()
    for event in spec.events:
        origin, targets = spec.event_places(event)
        rate = rates.event[list(event.rates)].max()
        if origin == OUTSIDE:
            for at in targets:
                places[at] = places[at]._replace(arrivals=places[at].arrivals or EXPONENTIAL)
        elif places[origin].service != INSTANT:
            share = rate / (rate + services.flat[origin])
            places[origin] = _with_more_routes(places[origin], targets or [OUTSIDE], share)
            services.flat[origin] += rate
    plain = replace(spec, places=tuple(places), events=()) if spec.events else spec
    arrivals = np.asarray(with_event_arrivals(np, spec, rates))
    backlog = _BACKLOGS * max((event.size - 1 for event in spec.events), default=0)
    if not spec.breaks_down:
        return Approximation(plain, arrivals, services, backlog=backlog)
    coming = flows(job_moves(plain), arrivals).sum(axis=1)
    backlogs = np.minimum(_BACKLOGS * coming * mean_times(rates.repair), plain.room)
    return Approximation(
        spec=plain,
        arrivals=arrivals,
        services=services * np.reshape(availabilities(np, rates), (-1, 1)),
        breakdown_cycle=np.max(mean_times(rates.failure) + mean_times(rates.repair)),
        backlog=backlog + int(min(backlogs.max(), 1024)),
    )


def with_event_arrivals(xp: ModuleType, spec: NetworkSpec, rates: Rates) -> Values:
    """The arrival rates, with those of each event shared evenly among its destinations."""
    arrivals = rates.arrival
    for event in spec.events:
        origin, targets = spec.event_places(event)
        if origin == OUTSIDE and targets:
            shares = np.zeros(spec.shape, np.float32)
            shares.flat[targets] = event.size / len(targets)
            arrivals = arrivals + shares * xp.max(rates.event[np.array(event.rates)])
    return arrivals


def _with_more_routes(place: Place, targets: list[int], share: float) -> Place:
    """So that this share of its customers go evenly to the targets."""
    routes: dict[int, float] = defaultdict(float)
    for target, chance in place.routes:
        routes[target] += chance * (1 - share)
    for target in targets:
        routes[target] += share / len(targets)
    service = EXPONENTIAL if place.service == ENDLESS else place.service
    return place._replace(service=service, routes=tuple(routes.items()))
