"""Lowers the description of a closed network to rules on its counts."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsim.core.errors import BeyondCountsError, InputError, located, shown
from jaxsim.core.pytree import is_traced
from jaxsim.models.queueing.counts.as_events import route_chances
from jaxsim.models.queueing.counts.closed.network import ClosedNetwork
from jaxsim.models.queueing.counts.closed.soundness import check_fifo_order, check_traced_rates
from jaxsim.models.queueing.counts.closed.states import MAX_ROWS, closed_states
from jaxsim.models.queueing.counts.layout import CountedQueue, Layout
from jaxsim.models.queueing.counts.table import ENTERS, SERVED, Rule, Term
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.features import Feature, Lowering
from jaxsim.models.queueing.spec.inputs import in_queue, leaf
from jaxsim.models.queueing.spec.normalising import without_exit
from jaxsim.models.queueing.spec.parsing import Described
from jaxsim.models.queueing.spec.parts import LOSE, OUTSIDE, UNLIMITED, EventSpec, Group, Rates

MAX_QUEUES = 512
#: The product, over the classes, of their customers plus one.
MAX_COMBINATIONS = 1 << 23

CLOSED_COUNTS = Lowering(
    name="Closed counts",
    supports=frozenset(
        {
            Feature.CLOSED,
            Feature.CAPACITIES,
            Feature.SERVERS,
            Feature.BLOCKING,
            Feature.SHARING,
            Feature.LONGEST,
            Feature.TRACED_ROUTES,
        }
    ),
    limited=frozenset({Feature.CLASSES, Feature.PRIORITIES, Feature.PREEMPTION, Feature.SYNCS}),
)


def closed_counts(described: Described) -> ClosedNetwork:
    """The order of the routes and syncs is kept, since it decides which samples a key gives.

    Raises:
        BeyondCountsError: If counts cannot follow this network.
    """
    spec, rates = described.spec, Rates(*map(list, described.rates))
    if reason := CLOSED_COUNTS.refusal(spec):
        raise BeyondCountsError(reason)
    if len(spec.names) > MAX_QUEUES:
        raise BeyondCountsError(
            f"queue: there are {len(spec.names):,}; define from 1 to {MAX_QUEUES}"
        )
    queues = []
    routes: dict[tuple[int, int, int], Any] = {}
    for origin, name in enumerate(spec.names):
        with in_queue(name):
            queues.append(_counted_queue(spec, origin))
            for kind in range(spec.shape[1]):
                chances = _routes(spec, origin * spec.shape[1] + kind, rates).items()
                routes |= {(origin, to // spec.shape[1], kind): chance for to, chance in chances}
    plain = Layout(tuple(queues), tuple(routes), spec.classes, _groups(spec))
    layout = _checked(replace(plain, further=tuple(_sync_rule(e, plain) for e in spec.events)))
    _check_references(spec, layout)
    check_fifo_order(layout)
    check_traced_rates(layout, rates.service)
    network = ClosedNetwork(
        service_rate=leaf(rates.service).reshape(layout.state_shape),
        route_probability=leaf(list(routes.values())),
        sync_rate=leaf(rates.event),
        layout=layout,
    )
    if not is_traced(network):
        network.validate()
    return network


def _groups(spec: NetworkSpec) -> tuple[Group, ...]:
    for name, count in zip(spec.classes, spec.customers, strict=False):
        if not count:
            raise BeyondCountsError(f"customers.{name} is 0; use a whole number from 1 up")
    everywhere = tuple(range(len(spec.names)))
    return spec.groups or (Group(everywhere, tuple(count or 0 for count in spec.customers)),)


def _counted_queue(spec: NetworkSpec, queue: int) -> CountedQueue:
    station, classes = spec.stations[queue], spec.shape[1]
    places = spec.places[queue * classes : (queue + 1) * classes]
    if any(place.when_full == LOSE for place in places):
        raise InputError('when_full in a closed network is "block", "hold" or "wait"; choose one')
    ranks = [place.rank for place in places if place.service]
    if station.discipline.preempts:
        discipline, is_followed = "priority", bool(np.all(np.diff(ranks) > 0))
    else:
        discipline = "random" if station.discipline.shares else station.discipline.order
        is_followed = len(set(ranks)) <= 1
    if not is_followed:
        raise BeyondCountsError("its priorities do not interrupt, or not in the classes' order")
    capacity = min(place.limit for place in places)
    return CountedQueue(
        name=station.name,
        capacity=None if capacity == UNLIMITED else capacity,
        servers=None if station.servers[0] == UNLIMITED else station.servers[0],
        blocks=True,
        discipline=discipline,
    )


def _routes(spec: NetworkSpec, at: int, rates: Rates) -> dict[int, Any]:
    """By destination. A class that has none never comes, and a queue with no service needs none."""
    place = spec.places[at]
    has_routes = any(target != OUTSIDE for target, _ in place.routes)
    if not has_routes and (spec.classes or not place.service):
        return {}
    if spec.classes and not place.service:
        name = spec.classes[at % spec.shape[1]]
        raise InputError(f"service_rate.{name} is missing or 0; add it, or give routes by class")
    return route_chances(without_exit(place, rates, "routes"), rates)


def _sync_rule(sync: EventSpec, layout: Layout) -> Rule:
    if sync.type != "sync":
        raise BeyondCountsError(f"{sync.label} is no sync")
    if layout.classes:
        raise BeyondCountsError("a sync cannot be combined with classes; use groups of queues")
    takes, gives = dict(sync.origins), dict(sync.targets)
    for members, _ in layout.groups:
        taken, given = (sum(side.get(queue, 0) for queue in members) for side in (takes, gives))
        if taken != given:
            with located(sync.label):
                raise InputError(
                    f"take has {taken} and give has {given} in the group of queue "
                    f"{shown(layout.names[members[0]])}; make them equal, since customers "
                    "neither appear nor vanish"
                )
    room = layout.room.tolist()
    leaving = [Term(queue, SERVED, change=-count, low=count) for queue, count in takes.items()]
    entering = [
        Term(queue, ENTERS, change=count, high=room[queue] - count + takes.get(queue, 0))
        for queue, count in gives.items()
    ]
    return Rule((*leaving, *entering), sync.rates[0])


def _check_references(spec: NetworkSpec, layout: Layout) -> None:
    for kind, queue in enumerate(spec.references):
        if queue != OUTSIDE and not layout.references[queue, kind]:
            raise BeyondCountsError("reference is not the first queue of its class; remove it")


def _checked(layout: Layout) -> Layout:
    """Equal layouts come back as one object, which makes comparing them quick."""
    states = closed_states(layout)
    if states.rows > MAX_COMBINATIONS:
        problem = f"the classes can be split in over {MAX_COMBINATIONS:,} ways"
        raise BeyondCountsError(f"customers: {problem}; use fewer")
    group = {queue: members for members, _ in layout.groups for queue in members}
    for origin, destination, kind in layout.routes:
        with in_queue(layout.names[origin]):
            name = shown(layout.names[destination])
            if destination not in group[origin]:
                raise InputError(
                    f"routes: queue {name} is in another group; use a sync to join them"
                )
            if not layout.visitors[destination, kind]:
                raise InputError(
                    f"class {shown(layout.classes[kind])} has no routes from {name}; add them"
                )
    for kind in np.flatnonzero(~layout.visitors.any(axis=0)).tolist():
        raise InputError(f"routes: class {shown(layout.classes[kind])} has none; add them")
    for queue in np.flatnonzero(~layout.visitors.any(axis=1)):
        raise InputError(
            f"queue {shown(layout.names[queue])}: routes is missing; add routes that sum to 1"
        )
    for members, counts in layout.groups:
        _check_room(layout, list(members), counts)
    if states.needs_diagram and not states.has_diagram:
        problem = f"the diagram of its states would be too large, with {states.rows:,} rows"
        raise BeyondCountsError(f"customers: {problem}; use fewer, for at most {MAX_ROWS:,}")
    return states.layout


def _check_room(layout: Layout, members: list[int], counts: tuple[int, ...]) -> None:
    room, customers = int(layout.room[members].sum()), sum(counts)
    if customers > room:
        raise InputError(
            f"customers: {customers:,} is more than the room for {room:,}; raise a capacity"
        )
    if customers == room and len(members) > 1 and layout.binds[members].any():
        raise InputError(
            f"customers: {customers:,} fill every place, which is a deadlock; raise a capacity"
        )
