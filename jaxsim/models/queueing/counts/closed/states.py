"""The states of a closed network, as the paths of a diagram with a layer for each queue."""

import math
from functools import cached_property, lru_cache
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from jaxsim.core.arrays import Flag, Values
from jaxsim.core.errors import InputError
from jaxsim.diagrams.diagram import Diagram
from jaxsim.diagrams.graph import MAX_ARCS
from jaxsim.models.chains.box import Box, ListedSpace, in_box
from jaxsim.models.queueing.counts.closed.counting import ways_to_place
from jaxsim.models.queueing.counts.closed.invariants import balances
from jaxsim.models.queueing.counts.layout import Ints, Layout
from jaxsim.models.queueing.counts.lowering import tables_of

MAX_ROWS = 8192


class ClosedStates(ListedSpace):
    """Counts, lists and checks the states of a closed network.

    Attributes:
        order: The queue in each layer: group by group, so that each ends on a single node.
        weights: `[queues, classes, totals]`: what a customer adds to each total that is conserved.
        totals: Their values, if each group's customers start by filling its queues in order.
        strides: What one unit of each total adds to the number of a diagram's row.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        queues, classes = layout.visitors.shape
        self.order = np.concatenate([group.queues for group in layout.groups]).astype(np.int32)
        self.weights = np.broadcast_to(np.eye(classes, dtype=np.int64), (queues, classes, classes))
        if layout.further:
            self.weights = np.concatenate([self.weights, balances(layout)[:, None]], axis=2)
        self.totals = np.zeros(self.weights.shape[2], np.int64)
        for members, customers in layout.groups:
            filled = np.minimum(np.cumsum(layout.room[list(members)]), sum(customers))
            self.totals[classes:] += np.diff(filled, prepend=0) @ self.weights[members, 0, classes:]
            self.totals[:classes] += customers
        self.strides = np.cumprod(np.append(1, self.totals[:0:-1] + 1))[::-1]

    @cached_property
    def cell_count(self) -> int:
        """How many `values` there are."""
        return math.prod(most + 1 for most in self.layout.most_counts.max(axis=0).tolist())

    @cached_property
    def possible(self) -> NDArray[np.bool_]:
        """`[queues, values]`: whether a queue can hold those counts."""
        within = (self.values <= self.layout.visitors[:, None]).all(axis=2)
        return within & (self.values.sum(axis=1) <= self.layout.room[:, None])

    @property
    def rows(self) -> int:
        """The diagram's rows: the product, over the conserved totals, of each plus one."""
        return math.prod(total + 1 for total in self.totals.tolist())

    @cached_property
    def has_diagram(self) -> bool:
        """Whether the diagram is small enough to sample with. One that is empty raises."""
        if self.rows > MAX_ROWS:
            return False
        if len(self.layout.groups) == 1 and not (self.layout.further or self.layout.binds.any()):
            return self._has_few_arcs()
        try:
            return bool(self.diagram.graph)
        except InputError as error:
            if "empty" in str(error):
                problem = "customers: the classes do not all fit at once"
                raise InputError(f"{problem}; raise a capacity") from None
            return False

    def _has_few_arcs(self) -> bool:
        """What `build_graph` would find, where each class is placed freely among its queues."""
        held, arcs = np.zeros_like(self.totals), 0
        for added in self.layout.visitors[self.order].astype(np.int64):
            pairs = (held + 1) * (added + 1)
            if max(arcs, pairs.prod() // 2) > MAX_ARCS:
                return False
            excess = np.maximum(held + added - self.totals, 0)
            arcs += np.prod(pairs - excess * (excess + 1) // 2)
            held = np.minimum(held + added, self.totals)
        return True

    @cached_property
    def values(self) -> Ints:
        """A box of class counts, `[values, classes]`, that holds those of every queue."""
        highest = self.layout.most_counts.max(axis=0)
        return Box(0 * highest, highest).states()

    @cached_property
    def diagram(self) -> Diagram:
        """The complete diagram. Its values are positions in `values`, and its totals are rows."""
        layout = self.layout
        end = int(self.totals @ self.strides)
        last_layers = np.cumsum([len(group.queues) for group in layout.groups]) - 1
        reached = np.cumsum([group.customers[0] for group in layout.groups])
        quota = dict(zip(last_layers.tolist(), reached, strict=True))

        def combine(layer: int, row: np.ndarray, position: np.ndarray) -> np.ndarray:
            added = self.values[position] @ self.weights[self.order[layer]]
            after = np.stack(np.unravel_index(row, self.totals + 1), axis=-1) + added
            fits = np.all(after <= self.totals, axis=-1)
            if layer in quota:
                fits &= after[..., 0] == quota[layer]
            return np.where(fits, after @ self.strides, end + 1)

        positions = [np.flatnonzero(self.possible[queue]).astype(np.int32) for queue in self.order]
        return Diagram.complete(positions, combine, 0, end, limit=end)

    def from_positions(self, xp: ModuleType, positions: Values) -> Ints:
        """States from each layer's position in `values`, `[..., layers]`."""
        counts = xp.asarray(self.values)[positions[..., np.argsort(self.order)]]
        return counts.reshape(*positions.shape[:-1], *self.layout.state_shape)

    @cached_property
    def needs_diagram(self) -> bool:
        """Whether only the diagram can count the states, or find one."""
        layout = self.layout
        if len(layout.classes) <= 1:
            return len(self.totals) > 1
        return not np.all(layout.visitors[~layout.binds].any(axis=0))

    @cached_property
    def initial(self) -> Ints:  # type: ignore[override]
        """The customers as late in the order of the queues as they fit."""
        layout = self.layout
        counts = np.zeros_like(self.layout.visitors)
        if self.needs_diagram or (layout.classes and layout.binds.any() and self.has_diagram):
            return self.from_positions(np, next(self.diagram.states()))
        room = layout.most_counts * (~layout.binds[:, None] | (len(layout.classes) <= 1))
        for members, customers in layout.groups:
            backwards = list(members[::-1])
            filled = np.minimum(np.cumsum(room[backwards], axis=0), customers)
            counts[backwards] = np.diff(filled, axis=0, prepend=0)
        return counts.reshape(layout.state_shape)

    @cached_property
    def _count(self) -> int:
        layout = self.layout
        if self.needs_diagram:
            return self.diagram.count()
        ways = (ways_to_place(layout, list(members), sizes) for members, sizes in layout.groups)
        return math.prod(ways)

    def count(self) -> int:
        return self._count

    def states(self) -> NDArray[np.int32]:
        if len(self.order) == 2 and len(self.totals) == len(self.layout.groups) == 1:
            # The diagram of two queues takes the square of the customers to build.
            first = np.arange(self.count(), dtype=np.int32) + self.initial.ravel()[self.order[0]]
            both = np.stack([first, self.totals[0] - first], axis=1).astype(np.int32)
            return both[:, np.argsort(self.order)].reshape(-1, *self.layout.state_shape)
        return self.from_positions(np, np.concatenate(list(self.diagram.batches())))

    @cached_property
    def band(self) -> int:
        """The furthest that a rule goes in the list of states."""
        states = self.states().reshape(self.count(), -1)
        terms = tables_of(self.layout).rules.terms
        weights = np.random.default_rng(0).integers(1 << 62, size=states.shape[1])
        codes = states @ weights
        order = np.argsort(codes)
        furthest = 0
        for shift in np.unique(np.sum(terms.change * weights[terms.place], axis=1)):
            found = order[np.searchsorted(codes, codes + shift, sorter=order) % len(order)]
            there = np.flatnonzero(codes[found] == codes + shift)
            furthest = max(furthest, int(np.abs(found[there] - there).max(initial=0)))
        return furthest

    def contains(self, state: Values) -> Flag:
        layout = self.layout
        counts = self.layout.counts(state)
        fits = in_box(counts, 0, layout.visitors) & (counts.sum(axis=1) <= layout.room).all()
        for queues, customers in layout.groups:
            fits &= (counts[np.array(queues)].sum(axis=0) == np.array(customers)).all()
        return fits & ((counts[..., None] * self.weights).sum(axis=(0, 1)) == self.totals).all()

    def refusal(self, state: Values, start: object) -> str:
        return "start must place every customer, within the capacities and balances"


@lru_cache(maxsize=16)
def closed_states(layout: Layout) -> ClosedStates:
    return ClosedStates(layout)
