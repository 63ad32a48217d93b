"""Runs samples side by side in lanes, where their numbers of steps differ widely."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.core.arrays import select_lanes
from jaxsim.variates.stream import Stream, stream_of

State = TypeVar("State")
Result = TypeVar("Result")


def run_lanes(
    root: Array,
    first: Array,
    count: Array,
    rows: int,
    width: int,
    start: State,
    advance: Callable[[Stream, State], State],
    outcome: Callable[[State], tuple[Array, Array, Result]],
) -> Result:
    """The results of samples `first` to `first + count - 1`, in the first `count` of `rows` rows.

    Args:
        width: The number of lanes. One that ends a sample takes the next, so none waits.
        start: The state in which every sample begins.
        advance: Runs a block of steps in each lane. The lanes are the last axis of the states.
        outcome: For each lane: whether it has ended, whether that stops the whole run, and its
            result, a tree of scalars. A row that is never reached holds zeros.
    """
    width = min(width, rows)
    fresh = jax.tree.map(lambda leaf: jnp.repeat(jnp.asarray(leaf)[..., None], width, -1), start)

    def working(carry: tuple) -> Array:
        return jnp.any(carry[0] < count) & ~carry[1]

    def run_round(carry: tuple) -> tuple:
        row, _, next_row, states, results = carry
        streams, busy = stream_of(root, first + row.astype(jnp.uint32)), row < count
        # Under a caller's vmap this body also runs for batches that have ended.
        states = lax.while_loop(
            lambda states: working(carry) & ~jnp.any(outcome(states)[0] & busy),
            lambda states: advance(streams, states),
            states,
        )
        ended, stops, result = outcome(states)
        ended &= busy
        place, taken = jnp.where(ended, row, rows), jnp.cumsum(ended, dtype=jnp.int32)
        return (
            jnp.where(ended, next_row + taken - 1, row),
            jnp.any(ended & stops),
            next_row + taken[-1],
            select_lanes(ended, fresh, states),
            jax.tree.map(lambda all, new: all.at[place].set(new, mode="drop"), results, result),
        )

    blank = jax.tree.map(lambda leaf: jnp.zeros(rows, leaf.dtype), outcome(fresh)[2])
    lanes = jnp.arange(width, dtype=jnp.int32), jnp.bool_(False), jnp.int32(width), fresh, blank
    return lax.while_loop(working, run_round, lanes)[-1]
