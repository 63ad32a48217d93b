"""The event library: from what users write to elementary events."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import check_rates, positive_number, real_array, require, whole_number
from jaxsim.models.open_network import terms as roles
from jaxsim.models.open_network.phases import phase_events
from jaxsim.models.open_network.terms import MAX_TERMS, UNLIMITED, Elementary, Term
from jaxsim.models.queues import MAX_CAPACITY, queue_tokens

MAX_EVENTS = 1 << 17

Names = str | Sequence[str] | Mapping[str, int]


@dataclass(frozen=True)
class Event:
    """An event of an open network, beyond its queues' own arrivals and services.

    Attributes:
        type: `"route"`, `"index"`, `"abandon"`, `"fork"`, `"join"`, `"negative"`, `"batch"` or
            `"phase_service"`. The manual says which other keys each has.
        rate: Per busy server of the origin; per waiting customer for `abandon`; in all for `join`,
            `batch` and arrivals. A list gives the total rate at lengths 1, 2, ... of the origin.
        origin: The queue that the customer leaves, or None for the outside.
        to: The destinations, or None to leave the network.
    """

    type: str
    rate: Any = None
    _: KW_ONLY
    origin: Names | None = None
    to: Names | None = None
    when_full: str | None = None
    size: int | None = None
    weights: Sequence[float] | None = None
    index: Sequence[Sequence[float]] | Callable[[str, Any], Any] | None = None
    choices: int | None = None
    routes: Mapping[str, float] | None = None
    initial: Sequence[float] | None = None
    generator: Sequence[Sequence[float]] | None = None
    stages: Sequence[float] | None = None
    onward: Sequence[float] | None = None
    name: str | None = None


_MOVES = {"rate", "origin", "to", "when_full"}
_KEYS = {
    "route": _MOVES,
    "index": _MOVES | {"weights", "index", "choices"},
    "abandon": _MOVES,
    "fork": _MOVES,
    "join": _MOVES,
    "negative": {"rate", "origin", "to"},
    "batch": _MOVES | {"size"},
    "phase_service": _MOVES | {"routes", "initial", "generator", "stages", "onward"},
}

#: The terms on the destination side, and their share of the event's rate.
Ending = tuple[tuple[Term, ...], float]


class Library:
    """Collects the events of one network."""

    def __init__(
        self, indices: Mapping[str, int], capacity: Sequence[int], servers: Sequence[int]
    ) -> None:
        self.indices, self.capacity, self.servers = indices, capacity, servers
        self.rates: list[Any] = []
        self.rate_names: list[str] = []
        self.events: list[Elementary] = []
        self.labels: list[str] = []  # for each elementary event, the event that it came from
        self.ranks = list(range(MAX_TERMS))
        self.phases: dict[int, tuple[float, ...]] = {}  # queue to the law of its first phase

    def add(self, event: Event, position: int) -> None:
        """Checks one of the user's events and expands it."""
        if not isinstance(event, Event):
            raise InputError(f"event {position} is {shown(event)}; pass a jaxsim.Event")
        label = f"event {shown(event.name) if event.name else position}"
        with located(label):
            if event.type not in _KEYS:
                raise unknown("type", event.type, _KEYS)
            for key in fields(event)[1:-1]:
                if key.name not in _KEYS[event.type] and getattr(event, key.name) is not None:
                    raise InputError(
                        f"{key.name} has no meaning for type {event.type!r}; remove it"
                    )
            if event.when_full not in (None, "lose", "block"):
                raise unknown("when_full value", event.when_full, ("lose", "block"))
            origins, targets = (self._queues(key, getattr(event, key)) for key in ("origin", "to"))
            self._check_ends(event, origins, targets)
            first = len(self.rates)
            self.rates += _rates(event, bool(origins))
            self.rate_names += [event.name or str(position)] * (len(self.rates) - first)
            for elementary in self._expand(event, origins, targets, first):
                if len(self.events) == MAX_EVENTS:
                    raise InputError(
                        f"it makes over {MAX_EVENTS:,} events; use fewer servers or choices"
                    )
                self.events.append(elementary)
                self.labels.append(f"{label} ({event.type})")

    def _queues(self, key: str, names: Names | None) -> dict[int, int]:
        return {} if names is None else dict(queue_tokens(key, names, self.indices))

    def _check_ends(self, event: Event, origins: dict[int, int], targets: dict[int, int]) -> None:
        kind = event.type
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
        if origins.keys() & targets.keys():
            raise InputError("to includes the origin; remove it, since staying changes nothing")
        if len(origins) + len(targets) > MAX_TERMS:
            raise InputError(f"it touches over {MAX_TERMS} queues; split it")
        for queue in origins | targets:
            if self.capacity[queue] == UNLIMITED:
                name = shown(list(self.indices)[queue])
                raise InputError(f"queue {name} is unbounded, so no bound is valid; set a capacity")

    def _expand(
        self, event: Event, origins: dict[int, int], targets: dict[int, int], first: int
    ) -> Iterator[Elementary]:
        if event.type == "phase_service":
            yield from phase_events(self, event, next(iter(origins)), targets, first)
            return
        blocks, endings = event.when_full == "block", self._endings(event, targets)
        for start, plus, minus in self._starts(event, origins, first):
            for ending, share in endings:
                chooses = any(term.role == roles.CANDIDATE for term in ending)
                yield Elementary(start + ending, plus, minus, share, blocks and chooses)

    def _starts(self, event: Event, origins: dict[int, int], first: int) -> Iterator[Any]:
        """The terms on the origin side, each with the two rates whose difference it fires at."""
        if not origins or event.type in ("join", "batch"):
            size = _size(event)
            yield (
                tuple(Term(q, roles.SERVED, -n * size, n * size) for q, n in origins.items()),
                first,
                -1,
            )
            return
        (queue,), rates = origins, self.rates[first:]
        room, servers = self.capacity[queue], self.servers[queue]
        role = roles.ABANDONED if event.type == "abandon" else roles.SERVED
        if not _is_list(event.rate):
            needs = (
                range(servers + 1, room + 1) if event.type == "abandon" else range(1, servers + 1)
            )
            yield from (((Term(queue, role, -1, need),), first, -1) for need in needs)
            return
        # In order of size, each rate adds its excess over the last at each length with as much.
        order = np.arange(len(rates)) if is_traced(rates) else np.argsort(rates, kind="stable")
        rank = np.argsort(order)
        for level, entry in enumerate(order.tolist()):
            edges = np.flatnonzero(np.diff(rank >= level, prepend=False, append=False)).tolist()
            below = first + int(order[level - 1]) if level else -1
            for low, high in zip(edges[::2], edges[1::2], strict=True):
                guard = low + 1, UNLIMITED if high == len(rates) else high
                yield (Term(queue, role, -1, *guard),), first + entry, below

    def _endings(self, event: Event, targets: dict[int, int]) -> list[Ending]:
        if event.type == "negative":
            return [(tuple(Term(queue, roles.REMOVED, -1) for queue in targets), 1.0)]
        if event.type == "index":
            return self._index_endings(event, list(targets))
        if event.type in ("route", "abandon") and len(targets) > 1:
            listed = enumerate(targets)
            return [(tuple(Term(q, roles.CANDIDATE, 1, offset=rank) for rank, q in listed), 1.0)]
        size, blocks = _size(event), event.when_full == "block"
        return [(tuple(self.entry(q, n * size, blocks, size > 1) for q, n in targets.items()), 1.0)]

    def entry(self, queue: int, count: int, blocks: bool, whole: bool = False) -> Term:
        """The term for customers who enter a queue."""
        if blocks:
            return Term(queue, roles.ENTERS, count, high=self.capacity[queue] - count)
        return Term(queue, roles.WHOLE if whole else roles.ENTERS, count)

    def _index_endings(self, event: Event, queues: list[int]) -> list[Ending]:
        tables = self._index_tables(event, queues)
        ranks = _ranks(np.concatenate(tables))
        offsets = len(self.ranks) + np.cumsum([0, *map(len, tables)])
        self.ranks += ranks.tolist()
        candidates = [
            Term(queue, roles.CANDIDATE, 1, offset=int(offset), span=len(table) - 1)
            for queue, offset, table in zip(queues, offsets, tables, strict=False)
        ]
        if event.choices is None:
            return [(tuple(candidates), 1.0)]
        choices = whole_number("choices", event.choices, 1, MAX_TERMS)
        if (draws := len(queues) ** choices) > MAX_EVENTS:
            raise InputError(f"choices: there are over {MAX_EVENTS:,} ways to draw them; use fewer")
        drawn = itertools.product(candidates, repeat=choices)
        return [(tuple(dict.fromkeys(draw)), 1 / draws) for draw in drawn]

    def _index_tables(self, event: Event, queues: list[int]) -> list[np.ndarray]:
        """Each candidate's index at lengths 0, 1, ...; the last entry holds from there on."""
        lengths, names = [np.arange(self.capacity[queue]) for queue in queues], list(self.indices)
        given: Any = event.weights if event.index is None else event.index
        if event.index is not None and event.weights is not None:
            raise InputError("weights and index both define the index; keep one")
        if callable(given):
            given = [
                np.broadcast_to(given(names[q], x), x.shape)
                for q, x in zip(queues, lengths, strict=True)
            ]
        elif given is not None and len(given) != len(queues):
            raise InputError("weights or index must have one entry for each queue in to")
        if event.index is None:
            weights = [
                positive_number("weights", str(w) if isinstance(w, np.float32) else w)
                for w in ([1] * len(queues) if given is None else given)
            ]
            return [(length + 1) * weight for length, weight in zip(lengths, weights, strict=True)]
        tables = [np.atleast_1d(real_array("index", row)) for row in given]
        for position, table in enumerate(tables):
            if table.ndim > 1 or not table.size:
                raise InputError(
                    f"index[{position}] must be a list of numbers, one for each length"
                )
            rising = table >= np.maximum.accumulate(table)
            require(
                f"index[{position}]", table, rising, "an index must never fall as its queue grows"
            )
        return tables


def _ranks(indices: np.ndarray) -> np.ndarray:
    """The place of each index in order. Two that differ by rounding alone, such as 3 * 0.1 and
    0.3, share a place."""
    values, places = np.unique(indices, return_inverse=True)
    distinct = ~np.isclose(values[1:], values[:-1], rtol=1e-14, atol=0)
    return np.append(0, np.cumsum(distinct))[places]


def _size(event: Event) -> int:
    if event.type == "batch" and event.size is None:
        raise InputError("size is missing; say how many customers move together")
    return 1 if event.size is None else whole_number("size", event.size, 1, MAX_CAPACITY)


def _rates(event: Event, has_origin: bool) -> list[Any]:
    rate: Any = 1.0 if event.rate is None and event.type == "phase_service" else event.rate
    if rate is None:
        raise InputError("rate is missing; add it")
    listed = _is_list(rate)
    if listed and not (has_origin and event.type in ("route", "index", "fork", "negative")):
        raise InputError("rate must be one number here; a list needs an origin, and a service")
    if listed and not 1 <= len(rate) <= 4096:
        raise InputError("rate must list 1 to 4,096 numbers")
    if not is_traced(rate) and check_rates("rate", rate).ndim > 1:
        raise InputError("rate must be a number or a flat list")
    return list(rate) if listed else [rate]


def _is_list(rate: Any) -> bool:
    return isinstance(rate, list | tuple) or np.ndim(rate) > 0
