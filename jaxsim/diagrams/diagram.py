"""The diagram that users hold: a complete graph, and which of its arcs are present."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsim.core.arrays import Values
from jaxsim.core.errors import InputError, shown
from jaxsim.core.pytree import is_traced, pytree, static
from jaxsim.core.sampler import Samples, direct_samples
from jaxsim.core.validation import real_array, require, whole_number
from jaxsim.diagrams import weights
from jaxsim.diagrams.graph import Combine, Graph, build_graph
from jaxsim.variates.stream import root_of, stream_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_SAMPLED_ENTRIES = 1 << 31
MAX_DRAWN_ARCS = 50_000
_LISTED_AT_ONCE = 1 << 16
_LABELLED_ROWS = 16

LogWeights = Values | Sequence[Values | Sequence[float]] | None


@pytree
class Diagram:
    """A set of states, each a path through a layered graph whose arcs carry its coordinates.

    Node `(k, s)` says that the first `k` coordinates combine to `s`. All diagrams made from one
    complete diagram have the same shape, so they pass through `jit` and `vmap`.

    Attributes:
        arcs: One Boolean per arc of the complete diagram.
    """

    arcs: Values
    graph: Graph = static()

    @staticmethod
    def complete(
        values: Sequence[ArrayLike],
        combine: Combine,
        start: ArrayLike,
        end: ArrayLike,
        *,
        limit: ArrayLike | None = None,
    ) -> "Diagram":
        """The diagram of all states whose coordinates, combined from `start`, give `end`.

        Args:
            values: For each coordinate, the numbers or vectors that it can take.
            combine: `combine(k, total, value)` adds coordinate `k`, from 0. It is called on NumPy
                arrays that broadcast against each other.
            start, end: A number or a vector.
            limit: Totals above it are dropped at once. Pass `end` if totals never fall.

        Returns:
            A diagram in which every arc is present.

        >>> Diagram.complete([range(3)] * 3, lambda k, total, value: total + value, 0, 2)
        Diagram(3 layers, 12 of 12 arcs)
        """
        graph = build_graph(values, combine, start, end, limit)
        return Diagram(arcs=np.ones(len(graph.origin), bool), graph=graph)

    def of_states(self, states: Iterable[ArrayLike]) -> "Diagram":
        """The smallest diagram that holds some states.

        Args:
            states: States of the complete diagram.

        Returns:
            A diagram of the same shape. Paths that cross add further states to it.

        >>> pairs = Diagram.complete([range(3)] * 2, lambda k, total, value: total + value, 0, 2)
        >>> pairs.of_states([(0, 2), (1, 1)]).count()
        2
        """
        graph = self.graph
        states = np.asarray(list(states))
        shape = (graph.layers, *graph.values[0].shape[1:])
        arcs, node = np.zeros(len(graph.origin), bool), np.zeros(len(states), np.int64)
        if not len(states):
            return dataclasses.replace(self, arcs=arcs)
        if states.shape[1:] != shape:
            raise InputError(f"states has shape {states.shape}; each state has shape {shape}")
        for layer, row in enumerate(graph.values):
            span = graph.arcs(layer)
            matches = (states[:, layer, None] == row).reshape(len(states), len(row), -1).all(-1)
            keys = graph.origin[span].astype(np.int64) * len(row) + graph.choice[span]
            wanted = node * len(row) + matches.argmax(1)
            place = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            found = matches.any(1) & (keys[place] == wanted)
            if not found.all():
                missing = shown(states[np.argmin(found)].tolist())
                raise InputError(f"state {missing} is not in the complete diagram; leave it out")
            arcs[span.start + place] = True
            node = graph.target[span][place].astype(np.int64)
        return dataclasses.replace(self, arcs=arcs)

    def count(self) -> int:
        """Counts the states without listing them.

        Returns:
            Their exact number, however large.

        >>> Diagram.complete([range(2)] * 40, lambda k, total, value: total + value, 0, 20).count()
        137846528820
        """
        return int(self._paths(object)[0])

    def states(self, limit: int | None = None) -> Iterator[np.ndarray]:
        """Lists the states in the order of their values.

        Args:
            limit: The most to list.

        Returns:
            An iterator that makes the states as they are asked for.

        >>> pairs = Diagram.complete([range(3)] * 2, lambda k, total, value: total + value, 0, 2)
        >>> [state.tolist() for state in pairs.states(limit=2)]
        [[0, 2], [1, 1]]
        """
        left = self.count() if limit is None else whole_number("limit", limit, 0, 1 << 62)
        for batch in self.batches():
            yield from batch[: min(left, len(batch))]
            left -= len(batch)
            if left <= 0:
                return

    def batches(self) -> Iterator[np.ndarray]:
        """Lists the states in bulk, which is faster than `states`.

        Returns:
            An iterator of arrays, with one state to a row.

        >>> pairs = Diagram.complete([range(3)] * 2, lambda k, total, value: total + value, 0, 2)
        >>> next(pairs.batches()).tolist()
        [[0, 2], [1, 1], [2, 0]]
        """
        graph = self.graph
        useful = np.flatnonzero(np.asarray(self.arcs) & self._paths(bool)[graph.target])
        first = np.searchsorted(graph.origin[useful], np.arange(len(graph.totals) + 1))
        room = max(1, _LISTED_AT_ONCE // max(graph.width, graph.layers))
        pending = [(np.zeros(1, np.int32), np.zeros((1, 0), np.int32))]
        while pending:
            nodes, prefixes = pending.pop()
            if prefixes.shape[1] == graph.layers:
                yield graph.value_table[np.arange(graph.layers), prefixes]
                continue
            degree = first[nodes + 1] - first[nodes]
            parent = np.repeat(np.arange(len(nodes)), degree)
            arc = useful[np.arange(len(parent)) + (first[nodes + 1] - np.cumsum(degree))[parent]]
            nodes = graph.target[arc]
            prefixes = np.column_stack([prefixes[parent], graph.choice[arc]])
            cuts = reversed(range(0, len(arc), room))
            pending += [(nodes[cut : cut + room], prefixes[cut : cut + room]) for cut in cuts]

    def log_constant(self, log_weights: LogWeights = None) -> Array:
        """The log of the total weight of the states.

        Args:
            log_weights: `[k][j]` is the log-weight of coordinate `k` taking its `j`-th value, and a
                state's weight is the product. By default all weigh 1.

        Returns:
            A scalar, whose gradient in `log_weights` is the marginal law of each coordinate.

        >>> pairs = Diagram.complete([range(3)] * 2, lambda k, total, value: total + value, 0, 2)
        >>> round(np.exp(pairs.log_constant().item()))
        3
        """
        return _log_constant(self, self._table(log_weights))

    def sample(self, key: Array, n: int, log_weights: LogWeights = None) -> Array:
        """Draws independent states, each in proportion to its weight.

        Args:
            key, n: A JAX key, and the number of states.
            log_weights: As in `log_constant`.

        Returns:
            One state to a row. If no state has weight this raises; under `jit`, it gives NaN or
            the lowest integer.

        >>> pairs = Diagram.complete([range(3)] * 2, lambda k, total, value: total + value, 0, 2)
        >>> pairs.sample(jax.random.key(0), 5).shape
        (5, 2)
        """
        n = whole_number("n", n, 1, MAX_SAMPLED_ENTRIES // self.graph.layers)
        drawn = _sample(root_of(key), self, self._table(log_weights), n)
        if not is_traced(drawn) and not drawn.coalesced[0]:
            raise InputError("no state has a positive weight; raise some of log_weights")
        return drawn.states

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Plots a column per coordinate and a row per total, with the present arcs in colour.

        Args:
            axes: Where to plot; by default, in a new figure.

        Returns:
            The axes.

        >>> pairs = Diagram.complete([range(3)] * 2, lambda k, total, value: total + value, 0, 2)
        >>> pairs.plot().get_ylabel()
        'total so far'
        """
        from matplotlib import pyplot
        from matplotlib.collections import LineCollection

        graph = self.graph
        present = np.asarray(self.arcs)
        if len(present) > MAX_DRAWN_ARCS:
            raise InputError(
                f"the diagram has over {MAX_DRAWN_ARCS:,} arcs to draw; use a smaller one"
            )
        axes = axes or pyplot.subplots(layout="constrained")[1]
        totals, row = np.unique(graph.totals, axis=0, return_inverse=True)
        column = np.repeat(np.arange(graph.layers + 1), np.diff(graph.node_starts))
        points = np.column_stack([column, row.ravel()])
        lines = np.stack([points[graph.origin], points[graph.target]], axis=1)
        axes.add_collection(LineCollection(list(lines[~present]), colors="0.88", linewidths=0.6))
        axes.add_collection(LineCollection(list(lines[present]), colors="C0", linewidths=1.2))
        used = np.union1d(graph.origin[present], graph.target[present])
        axes.scatter(points[used, 0], points[used, 1], s=12, color="C0", zorder=3)
        named = np.arange(0, len(totals), -(-len(totals) // _LABELLED_ROWS))
        axes.set_yticks(named, [str(total.tolist()) for total in totals[named]])
        axes.locator_params(axis="x", integer=True)
        axes.set(xlabel="coordinates read", ylabel="total so far")
        axes.autoscale_view()
        return axes

    def __repr__(self) -> str:
        kept = "?" if is_traced(self) else f"{np.sum(self.arcs):,}"
        return f"Diagram({self.graph.layers:,} layers, {kept} of {len(self.graph.origin):,} arcs)"

    def _paths(self, dtype: type) -> np.ndarray:
        """For each node, how many paths lead to the sink; in Booleans, whether any does."""
        graph = self.graph
        arcs = np.asarray(self.arcs)
        paths: np.ndarray = np.ones(len(graph.totals), dtype)
        for layer in reversed(range(graph.layers)):
            span = graph.arcs(layer)
            nodes = slice(*graph.node_starts[layer : layer + 2])
            onward = np.where(arcs[span], paths[graph.target[span]], False)
            paths[nodes] = np.add.reduceat(onward, graph.first_arc[nodes] - span.start, dtype=dtype)
        return paths

    def _table(self, log_weights: LogWeights) -> Array:
        graph = self.graph
        shape = graph.layers, graph.width
        if log_weights is None:
            return jnp.zeros(shape)
        if getattr(log_weights, "shape", None) != shape:
            if [len(row) for row in log_weights] != [len(row) for row in graph.values]:
                raise InputError(
                    "log_weights must hold one number for each value of each coordinate"
                )
            rows = (jnp.asarray(row, float) for row in log_weights)
            log_weights = jnp.stack([jnp.pad(row, (0, graph.width - len(row))) for row in rows])
        if not is_traced(log_weights):
            table = real_array("log_weights", log_weights)
            require("log_weights", table, table < np.inf, "use a finite number, or -inf for never")
        return jnp.asarray(log_weights, float)


@jax.jit
def _log_constant(diagram: Diagram, log_weights: Array) -> Array:
    return weights.log_constant(diagram.graph, jnp.asarray(diagram.arcs), log_weights)


@partial(jax.jit, static_argnums=3)
def _sample(root: Array, diagram: Diagram, log_weights: Array, n: int) -> Samples:
    graph = diagram.graph
    walk = weights.plan_walk(graph, jnp.asarray(diagram.arcs), log_weights)
    streams = stream_of(root, jnp.arange(n, dtype=jnp.uint32))
    choices = weights.draw_paths(walk, streams, graph.layers)
    states = jnp.asarray(graph.value_table.copy())[jnp.arange(graph.layers)[None], choices]
    return direct_samples(states, walk.valid)
