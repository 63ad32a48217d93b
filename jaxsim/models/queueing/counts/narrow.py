"""Plain moves on a state with a byte or two for each queue, so that a vector holds many lanes.

A step visits every queue with a few comparisons and masks, and so needs no index.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bounds import Pair
from jaxsim.core.arrays import take
from jaxsim.models.chains.walks import Copies
from jaxsim.models.queueing.counts.table import Moves
from jaxsim.models.queueing.spec.parts import OUTSIDE


class _Move(NamedTuple):
    origin: Array
    destination: Array
    need: Array  # the least that the origin's entry must be
    most: Array | None  # that any entry may become, if some move blocks


def narrow_type(highest: np.ndarray) -> np.dtype:
    """It holds one more than the longest queue, and any queue's index."""
    return np.dtype(np.min_scalar_type(-int(max(highest.max() + 1, len(highest))) - 1))


class NarrowStates(Copies[Array, _Move]):
    """`[queues, copies]`: the lower and the upper state, or in a forward run any number.

    An entry is a queue's length plus a bias, so that every queue is full at the same value.
    """

    steps_all_lanes = True

    def __init__(self, moves: Moves, highest: np.ndarray) -> None:
        self.moves, self.highest, self.dtype = moves, highest, narrow_type(highest)
        self.full = int(highest.max())
        self.bias = self.full - highest

    def event_of(self, index: Array) -> _Move:
        def entry(column: np.ndarray) -> Array:
            return take(column.astype(self.dtype), index)

        origin, destination, need, blocks = self.moves
        return _Move(
            origin=entry(origin),
            destination=entry(destination),
            need=entry(np.where(origin == OUTSIDE, 0, need + self.bias[origin])),
            most=entry(self.full + ~blocks) if blocks.any() else None,
        )

    def enter(self, states: Array) -> Array:
        return (states + self.bias[None]).T.astype(self.dtype)

    def leave(self, bound: Array) -> Array:
        return bound.T.astype(jnp.int32) - self.bias[None]

    def widest(self, path: None) -> Array:
        return self.enter(jnp.stack([0 * self.highest, self.highest]))

    def corners(self, bound: Array) -> Pair:
        lower, upper = self.leave(bound)
        return lower, upper

    def step(self, bound: Array, event: _Move) -> Array:
        leaves, enters = (queue_mask(bound, end) for end in (event.origin, event.destination))
        moved = bound + (leaves - enters)
        fires = jnp.bitwise_or.reduce(bound & leaves, axis=0) >= event.need[None]
        if event.most is not None:
            fires &= moved.max(axis=0) <= event.most[None]
        return jnp.where(fires[None], jnp.minimum(moved, self.full), bound)


def queue_mask(states: Array, queue: Array) -> Array:
    """For `[queues, copies, lanes]` states: -1, which is all ones, at each lane's queue, else 0.

    The barrier keeps it in a vector. A processor has too few registers for so many truth values.
    """
    queues = np.arange(len(states), dtype=states.dtype)[:, None, None]
    return lax.optimization_barrier(-(queues == queue[None, None]).astype(states.dtype))
