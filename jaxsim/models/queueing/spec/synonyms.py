"""Rewrites each event that only says how one queue works as the keys of that queue."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsim.core.pytree import is_traced
from jaxsim.models.queueing.spec.events import check_moves_on
from jaxsim.models.queueing.spec.laws import EXPONENTIAL, Law, time_law
from jaxsim.models.queueing.spec.parsing import Described, NamedRate
from jaxsim.models.queueing.spec.parts import OUTSIDE, UNLIMITED, EventSpec, PhaseService, Rates


def without_synonyms(written: Described) -> Described:
    """The events that are left have a class each, and none has a rate that is known to be 0."""
    rewriter = _Rewriter(written)
    # A route has no memory, so it can race with a phase_service, but not the reverse.
    for event in sorted(written.spec.events, key=lambda event: not event.phases):
        rewriter.add(event)
    spec = replace(
        written.spec,
        stations=tuple(rewriter.stations),
        places=tuple(rewriter.places),
        events=tuple(rewriter.events),
    )
    return Described(spec, rewriter.rates, tuple(rewriter.named), tuple(rewriter.same_service))


class _Rewriter:
    def __init__(self, written: Described) -> None:
        self.spec, self.given, self.classes = (
            written.spec,
            written.rates.event,
            written.spec.shape[1],
        )
        self.stations, self.places = list(self.spec.stations), list(self.spec.places)
        self.rates = Rates(*map(list, written.rates))._replace(event=[])
        self.same_service = list(written.same_service)
        self.events: list[EventSpec] = []
        self.named: list[NamedRate] = []

    def add(self, event: EventSpec) -> None:
        values = [self.given[at] for at in event.rates]
        if not is_traced(values) and not np.any(values):
            self.named.append(NamedRate(event.name, "arrival", positions=()))  # it is nowhere
            return
        if event.type == "batch" and event.size == 1 and not event.origins:
            event = event._replace(type="route")
        if event.origins:
            is_key = self._as_patience(event, values) or self._as_service(event, values)
        else:
            is_key = self._as_arrivals(event, values)
        if not is_key:
            self._keep(event, values)

    def _kinds(self, event: EventSpec) -> list[int]:
        """A single rate holds for every class in a queue, and from outside for the first open."""
        if event.kind is not None:
            return [event.kind]
        if event.origins:
            return list(range(self.classes))
        return [int(np.argmin(self.spec.closed))]

    def _places_of(self, event: EventSpec, queue: int) -> list[int]:
        return [queue * self.classes + kind for kind in self._kinds(event)]

    def _keep(self, event: EventSpec, values: list[Any]) -> None:
        check_moves_on(event)
        first = len(self.rates.event)
        self.rates.event.extend(values)
        positions = tuple(range(first, len(self.rates.event)))
        self.events += [event._replace(kind=kind, rates=positions) for kind in self._kinds(event)]
        if not event.by_length:
            self.named.append(NamedRate(event.name, "event", positions))

    def _set_rate(
        self, event: EventSpec, field: str, places: list[int], rate: Any, factor: float = 1.0
    ) -> None:
        for at in places:
            getattr(self.rates, field)[at] = rate * factor
        if not event.by_length:
            self.named.append(NamedRate(event.name, field, tuple(places), factor))

    def _as_patience(self, event: EventSpec, values: list[Any]) -> bool:
        places = self._places_of(event, event.origin)
        if event.type != "abandon" or event.targets or any(self.places[p].patience for p in places):
            return False
        for at in places:
            self.places[at] = self.places[at]._replace(patience=EXPONENTIAL)
        self._set_rate(event, "abandon", places, values[0])
        return True

    def _as_service(self, event: EventSpec, values: list[Any]) -> bool:
        places = self._places_of(event, event.origin)
        if event.type not in ("route", "phase_service"):
            return False
        if any(self.places[at].service for at in places):
            return False
        if event.by_length and not self._as_speeds(event, values):
            return False
        factor, law = _phase_timing(event.phases) if event.phases else (1.0, EXPONENTIAL)
        queues = event.target_queues or [OUTSIDE]
        routes = event.phases.routes if event.phases else [(q, 1 / len(queues)) for q in queues]
        for at in places:
            self.places[at] = self.places[at]._replace(
                service=law,
                routing="overflow" if len(queues) > 1 else "probabilities",
                routes=tuple((self._same_class(at, queue), chance) for queue, chance in routes),
                route_slots=event.phases.route_slots if event.phases else (),
                when_full=event.when_full,
            )
        self._set_rate(event, "service", places, 1.0 if event.by_length else values[0], factor)
        self.same_service[event.origin] = event.kind is None
        return True

    def _same_class(self, place: int, queue: int) -> int:
        return OUTSIDE if queue == OUTSIDE else queue * self.classes + place % self.classes

    def _as_speeds(self, event: EventSpec, totals: list[Any]) -> bool:
        """The total rate at each length, shared among the busy servers."""
        station = self.stations[event.origin]
        servers = station.servers[0]
        is_plain = station.speeds == (1,) and len(station.servers) == 1 and servers < UNLIMITED
        if is_traced(totals) or event.kind is not None or not (is_plain and totals[-1]):
            return False
        lengths = np.arange(1, max(len(totals), servers) + 1)
        speeds = np.array(totals, float).take(lengths - 1, mode="clip") / lengths.clip(max=servers)
        self.stations[event.origin] = station._replace(speeds=tuple(speeds.tolist()))
        return True

    def _as_arrivals(self, event: EventSpec, values: list[Any]) -> bool:
        if event.type != "route" or len(event.targets) > 1:
            return False
        (queue,) = event.target_queues
        (at,) = self._places_of(event, queue)
        if self.places[at].arrivals:
            return False
        rate = values[0]
        if event.by_length:
            if is_traced(values) or not self._arrives_alone(event, queue):
                return False
            rate = float(max(values))
            joining = tuple(float(value) / rate for value in values)
            self.stations[queue] = self.stations[queue]._replace(joining=joining)
        self.places[at] = self.places[at]._replace(arrivals=EXPONENTIAL)
        self._set_rate(event, "arrival", [at], rate)
        return True

    def _arrives_alone(self, event: EventSpec, queue: int) -> bool:
        """Whether no other arrivals would baulk too, if the queue got a list of `joining`."""
        places = self.places[queue * self.classes : (queue + 1) * self.classes]
        others = [each for each in self.spec.events if each is not event and not each.origins]
        return not (
            self.stations[queue].joining != (1,)
            or any(place.arrivals for place in places)
            or any(queue in each.target_queues for each in others)
        )


def _phase_timing(phases: PhaseService) -> tuple[float, Law]:
    matrices = {"initial": phases.initial.array, "generator": phases.generator.array}
    return time_law({"law": "phase-type", **matrices})
