"""The past of every lane, a block at a time, the same at every doubling."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.cftp.bound import Bound
from jaxsim.variates.stream import Stream

_TRAIL_BYTES = (1 << 27, 1 << 32)  # on a CPU core, and on an accelerator


def draw_block(
    bound: Bound, streams: Stream, block: Array, size: int, after: Any
) -> tuple[Any, Any]:
    """The path before each lane's `block`, and the block's events, oldest first."""
    times = jnp.arange(size - 1, -1, -1, dtype=jnp.int32)[:, None] + size * block[None]
    if after is None:
        return None, jax.vmap(jax.vmap(bound.event), in_axes=(None, 0))(streams, times)
    retreat = jax.vmap(bound.retreat)
    return lax.scan(lambda path, time: retreat(streams, time, path), after, times, reverse=True)


class Trail(NamedTuple):
    """Each lane's backward path at the ends of its blocks; a block is redrawn from its end.

    With independent events there is no path: `marks` is None and the methods do nothing.
    """

    marks: Any  # [blocks + 1, lanes, ...]
    known: Array  # [lanes]: the oldest mark that holds this sample's path

    @staticmethod
    def most_lanes(bound: Bound, blocks: int) -> int:
        """How many lanes' trails fit in the memory set aside for them."""
        shapes = jax.eval_shape(bound.present, Stream(jnp.uint32(0), jnp.uint32(0)))
        size = blocks * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
        return max(1, _TRAIL_BYTES[jax.default_backend() != "cpu"] // max(size, 1))

    @staticmethod
    def empty(bound: Bound, streams: Stream, blocks: int) -> "Trail":
        """Room for `blocks` blocks in every lane."""
        shapes = jax.eval_shape(jax.vmap(bound.present), streams)
        marks = jax.tree.map(lambda leaf: jnp.zeros((blocks + 1, *leaf.shape), leaf.dtype), shapes)
        return Trail(marks, jnp.zeros(len(streams.high), jnp.int32))

    def at(self, block: Array) -> Any:
        """Each lane's path just after its `block`."""
        return jax.tree.map(lambda marks: marks[block, jnp.arange(len(block))], self.marks)

    def reaches(self, blocks: Array) -> Array:
        """Whether each lane's path is known that far back."""
        return (self.known >= blocks) | (self.marks is None)

    def restart(self, bound: Bound, streams: Stream, fresh: Array) -> "Trail":
        """Begins a new path, at time 0, in the `fresh` lanes."""
        return self._mark(fresh, jnp.zeros_like(self.known), jax.vmap(bound.present)(streams))

    def extend(self, bound: Bound, streams: Stream, blocks: Array, size: int) -> "Trail":
        """Grows each path back to `blocks`."""
        if self.marks is None:
            return self

        def grow(trail: Trail) -> Trail:
            before, _ = draw_block(bound, streams, trail.known, size, trail.at(trail.known))
            return trail._mark(trail.known < blocks, trail.known + 1, before)

        return lax.while_loop(lambda trail: jnp.any(trail.known < blocks), grow, self)

    def _mark(self, where: Array, block: Array, paths: Any) -> "Trail":
        def write(marks: Array, path: Array) -> Array:
            row = jnp.where(where, block, len(marks))
            return marks.at[row, jnp.arange(len(block))].set(path, mode="drop")

        return Trail(jax.tree.map(write, self.marks, paths), jnp.where(where, block, self.known))
