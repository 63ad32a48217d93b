"""The event library: from what users write to rules."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxsim.core.errors import BeyondCountsError, InputError, located, shown, unknown
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import check_rates, positive_number, real_array, require, whole_number
from jaxsim.models.queueing import table as roles
from jaxsim.models.queueing.layout import Layout, PhaseServer
from jaxsim.models.queueing.phases import phase_law, phase_rules
from jaxsim.models.queueing.queues import MAX_CAPACITY, is_list, queue_tokens, resolve_routes
from jaxsim.models.queueing.table import MAX_TERMS, OUTSIDE, UNLIMITED, Rule, Term, entry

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
    index: Sequence[Sequence[float]] | Callable[[str, np.ndarray], ArrayLike] | None = None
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


def check_keys(event: Event, position: int) -> str:
    """Refuses keys that its type does not have, and gives its name for messages."""
    if not isinstance(event, Event):
        raise InputError(f"event {position} is {shown(event)}; pass a jaxsim.Event")
    with located(label := f"event {shown(event.name) if event.name else position}"):
        if event.type not in _KEYS:
            raise unknown("type", event.type, _KEYS)
        for key in fields(event)[1:-1]:
            if key.name not in _KEYS[event.type] and getattr(event, key.name) is not None:
                raise InputError(f"{key.name} has no meaning for type {event.type!r}; remove it")
        if event.when_full not in (None, *(rules := ("lose", "block", "hold", "wait"))):
            raise unknown("when_full value", event.when_full, rules)
        if event.rate is None and event.type != "phase_service":
            raise InputError("rate is missing; add it")
    return label


def needs_more_than_counts(event: Event) -> bool:
    """Whether it holds customers, or brings arrivals whose rate depends on the queue."""
    if not isinstance(event, Event):
        return False
    baulks = event.type == "route" and event.origin is None and is_list(event.rate)
    return baulks or event.when_full in ("hold", "wait")


class EventCompiler:
    """Checks the events of one network, and collects their rules."""

    def __init__(self, indices: Mapping[str, int], queues: Layout) -> None:
        self.indices, self.shares = indices, queues.shares
        self.capacity: list[int] = queues.room.tolist()
        self.servers: list[int] = queues.working_servers.tolist()
        self.rates: list[ArrayLike] = []
        self.rate_names: list[str] = []
        self.labels: list[str] = []
        self.rules: list[Rule] = []
        self.ranks = list(range(MAX_TERMS))
        self.phases: list[PhaseServer] = []

    def add(self, event: Event, position: int) -> None:
        """Checks one of the user's events and expands it."""
        with located(label := check_keys(event, position)):
            origins, targets = (self._queues(key, getattr(event, key)) for key in ("origin", "to"))
            self._check_ends(event, origins, targets)
            first = len(self.rates)
            self.rates += _rates(event, bool(origins))
            self.rate_names += [event.name or str(position)] * (len(self.rates) - first)
            self.labels += [f"{label} ({event.type})"] * (len(self.rates) - first)
            for rule in self._expand(event, origins, targets, first):
                self._collect(rule)

    def _collect(self, rule: Rule) -> None:
        self.rules.append(rule)
        if len(self.rules) > MAX_EVENTS:
            raise InputError(f"it makes over {MAX_EVENTS:,} events; use fewer phases or choices")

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
        plain_move = kind in ("route", "abandon") and len(targets) <= 1
        for queue in () if plain_move else origins | targets:
            if self.capacity[queue] == UNLIMITED:
                name = shown(list(self.indices)[queue])
                raise BeyondCountsError(
                    f"queue {name} is unbounded, so no bound is valid; set a capacity"
                )

    def _expand(
        self, event: Event, origins: dict[int, int], targets: dict[int, int], first: int
    ) -> Iterator[Rule]:
        if event.type == "phase_service":
            yield from self._phase_rules(event, next(iter(origins)), targets, first)
            return
        blocks, endings = event.when_full == "block", self._endings(event, targets)
        for start in self._starts(event, origins, first):
            for ending, share in endings:
                waits = blocks and any(term.role == roles.CANDIDATE for term in ending)
                yield start._replace(
                    terms=start.terms + ending, share=start.share * share, waits=waits
                )

    def _phase_rules(
        self, event: Event, queue: int, targets: dict[int, int], rate: int
    ) -> Iterator[Rule]:
        if self.servers[queue] != 1 or any(server.queue == queue for server in self.phases):
            raise BeyondCountsError("origin must have one server and one phase_service")
        if self.shares[queue] and self.capacity[queue] > 1:
            raise BeyondCountsError(
                "origin shares its server, so each customer would have a phase; give the queue a "
                'service law instead, or use discipline = "fifo"'
            )
        if targets and event.routes is not None:
            raise InputError("to and routes both say where customers go; keep one")
        law = phase_law(event.initial, event.generator, event.stages, event.onward)
        routes = dict.fromkeys(targets, 1.0) or resolve_routes(event.routes or {}, self.indices)
        if any(self.capacity[other] == UNLIMITED for other in routes if other != OUTSIDE):
            raise BeyondCountsError(
                "routes: no bound is valid for an unbounded destination; set a capacity"
            )
        place = len(self.capacity) + len(self.phases)
        self.phases.append(PhaseServer(queue, tuple(law.initial.tolist()), only_service=False))
        blocks = event.when_full == "block"
        return phase_rules(law, queue, place, routes, self.capacity, blocks, rate)

    def _starts(self, event: Event, origins: dict[int, int], first: int) -> Iterator[Rule]:
        """The event's rules, with only their terms on the origin side."""
        if not origins or event.type in ("join", "batch"):
            taken = {queue: count * _size(event) for queue, count in origins.items()}
            terms = tuple(Term(q, roles.SERVED, -n, n) for q, n in taken.items())
            yield Rule(terms, first, merges=event.type == "join" and sum(taken.values()) > 1)
            return
        (queue,), rates = origins, self.rates[first:]
        if event.type == "abandon":
            waiting = Term(queue, roles.ABANDONED, -1, min(self.servers[queue], UNLIMITED - 1) + 1)
            share = 0.0 if self.shares[queue] else 1.0  # under sharing nobody waits
            yield Rule((waiting,), first, share=share, pace=roles.PER_WAITING)
            return
        if not is_list(event.rate):
            yield Rule((Term(queue, roles.SERVED, -1, 1),), first, pace=roles.PER_SERVER)
            return
        # In order of size, each rate adds its excess over the last at each length with as much.
        sizes = np.arange(len(rates)) if is_traced(rates) else np.array(rates)
        order = np.argsort(sizes, kind="stable")
        rank = np.argsort(order)
        for level, listed in enumerate(order.tolist()):
            edges = np.flatnonzero(np.diff(rank >= level, prepend=False, append=False)).tolist()
            below = first + int(order[level - 1]) if level else -1
            for low, high in zip(edges[::2], edges[1::2], strict=True):
                guard = low + 1, UNLIMITED if high == len(rates) else high
                yield Rule((Term(queue, roles.SERVED, -1, *guard),), first + listed, below)

    def _endings(self, event: Event, targets: dict[int, int]) -> list[Ending]:
        if event.type == "negative":
            return [(tuple(Term(queue, roles.REMOVED, -1) for queue in targets), 1.0)]
        if event.type == "index":
            return self._index_endings(event, list(targets))
        if event.type in ("route", "abandon") and len(targets) > 1:
            listed = enumerate(targets)
            return [(tuple(Term(q, roles.CANDIDATE, 1, offset=rank) for rank, q in listed), 1.0)]
        size, blocks = _size(event), event.when_full == "block"
        room = self.capacity
        entries = (entry(q, n * size, room[q], blocks, size > 1) for q, n in targets.items())
        return [(tuple(entries), 1.0)]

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
            pairs = zip(queues, lengths, strict=True)
            given = [np.broadcast_to(given(names[q], x), x.shape) for q, x in pairs]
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
            require(f"index[{position}]", table, rising, "it must never fall as its queue grows")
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


def _rates(event: Event, has_origin: bool) -> list[ArrayLike]:
    rate: Any = 1.0 if event.rate is None else event.rate
    listed = is_list(rate)
    if listed and not (has_origin and event.type in ("route", "index", "fork", "negative")):
        raise InputError("rate must be one number here; a list needs an origin, and a service")
    if listed and not 1 <= len(rate) <= 4096:
        raise InputError("rate must list 1 to 4,096 numbers")
    if not is_traced(rate) and check_rates("rate", rate).ndim > 1:
        raise InputError("rate must be a number or a flat list")
    return list(rate) if listed else [rate]
