"""Elementary functions in plain arithmetic, to within a few units in the last place.

LLVM has no vector form of them, and would call the C library once for each lane. Numbers too small
to be normal count as 0, as they do for XLA on a CPU. So do results of `exp` under 1.5 times that.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# ln 2 in two parts. The first is so short that its product with an exponent is exact.
_LN2_HIGH = 22713 / 32768
_LN2_LOW = 1.4286068203094172321e-6


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """From the constant term up. Pairing the terms shortens the chain of dependent operations."""
    terms: list = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))


def exp(x: Array) -> Array:
    """`2^n e^r`, for the whole `n` that leaves the smallest `r`."""
    info = np.finfo(x.dtype)
    n = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    degree = 13 if info.bits == 64 else 7
    twice = 2 + r * _polynomial(r, [2 / math.factorial(k) for k in range(1, degree + 1)])
    # Adding a large number leaves a whole one in the lowest bits, to be shifted into the exponent.
    half_scale = _bits(n + (1.5 * 2.0**info.nmant + info.maxexp - 2)) << info.nmant
    value = twice * lax.bitcast_convert_type(half_scale, x.dtype)
    value = jnp.where(n > info.maxexp, np.inf, value)
    return jnp.where(n <= info.minexp, 0, value)


def log(x: Array) -> Array:
    """`n ln 2 + 2 atanh((m - 1) / (m + 1))`, where `x = 2^n m` and `m` is as near 1 as can be."""
    info = np.finfo(x.dtype)
    bits = _bits(x)
    exponent = (bits - np.asarray(0.5**0.5, x.dtype).view(bits.dtype)) >> info.nmant
    m = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    n = exponent.astype(jnp.int32).astype(x.dtype)
    s = (m - 1) / (m + 1)
    terms = 9 if info.bits == 64 else 4
    rest = s * s * _polynomial(s * s, [2 / (2 * k + 3) for k in range(terms)])
    value = n * _LN2_HIGH + (2 * s + (s * rest + n * _LN2_LOW))
    value = jnp.where(x < np.inf, value, x)
    return jnp.where(x < info.tiny, jnp.where(x < 0, np.nan, -np.inf).astype(x.dtype), value)


def log1p(x: Array) -> Array:
    """The last term undoes the rounding of `1 + x`."""
    rounded = 1 + x
    correction = (x - (rounded - 1)) / rounded
    return log(rounded) + jnp.where(jnp.isfinite(correction), correction, 0)


def expm1(x: Array) -> Array:
    series = x * _polynomial(x, [1 / math.factorial(k) for k in range(1, 16)])
    return jnp.where(abs(x) < 0.5, series, exp(x) - 1)


def logistic(x: Array) -> Array:
    return 1 / (1 + exp(-x))


def tanh(x: Array) -> Array:
    fall = expm1(-2 * abs(x))
    return jnp.sign(x) * -fall / (2 + fall)


def power(x: Array, y: Array) -> Array:
    """Its error grows with the size of `y ln x`."""
    y = y.astype(x.dtype)
    size = exp(y * log(abs(x)))
    signed = jnp.where(jnp.floor(y / 2) == y / 2, size, -size)
    value = jnp.where(x < 0, jnp.where(jnp.floor(y) == y, signed, np.nan), size)
    return jnp.where((y == 0) | (x == 1), 1, value)


#: By the name of the primitive that each stands for.
FUNCTIONS: dict[str, Callable[..., Array]] = {
    "exp": exp,
    "log": log,
    "log1p": log1p,
    "expm1": expm1,
    "logistic": logistic,
    "tanh": tanh,
    "pow": power,
}
