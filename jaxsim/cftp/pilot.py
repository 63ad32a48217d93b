"""Chooses the first horizon. It changes the cost of a sample, never its value."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.past import draw_block
from jaxsim.variates.stream import PILOT, stream_of


def first_horizon(bound: Bound, root: Array, size: int, limit: int) -> Array:
    """The number of blocks, at most `limit`, from which doubling is cheapest on a few runs.

    Forward and backward coupling times have the same law, so the runs go forwards and need no
    doubling. Blocks of a Markov past then come in the wrong order, which is close enough.
    """
    streams = stream_of(root, jnp.arange(bound.pilots, dtype=jnp.uint32), PILOT)
    paths = jax.vmap(bound.present)(streams)

    def unfinished(carry: tuple[Array, Array, Any, Any]) -> Array:
        block, needed, _, _ = carry
        return (block < limit) & jnp.any(needed == limit) & bound.valid()

    def run_block(carry: tuple[Array, Array, Any, Any]) -> tuple[Array, Array, Any, Any]:
        block, needed, paths, bounds = carry
        paths, events = draw_block(bound, streams, jnp.full_like(needed, block), size, paths)
        bounds = bound.advance(bounds, events)
        done = jax.vmap(bound.coalesced, in_axes=-1)(bounds)
        done |= jax.vmap(bound.broken, in_axes=-1)(bounds)
        return block + 1, jnp.where(done, jnp.minimum(needed, block + 1), needed), paths, bounds

    bounds = jax.vmap(bound.widest, out_axes=-1, axis_size=bound.pilots)(paths)
    start = (jnp.int32(0), jnp.full(bound.pilots, limit, jnp.int32), paths, bounds)
    needed = lax.while_loop(unfinished, run_block, start)[1]
    # Each run's time is a candidate. Doubling from h until 2^k h suffices costs (2^(k+1) - 1) h.
    doublings = 32 - lax.clz((needed[None] - 1) // needed[:, None])
    passes = jnp.sum((2 << jnp.minimum(doublings, 20)) - 1, axis=1)
    return needed[jnp.argmin(passes.astype(jnp.float32) * needed.astype(jnp.float32))]
