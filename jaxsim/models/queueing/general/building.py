"""From a user's queues, classes and regions to a general network."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from jaxsim.core.errors import BeyondCountsError, InputError, located, shown, unknown
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import listed, positive_number, whole_number
from jaxsim.models.queueing.events import Event
from jaxsim.models.queueing.general.design import BLOCK, LOSE, WAIT, Design, Limit, Place
from jaxsim.models.queueing.general.keys import QueueKeys, by_class, destination, keyword
from jaxsim.models.queueing.general.lifting import without_events
from jaxsim.models.queueing.general.network import GeneralNetwork
from jaxsim.models.queueing.general.soundness import check_design
from jaxsim.models.queueing.queues import (
    MAX_CAPACITY,
    Queue,
    Region,
    in_queue,
    leaf,
    queue_indices,
    queue_tokens,
)
from jaxsim.models.queueing.table import OUTSIDE, UNLIMITED

MAX_PLACES = 4096
Counted = TypeVar("Counted")


def general_network(
    queues: Sequence[Queue],
    events: Sequence[Event],
    customers: Any,
    *,
    classes: Sequence[str] = (),
    reference: str | Mapping[str, str] | None = None,
    regions: Sequence[Region] = (),
    period: float | None = None,
    discipline: str = "fifo",
) -> GeneralNetwork:
    """`discipline` is that of a queue which names none."""
    queues = without_events(queues, events)
    names, kinds = queue_indices(queues), _classes(queues, customers, classes)
    if len(names) * len(kinds) > MAX_PLACES:
        raise InputError(f"queues times classes is over {MAX_PLACES:,}; use fewer")
    keys = []
    for queue in queues:
        with in_queue(queue.name):
            keys.append(QueueKeys(queue, names, kinds, discipline))
    counts = _populations(customers, kinds)
    starts = _references(keys, counts, reference)
    arrivals = [_arrivals(each, counts) for each in keys]
    entries = [
        q * len(kinds) + c for q, row in enumerate(arrivals) for c, t in enumerate(row) if t[1]
    ]
    closed = _reached(keys, [starts[c] * len(kinds) + c for c, n in enumerate(counts) if n])
    opened = _reached(keys, entries)
    counts = _with_switched(counts, list(kinds), closed, opened)
    limits, region_of = _regions(regions, names, kinds, counts)
    stations, places, rates = [], [], []
    for at, each in enumerate(keys):
        with in_queue(each.queue.name):
            stations.append(each.station(region_of.get(at, OUTSIDE)))
            comes = [at * len(kinds) + kind in closed | opened for kind in kinds.values()]
            for place, own in _places(each, comes, counts, arrivals[at]):
                places.append(place)
                rates.append(own)
    length = 1.0 if period is None else positive_number("period", period)
    parts = tuple(stations), tuple(places), tuple(filter(None, kinds)), counts
    design = Design(*parts, starts, limits, length)
    # A class that only appears by switching counts its cycles where its chain does.
    first = {design.chains[kind]: at for kind, at in reversed(list(enumerate(starts))) if at >= 0}
    cycles = [
        first.get(chain, at) if at < 0 else at
        for chain, at in zip(design.chains, starts, strict=True)
    ]
    design = Design(*parts, tuple(cycles), limits, length)
    check_design(design)
    arrival, service, abandon = (
        leaf(each).reshape(design.state_shape) for each in zip(*rates, strict=True)
    )
    network = GeneralNetwork(
        arrival_rate=arrival,
        service_rate=service,
        abandon_rate=abandon,
        design=design,
        one_rate=tuple(_has_one_rate(row, design.live[at], service) for at, row in enumerate(keys)),
    )
    if not is_traced(network):
        network.validate()
    return network


def _classes(queues: Sequence[Queue], customers: object, given: Sequence[str]) -> dict[str, int]:
    """In the order in which they are first listed. A single class has an empty name."""
    found = list(customers) if isinstance(customers, Mapping) else []
    names = queue_indices(queues)
    for queue in queues:
        for key in ("arrival_rate", "arrivals"):
            found += list(table) if by_class(key, table := getattr(queue, key)) else []
    for queue in queues:
        with in_queue(queue.name):
            tables = queue.routes.values() if by_class("routes", queue.routes) else [queue.routes]  # type: ignore[union-attr]
        found += [
            to[1] for table in tables for name in table or () if (to := destination(name, names))
        ]
    given = listed("classes", given)
    for name in [*given, *found]:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"a class is named {shown(name)}; give it some text")
        if given and name not in given:
            raise unknown("class", name, given)
    return {name: at for at, name in enumerate(dict.fromkeys([*given, *found]) or [""])}


def _populations(customers: Any, kinds: Mapping[str, int]) -> tuple[int | None, ...]:
    if isinstance(customers, Mapping):
        return tuple(
            whole_number(f"customers.{kind}", customers[kind], 0, MAX_CAPACITY)
            if kind in customers
            else None
            for kind in kinds
        )
    if customers is None:
        return (None,) * len(kinds)
    if "" not in kinds:
        raise InputError("customers is one number, but there are classes; give a table of them")
    return (whole_number("customers", customers, 1, MAX_CAPACITY),)


def _references(
    keys: list[QueueKeys], counts: tuple[int | None, ...], given: str | Mapping[str, str] | None
) -> tuple[int, ...]:
    """By default, the first queue that serves the class and routes it on."""
    names, kinds, found = keys[0].names, keys[0].classes, []
    with located("reference"):
        for kind in given if isinstance(given, Mapping) else ():
            if kind not in kinds:
                raise unknown("class", kind, kinds)
        for kind, count in zip(kinds, counts, strict=True):
            name = given.get(kind) if isinstance(given, Mapping) else given
            if name is not None and name not in names:
                raise unknown("queue", name, names)
            serving = (
                at
                for at, each in enumerate(keys)
                if each.of("routes", kind)
                and (each.of("service", kind) or _is_given(each.of("service_rate", kind)))
            )
            default = next(serving, 0) if count else OUTSIDE
            found.append(names[name] if name is not None and count is not None else default)
    return tuple(found)


def _is_given(rate: object) -> bool:
    return rate is not None and (is_traced(rate) or bool(np.any(rate)))  # type: ignore[call-overload]


def _arrivals(keys: QueueKeys, counts: tuple[int | None, ...]) -> list:
    with in_queue(keys.queue.name):
        found = [keys.timing("arrival_rate", "arrivals", kind) for kind in keys.classes]
        split = any(by_class(key, getattr(keys.queue, key)) for key in ("arrival_rate", "arrivals"))
        if any(law for _, law, _ in found) and not split and (len(found) > 1 or counts[0]):
            raise InputError(
                "arrivals do not say which class arrives; give a table, as in "
                "arrival_rate = { urgent = 0.3 }, and name any closed classes in customers"
            )
        return found


def _reached(keys: list[QueueKeys], starts: list[int]) -> set[int]:
    kinds, seen, left = list(keys[0].classes), set(starts), list(starts)
    while left:
        queue, kind = divmod(left.pop(), len(kinds))
        with in_queue(keys[queue].queue.name):
            new = {place for place, _ in keys[queue].routes(kinds[kind])[1]} - seen - {OUTSIDE}
        seen |= new
        left += new
    return seen


def _with_switched(
    counts: tuple[int | None, ...], kinds: list[str], closed: set[int], opened: set[int]
) -> tuple[int | None, ...]:
    """A class that closed customers switch to is closed too."""
    shut, free = ({place % len(kinds) for place in places} for places in (closed, opened))
    if not (shut or free):
        raise InputError("nobody ever comes; give some queue an arrival_rate, or set customers")
    for kind in free & (shut | {kind for kind, count in enumerate(counts) if count is not None}):
        raise InputError(
            f"class {shown(kinds[kind])} has both arrivals and a fixed number of customers, "
            "perhaps by switching; use a class for each"
        )
    return tuple(count or 0 if kind in shut else count for kind, count in enumerate(counts))


def _places(
    keys: QueueKeys, comes: list[bool], counts: tuple[int | None, ...], arrivals: list
) -> Iterator[tuple[Place, tuple]]:
    """Each class's place, with its rates of arrival, service and abandonment."""
    services = [keys.timing("service_rate", "service", kind) for kind in keys.classes]
    ranks = keys.ranks([rate for rate, *_ in services])
    for kind, at in keys.classes.items():
        suffix, is_closed = f".{kind}" * bool(kind), counts[at] is not None
        (rate, law, schedule), (arrival, gaps, waves) = services[at], arrivals[at]
        giving_up, patience, _ = keys.timing(None, "patience", kind)
        routing, routes = keys.routes(kind)
        limits = keys.limit("capacity", kind), keys.limit("class_capacity", kind)
        when_full, if_full = keys.rule("when_full", kind), keys.rule("if_full", kind)
        if not comes[at]:
            yield Place(), (0.0, 0.0, 0.0)
            continue
        if not law:
            raise InputError(f"service_rate{suffix} is missing or 0; add it, or a service law")
        if is_closed:
            if (leaving := dict(routes).get(OUTSIDE, 0)) > 1e-6 or not routes:
                whose = f"routes{suffix} sum to {1 - leaving:.10g}"
                raise InputError(f"{whose}; for a fixed population make them sum to 1")
            if None not in counts and (patience or LOSE in (when_full, if_full)):
                raise InputError("a fixed population cannot be lost or give up; remove that key")
            routes = tuple((to, share / (1 - leaving)) for to, share in routes if to != OUTSIDE)
            when_full, if_full = (None if rule == LOSE else rule for rule in (when_full, if_full))
            giving_up, patience = 0.0, None
        usual_rule = LOSE if not is_closed else WAIT if routing == "fork" else BLOCK
        rules = when_full or usual_rule, if_full
        order = ranks[at], keys.weight(kind)
        place = Place(
            law, gaps, patience, routing, routes, *limits, *rules, *order, waves, schedule
        )
        yield place, (arrival, rate, giving_up)


def _has_one_rate(keys: QueueKeys, live: np.ndarray, rates: Any) -> bool:
    """Whether the classes at a queue share their service rate."""
    if live.sum() <= 1:
        return True
    if not is_traced(rates):
        return len(set(rates[keys.names[keys.queue.name]][live].tolist())) == 1
    return not any(by_class(key, getattr(keys.queue, key)) for key in ("service_rate", "service"))


def _regions(
    regions: Sequence[Region],
    names: Mapping[str, int],
    kinds: Mapping[str, int],
    counts: tuple[int | None, ...],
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
            for name in (own.keys() | rules.keys()) - kinds.keys():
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
            waits = (
                rule if count is None else WAIT for rule, count in zip(chosen, counts, strict=True)
            )
            limits.append(Limit(sizes[0], tuple(sizes[1:]), tuple(waits)))
    return tuple(limits), region_of


def by_counts_if_possible(
    needs_more: bool, by_counts: Callable[[], Counted], general: Callable[[], GeneralNetwork]
) -> Counted | GeneralNetwork:
    """The samplers of queue lengths are the fastest, so they get whatever they can take."""
    if needs_more:
        return general()
    try:
        return by_counts()
    except BeyondCountsError as refusal:
        with suppress(InputError):
            return general()
        raise refusal from None
