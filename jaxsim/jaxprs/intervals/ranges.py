"""An interval for each entry of an array, and what is known of it before anything runs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.pytree import is_traced

#: The lower and the upper ends of an array's intervals.
Ends = tuple[Array, Array]


class CannotBoundError(Exception):
    """The function has something that intervals cannot follow. Its argument says what."""


class Limits(NamedTuple):
    """What no entry of an array can pass, whatever the arguments. NaN is not ruled out."""

    least: float = -math.inf
    most: float = math.inf

    @staticmethod
    def of_type(dtype: Any) -> "Limits":
        if dtype == np.bool_:
            return Limits(0, 1)
        if jnp.issubdtype(dtype, jnp.integer):
            return Limits(int(jnp.iinfo(dtype).min), int(jnp.iinfo(dtype).max))
        return Limits()

    @staticmethod
    def of_values(values: Any) -> "Limits":
        if is_traced(values) or not isinstance(values.dtype, np.dtype) or not values.size:
            return Limits.of_type(values.dtype)
        least, most = np.asarray(values).min().item(), np.asarray(values).max().item()
        return Limits(least, most) if least <= most else Limits()

    def holds(self, other: "Limits") -> bool:
        return self.least <= other.least and other.most <= self.most


def widest(limits: Sequence[Limits]) -> Limits:
    return Limits(min(each.least for each in limits), max(each.most for each in limits))


@dataclass(eq=False)
class Range:
    """Each entry is from `low` to `high`. If either is NaN, it may be anything, NaN included.

    Attributes:
        written: If this is an array with a few entries replaced: that array, their new values, and
            the function of those two that gives this one.
    """

    low: Array
    high: Array
    limits: Limits
    written: "tuple[Range, Range, Callable[[Array, Array], Array]] | None" = None

    @staticmethod
    def exactly(value: Any, limits: Limits | None = None) -> "Range":
        value = value if hasattr(value, "dtype") else np.asarray(value)
        return Range(value, value, limits or Limits.of_values(value))

    @property
    def is_exact(self) -> bool:
        """Whether it is known, before anything runs, to hold one value."""
        return self.low is self.high

    @property
    def dtype(self) -> np.dtype:
        return self.low.dtype

    @property
    def ends(self) -> Ends:
        return self.low, self.high

    def is_number(self) -> Array | bool:
        """Whether each entry is surely not NaN."""
        return self.low <= self.high if self.dtype.kind == "f" else True


def anything(like: Array) -> Ends:
    """The interval that says nothing."""
    ends = (np.nan, np.nan) if like.dtype.kind == "f" else Limits.of_type(like.dtype)
    return jnp.full_like(like, ends[0]), jnp.full_like(like, ends[1])


def unless(is_unknown: Array, ends: Ends) -> Ends:
    low, high = anything(ends[0])
    return jnp.where(is_unknown, low, ends[0]), jnp.where(is_unknown, high, ends[1])


def hull(values: Sequence[Array]) -> Ends:
    return reduce(jnp.minimum, values), reduce(jnp.maximum, values)


def hull_of_rows(ends: Ends, possible: Array) -> Ends:
    """Over the first axis, of the entries that are `possible`. Some row must be."""
    low, high = where_possible(ends, possible)
    return low.min(axis=0), high.max(axis=0)


def where_possible(ends: Ends, possible: Array) -> Ends:
    """Elsewhere the interval is empty, and adds nothing to a hull."""
    least, most = Limits.of_type(ends[0].dtype)
    low, high = (
        jnp.where(jnp.broadcast_to(possible, end.shape), end, jnp.asarray(filler, end.dtype))
        for end, filler in zip(ends, (most, least), strict=True)
    )
    return low, high


def confined(value: Range, lowest: np.ndarray, highest: np.ndarray) -> Ends:
    """For an array that is known to lie in a box. After a change to a few entries, it cuts only
    those, so the cost of a step does not grow with the state."""
    inner = Limits(lowest.max().item(), highest.min().item())
    if inner.holds(value.limits) and value.dtype.kind != "f":
        return value.ends
    if value.written and inner == (lowest.min(), highest.max()):
        *parts, write = value.written
        corners = lowest.flat[0], highest.flat[0]
        array, entries = (confined(part, *corners) for part in parts)
        return write(array[0], entries[0]), write(array[1], entries[1])
    low, high = (jnp.asarray(corner, value.dtype) for corner in (lowest, highest))
    known = value.is_number()
    return (
        jnp.where(known, jnp.clip(value.low, low, high), low),
        jnp.where(known, jnp.clip(value.high, low, high), high),
    )
