"""Checks on the numbers that users pass, with messages that name the key."""

import math
import numbers
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike, NDArray

from jaxsim.core.constants import folded
from jaxsim.core.errors import X64_REMEDY, InputError, shown
from jaxsim.core.pytree import is_traced

T = TypeVar("T")

SMALLEST_RATE, LARGEST_RATE = 1e-18, 1e18
SMALLEST_SHARE = 1e-36


def concrete(key: str, value: T) -> T:
    """`value`, which sets a shape or a structure, with no tracer left in it."""
    if is_traced(value := folded(value)):
        raise InputError(
            f"{key} is traced, but under jit, vmap or grad it must be static; give it a value that "
            "does not depend on the function's arguments"
        )
    return value


def whole_number(key: str, value: object, low: int, high: int) -> int:
    """`value` as an int in `low..high`. A float such as `1e6` counts if it is whole."""
    value = concrete(key, value)
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and low <= (number := cast(float, value)) <= high and number == int(number):
        return int(number)
    raise InputError(f"{key} is {shown(value)}; it must be a whole number from {low:,} to {high:,}")


def listed(key: str, value: object) -> Sequence[Any]:
    """`value`, once it is known to be a list or the like."""
    if isinstance(value, str | Mapping) or not isinstance(value, Sequence | np.ndarray):
        raise InputError(f"{key} is {shown(value)}; pass a list")
    return list(value)


def mapping(key: str, value: object) -> Mapping[Any, Any]:
    """`value`, once it is known to be a dict or the like."""
    if not isinstance(value, Mapping):
        raise InputError(f"{key} is {shown(value)}; pass a dict")
    return value


def function(key: str, value: T) -> T:
    """`value`, once it is known to be callable."""
    if not callable(value):
        raise InputError(f"{key} is {shown(value)}; pass a function")
    return value


def real_array(key: str, value: object) -> NDArray[np.float64]:
    """`value` as an array of float64."""
    try:
        return np.asarray(value, np.float64)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return real_array(key, concrete(key, value))
    except (TypeError, ValueError, OverflowError):
        remedy = "it must be a number, or numbers in rows of equal length"
        raise InputError(f"{key} is {shown(value)}; {remedy}") from None


def traced_as(key: str, value: object, dtype: DTypeLike) -> jax.Array:
    """A traced `value` in this type. Its entries are unknown, so its own type must fit."""
    values, dtype = jnp.asarray(value), jax.dtypes.canonicalize_dtype(dtype)
    if not np.can_cast(values.dtype, dtype, "same_kind"):
        raise InputError(f"{key} is traced as {values.dtype}; convert it to {dtype}")
    if dtype == np.int32 and values.dtype != bool:  # overflow could give a valid state
        wraps = jnp.abs(values.astype(float)) > 2.0**30
        return jnp.where(wraps, np.iinfo(dtype).min, values.astype(dtype))
    return values.astype(dtype)


def require(key: str, values: np.ndarray, good: NDArray[np.bool_], remedy: str) -> None:
    """Refuses the first entry of `values` that is not `good`."""
    if not np.all(good):
        where = np.unravel_index(np.argmin(good), values.shape)
        index = "".join(f"[{position}]" for position in where)
        raise InputError(f"{key}{index} is {values[where]:g}; {remedy}")


def _not_negative(key: str, value: object) -> NDArray[np.float64]:
    values = real_array(key, value)
    require(key, values, np.isfinite(values) & (values >= 0), "use a finite number, 0 or more")
    return values


def check_rates(key: str, value: object) -> NDArray[np.float64]:
    """Rates are zero, or within a range where products of two of them still fit a float32."""
    rates = _not_negative(key, value)
    in_range = (rates == 0) | ((rates >= SMALLEST_RATE) & (rates <= LARGEST_RATE))
    require(key, rates, in_range, f"use 0 or a value from {SMALLEST_RATE:g} to {LARGEST_RATE:g}")
    return rates


def positive_number(key: str, value: object, or_zero: bool = False) -> float:
    """`value` as one float within the range of rates."""
    number = check_rates(key, value)
    if number.ndim:
        raise InputError(f"{key} holds several numbers; give one")
    require(key, number, or_zero | (number > 0), "use a number above 0")
    return float(number)


def require_single(values: Mapping[str, object]) -> None:
    """Refuses a traced array where one number belongs. `positive_number` refuses any other."""
    for key, value in values.items():
        if is_traced(value) and jnp.ndim(jnp.asarray(value)):
            raise InputError(f"{key} holds several numbers; give one, and use vmap for the rest")


def sums_to_one(probabilities: Sequence[float]) -> bool:
    """Whether the sum misses 1 by no more than the rounding of its terms explains.

    Three times 0.3333333 sums to 1, but 0.9999999 alone leaves a deliberate 1e-7.
    """
    gap = 1 - math.fsum(probabilities)
    if -1e-6 <= gap <= 1e-15 * len(probabilities):
        return True
    decimals = (-int(Decimal(repr(float(p))).as_tuple().exponent) for p in probabilities)
    rounding = sum(0.5 * 10.0**-places for places in decimals if places >= 4)
    return len(probabilities) > 1 and abs(gap) < 0.999 * rounding


def near_one(sums: jax.Array, terms: int) -> jax.Array:
    """For traced sums: whether all miss 1 by no more than rounding to four decimals could."""
    return jnp.all(jnp.abs(sums - 1) <= 0.5e-4 * terms)


def are_weights(weights: jax.Array) -> jax.Array:
    """For traced weights or rates: whether they are finite, none negative and not all zero."""
    return jnp.all(jnp.isfinite(weights) & (weights >= 0)) & jnp.any(weights > 0)


def check_weights(key: str, value: object) -> NDArray[np.float64]:
    """Weights that can be drawn from: not all zero, and none too small beside the largest."""
    weights = _not_negative(key, value)
    if not np.any(weights):
        raise InputError(f"{key} has no positive entry; give it at least one")
    drawable = (weights == 0) | (weights / weights.max() >= SMALLEST_SHARE)
    require(key, weights, drawable, f"use 0, or at least {SMALLEST_SHARE:g} of the largest entry")
    return weights


def check_precision(epsilon: float, finest: ArrayLike) -> None:
    """Refuses a bracket narrower than rounding allows, in any model of a batch."""
    if epsilon < (needed := float(np.max(finest))):
        double = jax.config.read("jax_enable_x64")
        remedy = "" if double else f", or {X64_REMEDY}"
        raise InputError(
            f"epsilon is {epsilon:g}, finer than float{64 if double else 32} can deliver here; "
            f"leave it out or raise it to {1.1 * needed:.2g}{remedy}"
        )
