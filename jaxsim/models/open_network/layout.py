"""The static part of an open network, and the elementary moves that follow from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsim.core.pytree import Constant
from jaxsim.models.open_network import terms
from jaxsim.models.open_network.terms import UNLIMITED, Elementary, Table, Term
from jaxsim.models.queues import OUTSIDE

MAX_MOVES = 1 << 20


class Moves(NamedTuple):
    """Events that each move one customer: the arrivals, then each route once per server."""

    origin: NDArray[np.int32]
    destination: NDArray[np.int32]
    need: NDArray[np.int32]  # the s-th server works only if the origin holds at least s
    blocks: NDArray[np.bool_]
    flow: NDArray[np.int32]  # which arrival or route this is a copy of


@dataclass(frozen=True)
class Layout:
    """Everything about a network but its rates. A change here recompiles."""

    names: tuple[str, ...]
    capacity: tuple[int, ...]
    servers: tuple[int | None, ...]  # None for infinitely many
    blocks: tuple[bool, ...]
    routes: tuple[
        tuple[int, int], ...
    ]  # (origin, destination), in the order of their probabilities
    events: tuple[Elementary, ...]  # beyond the queues' own; their rates count from 0
    labels: tuple[str, ...]  # which of the user's events each came from
    rate_names: tuple[str, ...]  # which of the user's events each rate belongs to
    ranks: Constant  # the tables of index routing
    phases: tuple[tuple[int, tuple[float, ...]], ...]  # a queue, and the law of its first phase

    def __hash__(self) -> int:
        return hash((self.names, self.capacity, self.servers, len(self.events)))

    @property
    def unbounded(self) -> bool:
        """Whether some queue has no capacity."""
        return UNLIMITED in self.capacity

    @cached_property
    def highest(self) -> NDArray[np.int32]:
        """The state with every queue full, and every server in its last phase."""
        return np.array(
            [*self.capacity, *(len(initial) - 1 for _, initial in self.phases)], np.int32
        )

    @cached_property
    def working_servers(self) -> NDArray[np.int32]:
        """The most servers that can be busy at each queue."""
        return np.minimum([count or np.inf for count in self.servers], self.capacity).astype(
            np.int32
        )

    @cached_property
    def route_ends(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The origins and the destinations of the routes."""
        origin, destination = np.array(self.routes, np.int32).T
        return origin, destination

    @cached_property
    def copies(self) -> NDArray[np.int32]:
        """The moves made from each arrival and route. A self-loop changes nothing and has none."""
        origin, destination = self.route_ends
        per_route = self.working_servers[origin] * (origin != destination)
        return np.concatenate([np.ones(len(self.names), np.int32), per_route])

    @cached_property
    def moves(self) -> Moves:
        """The table that the transition reads."""
        queues = np.arange(len(self.names), dtype=np.int32)
        flow = np.repeat(np.arange(len(self.copies), dtype=np.int32), self.copies)
        origin = np.concatenate([np.full_like(queues, OUTSIDE), self.route_ends[0]])[flow]
        destination = np.concatenate([queues, self.route_ends[1]])[flow]
        server = np.arange(len(flow)) - (np.cumsum(self.copies) - self.copies)[flow] + 1
        inside = origin != OUTSIDE
        need = (server * inside).astype(np.int32)
        return Moves(origin, destination, need, np.array(self.blocks)[origin] & inside, flow)

    @cached_property
    def table(self) -> Table:
        """The moves and then the further events, all as terms."""
        events = []
        for origin, destination, need, blocks, flow in zip(
            *(c.tolist() for c in self.moves), strict=True
        ):
            high = self.capacity[destination] - 1 if blocks else UNLIMITED
            ends = Term(origin, terms.SERVED, -1, need), Term(destination, terms.ENTERS, 1, 0, high)
            events.append(Elementary(tuple(end for end in ends if end.place != OUTSIDE), flow))
        first = len(self.copies)
        for event in self.events:
            minus = event.minus if event.minus < 0 else first + event.minus
            events.append(event._replace(plus=first + event.plus, minus=minus))
        for place, (queue, initial) in enumerate(self.phases, len(self.names)):
            variants = [_restarting(event, queue, place, initial) for event in events]
            events = [each[0] for each in variants] + [e for each in variants for e in each[1:]]
        return terms.tabulate(events, self.highest)


def _restarting(
    event: Elementary, queue: int, place: int, initial: tuple[float, ...]
) -> list[Elementary]:
    """The event's variants in which whoever follows a removed customer starts in a fresh phase."""
    taking = [
        term
        for term in event.terms
        if term.place == queue and term.role in (terms.SERVED, terms.REMOVED)
    ]
    if not taking or any(term.place == place for term in event.terms):
        return [event]
    variants = []
    if taking[0].role == terms.REMOVED:
        others = tuple(term for term in event.terms if term != taking[0])
        variants.append(event._replace(terms=(*others, taking[0]._replace(low=2))))
        event = event._replace(terms=(*others, taking[0]._replace(high=1)))
    for new in np.flatnonzero(initial).tolist():
        resets = [Term(place, change=new - old, low=old, high=old) for old in range(len(initial))]
        if new == 0:  # a change stops at 0
            resets = [Term(place, change=1 - len(initial))]
        variants += [
            event._replace(terms=(*event.terms, reset), share=event.share * initial[new])
            for reset in resets
        ]
    return variants
