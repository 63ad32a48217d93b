"""The static part of a closed network: its states, and its events as guards and changes."""

import itertools
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsim.diagrams.diagram import Diagram
from jaxsim.models.box import box_states
from jaxsim.models.closed_network.invariants import balances

DISCIPLINES = ("random", "priority", "longest", "delay", "fifo")

Ints = NDArray[np.int32]
#: Queue index to a number of customers.
Tokens = tuple[tuple[int, int], ...]


class Events(NamedTuple):
    """An event changes one class in a few queues, if all of them allow it. Spare terms are 0."""

    queue: Ints  # [events, terms]; for a route, the origin and then the destination
    take: Ints  # [events, terms]: the customers that must be there
    change: Ints  # [events, terms]
    kind: Ints  # the class
    need: Ints  # [events, 2]: a fraction; the class must have this many servers in the first queue
    flow: Ints  # which route, or which synchronisation after the routes
    share: NDArray[np.float64]  # the part of one server's rate that this event carries


@dataclass(frozen=True)
class Layout:
    """Everything about a closed network but its rates. Counts are `[queues, classes]`."""

    names: tuple[str, ...]
    classes: tuple[str, ...]  # empty for a single, unnamed class
    capacity: tuple[int | None, ...]
    servers: tuple[int | None, ...]  # None for infinitely many
    disciplines: tuple[str, ...]
    groups: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]  # queues, and customers by class
    routes: tuple[tuple[int, int, int], ...]  # origin, destination, class
    syncs: tuple[tuple[Tokens, Tokens], ...]  # what each takes, and what it gives

    @cached_property
    def state_shape(self) -> tuple[int, ...]:
        """The shape that users see, which has no axis for a single class."""
        return (len(self.names), len(self.classes)) if self.classes else (len(self.names),)

    @cached_property
    def route_table(self) -> Ints:
        """The origins, the destinations and the classes of the routes."""
        return np.array(self.routes, np.int32).reshape(-1, 3).T

    @cached_property
    def visitors(self) -> Ints:
        """How many of each class could ever come to each queue."""
        counts = np.zeros((len(self.names), len(self.classes) or 1), np.int32)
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
        stated = [capacity or np.inf for capacity in self.capacity]
        return np.minimum(stated, self.visitors.sum(axis=1)).astype(np.int32)

    @cached_property
    def binds(self) -> NDArray[np.bool_]:
        """Whether each queue's capacity can ever turn a customer back."""
        return self.room < self.visitors.sum(axis=1)

    @cached_property
    def working_servers(self) -> Ints:
        """The most servers that can be busy at each queue."""
        return np.minimum([count or np.inf for count in self.servers], self.room).astype(np.int32)

    def service(self, xp: Any, counts: Any, queue: Any) -> tuple[Any, Any]:
        """The servers that each class has, as numerators over one denominator.

        `counts` is `[..., classes]` and `queue` is `[...]`; `xp` is NumPy or `jax.numpy`.
        """
        servers = xp.asarray(self.working_servers)[queue][..., None]
        if not self.classes:
            return xp.minimum(counts, servers), xp.ones_like(counts)
        rule = xp.asarray([DISCIPLINES.index(name) for name in self.disciplines])[queue][..., None]
        in_order, longest = (rule == DISCIPLINES.index(name) for name in ("priority", "longest"))
        total = counts.sum(axis=-1, keepdims=True)
        by_priority = xp.clip(servers - (xp.cumsum(counts, axis=-1) - counts), 0, counts)
        most = counts == counts.max(axis=-1, keepdims=True)
        by_length = xp.minimum(counts, servers) * (most & (xp.cumsum(most, axis=-1) == 1))
        shared = counts * xp.minimum(total, servers)
        above = xp.where(in_order, by_priority, xp.where(longest, by_length, shared))
        return above, xp.where(in_order | longest, 1, xp.maximum(total, 1))

    @cached_property
    def values(self) -> Ints:
        """A box of class counts, `[values, classes]`, that holds those of every queue."""
        highest = np.minimum(self.visitors, self.room[:, None]).max(axis=0)
        return box_states(0 * highest, highest)

    def possible(self, queue: int) -> Ints:
        """The positions in `values` of what one queue can hold."""
        within = (self.values <= self.visitors[queue]).all(axis=1)
        return np.flatnonzero(within & (self.values.sum(axis=1) <= self.room[queue])).astype(
            np.int32
        )

    @cached_property
    def order(self) -> Ints:
        """The queue in each layer of the diagram: group by group, so each ends on a single node."""
        return np.concatenate([queues for queues, _ in self.groups]).astype(np.int32)

    @cached_property
    def weights(self) -> NDArray[np.int64]:
        """`[queues, classes, totals]`: what a customer adds to each total that is conserved."""
        kinds = self.visitors.shape[1]
        counts = np.broadcast_to(np.eye(kinds, dtype=np.int64), (len(self.names), kinds, kinds))
        return np.concatenate([counts, balances(self)[:, None]], axis=2) if self.syncs else counts

    @cached_property
    def totals(self) -> NDArray[np.int64]:
        """The conserved totals, if each group's customers start by filling its queues in order."""
        totals = np.zeros(self.weights.shape[2], np.int64)
        for queues, customers in self.groups:
            filled = np.minimum(np.cumsum(self.room[list(queues)]), sum(customers))
            totals[len(customers) :] += (
                np.diff(filled, prepend=0) @ self.weights[list(queues), 0, len(customers) :]
            )
            totals[: len(customers)] += customers
        return totals

    @cached_property
    def strides(self) -> NDArray[np.int64]:
        """What one unit of each total adds to the number of a diagram's row."""
        return np.cumprod(np.append(1, self.totals[:0:-1] + 1))[::-1]

    @cached_property
    def diagram(self) -> Diagram:
        """The complete diagram. Its values are positions in `values`, and its totals are rows."""
        sizes = [len(queues) for queues, _ in self.groups]
        reached = np.cumsum([customers[0] for _, customers in self.groups])
        quota = dict(zip((np.cumsum(sizes) - 1).tolist(), reached, strict=True))
        end = int(self.totals @ self.strides)

        def combine(layer: int, row: Any, position: Any) -> Any:
            added = self.values[position] @ self.weights[self.order[layer]]
            after = np.stack(np.unravel_index(row, self.totals + 1), axis=-1) + added
            fits = np.all(after <= self.totals, axis=-1)
            fits &= after[..., 0] == quota[layer] if layer in quota else True
            return np.where(fits, after @ self.strides, end + 1)

        choices = [self.possible(queue) for queue in self.order]
        return Diagram.complete(choices, combine, 0, end, limit=end)

    @cached_property
    def state_count(self) -> int:
        """The exact number of states."""
        return self.diagram.count()

    def state_of(self, xp: Any, positions: Any) -> Any:
        """States from each layer's position in `values`, `[..., layers]`."""
        counts = xp.asarray(self.values)[positions[..., np.argsort(self.order)]]
        return counts.reshape(*positions.shape[:-1], *self.state_shape)

    @cached_property
    def events(self) -> Events:
        """Each route once per level of service of its class, then each synchronisation."""
        rows: list[tuple[Any, ...]] = []
        for flow, (origin, destination, kind) in enumerate(self.routes):
            terms = [(origin, 1, -1), (destination, 0, 1)]
            levels = self._levels(origin, kind) if origin != destination else []
            for below, level in itertools.pairwise(levels):
                rows.append((terms, kind, level.as_integer_ratio(), flow, float(level - below)))
        for flow, sync in enumerate(self.syncs, len(self.routes)):
            takes, gives = map(dict, sync)
            terms = [(q, takes.get(q, 0), gives.get(q, 0) - takes.get(q, 0)) for q in takes | gives]
            rows.append((terms, 0, (0, 1), flow, 1.0))
        rows = rows or [
            ([(0, 0, 0)], 0, (0, 1), 0, 1.0)
        ]  # a lone queue: its service changes nothing
        lists, *others, share = zip(*rows, strict=True)
        width = max(map(len, lists))
        table = np.array([terms + [(0, 0, 0)] * (width - len(terms)) for terms in lists], np.int32)
        queue, take, change = table.transpose(2, 0, 1)
        kinds, need, flows = (np.array(column, np.int32) for column in others)
        return Events(queue, take, change, kinds, need, flows, np.array(share))

    def _levels(self, queue: int, kind: int) -> list[Fraction]:
        counts = self.values[self.possible(queue)]
        above, below = self.service(np, counts, np.full(len(counts), queue))
        pairs = np.unique(np.column_stack([above[:, kind], below[:, 0]]), axis=0)
        return sorted({Fraction(*pair) for pair in pairs.tolist()})

    def allows(self, xp: Any, counts: Any, event: Any) -> Any:
        """Whether each term of `event` holds when its queue has `counts`, `[terms, classes]`."""
        queue, take, change, kind, need = (xp.asarray(column)[event] for column in self.events[:5])
        above, below = self.service(xp, counts[..., 0, :], queue[0])
        served = above[..., kind] * need[1] >= need[0] * below[..., 0]
        fits = counts.sum(axis=-1) + change <= xp.asarray(self.room)[queue]
        return (
            (counts[..., kind] >= take) & fits & (served[..., None] | (xp.arange(len(queue)) > 0))
        )
