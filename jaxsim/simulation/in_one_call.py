"""A whole schedule as one traceable computation, for a caller's `jit` or `vmap`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.compensated import add_compensated
from jaxsim.core.model import Model
from jaxsim.simulation.paths import (
    STRETCH,
    Sums,
    advance,
    begin,
    block_size,
    by_replication,
    plan_paths,
)
from jaxsim.simulation.schedule import Schedule


class _RunningSums(NamedTuple):
    step: Array
    carried: object
    total: Sums
    lost: Sums  # to the rounding of `total`
    stopped: Array


def sums_in_one_call(
    root: Array, model: Model, states: object, schedule: Schedule
) -> tuple[Sums, Array, Array]:
    """The sums, with axes of replications and parts; whether every step had a finite weight; and
    whether every last cycle has ended."""
    plan = plan_paths(model)
    edges, stride = schedule.edges, schedule.stride
    indices = jnp.arange(schedule.paths, dtype=jnp.uint32)
    paths = begin(root, model, plan, indices, states, together=schedule.together)
    # A block need be no longer than a part, but the last cycle needs blocks of some length.
    useful = max(int(np.diff(edges).max()), 16 if schedule.max_regeneration_steps else 1)
    block = min(block_size(schedule.paths, schedule.entries, stride), useful)

    def stretch(
        carried: object, ends: Array, until_regeneration: Array
    ) -> tuple[object, Sums, Array]:
        now = paths._replace(carried=carried)
        now, sums, stopped = advance(
            model,
            plan,
            now,
            ends,
            block=block,
            stride=stride,
            until_regeneration=until_regeneration,
        )
        return now.carried, jax.tree.map(lambda leaf: leaf[0], sums), jnp.all(stopped)

    shapes = jax.eval_shape(stretch, paths.carried, np.zeros(2, np.int32), np.False_)[1]
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def run_part(carried: object, part: tuple) -> tuple[object, tuple[Sums, Array]]:
        first, last, until_regeneration = part

        def add(now: _RunningSums) -> _RunningSums:
            until = jnp.minimum(now.step + stride.stretch(STRETCH), last)
            ends = jnp.stack([now.step, until])
            carried, sums, stopped = stretch(now.carried, ends, until_regeneration)
            total, lost = add_compensated(now.total, now.lost, sums)
            return _RunningSums(
                step=until, carried=carried, total=total, lost=lost, stopped=stopped
            )

        start = _RunningSums(
            step=first, carried=carried, total=zeros, lost=zeros, stopped=jnp.bool_(False)
        )
        end = lax.while_loop(lambda now: (now.step < last) & ~now.stopped, add, start)
        return end.carried, (end.total, end.stopped)

    # The warm-up and the end of the last cycle are parts too, so the program holds the kernel once.
    cuts = np.hstack([0, edges, edges[-1] + schedule.max_regeneration_steps]).astype(np.int32)
    until_regeneration = np.arange(len(cuts) - 1) == len(edges)
    sums, stopped = lax.scan(run_part, paths.carried, (cuts[:-1], cuts[1:], until_regeneration))[1]
    finite = jnp.all(jnp.isfinite(sums.weight))
    kept = slice(1, None if schedule.max_regeneration_steps else -1)
    sums = jax.tree.map(lambda leaf: leaf[kept].swapaxes(0, 1), sums)
    sums = by_replication(sums, schedule.together)
    return sums, finite, stopped[-1] | (not schedule.max_regeneration_steps)
