"""Chooses the first horizon. It changes the cost of a sample, never its value."""

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.jit
def cheapest_horizon(needed: Array) -> Array:
    """Of the pilot's coupling times, the one from which doubling would have cost them least.

    Doubling from `h` until `2^k h` suffices costs `(2^(k+1) - 1) h`.
    """
    doublings = 32 - lax.clz((needed[None] - 1) // needed[:, None])
    passes = jnp.sum((2 << jnp.minimum(doublings, 20)) - 1, axis=1)
    best = needed[jnp.argmin(passes.astype(jnp.float32) * needed.astype(jnp.float32))]
    return best + best // (4 * len(needed))  # the longest of a few runs is often exceeded
