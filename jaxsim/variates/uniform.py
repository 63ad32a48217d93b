"""Single draws from pairs of random words, accurate in the tails."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim.variates.alias import is_below
from jaxsim.variates.stream import Stream

Words = tuple[Array, Array]


def unit_exponential(words: Words, dtype: Any = float) -> Array:
    """An exponential of mean 1, by default in JAX's default precision. It is always finite."""
    return -jnp.log(uniform(*words, dtype))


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


def is_taken(words: Words, chance: Array) -> Array:
    """True with the probability `chance`; if that is negative, False with the probability of its
    size. Storing the rarer side keeps its precision."""
    return is_below(list(words), jnp.abs(chance)) != jnp.signbit(chance)


def uniform(high: Array, low: Array | None = None, dtype: Any = float) -> Array:
    """A float strictly between 0 and 1. Near 0 it keeps every bit of the one or two words."""
    rest = 0.5 if low is None else (low.astype(dtype) + 0.5) * 2.0**-32
    value = (high.astype(dtype) + rest) * 2.0**-32
    return jnp.minimum(value, 1 - jnp.finfo(value.dtype).epsneg)


def coin(stream: Stream, time: ArrayLike, slot: int, chance: Array, slots: int = 2) -> Array:
    """True with the probability `chance`, cut to 64 binary places for each slot that it takes."""
    words = [word for step in range(slots) for word in stream.bits(time, slot + step)]
    return (chance >= 1) | is_below(words, jnp.where(chance < 1, chance, 0))


def jax_key(stream: Stream, time: ArrayLike, slot: ArrayLike = 0) -> Array:
    """A key for a user's function that draws with `jax.random`."""
    return jax.random.wrap_key_data(jnp.stack(stream.bits(time, slot)), impl="threefry2x32")


def first_accepted(
    trial: Callable[[Array], tuple[Any, Array]], most: int
) -> tuple[Any, Array, Array]:
    """Repeats `trial(number)` until it accepts: the value, whether it did, and the trials made."""

    def again(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        return *trial(carry[2]), carry[2] + 1

    shapes = jax.eval_shape(trial, jnp.int32(0))
    value, accepted = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    start = value, accepted, jnp.int32(0)
    return lax.while_loop(lambda carry: ~carry[1] & (carry[2] < most), again, start)
