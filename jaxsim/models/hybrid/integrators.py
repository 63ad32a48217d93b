"""Flows of many fluids at once, each to its own tolerance, with failures reported.

Every array has lanes last. `field(y)` is the drift, `duration` has one entry per lane, and
`tolerance` is like `y`. The result is the new `y` and an estimate of its error; a lane whose
integration failed holds NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.ode import odeint

Field = Callable[[Array], Array]

MAX_STEPS = 20_000
# odeint sizes its first step in absolute time. Over a span this short it tries the whole of it.
_SPAN = 2.0**-20
# Small enough that the step control never notices the witnesses.
_FAINT = 2.0**-10


def _per_lane(reduce: Callable[..., Array], values: Array) -> Array:
    return reduce(values, axis=tuple(range(values.ndim - 1)))


def by_odeint(field: Field, y: Array, duration: Array, tolerance: Array) -> tuple[Array, Array]:
    """Dormand-Prince, with all lanes as one system in a rescaled time.

    Left alone, odeint returns NaN for a zero duration, and plausible garbage if it runs out of
    steps or meets a NaN. Rescaling removes the first. For the others each lane carries a witness,
    which grows only once the end is reached, and is marked if an accepted step met a NaN.
    """
    # A drift such as x ** 0.4 has a cusp at 0, near which the method underrates its own error.
    unit = jnp.where(jnp.abs(y) < jnp.abs(field(y)) * duration, tolerance / 128, tolerance)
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
    error: Array


def by_rk4(
    field: Field, y: Array, duration: Array, tolerance: Array, after_step: Field = lambda y: y
) -> tuple[Array, Array]:
    """Runge-Kutta steps, each checked against two half steps and extrapolated from them."""
    # A division costs many multiplications, and on a GPU many registers.
    per_duration = 1 / jnp.where(duration > 0, duration, 1)

    def rise(y: Array, slope: Array, size: Array) -> Array:
        second = field(y + size / 2 * slope)
        third = field(y + size / 2 * second)
        return size * (1 / 6) * (slope + 2 * second + 2 * third + field(y + size * third))

    def attempt(now: _Progress) -> _Progress:
        size, slope = jnp.minimum(now.size, now.left), field(now.y)
        half = rise(now.y, slope, size / 2)
        halves = half + rise(now.y + half, field(now.y + half), size / 2)
        whole = rise(now.y, slope, size)
        # Where the drift is smooth the error is far below this gap, but at a cusp it is close.
        gap = jnp.abs(halves - whole)
        share = jnp.maximum(size * per_duration, 1 / 32)
        excess = _per_lane(jnp.max, jnp.where(gap >= 0, gap / tolerance, jnp.inf)) / share
        accepted = excess <= 1
        return _Progress(
            steps=now.steps + 1,
            left=now.left - jnp.where(accepted, size, 0),
            size=size * jnp.clip(0.85 * lax.rsqrt(jnp.sqrt(excess)), 0.2, 4),
            y=jnp.where(
                accepted, after_step(now.y + (halves + (halves - whole) * (1 / 15))), now.y
            ),
            error=now.error + jnp.where(accepted, gap, 0),
        )

    def unfinished(now: _Progress) -> Array:
        return jnp.any((now.left > 0) & (now.size > 0)) & (now.steps < MAX_STEPS)

    start = _Progress(jnp.int32(0), duration, duration, y, jnp.zeros_like(y))
    end = lax.while_loop(unfinished, attempt, start)
    return jnp.where(end.left > 0, jnp.nan, end.y), end.error


INTEGRATORS = {"odeint": by_odeint, "rk4": by_rk4}
