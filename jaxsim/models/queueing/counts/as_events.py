"""Rewrites the keys of a queue that counts can follow only as events: the reverse of
`spec/synonyms.py`, for a network of one open class."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsim.core.errors import BeyondCountsError, shown
from jaxsim.core.pytree import Constant
from jaxsim.models.queueing.spec.events import MAX_LISTED_RATES
from jaxsim.models.queueing.spec.laws import ENDLESS, EXPONENTIAL
from jaxsim.models.queueing.spec.parsing import Described
from jaxsim.models.queueing.spec.parts import (
    OUTSIDE,
    EventSpec,
    PhaseService,
    Place,
    Rates,
    Station,
    Tokens,
)

#: An event without its rates' positions, and those rates.
_NewEvent = tuple[EventSpec, list[Any]]


def with_keys_as_events(described: Described) -> Described:
    """Afterwards each queue has at most an exponential service, with routes by probabilities."""
    spec, rates = described.spec, Rates(*map(list, described.rates))
    places, events = list(spec.places), list(spec.events)
    for queue, (station, place) in enumerate(zip(spec.stations, spec.places, strict=True)):
        blank = EventSpec(
            type="route",
            name=station.name,
            label=f"queue {shown(station.name)}",
            rates=(),
            origins=((queue, 1),),
        )
        new: list[_NewEvent] = []
        if not _is_plain(station, place):
            new += _service_events(blank, station, place, rates)
            places[queue] = place._replace(service=None, routes=(), route_slots=())
            rates.service[queue] = 0.0
        if place.patience:
            new.append((blank._replace(type="abandon"), [rates.abandon[queue]]))
        for event, values in new:
            first = len(rates.event)
            rates.event.extend(values)
            events.append(event._replace(rates=tuple(range(first, len(rates.event)))))
    spec = replace(spec, places=tuple(places), events=tuple(events))
    return described._replace(spec=spec, rates=rates)


def _is_plain(station: Station, place: Place) -> bool:
    if place.service in (None, ENDLESS):
        return True
    return place.service == EXPONENTIAL and place.routing != "overflow" and station.speeds == (1,)


def _service_events(
    blank: EventSpec, station: Station, place: Place, rates: Rates
) -> list[_NewEvent]:
    event, rate = blank._replace(when_full=place.when_full), rates.service[blank.origin]
    if place.service and place.service != EXPONENTIAL:
        if place.routing == "overflow" or station.speeds != (1,):
            raise BeyondCountsError(f"{event.label} has phases, and also overflow or speeds")
        initial, generator = map(Constant.of, place.service.phases() or ())
        phases = PhaseService(initial, generator, place.routes, place.route_slots)
        return [(event._replace(type="phase_service", phases=phases), [rate])]
    if any(target == event.origin for target, _ in place.routes):
        raise BeyondCountsError(f"{event.label} leads to itself, and has overflow or speeds")
    totals = [1.0]
    if station.speeds != (1,):
        totals = _total_speeds(event, station, place)
        ascending = tuple(np.argsort(totals, kind="stable").tolist())
        event = event._replace(by_length=True, ascending=ascending)
    return [
        (event._replace(targets=targets), [rate * chance * total for total in totals])
        for targets, chance in _destinations(place, rates)
    ]


def _total_speeds(event: EventSpec, station: Station, place: Place) -> list[float]:
    """Of all the busy servers, at lengths 1, 2, ... until it no longer changes."""
    longest = min(max(len(station.speeds), station.servers[0]), place.limit)
    if longest > MAX_LISTED_RATES:
        raise BeyondCountsError(f"{event.label} has over {MAX_LISTED_RATES:,} speeds")
    lengths = np.arange(1, longest + 1)
    speeds = np.take(station.speeds, lengths - 1, mode="clip")
    return (speeds * lengths.clip(max=station.servers[0])).tolist()


def _destinations(place: Place, rates: Rates) -> list[tuple[Tokens, Any]]:
    """The targets of one event for each way that a service can end, with its chance."""
    if place.routing == "overflow":
        return [(tuple(dict.fromkeys((target, 1) for target, _ in place.routes)), 1.0)]
    return [
        (() if target == OUTSIDE else ((target, 1),), chance)
        for target, chance in route_chances(place, rates).items()
    ]


def route_chances(place: Place, rates: Rates) -> dict[int, Any]:
    """By destination, whether they are traced or not."""
    if not place.route_slots:
        return dict(place.routes)
    slots = zip(place.routes, place.route_slots, strict=True)
    return {target: rates.route[slot] for (target, _), slot in slots}
