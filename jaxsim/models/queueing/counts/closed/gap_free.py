"""The diagram of a single-class network as intervals: a step costs O(K M), not O(K M^2).

In the complete diagram each node's arcs lead to consecutive rows, so the first and the last of them
say everything. Both are `[layers, rows, lanes]`; a node with no arcs has `first > last`. A step can
open a gap, chiefly with several servers. The interval then covers it, which is still a valid bound.
"""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.table_events import TableEvents
from jaxsim.models.queueing.counts.closed.states import ClosedStates
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.counts.lowering import tables_of
from jaxsim.models.queueing.counts.table import as_moves
from jaxsim.variates.alias import AliasTable

Spans = tuple[Array, Array]
_FAR = 1 << 20


def step_cost(layout: Layout) -> float:
    """A step's measured cost, or infinity if gaps would open.

    A step on one word of a packed diagram costs 1.
    """
    if layout.classes or layout.further or len(layout.groups) > 1 or len(layout.names) == 1:
        return math.inf
    return 2 * len(layout.names) * (layout.groups[0].customers[0] + 1)


def diagram_kernel(table: AliasTable, states: ClosedStates) -> BlockKernel:
    bound = GapFreeDiagram(states)
    tuning = Tuning(block=16, samples_per_lane=16, max_horizon=1 << 22, registers=2)
    tuning = tuning.for_entries(int(step_cost(states.layout)), fewest=64)
    return BlockKernel(TableEvents(table), bound, tuning)


class GapFreeDiagram(Bound[Spans, Array, Array]):
    """The bound for one class with large capacities."""

    steps_all_lanes = True

    def __init__(self, states: ClosedStates) -> None:
        self.states = states
        self.rows = int(states.totals[0]) + 1
        self.room = states.layout.room[states.order, None]
        moves = as_moves(tables_of(states.layout).events)
        layer_of = np.argsort(states.order)
        self.moves = np.stack([layer_of[moves.origin], layer_of[moves.destination], moves.need])

    def widest(self, path: None) -> Spans:
        room = self.room
        customers = self.rows - 1
        row = np.arange(self.rows, dtype=np.int32)
        filled = np.cumsum(room, axis=0)
        first = np.maximum(row, customers - (filled[-1] - filled))
        last = np.minimum(row + room, customers)
        there = (row <= filled - room) & (first <= last)
        ends = np.where(there, first, _FAR), np.where(there, last, -_FAR)
        return jnp.asarray(ends[0], jnp.int32), jnp.asarray(ends[1], jnp.int32)

    def unpack(self, spans: Spans) -> np.ndarray:
        """The arcs of the diagram that `spans` stands for."""
        graph = self.states.diagram.graph
        first, last = (np.asarray(end)[graph.layer, graph.totals[graph.origin]] for end in spans)
        return (first <= graph.totals[graph.target]) & (graph.totals[graph.target] <= last)

    def step(self, spans: Spans, event: Array) -> Spans:
        origin, destination, need = jnp.asarray(self.moves, jnp.int32)[:, None, event]
        room = self.room
        layer = jnp.arange(len(self.room), dtype=jnp.int32)[:, None]
        leaving, entering = layer == origin, layer == destination
        # The values allowed on each part's paths: origin too short, destination full, and moving.
        least = jnp.stack([0 * leaving, entering * room, leaving * need]).astype(jnp.int32)
        most = jnp.stack([jnp.where(leaving, need - 1, room), room + 0 * leaving, room - entering])
        parts = list(map(partial(self._restricted, spans), least, most.astype(jnp.int32)))

        before = ((destination < layer).astype(jnp.int32) - (origin < layer))[:, None]
        after = before + entering[:, None] - leaving[:, None]

        def moved(ends: Array, absent: int) -> Array:
            up, down = (
                lax.pad(ends, np.int32(absent), [(0, 0, 0), (k, -k, 0), (0, 0, 0)]) for k in (1, -1)
            )
            return jnp.where(before > 0, up, jnp.where(before < 0, down, ends)) + after

        firsts, lasts = zip(*parts, strict=True)
        first = jnp.minimum(jnp.minimum(firsts[0], firsts[1]), moved(firsts[2], _FAR))
        last = jnp.maximum(jnp.maximum(lasts[0], lasts[1]), moved(lasts[2], -_FAR))
        return first, last

    def _restricted(self, spans: Spans, least: Array, most: Array) -> Spans:
        """The sub-diagram of the paths whose values lie within `least` and `most`, by layer."""
        row = jnp.arange(self.rows, dtype=jnp.int32)[:, None]
        first = jnp.maximum(spans[0], row[None] + least[:, None])
        last = jnp.minimum(spans[1], row[None] + most[:, None])

        def hull(chosen: Array, low: Array, high: Array) -> Array:
            # The top end is kept negated, so that one reduction finds both.
            return jnp.where(chosen[None], jnp.stack([low, -high]), _FAR).min(axis=1)

        def forwards(reached: Array, layer: Spans) -> tuple[Array, Array]:
            inside = (reached[:1] <= row) & (row <= -reached[1:])
            return hull(inside & (layer[0] <= layer[1]), *layer), reached

        def backwards(reaching: Array, layer: Spans) -> tuple[Array, Array]:
            leads = jnp.maximum(layer[0], reaching[:1]) <= jnp.minimum(layer[1], -reaching[1:])
            return hull(leads, row, row), reaching

        anywhere = jnp.full((2, first.shape[-1]), -_FAR, jnp.int32)
        reached = lax.scan(forwards, anywhere, (first, last))[1]
        reaching = lax.scan(backwards, anywhere, (first, last), reverse=True)[1]
        first = jnp.maximum(first, reaching[:, :1])
        last = jnp.minimum(last, -reaching[:, 1:])
        kept = (reached[:, :1] <= row[None]) & (row[None] <= -reached[:, 1:]) & (first <= last)
        return jnp.where(kept, first, _FAR), jnp.where(kept, last, -_FAR)

    def coalesced(self, bound: Spans) -> Array:
        return jnp.all(bound[0].min(axis=1) == bound[1].max(axis=1))

    def state(self, bound: Spans) -> Array:
        return jnp.diff(bound[1].max(axis=1), prepend=jnp.int32(0))[np.argsort(self.states.order)]
