"""A bound for a ring of single servers: one state for each queue.

In cumulative departures a step is min-plus linear, and every state is a min-plus combination of
those reached by stopping one queue while the others run. When these meet, all states have.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.table_events import TableEvents
from jaxsim.core.arrays import take
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.counts.lowering import tables_of
from jaxsim.models.queueing.counts.narrow import queue_mask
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
    return BlockKernel(past, bound, tuning)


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
        leaves = queue_mask(bound, event)
        enters, room = jnp.roll(leaves, 1, axis=0), self.room.astype(self.dtype)[:, None, None]
        # The customers who could be served, and the places that they could take.
        held, free = (
            jnp.bitwise_or.reduce(each, axis=0)
            for each in (bound & leaves, (room - bound) & enters)
        )
        moves = (jnp.minimum(held, free) > 0)[None]
        return jnp.where(moves, bound + (leaves - enters), bound)

    def coalesced(self, bound: Array) -> Array:
        return jnp.all(bound == bound[:, :1])

    def state(self, bound: Array) -> Array:
        return bound[self.position, 0].astype(jnp.int32)
