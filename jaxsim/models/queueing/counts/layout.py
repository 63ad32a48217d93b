"""A network as counts: its queues, routes and further rules, without their rates."""

from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsim.core.arrays import Values
from jaxsim.core.pytree import Constant
from jaxsim.models.queueing.counts.table import MAX_TERMS, Rule
from jaxsim.models.queueing.spec.parts import UNLIMITED, EventSpec, Group

Ints = NDArray[np.int32]


class CountedQueue(NamedTuple):
    name: str
    capacity: int | None
    servers: int | None  # None for infinitely many
    blocks: bool  # whether its customers stay, to be served again, if their destination is full
    discipline: str = "fifo"  # or "random", which shares; "priority"; "longest"; or "delay"


class PhaseServer(NamedTuple):
    """A server with phase-type service, whose phase is a coordinate of the state."""

    queue: int
    initial: tuple[float, ...]  # the law of the first phase
    only_service: bool  # whether the queue's own service_rate was given as 0


@dataclass(frozen=True)
class Layout:
    """A change here recompiles. Counts of customers are `[queues, classes]`.

    Attributes:
        routes: Origin, destination and class, in the order of their probabilities.
        classes: Empty for a single, unnamed class.
        groups: Empty for an open network.
        further: The rules of events and synchronisations, whose rates count from 0.
        rate_names, labels: For each of those rates, its event's name, and that for messages.
        ranks: The tables of index routing. The first entries are 0, 1, 2, ...
        events: The events that an open network's further rules were made from.
    """

    stations: tuple[CountedQueue, ...]
    routes: tuple[tuple[int, int, int], ...]
    classes: tuple[str, ...] = ()
    groups: tuple[Group, ...] = ()
    further: tuple[Rule, ...] = ()
    rate_names: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    ranks: Constant = Constant.of(np.arange(MAX_TERMS, dtype=np.int32))  # noqa: RUF009
    phases: tuple[PhaseServer, ...] = ()
    events: tuple[EventSpec, ...] = field(default=(), compare=False)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.stations, len(self.routes), len(self.further)))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(station.name for station in self.stations)

    @cached_property
    def route_table(self) -> Ints:
        """The origins, the destinations and the classes of the routes."""
        return np.array(self.routes, np.int32).reshape(-1, 3).T

    @cached_property
    def visitors(self) -> Ints:
        """How many of each class could ever come to each queue."""
        counts = np.full((len(self.stations), len(self.classes) or 1), UNLIMITED, np.int32)
        for queues, customers in self.groups:
            counts[list(queues)] = customers
        if self.classes:
            visited = np.zeros(counts.shape, bool)
            visited[self.route_table[0], self.route_table[2]] = True
            counts *= visited
        return counts

    @cached_property
    def room(self) -> Ints:
        """The most customers in each queue."""
        stated = [station.capacity or UNLIMITED for station in self.stations]
        return np.minimum(stated, self.visitors.sum(axis=1)).astype(np.int32)

    @cached_property
    def binds(self) -> NDArray[np.bool_]:
        """Whether each queue's capacity can ever turn a customer away."""
        return self.room < self.visitors.sum(axis=1)

    @property
    def unbounded(self) -> bool:
        """Whether some queue can grow without end."""
        return bool(self.room.max() == UNLIMITED)

    @cached_property
    def working_servers(self) -> Ints:
        """The most servers that can be busy at each queue."""
        stated = [station.servers or UNLIMITED for station in self.stations]
        return np.minimum(stated, self.room).astype(np.int32)

    @cached_property
    def most_counts(self) -> Ints:
        """The most customers of each class in each queue."""
        return np.minimum(self.visitors, self.room[:, None])

    @cached_property
    def highest(self) -> Ints:
        """The most that each coordinate can be."""
        last_phases = [len(server.initial) - 1 for server in self.phases]
        return np.array([*self.most_counts.ravel(), *last_phases], np.int32)

    @cached_property
    def shares(self) -> NDArray[np.bool_]:
        """Whether each queue serves all its customers at once."""
        return np.array([station.discipline == "random" for station in self.stations])

    @cached_property
    def has_line(self) -> NDArray[np.bool_]:
        """Whether a customer may have to wait for a server."""
        longest = np.array([station.discipline == "longest" for station in self.stations])
        one_class_at_a_time = longest & (np.count_nonzero(self.visitors, axis=1) > 1)
        return ~self.shares & ((self.working_servers < self.room) | one_class_at_a_time)

    @cached_property
    def references(self) -> NDArray[np.bool_]:
        """`[queues, classes]`: the first queue of each closed class, where it counts its cycles."""
        visited = self.visitors > 0
        return visited & (np.cumsum(visited, axis=0) == 1) & bool(self.groups)

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape that users see, which has no axis for a single class."""
        return self.visitors.shape if self.classes else self.highest.shape

    def counts(self, state: Values) -> Values:
        """The customers in a state."""
        return state.reshape(-1)[: self.visitors.size].reshape(self.visitors.shape)

    def service(self, xp: ModuleType, counts: Values, queue: Ints) -> tuple[Values, Values]:
        """The servers that each class has, as numerators over one denominator.

        `counts` is `[..., classes]` and `queue` is `[...]`; `xp` is NumPy or `jax.numpy`.
        """
        servers = self.working_servers[queue][..., None]
        if not self.classes:
            return xp.minimum(counts, servers), xp.ones_like(counts)
        rule = np.array([station.discipline for station in self.stations])[queue][..., None]
        in_order, longest = rule == "priority", rule == "longest"
        total = counts.sum(axis=-1, keepdims=True)
        by_priority = xp.clip(servers - (xp.cumsum(counts, axis=-1) - counts), 0, counts)
        most = counts == counts.max(axis=-1, keepdims=True)
        by_length = xp.minimum(counts, servers) * (most & (xp.cumsum(most, axis=-1) == 1))
        shared = counts * xp.minimum(total, servers)
        numerator = xp.where(in_order, by_priority, xp.where(longest, by_length, shared))
        return numerator, xp.where(in_order | longest, 1, xp.maximum(total, 1))

    def busy(self, xp: ModuleType, counts: Values) -> Values:
        """The servers that each class has in each queue. Sharing can make them a fraction."""
        queues = np.arange(len(self.stations), dtype=np.int32)
        numerator, denominator = self.service(xp, counts, queues)
        return numerator.astype(float) / denominator
