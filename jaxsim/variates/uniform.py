"""Single draws from pairs of random words, accurate in the tails."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsim.variates.alias import is_below

Words = tuple[Array, Array]


def unit_exponential(words: Words, dtype: Any = float) -> Array:
    """An exponential of mean 1, by default in JAX's default precision. It is always finite."""
    high, low = (word.astype(dtype) for word in words)
    return -jnp.log(jnp.minimum((high + (low + 0.5) * 2.0**-32) * 2.0**-32, 1))


def uniform_index(words: Words, count: int | Array) -> Array:
    """An integer from 0 to `count - 1`, each with a relative error under `count / 2^64`."""
    size = jnp.broadcast_to(jnp.asarray(count).astype(jnp.uint32), words[0].shape)
    middle = words[0] * size
    carry = middle + lax.mulhi(words[1], size) < middle
    return (lax.mulhi(words[0], size) + carry).astype(jnp.int32)


def is_first(words: Words, first: Array, second: Array) -> Array:
    """True with probability `first / (first + second)`. The rarer side keeps its precision."""
    first, second = first.astype(jnp.float32), second.astype(jnp.float32)
    rare = is_below(list(words), jnp.minimum(first, second) / (first + second))
    return rare == (first <= second)
