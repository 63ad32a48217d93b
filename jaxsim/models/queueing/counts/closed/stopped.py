"""A bound for a ring of single servers: one state for each queue.

In cumulative departures a step is min-plus linear, and every state is a min-plus combination of
those reached by stopping one queue while the others run. When these meet, all states have.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.kernel import BlockKernel, Tuning, scan_steps
from jaxsim.cftp.past import TableEvents
from jaxsim.core.arrays import take
from jaxsim.core.compiling import as_one_cpu_function, materialise
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.counts.lowering import tables_of
from jaxsim.variates.alias import AliasTable


def ring_order(layout: Layout) -> list[int] | None:
    """The queues in the order of their visits, if they form one ring."""
    origin, destination, _ = layout.route_table[:, layout.route_table[0] != layout.route_table[1]]
    count = len(layout.names)
    following = dict(zip(origin.tolist(), destination.tolist(), strict=True))
    if not len(origin) == len(following) == count:
        return None
    order = [0]
    for _ in range(count - 1):
        order.append(following[order[-1]])
    return order if len(set(order)) == count and following[order[-1]] == 0 else None


def stopped_verdict(layout: Layout) -> tuple[bool, str]:
    if layout.classes or layout.further or not ring_order(layout):
        return False, "it needs one class on a ring, with no synchronised moves"
    if layout.working_servers.max() > 1:
        return False, "it needs a single server at every queue"
    return True, "on a ring, the states in which one queue has been stopped decide all the others"


def stopped_kernel(table: AliasTable, layout: Layout) -> BlockKernel:
    bound = StoppedStates(layout)
    tuning = Tuning(block=32, samples_per_lane=16)
    # Every step passes over all the states twice, so they are kept in the fastest cache.
    tuning = tuning.for_entries(4 * len(layout.names) ** 2, fewest=64)
    terms = tables_of(layout).events.terms
    places = bound.position[terms.place[:, 0]].astype(bound.dtype)
    past = TableEvents(table, lambda event: take(places, event))
    return BlockKernel(past, bound, tuning, as_one_cpu_function(partial(scan_steps, bound)))


class StoppedStates(Bound[Array, Array, Array]):
    """`[queues, states]`, in the order of the ring. An event is the queue that serves."""

    steps_all_lanes = True

    def __init__(self, layout: Layout) -> None:
        order = np.array(ring_order(layout))
        self.position = np.argsort(order)
        self.room = layout.room[order]
        self.customers = layout.groups[0].customers[0]
        largest = max(self.room.max(), len(order))
        self.dtype = np.int8 if largest < 1 << 7 else np.int16 if largest < 1 << 15 else np.int32

    def widest(self, path: None) -> Array:
        count = len(self.room)
        states = np.zeros((count, count), self.dtype)
        for stopped in range(count):
            behind = (stopped - np.arange(count)) % count
            filled = np.minimum(np.cumsum(self.room[behind]), self.customers)
            states[behind, stopped] = np.diff(filled, prepend=0)
        return jnp.asarray(states)

    def step(self, bound: Array, event: Array) -> Array:
        count = len(self.room)
        serving = jnp.broadcast_to(event, bound.shape[1:])
        moves = jnp.zeros(bound.shape[1:], bool)
        for queue, following in enumerate(np.roll(np.arange(count), -1)):
            can = (bound[queue] > 0) & (bound[following] < self.dtype(self.room[following]))
            moves |= (serving == queue) & can
        moved = materialise(moves.astype(self.dtype))[None]
        queues = np.arange(count, dtype=self.dtype)[:, None, None]
        leaves, enters = (each == event[None, None] for each in (queues, np.roll(queues, 1)))
        return bound + jnp.where(leaves, -moved, jnp.where(enters, moved, 0))

    def coalesced(self, bound: Array) -> Array:
        return jnp.all(bound == bound[:, :1])

    def state(self, bound: Array) -> Array:
        return bound[self.position, 0].astype(jnp.int32)
