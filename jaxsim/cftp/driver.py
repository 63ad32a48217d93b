"""Coupling from the past (Propp and Wilson 1996) over persistent lanes.

A lane works on one sample at a time. On reaching time 0 it either records the sample and takes
the next index, or doubles its horizon. No lane waits for a slower one, and shapes are fixed.

The same compiled loop runs the pilot: under a plan of 0, or of minus the events at which to stop.
Forward and backward coupling times have one law, so a pilot lane never starts again: it applies one
more block each round until it coalesces. A bound whose blocks must keep their order doubles.
"""

from functools import cached_property
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.cftp.bound import Enclosure
from jaxsim.cftp.fused import fused, has_fused_form
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.cftp.past import Trail
from jaxsim.cftp.pilot import cheapest_horizon
from jaxsim.core.arrays import Values, select_lanes
from jaxsim.core.sampler import LaneSizes, Options, Sampler, Samples, Shapes, no_states
from jaxsim.jaxprs.fusing import as_one_kernel
from jaxsim.variates.stream import PILOT, SAMPLES, Stream, stream_of


class _Lanes(NamedTuple, Generic[Enclosure]):
    row: Array  # the output row in progress; a lane past the last row is idle
    horizon: Array  # in blocks
    left: Array  # blocks until time 0; a lane with none left is about to start again
    fresh: Array  # whether this is the sample's first attempt
    bounds: Enclosure  # lanes last, so that one vector instruction serves many lanes
    trail: Trail
    next_row: Array
    failed: Array
    samples: Samples


class Coupling(Sampler[Array]):
    """The perfect sampler that runs a kernel. Its plan is the first horizon, in blocks."""

    def __init__(self, kernel: BlockKernel) -> None:
        self.kernel, tuning = kernel, kernel.tuning
        self.chunk, self.pilots = tuning.lanes * tuning.samples_per_lane, tuning.pilots
        self.newest_stream = kernel.past.newest_stream

    def is_fusable(self) -> bool:
        entries = sum(leaf.size for leaf in jax.tree.leaves(self._bound_shape))
        return has_fused_form(self.kernel, entries)

    def blocks(self, options: Options) -> tuple[int, int]:
        """The events in a block, and the most blocks in a horizon."""
        max_horizon = options.max_horizon or self.kernel.tuning.max_horizon
        size = min(self.kernel.tuning.block, max_horizon)
        return size, max_horizon // size

    def state_shape(self) -> Shapes:
        return jax.eval_shape(self.kernel.bound.state, self._bound_shape)

    def lane_sizes(self) -> LaneSizes:
        tuning = self.kernel.tuning
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self._bound_shape))
        # A step's temporaries are a few copies of the bound, and an event is a few words.
        lane_bytes = 8 * size + 64 * tuning.block
        return LaneSizes(
            tuning.lanes, lane_bytes, size, tuning.block, tuning.max_horizon, tuning.step_work
        )

    @cached_property
    def _bound_shape(self) -> Shapes:
        kernel, stream = self.kernel, Stream(jnp.uint32(0), jnp.uint32(0))
        return jax.eval_shape(lambda: kernel.bound.widest(kernel.past.path_at_zero(stream)))

    def plan_from_pilot(self, pilot: Samples, options: Options) -> Array:
        size, limit = self.blocks(options)
        count = min(self.pilots, options.most_pilots)
        horizon, coalesced = pilot.horizon[:count], pilot.coalesced[:count]
        needed = jnp.where(coalesced, horizon // size, jnp.where(horizon < 0, 1, limit))
        return jnp.minimum(cheapest_horizon(needed), limit)

    def draw(
        self, root: Array, plan: Array, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        kernel = self.kernel.on_stream(options.stream)
        if options.kernel == "fused":
            kernel = fused(kernel)
        past, bound = kernel.past, kernel.bound
        first_horizon, purpose = jnp.maximum(plan, 1), jnp.where(plan <= 0, PILOT, SAMPLES)
        forwards = (plan <= 0) & kernel.tuning.pilot_forwards
        size, most = self.blocks(options)
        limit = jnp.where(plan < 0, jnp.clip(-plan // size, 1, most), most)
        width = min(options.lanes or kernel.tuning.lanes, rows, Trail.most_lanes(past, most))
        width = kernel.lanes_for(width)
        widest = jax.vmap(bound.widest, out_axes=-1, axis_size=width)
        state_of = jax.vmap(bound.state, in_axes=-1)

        def working(lanes: _Lanes) -> Array:
            return (lanes.row < count) & past.valid & ~(lanes.failed & options.stop_on_failure)

        def run_round(lanes: _Lanes) -> _Lanes:
            """Runs until some lane reaches time 0. Horizons share a factor, so many do at once."""
            busy = working(lanes)
            streams = stream_of(root, first + lanes.row.astype(jnp.uint32), purpose)
            # A lane with much past to grow sits out a few rounds, so that the others need not wait.
            trail = lanes.trail.restart(past, streams, lanes.fresh)
            wanted = jnp.minimum(lanes.horizon, trail.known + first_horizon) * busy
            trail = kernel.extend(trail, streams, wanted, size)
            busy &= trail.reaches(lanes.horizon)
            starting = jnp.where(forwards, lanes.fresh, lanes.left == 0)
            left = jnp.where(forwards, 1, jnp.where(starting, lanes.horizon, lanes.left))
            bounds = select_lanes(starting, widest(trail.at(lanes.horizon * busy)), lanes.bounds)
            # Under a caller's vmap this body also runs for batches that have ended.
            length = jnp.min(jnp.where(busy, left, limit)) * jnp.any(busy)

            oldest = jnp.where(forwards, lanes.horizon, left) * busy - 1
            bounds = kernel.run(bounds, streams, trail, oldest, length, size)
            left = (left - length) * busy
            return settle(lanes._replace(left=left, bounds=bounds, trail=trail), busy)

        def settle(lanes: _Lanes, busy: Array) -> _Lanes:
            """Records, doubles or gives up each lane that stands at time 0."""
            arrived = busy & (lanes.left == 0)
            coalesced = arrived & jax.vmap(bound.coalesced, in_axes=-1)(lanes.bounds)
            broken = jax.vmap(bound.broken, in_axes=-1)(lanes.bounds)
            finished = coalesced | (arrived & (broken | (lanes.horizon == limit)))
            reached = jnp.where(broken, -1, lanes.horizon * size)

            def record(where: Array, column: Values, values: Array) -> Array:
                row = jnp.where(where, lanes.row, rows)
                return jnp.asarray(column).at[row].set(values, mode="drop")

            samples = Samples(
                states=jax.tree.map(
                    lambda column, values: record(coalesced, column, values),
                    lanes.samples.states,
                    state_of(lanes.bounds),
                ),
                horizon=record(finished, lanes.samples.horizon, reached),
                coalesced=record(finished, lanes.samples.coalesced, coalesced),
            )
            taken = jnp.cumsum(finished, dtype=jnp.int32)
            growth = jnp.where(forwards, 1, jnp.minimum(lanes.horizon, limit - lanes.horizon))
            return lanes._replace(
                row=jnp.where(finished, lanes.next_row + taken - 1, lanes.row),
                horizon=jnp.where(finished, first_horizon, lanes.horizon + arrived * growth),
                fresh=finished,
                next_row=lanes.next_row + taken[-1],
                failed=lanes.failed | jnp.any(finished & ~coalesced),
                samples=samples,
            )

        def run_all() -> Samples:
            row = jnp.arange(width, dtype=jnp.int32)
            trail = Trail.empty(past, width, most)
            start = _Lanes(
                row=row,
                horizon=jnp.full_like(row, first_horizon),
                left=jnp.zeros_like(row),
                fresh=jnp.ones(width, bool),
                bounds=jax.tree.map(jnp.zeros_like, jax.eval_shape(widest, trail.at(trail.known))),
                trail=trail,
                next_row=jnp.int32(width),
                failed=jnp.bool_(False),
                samples=Samples(
                    states=no_states(self.state_shape(), rows),
                    horizon=jnp.zeros(rows, jnp.int32),
                    coalesced=jnp.zeros(rows, bool),
                ),
            )
            return lax.while_loop(lambda lanes: working(lanes).any(), run_round, start).samples

        return as_one_kernel(run_all) if options.kernel == "fused" else run_all()
