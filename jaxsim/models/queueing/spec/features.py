"""Which features a network uses, and which ones each way of answering supports.

A field of the description that is not at its default is a feature. One that no rule here reads
goes by its own name, which no lowering lists. So a new field is refused until it is supported.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, dataclass, fields
from enum import StrEnum
from functools import lru_cache
from typing import Any

from jaxsim.core.errors import shown
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.laws import ENDLESS, EXPONENTIAL, INSTANT, Law
from jaxsim.models.queueing.spec.parts import BLOCK, HOLD, OUTSIDE, UNLIMITED, WAIT, EventSpec


class Feature(StrEnum):
    """Each value follows "it has" in a message."""

    OPEN = "arrivals from outside"
    CLOSED = "a fixed population"
    CLASSES = "several classes"
    SWITCHING = "class switching"
    CAPACITIES = "a capacity"
    UNBOUNDED = "no capacity"
    CLASS_LIMITS = "limits by class"
    REGIONS = "a region"
    REGION_RANKS = "a region that admits by rank"
    HANDOVER = "the key handover"
    SERVERS = "several servers"
    BLOCKING = "repeated service"
    HOLDING = "holding"
    WAITING_OUTSIDE = "waiting outside"
    IF_FULL = "an if_full rule"
    PHASE_SERVICE = "phase-type service"
    GENERAL_SERVICE = "a service law that is not of phase type"
    INSTANT_SERVICE = "a service of no time"
    PHASE_ARRIVALS = "phase-type or modulated arrivals"
    GENERAL_ARRIVALS = "an arrival law that is not of phase type"
    PATIENCE = "exponential patience"
    GENERAL_PATIENCE = "patience that is not exponential"
    SCHEDULES = "a schedule"
    ORDERS = "lifo or random order"
    PRIORITIES = "priorities"
    PREEMPTION = "preemption"
    SHARING = "shared servers"
    WEIGHTS = "unequal shares"
    LONGEST = "the discipline longest"
    SPEEDS = "speeds that depend on the length"
    UNEQUAL_SERVERS = "unequal servers"
    BULK_SERVICE = "bulk service"
    BAULKING = "baulking"
    BREAKDOWNS = "breakdowns"
    ROUND_ROBIN = "round-robin routing"
    SHORTEST_QUEUE = "shortest-queue routing"
    LEAST_WORK = "least-work routing"
    FASTEST_SERVICE = "fastest-service routing"
    SHORTEST_STAY = "shortest-stay routing"
    OVERFLOW = "overflow"
    INDEX_ROUTING = "index routing"
    FORKS = "fork routing"
    TRACED_ROUTES = "traced routing probabilities"
    TRACED_LAWS = "a law whose shape is traced"
    BATCH_ARRIVALS = "batch arrivals"
    NEGATIVE_CUSTOMERS = "negative customers"
    FURTHER_ROUTES = "events that race with a service"
    FURTHER_ARRIVALS = "a second stream of arrivals of one class"
    TRANSFERS = "a fork, join or batch that moves customers together"
    MOVING_ON = "abandonment other than by patience"
    SECOND_SERVICE = "a phase_service beside another service"
    SYNCS = "syncs or groups"


@dataclass(frozen=True)
class Lowering:
    """A form that a network can be turned into, so that some method can work on it.

    Attributes:
        supports: The features that it takes in any use.
        limited: Those that it takes only in some uses, which it tests for itself.
    """

    name: str
    supports: frozenset[Feature]
    limited: frozenset[Feature] = frozenset()

    def unsupported(self, spec: NetworkSpec) -> dict[str, str]:
        """Each feature in use that it does not list, with where that is."""
        known = self.supports | self.limited
        return {name: where for name, where in features_of(spec).items() if name not in known}

    def refusal(self, spec: NetworkSpec) -> str | None:
        """The first of those, in words."""
        reasons = (f"{where} has {feature}" for feature, where in self.unsupported(spec).items())
        return next(reasons, None)


@lru_cache(maxsize=32)
def features_of(spec: NetworkSpec) -> Mapping[str, str]:
    """Each feature in use, with the first queue or event that uses it."""
    found: dict[str, str] = {}
    for feature, where in _uses(spec):
        found.setdefault(feature, where)
    return found


#: From the value of a field, when that is not its default, to the features that it stands for.
_Reader = Callable[[Any], list[Feature]]


def _always(*features: Feature) -> _Reader:
    return lambda value: list(features)


def _by_value(table: Mapping[str, Feature]) -> _Reader:
    """A value that is not in the table stands for itself, and so is refused."""
    return lambda value: [table.get(value, value)]


def _of_service(law: Law) -> list[Feature]:
    if law in (EXPONENTIAL, ENDLESS):
        return []
    if law == INSTANT:
        return [Feature.INSTANT_SERVICE]
    return [Feature.PHASE_SERVICE if law.phases() else Feature.GENERAL_SERVICE]


def _of_arrivals(law: Law) -> list[Feature]:
    if law == EXPONENTIAL:
        return [Feature.OPEN]
    kind = Feature.PHASE_ARRIVALS if law.arrival_process() else Feature.GENERAL_ARRIVALS
    return [Feature.OPEN, kind]


def _of_servers(counts: tuple[int, ...]) -> list[Feature]:
    return [Feature.SERVERS] if len(counts) == 1 else [Feature.SERVERS, Feature.SCHEDULES]


_ORDERS = {"lifo": Feature.ORDERS, "random": Feature.ORDERS, "longest": Feature.LONGEST}
_ROUTINGS = {
    "round_robin": Feature.ROUND_ROBIN,
    "shortest_queue": Feature.SHORTEST_QUEUE,
    "least_work": Feature.LEAST_WORK,
    "fork": Feature.FORKS,
    "overflow": Feature.OVERFLOW,
    "fastest_service": Feature.FASTEST_SERVICE,
    "shortest_stay": Feature.SHORTEST_STAY,
}
_RULES = {BLOCK: Feature.BLOCKING, HOLD: Feature.HOLDING, WAIT: Feature.WAITING_OUTSIDE}
# For a field that is no feature by itself, or whose features depend on other fields too.
_NONE = _always()
_SPEC_FIELDS: dict[str, _Reader] = {
    "regions": _NONE,
    "groups": _always(Feature.SYNCS),
    "events": _NONE,
    "period": _NONE,
}
_STATION_FIELDS: dict[str, _Reader] = {
    "servers": _of_servers,
    "discipline": _NONE,
    "speeds": _always(Feature.SPEEDS),
    "server_speeds": _always(Feature.UNEQUAL_SERVERS),
    "batch": _always(Feature.BULK_SERVICE),
    "joining": _always(Feature.BAULKING),
    "join": _NONE,  # it has no effect without a fork
    "region": _always(Feature.REGIONS),
    "breakdown": _always(Feature.BREAKDOWNS),
    "handover": _always(Feature.HANDOVER),
}
_REGION_FIELDS: dict[str, _Reader] = {"ranks": _always(Feature.REGION_RANKS)}
_DISCIPLINE_FIELDS: dict[str, _Reader] = {
    "order": _by_value(_ORDERS | {"delay": Feature.SERVERS}),
    "preempts": _always(Feature.PREEMPTION),
    "shares": _by_value({"customers": Feature.SHARING, "classes": Feature.WEIGHTS}),
}
_PLACE_FIELDS: dict[str, _Reader] = {
    "service": _of_service,
    "arrivals": _of_arrivals,
    "patience": lambda law: [Feature.PATIENCE if law == EXPONENTIAL else Feature.GENERAL_PATIENCE],
    "routing": _by_value(_ROUTINGS),
    "routes": _NONE,
    "route_slots": _always(Feature.TRACED_ROUTES),
    "admitted_below": _always(Feature.CAPACITIES),
    "class_capacity": _always(Feature.CAPACITIES),
    "when_full": _NONE,
    "if_full": _always(Feature.IF_FULL),
    "rank": _always(Feature.PRIORITIES),
    "weight": _always(Feature.WEIGHTS),
    "arrival_schedule": _always(Feature.SCHEDULES),
    "service_schedule": _always(Feature.SCHEDULES),
}
_EVENT_FIELDS = dict.fromkeys(
    (
        "by_length",
        "ascending",
        "origins",
        "targets",
        "kind",
        "when_full",
        "size",
        "index_rule",
        "phases",
    ),
    _NONE,
)


def _uses(spec: NetworkSpec) -> Iterator[tuple[str, str]]:
    queues, classes = [f"queue {shown(name)}" for name in spec.names], spec.shape[1]
    for event in spec.events:
        for feature in (*_of_event(event), *_changed(event, _EVENT_FIELDS)):
            yield feature, event.label
    for queue, station in enumerate(spec.stations):
        for feature in _of_queue(spec, queue):
            yield feature, queues[queue]
        for feature in _changed(station, _STATION_FIELDS):
            yield feature, queues[queue]
        for feature in _changed(station.discipline, _DISCIPLINE_FIELDS):
            yield feature, queues[queue]
    for at, place in enumerate(spec.places):
        for feature in _changed(place, _PLACE_FIELDS):
            yield feature, queues[at // classes]
        if any(to != OUTSIDE and to % classes != at % classes for to, _ in place.routes):
            yield Feature.SWITCHING, queues[at // classes]
    for queue, _ in spec.traced_laws:
        yield Feature.TRACED_LAWS, queues[queue]
    for origin, target, rule in spec.refusals:
        if rule in _RULES:
            yield _RULES[rule], queues[(target if rule == WAIT else origin) // classes]
    for region in spec.regions:
        for feature in _changed(region, _REGION_FIELDS):
            yield feature, "it"
    if spec.closed.any():
        yield Feature.CLOSED, "it"
    if classes > 1:
        yield Feature.CLASSES, "it"
    for feature in _changed(spec, _SPEC_FIELDS):
        yield feature, "it"


def _changed(record: Any, readers: Mapping[str, _Reader]) -> Iterator[str]:
    """The features of the fields that are not at their defaults."""
    if isinstance(record, tuple):
        defaults = type(record)._field_defaults  # type: ignore[attr-defined]
    else:
        defaults = {each.name: each.default for each in fields(record) if each.default != MISSING}
    for name, default in defaults.items():
        if (value := getattr(record, name)) != default:
            yield from readers[name](value) if name in readers else [name]


def _of_queue(spec: NetworkSpec, queue: int) -> Iterator[Feature]:
    """Those that no single field shows."""
    places = spec.at(queue)
    if spec.room[queue] >= UNLIMITED and not spec.closed.all():
        yield Feature.UNBOUNDED
    limits = {place.admitted_below for place in places}
    has_own_limit = any(place.class_capacity < UNLIMITED for place in places)
    if len(limits) > 1 or (has_own_limit and spec.shape[1] > 1):
        yield Feature.CLASS_LIMITS


def _of_event(event: EventSpec) -> Iterator[str]:
    """Every event has a feature that no key has, so a lowering that reads no events refuses it."""
    if event.type == "sync":
        yield Feature.SYNCS
        return
    if event.type in ("fork", "join") or (event.type == "batch" and event.origins):
        yield Feature.TRANSFERS
    elif event.type == "route":
        if len(event.targets) > 1:
            yield Feature.OVERFLOW
        elif not event.origins:
            yield Feature.FURTHER_ARRIVALS
    else:
        yield _EVENT_TYPES.get(event.type, event.type)
    if event.origins and event.type in ("route", "index", "negative"):
        yield Feature.FURTHER_ROUTES
    if not event.origins and event.type != "negative":
        yield Feature.OPEN
    if not event.origins and event.by_length:
        yield Feature.BAULKING


_EVENT_TYPES = {
    "index": Feature.INDEX_ROUTING,
    "batch": Feature.BATCH_ARRIVALS,
    "negative": Feature.NEGATIVE_CUSTOMERS,
    "abandon": Feature.MOVING_ON,
    "phase_service": Feature.SECOND_SERVICE,
}
