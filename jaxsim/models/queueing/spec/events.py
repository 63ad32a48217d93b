"""Reads a user's events and syncs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.pytree import Constant, is_traced
from jaxsim.core.validation import check_rates, positive_number, real_array, require, whole_number
from jaxsim.models.queueing.spec.inputs import (
    MAX_CAPACITY,
    Event,
    Sync,
    is_list,
    queue_tokens,
    resolve_routes,
)
from jaxsim.models.queueing.spec.parts import (
    MAX_TOUCHED,
    UNLIMITED,
    WHEN_FULL,
    EventSpec,
    IndexRule,
    PhaseService,
    Rates,
    Routes,
    Tokens,
)
from jaxsim.models.queueing.spec.phase_laws import phase_law

MAX_LISTED_RATES = 4096
_MOVE_KEYS = {"type", "name", "rate", "origin", "to", "when_full"}
_KEYS = {
    "route": _MOVE_KEYS,
    "index": _MOVE_KEYS | {"weights", "index", "choices"},
    "abandon": _MOVE_KEYS,
    "fork": _MOVE_KEYS,
    "join": _MOVE_KEYS,
    "negative": _MOVE_KEYS - {"when_full"},
    "batch": _MOVE_KEYS | {"size"},
    "phase_service": _MOVE_KEYS | {"routes", "initial", "generator", "stages", "onward"},
}


def stored_routes(
    routes: Sequence[tuple[int, Any]], rates: Rates
) -> tuple[Routes, tuple[int, ...]]:
    """The routes as a description holds them, and their slots. Traced chances are appended to
    `rates.route`, without any that are known to be 0."""
    if not is_traced(routes):
        return tuple(routes), ()
    routes = [(target, chance) for target, chance in routes if is_traced(chance) or chance > 0]
    first = len(rates.route)
    rates.route.extend(chance for _, chance in routes)
    even = tuple((target, 1 / len(routes)) for target, _ in routes)
    return even, tuple(range(first, len(rates.route)))


class EventReader:
    """It appends the rates of what it reads to `rates`. `capacities` are the queues'."""

    def __init__(
        self,
        queues: Mapping[str, int],
        classes: Mapping[str, int],
        capacities: Sequence[int],
        rates: Rates,
    ) -> None:
        self.queues, self.classes = queues, classes
        self.capacities, self.rates = capacities, rates

    def event(self, event: Event, position: int) -> list[EventSpec]:
        """One for each class in a table of rates, or else one for all."""
        if not isinstance(event, Event):
            raise InputError(f"event {position} is {shown(event)}; pass a jaxsim.Event")
        label = f"event {shown(event.name) if event.name else position}"
        with located(label):
            _check_keys(event)
            origins = self._tokens("origin", event.origin)
            targets = self._tokens("to", event.to)
            _check_ends(event.type, dict(origins), dict(targets))
            common = EventSpec(
                type=event.type,
                name=event.name or str(position),
                label=label,
                rates=(),
                origins=origins,
                targets=targets,
                size=_size(event),
                index_rule=self._index(event, targets) if event.type == "index" else None,
                phases=self._phases(event, targets) if event.type == "phase_service" else None,
            )
            return [
                self._with_rate(common._replace(kind=kind, when_full=rule), rate)
                for kind, rate, rule in self._by_class(event)
            ]

    def sync(self, sync: Sync, position: int) -> EventSpec:
        with located(label := f"sync {position}"):
            if not isinstance(sync, Sync):
                raise InputError(f"it is {shown(sync)}; pass a jaxsim.Sync")
            if not is_traced(sync.rate):
                positive_number("rate", sync.rate, or_zero=True)
            self.rates.event.append(sync.rate)
            return EventSpec(
                type="sync",
                name=str(position),
                label=label,
                rates=(len(self.rates.event) - 1,),
                origins=queue_tokens("take", sync.take, self.queues),
                targets=queue_tokens("give", sync.give, self.queues),
            )

    def _tokens(self, key: str, names: object) -> Tokens:
        is_empty = isinstance(names, list | tuple) and not names
        return () if names is None or is_empty else queue_tokens(key, names, self.queues)

    def _by_class(self, event: Event) -> Iterator[tuple[int | None, Any, str | None]]:
        """Each class that it has a rate for, with that rate and its rule for a full queue."""
        rate = 1.0 if event.rate is None else event.rate
        for key, table in (("rate", rate), ("when_full", event.when_full)):
            for name in table if isinstance(table, Mapping) else ():
                if name not in self.classes or not name:
                    with located(key):
                        raise unknown("class", name, filter(None, self.classes))
        rules: Any = event.when_full
        if not isinstance(rules, Mapping):
            rules = dict.fromkeys(self.classes, rules)
        if isinstance(rate, Mapping):
            if not rate:
                raise InputError("rate is an empty table; give a rate for some class")
            yield from ((self.classes[name], rate[name], rules.get(name)) for name in rate)
        elif isinstance(event.when_full, Mapping) and event.origin is not None:
            yield from ((kind, rate, rules.get(name)) for name, kind in self.classes.items())
        else:
            yield None, rate, next(iter(rules.values()), None)

    def _with_rate(self, event: EventSpec, rate: Any) -> EventSpec:
        by_length = is_list(rate)
        serves = event.origins and event.type in ("route", "index", "fork", "negative")
        baulks = not event.origins and event.type == "route" and len(event.targets) == 1
        if by_length and not (serves or baulks):
            raise InputError("rate must be one number here; a list needs an origin, and a service")
        if by_length and not 1 <= len(rate) <= MAX_LISTED_RATES:
            raise InputError(f"rate must list 1 to {MAX_LISTED_RATES:,} numbers")
        if not is_traced(rate):
            rate = check_rates("rate", rate)[()]
            if rate.ndim > 1:
                raise InputError("rate must be a number or a flat list")
        values, first = list(rate) if by_length else [rate], len(self.rates.event)
        self.rates.event.extend(values)
        sizes = np.arange(len(values)) if is_traced(values) else np.array(values)
        return event._replace(
            rates=tuple(range(first, first + len(values))),
            by_length=by_length,
            ascending=tuple(np.argsort(sizes, kind="stable").tolist()),
        )

    def _phases(self, event: Event, targets: Tokens) -> PhaseService:
        if targets and event.routes is not None:
            raise InputError("to and routes both say where customers go; keep one")
        law = phase_law(event.initial, event.generator, event.stages, event.onward)
        chances = {queue: 1.0 for queue, _ in targets}
        chances = chances or resolve_routes(event.routes or {}, self.queues)
        routes, slots = stored_routes(list(chances.items()), self.rates)
        return PhaseService(Constant.of(law.initial), Constant.of(law.generator), routes, slots)

    def _index(self, event: Event, targets: Tokens) -> IndexRule:
        choices = event.choices
        if choices is not None:
            choices = whole_number("choices", choices, 1, MAX_TOUCHED)
        if event.index is not None and event.weights is not None:
            raise InputError("weights and index both define the index; keep one")
        given: Any = event.weights if event.index is None else event.index
        if callable(given):
            given = [self._tabulated(given, queue) for queue, _ in targets]
        elif given is None:
            given = [1] * len(targets)
        if len(given) != len(targets):
            raise InputError("weights or index must have one entry for each queue in to")
        if event.index is None:
            return IndexRule(weights=tuple(map(_weight, given)), choices=choices)
        tables = (_index_table(position, row) for position, row in enumerate(given))
        return IndexRule(tables=tuple(tables), choices=choices)

    def _tabulated(self, index: Any, queue: int) -> np.ndarray:
        name = list(self.queues)[queue]
        if self.capacities[queue] == UNLIMITED:
            raise InputError(
                f"index is a function, and queue {shown(name)} is unbounded; set a capacity, or "
                "give weights or lists"
            )
        lengths = np.arange(self.capacities[queue])
        return np.broadcast_to(index(name, lengths), lengths.shape)


def _check_keys(event: Event) -> None:
    if event.type not in _KEYS:
        raise unknown("type", event.type, _KEYS)
    for key in fields(event):
        if key.name not in _KEYS[event.type] and getattr(event, key.name) is not None:
            raise InputError(f"{key.name} has no meaning for type {event.type!r}; remove it")
    rules = event.when_full.values() if isinstance(event.when_full, Mapping) else [event.when_full]
    for rule in rules:
        if rule is not None and not (isinstance(rule, str) and rule in WHEN_FULL):
            raise unknown("when_full value", rule, WHEN_FULL)
    if event.rate is None and event.type != "phase_service":
        raise InputError("rate is missing; add it")


def _check_ends(kind: str, origins: dict[int, int], targets: dict[int, int]) -> None:
    if not origins and kind in ("abandon", "join", "phase_service"):
        raise InputError("origin is missing; name the queue that customers leave")
    if not targets and (not origins or kind in ("index", "fork", "negative")):
        raise InputError("to is missing; name the destination")
    if kind != "join" and sum(origins.values()) > 1:
        raise InputError('origin must be one queue; use type "join" or "batch" to take several')
    if kind in ("join", "batch", "negative", "phase_service") and sum(targets.values()) > 1:
        raise InputError(f"to must be one queue for type {kind!r}")
    if kind != "fork" and any(count > 1 for count in targets.values()):
        raise InputError("to lists a queue twice; list each once")
    if len(origins) + len(targets) > MAX_TOUCHED:
        raise InputError(f"it touches over {MAX_TOUCHED} queues; split it")


def check_moves_on(event: EventSpec) -> None:
    """An event may lead back to its origin only if it is that queue's own service."""
    if dict(event.origins).keys() & dict(event.targets).keys() and event.type != "sync":
        with located(event.label):
            raise InputError("to includes the origin; remove it, since staying changes nothing")


def _size(event: Event) -> int:
    if event.type == "batch" and event.size is None:
        raise InputError("size is missing; say how many customers move together")
    return 1 if event.size is None else whole_number("size", event.size, 1, MAX_CAPACITY)


def _weight(value: Any) -> float:
    """A float32 is read as the decimal that it prints as, so that equal indices still tie."""
    return positive_number("weights", str(value) if isinstance(value, np.float32) else value)


def _index_table(position: int, row: object) -> Constant:
    table = np.atleast_1d(real_array("index", row))
    if table.ndim > 1 or not table.size:
        raise InputError(f"index[{position}] must be a list of numbers, one for each length")
    rising = table >= np.maximum.accumulate(table)
    require(f"index[{position}]", table, rising, "it must never fall as its queue grows")
    return Constant.of(table)


def index_ranks(tables: Sequence[np.ndarray]) -> np.ndarray:
    """The place of each index in order, table after table. Two that differ by rounding alone, such
    as 3 * 0.1 and 0.3, share a place."""
    values, places = np.unique(np.concatenate(tables), return_inverse=True)
    distinct = ~np.isclose(values[1:], values[:-1], rtol=1e-14, atol=0)
    return np.append(0, np.cumsum(distinct))[places]
