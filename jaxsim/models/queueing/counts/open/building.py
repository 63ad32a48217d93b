"""Lowers the description of an open network to rules on its counts."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsim.core.errors import BeyondCountsError
from jaxsim.core.pytree import Constant, is_traced
from jaxsim.models.queueing.counts.as_events import route_chances, with_keys_as_events
from jaxsim.models.queueing.counts.events import EventCompiler
from jaxsim.models.queueing.counts.layout import CountedQueue, Layout
from jaxsim.models.queueing.counts.lowering import tables_of
from jaxsim.models.queueing.counts.open.choosing import check_stability
from jaxsim.models.queueing.counts.open.network import OpenNetwork
from jaxsim.models.queueing.spec.features import Feature, Lowering
from jaxsim.models.queueing.spec.inputs import leaf
from jaxsim.models.queueing.spec.laws import EXPONENTIAL
from jaxsim.models.queueing.spec.parsing import Described
from jaxsim.models.queueing.spec.parts import BLOCK, OUTSIDE, UNLIMITED, Place, Station

OPEN_COUNTS = Lowering(
    name="Open counts",
    supports=frozenset(
        {
            Feature.OPEN,
            Feature.CAPACITIES,
            Feature.SERVERS,
            Feature.BLOCKING,
            Feature.PATIENCE,
            Feature.SHARING,
            Feature.OVERFLOW,
            Feature.INDEX_ROUTING,
            Feature.BATCH_ARRIVALS,
            Feature.FURTHER_ARRIVALS,
            Feature.NEGATIVE_CUSTOMERS,
            Feature.FURTHER_ROUTES,
            Feature.TRANSFERS,
            Feature.MOVING_ON,
            Feature.SECOND_SERVICE,
        }
    ),
    limited=frozenset(
        {Feature.UNBOUNDED, Feature.PHASE_SERVICE, Feature.SPEEDS, Feature.TRACED_ROUTES}
    ),
)


def open_counts(described: Described) -> OpenNetwork:
    """The order of the events and routes is kept, since it decides which samples a key gives.

    Raises:
        BeyondCountsError: If counts cannot follow this network.
    """
    if reason := OPEN_COUNTS.refusal(described.spec):
        raise BeyondCountsError(reason)
    spec, rates, *_ = with_keys_as_events(described)
    routes: dict[tuple[int, int, int], Any] = {}
    for origin, place in enumerate(spec.places):
        if place.routing != "probabilities" or not place.routes:  # its service is now an event
            place = Place(routes=((OUTSIDE, 1.0),))
        chances = route_chances(place, rates)
        chances.setdefault(OUTSIDE, 0.0)  # as the parser has it, so that spellings draw alike
        routes |= {(origin, to, 0): chance for to, chance in chances.items()}
    plain = Layout(tuple(map(_counted_queue, spec.stations, spec.places)), tuple(routes))
    compiler = EventCompiler(plain)
    for event in spec.events:
        compiler.add(event)
    layout = replace(
        plain,
        further=tuple(compiler.rules),
        rate_names=tuple(event.name for event in spec.events for _ in event.rates),
        labels=tuple(f"{e.label} ({e.type})" for e in spec.events for _ in e.rates),
        ranks=Constant.of(np.array(compiler.ranks, np.int32)),
        phases=tuple(
            server._replace(only_service=spec.places[server.queue].service != EXPONENTIAL)
            for server in compiler.phases
        ),
        events=spec.events,
    )
    network = OpenNetwork(
        arrival_rate=leaf(rates.arrival),
        service_rate=leaf(rates.service),
        route_probability=leaf(list(routes.values())),
        event_rate=leaf(rates.event),
        # Equal layouts come back as one object, which compares quickly.
        layout=tables_of(layout).layout,
    )
    if not is_traced(network):
        network.validate()
    elif layout.unbounded:
        check_stability(network)
    return network


def _counted_queue(station: Station, place: Place) -> CountedQueue:
    return CountedQueue(
        name=station.name,
        capacity=None if place.limit == UNLIMITED else place.limit,
        servers=None if station.servers[0] == UNLIMITED else station.servers[0],
        blocks=place.when_full == BLOCK,
        discipline="random" if station.discipline.shares else "fifo",
    )
