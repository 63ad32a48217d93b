"""A trajectory from every state, of which only one goes on once several have met.

Trajectories that move independently meet about as fast as their number squared. So a sample costs
about `n log n` steps for `n` states, where following them all to the end would cost `n^2`.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bound import Bound, Event
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.past import Past, Trail
from jaxsim.variates.stream import Stream

# The trajectories that move at once: many while there are many, and then few.
_WIDE, _NARROW = 256, 4


class _Distinct(NamedTuple):
    """A set: the first `size` of `rows`. `position` finds each of those in `rows`. Its other
    entries are stale, and are never cleared, since `rows` does not confirm them."""

    rows: Array
    position: Array
    size: Array


class Merging(Bound[_Distinct, Event, Array], Generic[Event]):
    """For states that are numbered from 0. `finish` makes a sample from such a number."""

    steps_all_lanes = True

    def __init__(
        self,
        transition: Callable[[Array, Event], Array],
        size: int,
        finish: Callable[[Array], Array],
    ) -> None:
        self.transition, self.size, self.finish = transition, size, finish

    def widest(self, path: None) -> _Distinct:
        numbers = jnp.arange(self.size, dtype=jnp.int32)
        return _Distinct(jnp.pad(numbers, (0, _NARROW)), numbers, jnp.int32(self.size))

    def step(self, bound: _Distinct, event: Event) -> _Distinct:
        return self.apply(bound, jax.tree.map(lambda leaf: leaf[None], event))

    def apply(self, bounds: _Distinct, events: Event) -> _Distinct:
        """A block of steps. The new set grows over the part of the old that has been read."""
        carry, most = (jnp.int32(0), bounds._replace(size=0 * bounds.size)), bounds.size.max()
        for width, needed in [(_WIDE, _WIDE)] * (self.size >= _WIDE) + [(_NARROW, 1)]:
            carry = lax.while_loop(
                lambda now, needed=needed: now[0] + needed <= most,  # type: ignore[misc]
                partial(self._move_some, events, bounds.size, width),
                carry,
            )
        return carry[1]

    def coalesced(self, bound: _Distinct) -> Array:
        return bound.size == 1

    def state(self, bound: _Distinct) -> Array:
        return self.finish(bound.rows[0])

    def _move_some(
        self, events: Event, old_count: Array, width: int, carry: tuple[Array, _Distinct]
    ) -> tuple[Array, _Distinct]:
        start, (rows, position, count) = carry
        step = jax.vmap(jax.vmap(self.transition), (0, None))
        some = lax.dynamic_slice_in_dim(rows, start, width)
        moved = lax.scan(lambda some, event: (step(some, event), None), some, events)[0]
        lane = np.arange(len(count), dtype=np.int32)[None]
        own = jnp.broadcast_to(start + np.arange(width, dtype=np.int32)[:, None], moved.shape)

        def written(table: Array, where: Array, index: Array, values: Array) -> Array:
            return table.at[jnp.where(where, index, len(table)), lane].set(values, mode="drop")

        found = position[moved, lane]
        is_new = (own < old_count[None]) & ((found >= count[None]) | (rows[found, lane] != moved))
        # Of several that reach one state, whichever writes last is kept.
        position = written(position, is_new, moved, own)
        is_new &= position[moved, lane] == own
        place = count[None] + jnp.cumsum(is_new, axis=0, dtype=jnp.int32) - 1
        rows, position = (
            written(rows, is_new, place, moved),
            written(position, is_new, moved, place),
        )
        return start + width, _Distinct(rows, position, place[-1] + 1)


class _MergingKernel(BlockKernel):
    def run(
        self,
        bounds: _Distinct,
        streams: Stream,
        trail: Trail,
        oldest: Array,
        count: Array,
        size: int,
    ) -> _Distinct:
        """An idle lane is emptied. It would repeat one block, under which few trajectories meet,
        and the largest set decides the cost."""
        bounds = bounds._replace(size=jnp.where(oldest < 0, 0, bounds.size))
        return super().run(bounds, streams, trail, oldest, count, size)


def merging_kernel(past: Past, bound: Merging, block: int) -> BlockKernel:
    # The last two trajectories take about as many steps to meet as there are likely states. A
    # pilot that ran forwards would pass over the whole set after every block.
    most = max(1 << 18, 128 << bound.size.bit_length())
    tuning = Tuning(block, 16, 16, samples_per_lane=8, max_horizon=most, pilot_forwards=False)
    return _MergingKernel(past, bound, tuning, bound.apply, fusable=False)
