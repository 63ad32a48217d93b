"""Unsigned 64-bit integers as two 32-bit words, which work with x64 on or off."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Tree


class Wide(NamedTuple):
    """`high * 2^32 + low`. Sums and differences wrap around."""

    high: Any
    low: Any

    @staticmethod
    def of(value: int) -> "Wide":
        return Wide(*map(np.uint32, divmod(value, 1 << 32)))

    @staticmethod
    def floor(value: Array) -> "Wide":
        """The whole part of a float, exactly."""
        high = jnp.floor(value * 2.0**-32)
        return Wide(high.astype(jnp.uint32), (value - high * 2.0**32).astype(jnp.uint32))

    def plus(self, other: "Wide") -> "Wide":
        low = jnp.add(self.low, other.low)
        return Wide(jnp.add(self.high, other.high) + (low < other.low).astype(jnp.uint32), low)

    def minus(self, other: "Wide") -> "Wide":
        borrow = jnp.less(self.low, other.low).astype(jnp.uint32)
        return Wide(jnp.subtract(self.high, other.high) - borrow, jnp.subtract(self.low, other.low))

    def below(self, other: "Wide") -> Array:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def scaled(self, other: "Wide") -> "Wide":
        """`self * other // 2^64`: random words become a uniform integer below `other`."""
        zero = np.uint32(0)
        first, second = _product(self.high, other.low), _product(self.low, other.high)
        middle = Wide(zero, first.low).plus(Wide(zero, second.low))
        carry = middle.plus(Wide(zero, _product(self.low, other.low).high)).high
        total = _product(self.high, other.high)
        for word in (first.high, second.high, carry):
            total = total.plus(Wide(zero, word))
        return total

    def at(self, index: Array | int) -> "Wide":
        return Wide(self.high[index], self.low[index])


def choose(condition: Array, first: Tree, second: Tree) -> Tree:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _product(first: Array, second: Array) -> Wide:
    return Wide(lax.mulhi(first, second), lax.mul(first, second))
