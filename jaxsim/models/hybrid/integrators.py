"""Flows of many fluids at once, each to its own tolerance, with failures reported.

Every array has lanes last. `field(y)` is the drift, `duration` has one entry per lane, and
`tolerance` is like `y`. The result is the new `y` and an estimate of its error; a lane whose
integration failed holds NaN.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.ode import odeint

from jaxsim.variates.wide import choose

Field = Callable[[Array], Array]

MAX_STEPS = 20_000
# odeint sizes its first step in absolute time. Over a span this short it tries the whole of it.
_SPAN = 2.0**-20
# Small enough that the step control never notices the witnesses.
_FAINT = 2.0**-10
_CUSP_MARGIN = 128
# The weights of Dormand and Prince (1980). The last stage is the step itself.
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR_WEIGHTS = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


def _per_lane(combine: Callable[..., Array], values: Array) -> Array:
    return combine(values, axis=tuple(range(values.ndim - 1)))


def _is_near_cusp(y: Array, slope: Array, duration: Array) -> Array:
    """A drift such as x ** 0.4 has a cusp at 0, near which Dormand-Prince underrates its error."""
    return jnp.abs(y) < jnp.abs(slope) * duration


def _stricter_at_cusp(y: Array, slope: Array, duration: Array, tolerance: Array) -> Array:
    return jnp.where(_is_near_cusp(y, slope, duration), tolerance / _CUSP_MARGIN, tolerance)


def by_odeint(field: Field, y: Array, duration: Array, tolerance: Array) -> tuple[Array, Array]:
    """Dormand-Prince, with all lanes as one system in a rescaled time.

    Left alone, odeint returns NaN for a zero duration, and plausible garbage if it runs out of
    steps or meets a NaN. Rescaling removes the first. For the others each lane carries a witness,
    which grows only once the end is reached, and is marked if an accepted step met a NaN.
    """
    unit = _stricter_at_cusp(y, field(y), duration, tolerance)
    pace, lanes = duration / (_SPAN * unit), y.shape[-1]

    def rescaled(packed: Array, time: Array) -> Array:
        speed = field(y + packed[:-2].reshape(y.shape) * unit) * pace
        finite = jnp.isfinite(speed)
        witnesses = jnp.stack([jnp.full(lanes, time >= _SPAN), ~_per_lane(jnp.all, finite)])
        speed = jnp.where(finite, speed, 0).reshape(-1, lanes)
        return jnp.concatenate([speed, witnesses.astype(y.dtype) * _FAINT])

    start = jnp.zeros((y.size // lanes + 2, lanes), y.dtype)
    # odeint bounds the mean square of the errors; this bounds their sum of squares, so each one.
    limits = {"rtol": 0.0, "atol": start.size**-0.5, "mxstep": MAX_STEPS, "hmax": _SPAN}
    end = odeint(rescaled, start, jnp.array([0, _SPAN], y.dtype), **limits)[1]
    sound = (jnp.abs(end[-2]) > 0) & (end[-1] == 0)
    change = end[:-2].reshape(y.shape) * unit
    # A fluid at rest has no error, and an empty cache must stay exactly empty.
    return y + change + jnp.where(sound, 0, jnp.nan), jnp.where(change == 0, 0, tolerance)


class _Progress(NamedTuple):
    steps: Array
    left: Array
    size: Array
    y: Array
    slope: Array | None
    error: Array


#: Tries a step of some size from `y`, given its slope if the method reuses that. It gives the new
#: `y`, an estimate of the error, and the new slope.
_Attempt = Callable[[Array, Any, Array], tuple[Array, Array, Any]]


def _adaptive(
    attempt: _Attempt, y: Array, slope: Array | None, duration: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Each lane takes steps of its own size, whose errors may add up to about the tolerance."""
    # A division costs many multiplications, and on a GPU many registers.
    per_duration = 1 / jnp.where(duration > 0, duration, 1)

    def step(now: _Progress) -> _Progress:
        size = jnp.minimum(now.size, now.left)
        after, gap, slope = attempt(now.y, now.slope, size)
        share = jnp.maximum(size * per_duration, 1 / 32)
        excess = _per_lane(jnp.max, jnp.where(gap >= 0, gap / tolerance, jnp.inf)) / share
        accepted = excess <= 1
        return _Progress(
            steps=now.steps + 1,
            left=now.left - jnp.where(accepted, size, 0),
            size=size * jnp.clip(0.85 * lax.rsqrt(jnp.sqrt(excess)), 0.2, 4),
            y=jnp.where(accepted, after, now.y),
            slope=choose(accepted, slope, now.slope),
            error=now.error + jnp.where(accepted, gap, 0),
        )

    def unfinished(now: _Progress) -> Array:
        return jnp.any((now.left > 0) & (now.size > 0)) & (now.steps < MAX_STEPS)

    start = _Progress(jnp.int32(0), duration, duration, y, slope, jnp.zeros_like(y))
    end = lax.while_loop(unfinished, step, start)
    return jnp.where(end.left > 0, jnp.nan, end.y), end.error


def by_rk4(
    field: Field, y: Array, duration: Array, tolerance: Array, after_step: Field = lambda y: y
) -> tuple[Array, Array]:
    """Runge-Kutta steps, each checked against two half steps and extrapolated from them."""
    field = jax.jit(field)  # traced once

    def rise(y: Array, slope: Array, size: Array) -> Array:
        second = field(y + size / 2 * slope)
        third = field(y + size / 2 * second)
        return size * (1 / 6) * (slope + 2 * second + 2 * third + field(y + size * third))

    def attempt(y: Array, _: None, size: Array) -> tuple[Array, Array, None]:
        slope = field(y)
        half = rise(y, slope, size / 2)
        halves = half + rise(y + half, field(y + half), size / 2)
        whole = rise(y, slope, size)
        # Where the drift is smooth the error is far below this gap, but at a cusp it is close.
        gap = jnp.abs(halves - whole)
        return after_step(y + (halves + (halves - whole) * (1 / 15))), gap, None

    return _adaptive(attempt, y, None, duration, tolerance)


def by_dormand_prince(
    field: Field, y: Array, duration: Array, tolerance: Array
) -> tuple[Array, Array]:
    """The method of `by_odeint`, with the same allowance for error, for a fused kernel."""
    field = jax.jit(field)

    def attempt(y: Array, slope: Array, size: Array) -> tuple[Array, Array, Array]:
        slopes = [slope]

        def rise(weights: Sequence[float]) -> Array:
            pairs = zip(weights, slopes, strict=True)
            return size * reduce(jnp.add, (weight * each for weight, each in pairs if weight))

        for weights in _STAGES:
            after = y + rise(weights)
            slopes.append(field(after))
        # Out of a cusp the estimate passes through zero at some size of step. The true error there
        # is under 1/64 of what the change of slope adds to the rise.
        least = size * jnp.abs(slopes[-1] - slope) * (1 / (64 * _CUSP_MARGIN))
        least = jnp.where(_is_near_cusp(y, slope, size), least, 0)
        return after, jnp.maximum(jnp.abs(rise(_ERROR_WEIGHTS)), least), slopes[-1]

    slope = field(y)
    end, _ = _adaptive(
        attempt, y, slope, duration, _stricter_at_cusp(y, slope, duration, tolerance)
    )
    return end, jnp.where(end == y, 0, tolerance)


INTEGRATORS = {"odeint": by_odeint, "rk4": by_rk4}
FUSED_INTEGRATORS = INTEGRATORS | {"odeint": by_dormand_prince}
