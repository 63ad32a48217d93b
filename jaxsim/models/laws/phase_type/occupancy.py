"""Where a chain is after a time: a matrix exponential that stays accurate for stiff rates.

A short step is a series of the uniformised chain, and is then squared. Nothing is subtracted, and
scaling each row back to 1 stops the rounding of a diagonal near 1 from doubling at every squaring.
"""

import math
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.models.laws.phase_type.representation import Floats

# The fastest phase is left this many times in a short step, on average.
_SHORT_STEP = 0.25
_TERMS = 14
_MOST_TRACED_SQUARINGS = 80

Matrix = TypeVar("Matrix", Array, np.ndarray)


def transitions(rates: Floats, time: float) -> Floats:
    """`expm(rates * time)`, for rates whose rows sum to 0."""
    if not math.isfinite(time):
        return np.full_like(rates, np.nan)
    fastest = -rates.diagonal().min()
    squarings = math.ceil(math.log2(max(fastest * time / _SHORT_STEP, 1)))
    matrix = _short_step(np, rates / fastest, math.ldexp(fastest * time, -squarings))
    for _ in range(squarings):
        matrix = _stochastic(matrix @ matrix)
    return matrix


def traced_transitions(rates: Array, time: Array) -> Array:
    """The same, differentiable in both. It is NaN beyond 1e23 stays in the fastest phase."""
    fastest = lax.stop_gradient(-rates.diagonal().min())
    squarings = jnp.ceil(jnp.log2(jnp.maximum(lax.stop_gradient(fastest * time) / _SHORT_STEP, 1)))

    def square(matrix: Array, count: Array) -> tuple[Array, None]:
        onward = lax.cond(count < squarings, lambda: _stochastic(matrix @ matrix), lambda: matrix)
        return onward, None

    with jax.default_matmul_precision("highest"):  # an accelerator would round to 10 bits or fewer
        jumps = fastest * time * jnp.ldexp(jnp.ones_like(time), -squarings.astype(jnp.int32))
        matrix = _short_step(jnp, rates / fastest, jumps)
        matrix = lax.scan(square, matrix, jnp.arange(_MOST_TRACED_SQUARINGS))[0]
    return jnp.where(squarings <= _MOST_TRACED_SQUARINGS, matrix, jnp.nan)


def _short_step(xp: ModuleType, rates: Matrix, jumps: Array | float) -> Matrix:
    matrix = identity = xp.eye(len(rates), dtype=rates.dtype)
    uniformised = identity + rates
    for term in range(_TERMS, 0, -1):
        matrix = identity + uniformised @ matrix * (jumps / term)
    return _stochastic(matrix)


def _stochastic(matrix: Matrix) -> Matrix:
    return matrix / matrix.sum(axis=1, keepdims=True)
