"""The complete layered graph of the sequences that combine to a given total, built on the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsim.core.errors import InputError

MAX_ARCS = 1 << 25
MAX_LAYERS = 100_000

Indices = NDArray[np.int32]
#: From a coordinate's number, the totals so far and its values, to the new totals.
Combine = Callable[[int, np.ndarray, np.ndarray], ArrayLike]


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Every arc lies on a path from the source, node 0, to the sink, the last node.

    Nodes are numbered column by column. Arcs are sorted by origin, then by the value they carry.
    """

    values: tuple[np.ndarray, ...]  # per layer
    totals: np.ndarray  # per node: what the values on a path to it combine to
    origin: Indices
    target: Indices
    choice: Indices  # the position of the arc's value among its layer's
    arc_starts: NDArray[np.int64]  # per layer, and one more
    node_starts: NDArray[np.int64]  # per column, and one more

    @property
    def layers(self) -> int:
        """The coordinates of a state."""
        return len(self.values)

    @property
    def width(self) -> int:
        """The most values that a coordinate can take."""
        return max(map(len, self.values))

    def arcs(self, layer: int) -> slice:
        """The arcs of one layer."""
        return slice(*self.arc_starts[layer : layer + 2])

    @cached_property
    def layer(self) -> Indices:
        """The layer of each arc."""
        return np.repeat(np.arange(self.layers, dtype=np.int32), np.diff(self.arc_starts))

    @cached_property
    def first_arc(self) -> Indices:
        """Each node's first arc. The sink's is the number of arcs."""
        degrees = np.bincount(self.origin, minlength=len(self.totals))
        return (np.cumsum(degrees) - degrees).astype(np.int32)

    @cached_property
    def value_table(self) -> np.ndarray:
        """`[layers, width, ...]`, with a short layer padded by its last value."""
        return np.stack([row.take(np.arange(self.width), 0, mode="clip") for row in self.values])


def build_graph(
    values: Sequence[ArrayLike],
    combine: Combine,
    start: ArrayLike,
    end: ArrayLike,
    limit: ArrayLike | None,
) -> Graph:
    """Follows every value forwards from `start`, then keeps what leads to `end`."""
    if not 1 <= len(values) <= MAX_LAYERS:
        raise InputError(f"values must hold a list for each of 1 to {MAX_LAYERS:,} coordinates")
    columns, links, arcs = [np.asarray(start)[None]], [], 0
    rows = tuple(np.asarray(row) for row in values)
    for layer, row in enumerate(rows):
        if not row.ndim or not 0 < len(row) == len(np.unique(row, axis=0)):
            raise InputError(f"values[{layer}] must be a list of one or more different values")
        pairs = len(columns[-1]), len(row)
        if max(arcs, pairs[0] * pairs[1] // 2) > MAX_ARCS:
            raise InputError(f"the diagram needs over {MAX_ARCS:,} arcs; make the model smaller")
        totals = np.asarray(combine(layer, columns[-1][:, None], row[None]))
        totals = np.broadcast_to(totals, (*pairs, *np.shape(start))).reshape(*pairs, -1)
        wanted = np.ones(pairs, bool) if limit is None else (totals <= np.ravel(limit)).all(-1)
        if layer == len(rows) - 1:
            wanted &= (totals == np.ravel(end)).all(-1)
        origin, choice = (index.astype(np.int32) for index in np.nonzero(wanted))
        if not len(origin):
            raise InputError("no values combine to end, so the diagram would be empty")
        reached = totals[wanted].reshape(-1, *np.shape(start))
        column, target = np.unique(reached, return_inverse=True, axis=0 if np.ndim(start) else None)
        columns.append(column)
        links.append((origin, target.ravel().astype(np.int32), choice))
        arcs += len(origin)
    return trimmed_graph(rows, columns, links)


def trimmed_graph(rows: tuple[np.ndarray, ...], columns: list[np.ndarray], links: list) -> Graph:
    """The arcs that lead to the last column's one node. `links` has each layer's origins, targets
    and choices, numbered within their columns."""
    useful = np.ones(1, bool)
    for layer in reversed(range(len(links))):
        origin, target, choice = (part[useful[links[layer][1]]] for part in links[layer])
        target = (np.cumsum(useful, dtype=np.int32) - 1)[target]
        useful = np.bincount(origin, minlength=len(columns[layer])) > 0
        links[layer] = (np.cumsum(useful, dtype=np.int32) - 1)[origin], target, choice
        columns[layer] = columns[layer][useful]
    node_starts = np.cumsum([0, *map(len, columns)])
    origins, targets, choices = zip(*links, strict=True)

    def numbered(nodes: Sequence[Indices], shift: int) -> Indices:
        return np.concatenate([part + int(node_starts[k + shift]) for k, part in enumerate(nodes)])

    arcs = numbered(origins, 0), numbered(targets, 1), np.concatenate(choices)
    arc_starts = np.cumsum([0, *map(len, origins)])
    return Graph(rows, np.concatenate(columns), *arcs, arc_starts, node_starts)
