"""Hitting times, from trajectories that run side by side."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.arrays import ordered_sum
from jaxsim.core.compensated import add_compensated
from jaxsim.core.sampler import Options, Sampler, Samples
from jaxsim.models.rna.jumps import Jumps
from jaxsim.variates.lanes import run_lanes
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import unit_exponential

_BLOCK = 64


class Trajectory(NamedTuple):
    """How one trajectory ended.

    Attributes:
        hitting_time: NaN if it is censored, so that no average can be biased unnoticed.
        elapsed: The time of its last jump: the hitting time, or else a lower bound on it.
        censored: Whether `max_horizon` jumps came before the target.
    """

    hitting_time: Array
    elapsed: Array
    jumps: Array
    censored: Array


class _FoldingLanes(NamedTuple):
    state: Array
    step: Array
    jumps: Array
    time: Array
    rounding: Array  # the error of `time`: a plain float32 sum of millions of waits is inaccurate
    hit: Array


class Gillespie(Sampler):
    """Gillespie's method. Jump t of sample i depends on `(key, i, t)` alone."""

    def __init__(self, jumps: Jumps, start: str) -> None:
        self.jumps, self.start = jumps, start
        self.chunk = 32 * jumps.lanes

    def state_shape(self) -> Trajectory:
        time = jnp.zeros(())
        return jax.eval_shape(lambda: Trajectory(time, time, jnp.int32(0), jnp.bool_(False)))

    def plan(self, root: Array, options: Options) -> tuple:
        return self.jumps.plan()

    def draw(
        self, root: Array, plan: tuple, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        limit = options.max_horizon or self.jumps.max_horizon
        target = self.jumps.state(self.jumps.target)[..., None]

        def advance(streams: Stream, lanes: _FoldingLanes) -> _FoldingLanes:
            times = lanes.step[None] + jnp.arange(_BLOCK, dtype=jnp.int32)[:, None]
            state, means = self.jumps.run(plan, streams, times, lanes.state)
            draws = unit_exponential(streams.bits_by_lane(times))
            waits = jnp.where(times < limit, means.astype(float) * draws, 0)
            time, rounding = add_compensated(lanes.time, lanes.rounding, ordered_sum(waits))
            return _FoldingLanes(
                state,
                jnp.minimum(lanes.step + _BLOCK, limit),
                lanes.jumps + jnp.sum(means > 0, 0, dtype=jnp.int32),
                time,
                rounding,
                (state == target).reshape(-1, len(time)).all(0),
            )

        def outcome(lanes: _FoldingLanes) -> tuple[Array, Array, Trajectory]:
            hit, jumps = lanes.hit & (lanes.jumps <= limit), jnp.minimum(lanes.jumps, limit)
            result = Trajectory(jnp.where(hit, lanes.time, jnp.nan), lanes.time, jumps, ~hit)
            return hit | (lanes.step == limit), jnp.zeros_like(hit), result

        zero, time, state = jnp.int32(0), jnp.zeros(()), jnp.asarray(self.jumps.state(self.start))
        start = _FoldingLanes(state, zero, zero, time, time, jnp.bool_(False))
        width = options.lanes or self.jumps.lanes
        ends = run_lanes(root, first, count, rows, width, start, advance, outcome)
        return Samples(states=ends, horizon=ends.jumps, coalesced=jnp.ones(rows, bool))
