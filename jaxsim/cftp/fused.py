"""The fused block kernel: all the events of a run of blocks, drawn and applied in one call.

It runs the portable kernel's own functions for a single lane, and `fused_map` does the rest.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.cftp.bound import Enclosure, Event
from jaxsim.cftp.kernel import BlockKernel, only_lane, single_lane
from jaxsim.cftp.past import Path, Trail
from jaxsim.core.arrays import changed_if
from jaxsim.jaxprs.emitter.code import CannotEmitError
from jaxsim.jaxprs.fusing import LANE_MULTIPLE, fused_map, warn_of_fallback
from jaxsim.variates.stream import Stream

# A GPU's thread is quick only with its state in registers.
_MOST_IN_A_THREAD = 128


def has_fused_form(kernel: BlockKernel, entries: int) -> bool:
    """On the default device, if a lane holds so many numbers."""
    return kernel.fusable and (jax.default_backend() == "cpu" or entries <= _MOST_IN_A_THREAD)


def fused(kernel: BlockKernel) -> "FusedKernel":
    return FusedKernel(**vars(kernel), portable=kernel)


@dataclass(frozen=True, kw_only=True)
class FusedKernel(BlockKernel[Enclosure, Event]):
    """It has the fields of the `portable` kernel, which it must equal."""

    portable: BlockKernel

    def lanes_for(self, wanted: int) -> int:
        """Whole vectors of them, or every call would copy the trails to pad them."""
        if not self.tuning.registers:
            return wanted
        multiple = min(LANE_MULTIPLE, 1 << (wanted - 1).bit_length())
        return -(-wanted // multiple) * multiple

    def extend(self, trail: Trail, streams: Stream, blocks: Array, size: int) -> Trail:
        if trail.marks is None:
            return trail
        turns = jnp.max(blocks - trail.known)

        def one_lane(marks: Path, stream: Stream, known: Array, wanted: Array) -> Path:
            def grow(turn: Array, carry: tuple[Path, Path]) -> tuple[Path, Path]:
                block = known + turn
                path, _ = self.past.walk_back(stream, block * size, size, carry[1])

                def mark(column: Array, value: Array) -> Array:
                    row = jnp.where(block < wanted, block + 1, len(column))
                    return column.at[row].set(value, mode="drop")

                return jax.tree.map(mark, carry[0], path), path

            return lax.fori_loop(jnp.int32(0), turns, grow, (marks, _row(marks, known)))[0]

        given = trail.marks, streams, trail.known, blocks
        try:
            marks = fused_map(one_lane, *given, registers=self.tuning.registers, in_place=True)
        except CannotEmitError as error:
            warn_of_fallback(error)
            return self.portable.extend(trail, streams, blocks, size)
        return Trail(marks, jnp.maximum(trail.known, blocks))

    def run(
        self,
        bounds: Enclosure,
        streams: Stream,
        trail: Trail,
        oldest: Array,
        count: Array,
        size: int,
    ) -> Enclosure:
        def one_lane(bound: Enclosure, stream: Stream, marks: object, oldest: Array) -> Enclosure:
            def run_block(done: Array, bound: Enclosure) -> Enclosure:
                block = jnp.maximum(oldest - done, 0)
                after = _row(marks, block)
                return self.past.fold(self.step, bound, stream, block * size, size, after)

            # A vector of idle lanes does nothing.
            return changed_if(
                oldest >= 0, partial(lax.fori_loop, jnp.int32(0), count, run_block), bound
            )

        given = bounds, streams, trail.marks, oldest
        try:
            return fused_map(one_lane, *given, registers=self.tuning.registers)
        except CannotEmitError as error:
            warn_of_fallback(error)
            return self.portable.run(bounds, streams, trail, oldest, count, size)

    def step(self, bound: Enclosure, event: Event) -> Enclosure:
        """One event in one lane, with no axis of lanes."""
        return only_lane((self.to_fuse or self).apply_one(single_lane(bound), event))


def _row(marks: Path, block: Array) -> Path:
    return jax.tree.map(lambda column: lax.dynamic_index_in_dim(column, block, 0, False), marks)
