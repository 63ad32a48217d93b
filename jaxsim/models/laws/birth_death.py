"""The stationary law of a birth-and-death chain."""

import jax.numpy as jnp
from jax import Array, lax


def weights_from_ratios(ratios: Array) -> Array:
    """Weights with one mode, from each one's ratio to the one before, along the last axis.

    They are built outwards from the mode, where float32 stays accurate and nothing overflows.
    """
    axis, one = ratios.ndim - 1, jnp.ones((*ratios.shape[:-1], 1), ratios.dtype)
    falling = jnp.cumprod(jnp.concatenate([one, jnp.minimum(ratios, 1)], axis), axis)
    rising = jnp.concatenate([jnp.minimum(1 / ratios, 1), one], axis)
    return falling * lax.cumprod(rising, axis, reverse=True)
