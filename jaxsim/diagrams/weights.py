"""Weighted paths: their total, in logarithms, and random walks that draw one (RandState)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.diagrams.graph import Graph
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import is_taken

# Stands for the log of 0. An infinity would make gradients NaN.
_NEVER = -1e30
_TILE = 4096


class _Arcs(NamedTuple):
    origin: Array
    target: Array
    weight: Array


def _arcs(graph: Graph, live: Array | None, log_weights: Array) -> _Arcs:
    place = graph.layer.astype(np.int64) * graph.width + graph.choice
    # The barrier stops the compiler from folding these large constants, slowly, as it compiles.
    origin, target, place = lax.optimization_barrier(
        (graph.origin, graph.target, place.astype(np.int32))
    )
    weight = jnp.maximum(log_weights, _NEVER).ravel()[place]
    return _Arcs(origin, target, weight if live is None else jnp.where(live, weight, _NEVER))


def _add_runs(totals: Array, index: Array, terms: Array, longest: int) -> Array:
    """`totals.at[index].add(terms)`, for sorted indices that repeat at most `longest` times.

    A GPU adds at a repeated index in any order, and the rounding could change a sample. So each run
    is first summed into its head, in a fixed order.
    """
    for doubling in range((longest - 1).bit_length()):
        shift = 1 << doubling
        terms += jnp.pad(jnp.where(index[shift:] == index[:-shift], terms[shift:], 0), (0, shift))
    is_head = jnp.diff(index, prepend=-1) > 0
    beyond = len(totals) + jnp.arange(len(index), dtype=index.dtype)
    return totals.at[jnp.where(is_head, index, beyond)].add(terms, mode="drop", unique_indices=True)


def _node_weights(graph: Graph, arcs: _Arcs) -> Array:
    """The log of each node's total weight to the sink. Layers differ in size, so they are cut into
    equal tiles, and one scan goes through the tiles backwards."""
    size = int(min(_TILE, np.diff(graph.arc_starts).max()))
    degree = int(min(size, np.diff(graph.first_arc).max()))
    spans = map(graph.arcs, range(graph.layers))
    tiles = [
        (first, span.stop - first) for span in spans for first in range(span.start, span.stop, size)
    ]
    padded = jax.tree.map(lambda column: jnp.pad(column, (0, size), mode="edge"), arcs)

    def absorb(nodes: Array, tile: Array) -> tuple[Array, None]:
        origin, target, weight = (lax.dynamic_slice_in_dim(part, tile[0], size) for part in padded)
        through = jnp.where(jnp.arange(size) < tile[1], weight + nodes[target], 4 * _NEVER)
        local, window = origin - origin[0], lax.dynamic_slice_in_dim(nodes, origin[0], size)
        peak = lax.stop_gradient(window.at[local].max(through))
        total = _add_runs(jnp.exp(window - peak), local, jnp.exp(through - peak[local]), degree)
        return lax.dynamic_update_slice_in_dim(nodes, peak + jnp.log(total), origin[0], 0), None

    sink = len(graph.totals) - 1
    nodes = jnp.full(sink + size + 1, _NEVER, arcs.weight.dtype).at[sink].set(0)
    return lax.scan(absorb, nodes, jnp.array(np.array(tiles, np.int32)), reverse=True)[0]


def log_constant(graph: Graph, live: Array | None, log_weights: Array) -> Array:
    """The log of the sum, over paths, of the product of their weights."""
    total = _node_weights(graph, _arcs(graph, live, log_weights))[0]
    return jnp.where(total < _NEVER / 2, -jnp.inf, total)


class WeightedWalk(NamedTuple):
    """At each arc a walker either takes it or moves on to the node's next arc. A run of two-way
    choices keeps every probability's relative precision, which a cumulative table would not."""

    chance: Array  # float32: of the rarer choice, negated if that is to move on
    onward: Array  # the first arc of the target
    choice: Array
    valid: Array


def plan_walk(graph: Graph, live: Array | None, log_weights: Array) -> WeightedWalk:
    """The tables for drawing a path in proportion to its weight."""
    arcs = _arcs(graph, live, lax.stop_gradient(log_weights))
    nodes = _node_weights(graph, arcs)
    through = arcs.weight + nodes[arcs.target]
    place = jnp.arange(len(through), dtype=jnp.int32)
    first_arc, choice = lax.optimization_barrier((graph.first_arc, graph.choice))
    later = first_arc[arcs.origin + 1] - 1 - place

    def sibling(values: Array, distance: Array | int) -> Array:
        return jnp.where(later >= distance, jnp.roll(values, -distance), 4 * _NEVER)

    def widen(doubling: Array, tails: Array) -> Array:
        return jnp.logaddexp(tails, sibling(tails, 1 << doubling))

    tails = lax.fori_loop(0, int(np.diff(graph.first_arc).max() - 1).bit_length(), widen, through)
    odds = through - sibling(tails, 1)
    rarer = jax.nn.sigmoid(-jnp.abs(odds)).astype(jnp.float32)
    valid = jnp.isfinite(nodes[0]) & (nodes[0] > _NEVER / 2)
    return WeightedWalk(jnp.where(odds > 0, -rarer, rarer), first_arc[arcs.target], choice, valid)


def draw_paths(walk: WeightedWalk, streams: Stream, layers: int) -> Array:
    """For each stream, the position of the value chosen in each layer: `[streams, layers]`."""
    rows = jnp.arange(len(streams.high), dtype=jnp.int32)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return jnp.any(carry[2] < layers) & walk.valid

    def decide(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        time, arc, layer, chosen = carry
        chance, onward, choice = (table.at[arc].get(mode="clip") for table in walk[:3])
        takes = is_taken(streams.bits(time), chance)
        chosen = chosen.at[rows, layer].set(choice, mode="drop", unique_indices=True)
        return time + 1, jnp.where(takes, onward, arc + 1), layer + takes, chosen

    start: tuple[Array, ...] = (
        jnp.int32(0),
        0 * rows,
        0 * rows,
        jnp.zeros((len(rows), layers), jnp.int32),
    )
    return lax.while_loop(unfinished, decide, start)[3]


def walk_odds(graph: Graph, log_weights: np.ndarray) -> np.ndarray:
    """For each arc, the log-odds that a walk takes it. This is for weights known on the host:
    it works in float64 whatever JAX's precision, and compiles nothing."""
    through = np.maximum(log_weights, _NEVER)[graph.layer, graph.choice]
    nodes = np.zeros(len(graph.totals))
    for layer in reversed(range(graph.layers)):
        span, column = graph.arcs(layer), slice(*graph.node_starts[layer : layer + 2])
        through[span] += nodes[graph.target[span]]
        nodes[column] = np.logaddexp.reduceat(through[span], graph.first_arc[column] - span.start)
    later = graph.first_arc[graph.origin + 1] - 1 - np.arange(len(through))
    rest = np.full(len(through), -np.inf)
    for distance in range(1, later.max() + 1):
        arc = np.flatnonzero(later == distance)
        rest[arc] = np.logaddexp(through[arc + 1], rest[arc + 1])
    return through - rest
