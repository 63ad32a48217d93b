"""The one parser: from a user's queues, events and customers to a description and its rates."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.validation import listed, mapping, positive_number, whole_number
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.events import EventReader, stored_routes
from jaxsim.models.queueing.spec.inputs import (
    MAX_CAPACITY,
    Event,
    Queue,
    Region,
    Sync,
    in_queue,
    queue_indices,
    queue_tokens,
)
from jaxsim.models.queueing.spec.keys import QueueKeys, by_class, destination, given_ranks, keyword
from jaxsim.models.queueing.spec.parts import (
    LOSE,
    OUTSIDE,
    UNLIMITED,
    WAIT,
    EventSpec,
    Group,
    Limit,
    Place,
    Rates,
)

_MOST_PLACES = 1 << 16


@dataclass(frozen=True, kw_only=True)
class NetworkInputs:
    """The arguments of `open_network`, or if it `is_closed`, of `closed_network`."""

    is_closed: bool
    queues: Sequence[Queue]
    events: Sequence[Event] = ()
    syncs: Sequence[Sync] = ()
    customers: Any = None
    classes: Sequence[str] = ()
    reference: str | Mapping[str, str] | None = None
    regions: Sequence[Region] = ()
    period: float | None = None


class NamedRate(NamedTuple):
    """Event `name`'s rate, times `factor`, is at these `positions` in a field of `Rates`."""

    name: str
    field: str
    positions: tuple[int, ...]
    factor: float = 1.0


class Described(NamedTuple):
    """
    Attributes:
        named_rates: Once normalised, where the rates of the events have gone.
        same_service: For each queue, whether its classes were given one service between them.
    """

    spec: NetworkSpec
    rates: Rates
    named_rates: tuple[NamedRate, ...] = ()
    same_service: tuple[bool, ...] = ()


def parse(inputs: NetworkInputs) -> Described:
    """The network as it was written, once each key makes sense on its own."""
    names = queue_indices(inputs.queues)
    groups = _groups(inputs.customers, names)
    customers = sum(group.customers[0] for group in groups) if groups else inputs.customers
    classes = _classes(inputs, customers, names)
    if len(names) * len(classes) > _MOST_PLACES:
        raise InputError(f"queues times classes is over {_MOST_PLACES:,}; use fewer")
    populations = (customers,) if groups else _populations(customers, classes, inputs.is_closed)
    limits, region_of = _regions(inputs.regions, names, classes)
    shares_by_default = inputs.is_closed and isinstance(customers, Mapping) and len(customers) > 1
    default = "processor_sharing" if shares_by_default else "fifo"

    rates = Rates._make([] for _ in Rates._fields)
    stations, places = [], []
    for at, queue in enumerate(inputs.queues):
        with in_queue(queue.name):
            keys = QueueKeys(queue, names, classes, default, rates.law)
            stations.append(keys.station(region_of.get(at, OUTSIDE)))
            places += _places(keys, rates)
            if any(place.arrivals for place in places[-len(classes) :]):
                _check_arriving_class(queue, populations, inputs.is_closed)
            up, repair = keys.breakdown
            rates.failure.append(up.rate)
            rates.repair.append(repair.rate)
    spec = NetworkSpec(
        stations=tuple(stations),
        places=tuple(places),
        classes=tuple(filter(None, classes)),
        customers=populations,
        references=_references(inputs.reference, names, classes),
        regions=limits,
        groups=groups,
        events=_events(inputs, names, classes, places, rates),
        period=1.0 if inputs.period is None else positive_number("period", inputs.period),
    )
    same_service = tuple(not _is_by_class(q, "service_rate", "service") for q in inputs.queues)
    return Described(spec, rates, same_service=same_service)


def _is_by_class(queue: Queue, *keys: str) -> bool:
    return any(by_class(key, getattr(queue, key)) for key in keys)


def _groups(customers: object, names: Mapping[str, int]) -> tuple[Group, ...]:
    """Empty unless `customers` goes by tuples of queues."""
    if not isinstance(customers, Mapping) or all(isinstance(key, str) for key in customers):
        return ()
    groups = []
    for key, count in customers.items():
        members = tuple(queue for queue, _ in queue_tokens("group", key, names))
        groups.append(Group(members, (whole_number(f"customers.{key}", count, 1, MAX_CAPACITY),)))
    seen = Counter(queue for group in groups for queue in group.queues)
    for name, queue in names.items():
        if seen[queue] != 1:
            raise InputError(
                f"group: queue {shown(name)} is in {seen[queue]}; put it in exactly one"
            )
    return tuple(groups)


def _classes(inputs: NetworkInputs, customers: object, names: Mapping[str, int]) -> dict[str, int]:
    """In the order in which they are first listed. A single class has an empty name."""
    found = list(customers) if isinstance(customers, Mapping) else []
    for queue in inputs.queues:
        for key in ("arrival_rate", "arrivals"):
            if _is_by_class(queue, key):
                found += getattr(queue, key)
    for queue in inputs.queues:
        with in_queue(queue.name):
            tables = queue.routes.values() if _is_by_class(queue, "routes") else [queue.routes]
            for table in tables:
                targets = table if isinstance(table, Mapping | list | tuple) else ()
                found += [to[1] for name in targets if (to := destination(name, names))]
    for event in listed("events", inputs.events):
        if isinstance(event, Event) and event.origin is None and isinstance(event.rate, Mapping):
            found += event.rate
    given = listed("classes", inputs.classes)
    for name in [*given, *found]:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a class is named {shown(name)}; give it some text")
        if given and name not in given:
            raise unknown("class", name, given)
    return {name: at for at, name in enumerate(dict.fromkeys([*given, *found]) or [""])}


def _populations(
    customers: Any, classes: Mapping[str, int], is_closed: bool
) -> tuple[int | None, ...]:
    if isinstance(customers, Mapping):
        if is_closed and not customers:
            raise InputError("customers is empty; give a number, or one for each class")
        return tuple(
            whole_number(f"customers.{name}", customers[name], 0, MAX_CAPACITY)
            if name in customers
            else None
            for name in classes
        )
    if customers is None and not is_closed:
        return (None,) * len(classes)
    if "" not in classes:
        raise InputError("customers is one number, but there are classes; give a table of them")
    return (whole_number("customers", customers, 1, MAX_CAPACITY),)


def _check_arriving_class(
    queue: Queue, populations: tuple[int | None, ...], is_closed: bool
) -> None:
    if _is_by_class(queue, "arrival_rate", "arrivals"):
        return
    if is_closed and queue.arrivals is None:
        raise InputError("arrival_rate has no meaning in a closed network; remove it")
    if len(populations) > 1 or populations[0]:
        raise InputError(
            "arrivals do not say which class arrives; give a table, as in "
            "arrival_rate = { urgent = 0.3 }, and name any closed classes in customers"
        )


def _references(
    given: str | Mapping[str, str] | None, names: Mapping[str, int], classes: Mapping[str, int]
) -> tuple[int, ...]:
    """For each class, the queue that was named, or OUTSIDE."""
    table = given if isinstance(given, Mapping) else dict.fromkeys(classes, given)
    with located("reference"):
        for kind, name in table.items():
            if kind not in classes:
                raise unknown("class", kind, classes)
            if name is not None and name not in names:
                raise unknown("queue", name, names)
    return tuple(names.get(table.get(kind) or "", OUTSIDE) for kind in classes)


def _places(keys: QueueKeys, rates: Rates) -> list[Place]:
    """One queue's. It appends their rates to `rates`."""
    services = [keys.timing("service_rate", "service", kind) for kind in keys.classes]
    ranks, places = keys.ranks([service.rate for service in services]), []
    for kind, service, rank in zip(keys.classes, services, ranks, strict=True):
        arrivals = keys.timing("arrival_rate", "arrivals", kind)
        patience = keys.timing(None, "patience", kind)
        routing, chances = keys.routes(kind)
        routes, route_slots = stored_routes(chances, rates)
        rates.arrival.append(arrivals.rate)
        rates.service.append(service.rate)
        rates.abandon.append(patience.rate)
        places.append(
            Place(
                service=service.law,
                arrivals=arrivals.law,
                patience=patience.law,
                routing=routing,
                routes=routes,
                route_slots=route_slots,
                admitted_below=keys.limit("capacity", kind),
                class_capacity=keys.limit("class_capacity", kind),
                when_full=keys.rule("when_full", kind),
                if_full=keys.rule("if_full", kind),
                rank=rank,
                weight=keys.weight(kind),
                arrival_schedule=arrivals.schedule,
                service_schedule=service.schedule,
            )
        )
    return places


def _events(
    inputs: NetworkInputs,
    names: Mapping[str, int],
    classes: Mapping[str, int],
    places: list[Place],
    rates: Rates,
) -> tuple[EventSpec, ...]:
    count = len(classes)
    capacities = [
        max(place.admitted_below for place in places[first : first + count])
        for first in range(0, len(places), count)
    ]
    reader, found = EventReader(names, classes, capacities, rates), []
    for position, event in enumerate(listed("events", inputs.events), 1):
        found += reader.event(event, position)
    for position, sync in enumerate(listed("syncs", inputs.syncs), 1):
        found.append(reader.sync(sync, position))
    return tuple(found)


def _regions(
    regions: Sequence[Region],
    names: Mapping[str, int],
    kinds: Mapping[str, int],
) -> tuple[tuple[Limit, ...], dict[int, int]]:
    """Their limits, and the region of each queue that is in one."""
    limits, region_of = [], dict[int, int]()
    for at, region in enumerate(listed("regions", regions)):
        if not isinstance(region, Region):
            raise InputError(f"region {at + 1} is {shown(region)}; pass a jaxsim.Region")
        with located(f"region {shown(region.name) if region.name else at + 1}"):
            for queue, _ in queue_tokens("queues", region.queues, names):
                if region_of.setdefault(queue, at) != at:
                    raise InputError(f"queue {shown(list(names)[queue])} is in two; put it in one")
            own, rules = (
                dict(value) if isinstance(value, Mapping) else dict.fromkeys(kinds, value)
                for value in (region.class_capacity, region.if_full)
            )
            ranks = {} if region.ranks is None else mapping("ranks", region.ranks)
            for name in {*own, *rules, *ranks} - kinds.keys():
                raise unknown("class", name, kinds)
            sizes = [
                UNLIMITED if size is None else whole_number("capacity", size, 1, MAX_CAPACITY)
                for size in (region.capacity, *map(own.get, kinds))
            ]
            if min(sizes) == UNLIMITED:
                raise InputError("capacity is missing; add it, or class_capacity")
            chosen = [
                keyword("if_full value", rules.get(kind, WAIT), (WAIT, LOSE)) for kind in kinds
            ]
            limits.append(
                Limit(
                    capacity=sizes[0],
                    class_capacity=tuple(sizes[1:]),
                    if_full=tuple(chosen),
                    ranks=tuple(given_ranks(ranks, kinds)) if ranks else (),
                )
            )
    return tuple(limits), region_of
