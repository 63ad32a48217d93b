"""Splits an interval where a comparison is undecided.

Plain intervals forget that the two `x` in `x - (x > 0)` are one number, so its upper end never
falls. The function is therefore run once for each outcome of the comparison, on the part of `x`
that gives that outcome, and the results are joined.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsim.jaxprs.intervals.ranges import Ends, Range

_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
_NEGATED = {"lt": "ge", "le": "gt", "gt": "le", "ge": "lt", "eq": "ne", "ne": "eq"}


class View(NamedTuple):
    """Each entry of an array is the one at `positions` in an earlier array, its `root`. That is
    known by its number in the walk. Without `positions`, the entries are in the same places."""

    root: int
    positions: Array | None = None


class Undecided(NamedTuple):
    """A comparison that the first walk met, with the intervals that it had then."""

    number: int
    name: str
    sides: tuple[Range, Range]
    views: tuple[View | None, View | None]
    outcome: Range

    def may_be(self, truth: Array | bool) -> Array:
        return jnp.where(truth, self.outcome.high, ~self.outcome.low)

    def narrowed(self, root: int, ends: Ends, truth: Array | bool) -> Ends:
        """The ends of the array `root`, given that the comparison came out as `truth`."""
        for view, other, name in zip(
            self.views, self.sides[::-1], (self.name, _MIRRORED[self.name]), strict=True
        ):
            if not view or view.root != root:
                continue
            applies = other.is_number()
            if view.positions is not None:
                applies &= view.positions.reshape(()) == jnp.arange(ends[0].size).reshape(
                    ends[0].shape
                )
            both = zip(
                _such_that(ends, name, other),
                _such_that(ends, _NEGATED[name], other),
                ends,
                strict=True,
            )
            low, high = (
                jnp.where(applies, jnp.where(truth, yes, no), old) for yes, no, old in both
            )
            ends = low, high
        return ends


def _such_that(ends: Ends, relation: str, other: Range) -> Ends:
    """The part of each interval that can stand in this relation to `other`. If there is none, the
    result is of no use: the outcome is then known to be impossible."""
    low, high = ends
    is_whole = low.dtype.kind != "f"
    least, most = (
        end.reshape(()) if end.size == 1 else end for end in map(jnp.asarray, other.ends)
    )
    if relation == "ne":
        if not is_whole or low.dtype == bool:
            return ends
        is_avoided = (least == most) & (low < high)
        return low + (is_avoided & (low == least)), high - (is_avoided & (high == least))
    if relation in ("lt", "le", "eq"):
        high = _nearest(most, high, low, -1, strict=is_whole and relation == "lt")
    if relation in ("gt", "ge", "eq"):
        low = _nearest(least, low, high, 1, strict=is_whole and relation == "gt")
    return low, high


def _nearest(bar: Array, end: Array, far_end: Array, inwards: int, strict: bool) -> Array:
    """`end`, moved inwards until it is at `bar`, or past it if `strict`, but not past `far_end`."""
    inside = jnp.clip(bar, *((end, far_end) if inwards > 0 else (far_end, end)))
    if end.dtype.kind == "f":
        return inside.astype(end.dtype)
    whole = (jnp.ceil(inside) if inwards > 0 else jnp.floor(inside)).astype(end.dtype)
    if not strict:
        return whole
    steps_on = (whole == bar) & (whole != far_end)
    if end.dtype == bool:
        return whole ^ steps_on
    return whole + steps_on if inwards > 0 else whole - steps_on
