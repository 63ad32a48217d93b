"""The events before time 0, a block at a time, the same at every doubling."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Flag
from jaxsim.variates.stream import Stream

Path = TypeVar("Path")
Event = TypeVar("Event")
Carry = TypeVar("Carry")
_TRAIL_BYTES = (1 << 27, 1 << 32)  # on a CPU core, and on an accelerator


class Past(Generic[Path, Event]):
    """Draws one sample's events. `time` counts them backwards: 0 is the last before the sample.

    Independent events need only `event`. A past that is a Markov path, grown backwards, has
    `path_at_zero` and `step_back` instead. The portable kernel calls `block`; the fused, `fold`.
    """

    #: False if traced parameters turn out to make no sense; nothing is then sampled.
    valid: Flag = True
    newest_stream = 1

    def on_stream(self, version: int) -> "Past[Path, Event]":
        """The same law, drawn from that stream, or from its newest if that is older."""
        return self

    def event(self, stream: Stream, time: Array) -> Event:
        """The event at `time`."""
        raise NotImplementedError

    def path_at_zero(self, stream: Stream) -> Path:
        """The path's state at time 0; None if events are independent."""
        return cast(Path, None)

    def step_back(self, stream: Stream, time: Array, after: Path) -> tuple[Path, Event]:
        """The path's state before the event at `time`, and that event, given the state after."""
        raise NotImplementedError

    def block(self, streams: Stream, times: Array, after: Path) -> tuple[Path, Event]:
        """For `[block, lanes]` times, oldest first: each lane's earlier path, and the events."""
        if after is None:
            return after, jax.vmap(jax.vmap(self.event), in_axes=(None, 0))(streams, times)
        step_back = jax.vmap(self.step_back)
        return lax.scan(
            lambda path, time: step_back(streams, time, path), after, times, reverse=True
        )

    def walk_back(
        self, stream: Stream, newest: Array, size: int, after: Path
    ) -> tuple[Path, Event]:
        """In one lane: the path before the block that ends at `newest`, and its events, newest
        first."""

        def step(now: tuple[Array, Path], _: None) -> tuple[tuple[Array, Path], Event]:
            before, event = self.step_back(stream, *now)
            return (now[0] + 1, before), event

        (_, before), events = lax.scan(step, (newest, after), length=size)
        return before, events

    def fold(
        self,
        step: Callable[[Carry, Event], Carry],
        carry: Carry,
        stream: Stream,
        newest: Array,
        size: int,
        after: Path,
    ) -> Carry:
        """In one lane: `step` for each event of that block, oldest first."""
        if after is not None:
            _, events = self.walk_back(stream, newest, size, after)
            return lax.scan(lambda *both: (step(*both), None), carry, events, reverse=True)[0]

        def apply(done: Array, carry: Carry) -> Carry:
            return step(carry, self.event(stream, newest + (size - 1 - done)))

        return lax.fori_loop(np.int32(0), np.int32(size), apply, carry)


def draw_block(
    past: Past[Path, Event], streams: Stream, block: Array, size: int, after: Path
) -> tuple[Path, Event]:
    """The path before each lane's `block`, and the block's events, oldest first."""
    times = jnp.arange(size - 1, -1, -1, dtype=jnp.int32)[:, None] + size * block[None]
    return past.block(streams, times, after)


class Trail(NamedTuple, Generic[Path]):
    """Each lane's backward path at the ends of its blocks; a block is redrawn from its end.

    With independent events there is no path: `marks` is None and the methods do nothing.
    """

    marks: Path  # [blocks + 1, ..., lanes]
    known: Array  # [lanes]: the oldest mark that holds this sample's path

    @staticmethod
    def most_lanes(past: Past, blocks: int) -> int:
        """How many lanes' trails fit in the memory set aside for them."""
        shapes = jax.eval_shape(past.path_at_zero, Stream(jnp.uint32(0), jnp.uint32(0)))
        size = blocks * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
        return max(1, _TRAIL_BYTES[jax.default_backend() != "cpu"] // max(size, 1))

    @staticmethod
    def empty(past: Past, lanes: int, blocks: int) -> "Trail":
        """Room for `blocks` blocks in every lane. It is not cleared, since little is ever used."""
        shapes = jax.eval_shape(past.path_at_zero, Stream(jnp.uint32(0), jnp.uint32(0)))
        marks = jax.tree.map(
            lambda leaf: lax.empty((blocks + 1, *leaf.shape, lanes), leaf.dtype), shapes
        )
        return Trail(marks, jnp.zeros(lanes, jnp.int32))

    def at(self, block: Array) -> Path:
        """Each lane's path just after its `block`."""
        return jax.tree.map(lambda marks: marks[block, ..., jnp.arange(len(block))], self.marks)

    def reaches(self, blocks: Array) -> Array:
        """Whether each lane's path is known that far back."""
        return (self.known >= blocks) | (self.marks is None)

    def restart(self, past: Past, streams: Stream, fresh: Array) -> "Trail":
        """Begins a new path, at time 0, in the `fresh` lanes."""
        return self._mark(fresh, jnp.zeros_like(self.known), jax.vmap(past.path_at_zero)(streams))

    def extend(self, past: Past, streams: Stream, blocks: Array, size: int) -> "Trail":
        """Grows each path back to `blocks`."""
        if self.marks is None:
            return self

        def grow(trail: Trail) -> Trail:
            before, _ = draw_block(past, streams, trail.known, size, trail.at(trail.known))
            return trail._mark(trail.known < blocks, trail.known + 1, before)

        return lax.while_loop(lambda trail: jnp.any(trail.known < blocks), grow, self)

    def _mark(self, where: Array, block: Array, paths: Path) -> "Trail":
        def write(marks: Array, path: Array) -> Array:
            row = jnp.where(where, block, len(marks))
            return marks.at[row, ..., jnp.arange(len(block))].set(path, mode="drop")

        return Trail(jax.tree.map(write, self.marks, paths), jnp.where(where, block, self.known))
