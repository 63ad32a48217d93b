"""The states of a closed network, as the paths of a diagram with a layer for each queue."""

from functools import cached_property, lru_cache
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from jaxsim.core.arrays import Flag, Values
from jaxsim.diagrams.diagram import Diagram
from jaxsim.models.chains.box import Box, ListedSpace, in_box
from jaxsim.models.queueing.closed.invariants import balances
from jaxsim.models.queueing.layout import Ints, Layout


class ClosedStates(ListedSpace):
    """
    Attributes:
        order: The queue in each layer: group by group, so that each ends on a single node.
        weights: `[queues, classes, totals]`: what a customer adds to each total that is conserved.
        totals: Their values, if each group's customers start by filling its queues in order.
        strides: What one unit of each total adds to the number of a diagram's row.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, (queues, classes) = layout, layout.visitors.shape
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
    def values(self) -> Ints:
        """A box of class counts, `[values, classes]`, that holds those of every queue."""
        highest = self.layout.most_counts.max(axis=0)
        return Box(0 * highest, highest).states()

    @cached_property
    def diagram(self) -> Diagram:
        """The complete diagram. Its values are positions in `values`, and its totals are rows."""
        layout, end = self.layout, int(self.totals @ self.strides)
        last_layers = np.cumsum([len(group.queues) for group in layout.groups]) - 1
        reached = np.cumsum([group.customers[0] for group in layout.groups])
        quota = dict(zip(last_layers.tolist(), reached, strict=True))

        def combine(layer: int, row: np.ndarray, position: np.ndarray) -> np.ndarray:
            added = self.values[position] @ self.weights[self.order[layer]]
            after = np.stack(np.unravel_index(row, self.totals + 1), axis=-1) + added
            fits = np.all(after <= self.totals, axis=-1)
            fits &= after[..., 0] == quota[layer] if layer in quota else True
            return np.where(fits, after @ self.strides, end + 1)

        def possible(queue: int) -> Ints:
            within = (self.values <= layout.visitors[queue]).all(axis=1)
            within &= self.values.sum(axis=1) <= layout.room[queue]
            return np.flatnonzero(within).astype(np.int32)

        return Diagram.complete(list(map(possible, self.order)), combine, 0, end, limit=end)

    def from_positions(self, xp: ModuleType, positions: Values) -> Ints:
        """States from each layer's position in `values`, `[..., layers]`."""
        counts = xp.asarray(self.values)[positions[..., np.argsort(self.order)]]
        return counts.reshape(*positions.shape[:-1], *self.layout.state_shape)

    @cached_property
    def initial(self) -> Ints:  # type: ignore[override]
        return self.from_positions(np, next(self.diagram.states()))

    @cached_property
    def _count(self) -> int:
        return self.diagram.count()

    def count(self) -> int:
        return self._count

    def states(self) -> NDArray[np.int32]:
        return self.from_positions(np, np.concatenate(list(self.diagram.batches())))

    def contains(self, state: Values) -> Flag:
        layout, counts = self.layout, self.layout.counts(state)
        fits = in_box(counts, 0, layout.visitors) & (counts.sum(axis=1) <= layout.room).all()
        for queues, customers in layout.groups:
            fits &= (counts[np.array(queues)].sum(axis=0) == np.array(customers)).all()
        return fits & ((counts[..., None] * self.weights).sum(axis=(0, 1)) == self.totals).all()

    def refusal(self, state: Values, start: object) -> str:
        return "start must place every customer, within the capacities and balances"


@lru_cache(maxsize=16)
def closed_states(layout: Layout) -> ClosedStates:
    return ClosedStates(layout)
