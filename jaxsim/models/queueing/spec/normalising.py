"""Finds who can go where, fills in the defaults that depend on it, and drops what nobody uses."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from jaxsim.core.errors import InputError, shown
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.inputs import in_queue
from jaxsim.models.queueing.spec.laws import ENDLESS
from jaxsim.models.queueing.spec.parsing import Described
from jaxsim.models.queueing.spec.parts import (
    BLOCK,
    LOSE,
    OUTSIDE,
    WAIT,
    Discipline,
    EventSpec,
    Place,
    Rates,
    Station,
)

_NO_ROUTES = ((OUTSIDE, 1.0),)


def normalised(described: Described) -> Described:
    """Of a network whose synonyms already have one form."""
    spec, rates = described.spec, Rates(*map(list, described.rates))
    starts = _starts(spec)
    count = spec.shape[1]
    closed = _reached(spec, [starts[c] * count + c for c, n in enumerate(spec.customers) if n])
    opened = _reached(spec, _entries(spec))
    spec = replace(spec, customers=_with_switched(spec, closed, opened))
    events = _events_in_use(spec, closed | opened)
    emptied = {spec.event_places(event)[0] for event in events if event.type != "abandon"}
    places = []
    for at in range(len(spec.places)):
        with in_queue(spec.names[at // count]):
            in_use = at in closed or at in opened
            places.append(_place_in_use(spec, at, rates, at in emptied) if in_use else Place())
        if not places[-1].patience:
            rates.abandon[at] = 0.0
        if not in_use:
            rates.service[at] = 0.0
    spec = replace(
        spec,
        stations=tuple(map(_without_delay, spec.stations)),
        places=tuple(places),
        events=events,
        regions=tuple(
            each._replace(if_full=_waiting_if_closed(spec, each.if_full)) for each in spec.regions
        ),
    )
    spec = replace(spec, references=_references(spec, starts))
    rates = rates._replace(event=rates.event[: spec.event_rate_count])
    rates = rates._replace(law=rates.law[: spec.law_entry_count])
    named = [
        each
        for each in described.named_rates
        if each.field != "event" or max(each.positions) < spec.event_rate_count
    ]
    return described._replace(spec=spec, rates=rates, named_rates=tuple(named))


def _without_delay(station: Station) -> Station:
    """A delay is a queue with infinitely many servers, which it already has."""
    return (
        station._replace(discipline=Discipline())
        if station.discipline.order == "delay"
        else station
    )


def _waiting_if_closed(spec: NetworkSpec, rules: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(WAIT if closed else rule for rule, closed in zip(rules, spec.closed, strict=True))


def _starts(spec: NetworkSpec) -> list[int]:
    """The queue where each closed class begins: by default, the first that sends it on."""
    count, starts = spec.shape[1], []
    moved = {spec.event_places(event)[0] for event in spec.events if event.targets}
    for kind, (customers, named) in enumerate(zip(spec.customers, spec.references, strict=True)):
        sending = (
            queue
            for queue, place in enumerate(spec.places[kind::count])
            if (place.service and place.routes != _NO_ROUTES) or queue * count + kind in moved
        )
        if named != OUTSIDE and customers is not None:
            starts.append(named)
        else:
            starts.append(next(sending, 0) if customers else OUTSIDE)
    return starts


def _references(spec: NetworkSpec, starts: list[int]) -> tuple[int, ...]:
    """A class that only appears by switching counts its cycles where its chain does."""
    of_chain: dict[int, int] = {}
    for chain, start in zip(spec.chains.tolist(), starts, strict=True):
        if start != OUTSIDE:
            of_chain.setdefault(chain, start)
    return tuple(
        of_chain.get(chain, OUTSIDE) if start == OUTSIDE else start
        for chain, start in zip(spec.chains.tolist(), starts, strict=True)
    )


def _entries(spec: NetworkSpec) -> list[int]:
    """The places to which customers come from outside."""
    entries = [at for at, place in enumerate(spec.places) if place.arrivals]
    for event in spec.events:
        if not event.origins:
            entries += spec.event_places(event)[1]
    return entries


def _reached(spec: NetworkSpec, starts: list[int]) -> set[int]:
    by_events: dict[int, list[int]] = defaultdict(list)
    for event in spec.events:
        origin, targets = spec.event_places(event)
        by_events[origin] += targets
    seen, left = set(starts), list(starts)
    while left:
        place = spec.places[at := left.pop()]
        routed = [target for target, chance in place.routes if chance > 0 and place.service]
        new = {*routed, *by_events[at]} - seen - {OUTSIDE}
        seen |= new
        left += new
    return seen


def _with_switched(spec: NetworkSpec, closed: set[int], opened: set[int]) -> tuple[int | None, ...]:
    """The customers of each class. One that closed customers switch to is closed too."""
    shut, free = ({place % spec.shape[1] for place in places} for places in (closed, opened))
    if not (shut or free):
        raise InputError("nobody ever comes; give some queue an arrival_rate, or set customers")
    for kind in free & (shut | set(np.flatnonzero(spec.closed).tolist())):
        whose = f"class {shown(spec.classes[kind])}" if spec.classes else "its one class"
        raise InputError(
            f"{whose} has both arrivals and a fixed number of customers, perhaps by switching; "
            "use a class for each"
        )
    return tuple(count or 0 if kind in shut else count for kind, count in enumerate(spec.customers))


def _events_in_use(spec: NetworkSpec, reached: set[int]) -> tuple[EventSpec, ...]:
    events = []
    for event in spec.events:
        origin, targets = spec.event_places(event)
        if origin == OUTSIDE:
            events.append(event._replace(when_full=None))
            continue
        is_closed = spec.closed[origin % spec.shape[1]]
        if origin not in reached or (is_closed and (event.type == "abandon" or not targets)):
            continue
        rule = event.when_full or LOSE
        events.append(event._replace(when_full=BLOCK if is_closed and rule == LOSE else rule))
    return tuple(events)


def _place_in_use(spec: NetworkSpec, at: int, rates: Rates, is_emptied: bool) -> Place:
    """One that customers reach. If it `is_emptied` by events, it needs no service."""
    place, kind = spec.places[at], at % spec.shape[1]
    suffix = f".{spec.classes[kind]}" if spec.classes else ""
    if not place.service and not is_emptied:
        raise InputError(f"service_rate{suffix} is missing or 0; add it, or a service law")
    if not place.service:
        place = place._replace(service=ENDLESS, routing="probabilities", routes=(), route_slots=())
    place = place._replace(routes=tuple(route for route in place.routes if route[1] > 0))
    if not spec.closed[kind]:
        return place._replace(when_full=place.when_full or LOSE)
    if place.service != ENDLESS:
        place = without_exit(place, rates, f"routes{suffix}")
    if spec.closed.all() and (place.patience or LOSE in (place.when_full, place.if_full)):
        raise InputError("a fixed population cannot be lost or give up; remove that key")
    usual_rule = WAIT if place.routing == "fork" else BLOCK
    return place._replace(
        patience=None,
        when_full=usual_rule if place.when_full in (None, LOSE) else place.when_full,
        if_full=None if place.if_full == LOSE else place.if_full,
    )


def without_exit(place: Place, rates: Rates, key: str) -> Place:
    """For a closed class, whose routes must sum to 1. It rescales any that are in `rates`."""
    staying = [at for at, (target, _) in enumerate(place.routes) if target != OUTSIDE]
    if place.route_slots:
        slots = tuple(place.route_slots[at] for at in staying)
        total = sum(rates.route[slot] for slot in slots)
        for slot in slots:
            rates.route[slot] = rates.route[slot] / total
        routes = tuple((place.routes[at][0], 1 / len(staying)) for at in staying)
        return place._replace(routes=routes, route_slots=slots)
    leaving = dict(place.routes).get(OUTSIDE, 0)
    if leaving > 1e-6 or not staying:
        raise InputError(f"{key} sum to {1 - leaving:.10g}; in a closed network make them sum to 1")
    routes = tuple((place.routes[at][0], place.routes[at][1] / (1 - leaving)) for at in staying)
    return place._replace(routes=routes)
