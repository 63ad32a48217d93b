"""The static part of an open network, and the elementary moves that follow from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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

    @cached_property
    def highest(self) -> NDArray[np.int32]:
        """The state with every queue full."""
        return np.array(self.capacity, np.int32)

    @cached_property
    def working_servers(self) -> NDArray[np.int32]:
        """The most servers that can be busy at each queue."""
        return np.minimum([count or np.inf for count in self.servers], self.highest).astype(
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
