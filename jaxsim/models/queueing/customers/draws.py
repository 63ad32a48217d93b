"""Draws a time from the law of any place.

A few *columns* of standard draws are made in bulk for a block of steps. A step then picks the
column that its place's law is a simple function of, so laws of one family share a column.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from scipy import special

from jaxsim.core.arrays import Values, take
from jaxsim.models.queueing.spec.laws import ENDLESS, EXPONENTIAL, Law, exit_rates, positive_mean
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform, uniform_index

_UNIFORM, _NORMAL, _LOG_EXPONENTIAL = Law("uniform"), Law("lognormal"), Law("weibull")
_MOST_MULTIPLIED, _MOST_ROUNDS = 4, 1 << 20


class Recipes(NamedTuple):
    """For each place, a time is `offset + scale * x`, where `x` is the draw in `column`, or if
    `power` is not 0 the exponential of that times `power`."""

    column: Values
    power: Values
    scale: Values
    offset: Values

    def time(self, columns: tuple[Law, ...], drawn: Array, place: Array) -> Array:
        value = take(drawn, take(self.column, place)) if len(columns) > 1 else drawn[0]
        if {EXPONENTIAL} != set(columns):
            power = take(self.power, place)
            value = jnp.where(power != 0, jnp.exp(power * value), value)
        return take(self.offset, place) + take(self.scale, place) * value


def recipes(laws: Sequence[Law | None], rates: Values) -> tuple[tuple[Law, ...], Recipes]:
    """The columns that these laws need, and how each uses them. With no law, a time never ends."""
    rows = [_recipe(law) for law in laws]
    columns = tuple(dict.fromkeys(row[0] for row in rows if row[0])) or (EXPONENTIAL,)
    power, scale, offset = np.array([row[1:] for row in rows], np.float32).T
    xp = np if isinstance(rates, np.ndarray) else jnp
    means = (1 / xp.where(rates > 0, rates, 1)).astype(np.float32).ravel()
    column = np.array([columns.index(row[0]) if row[0] else 0 for row in rows], np.int32)
    return columns, Recipes(column, power, scale * means, offset * means)


def _recipe(law: Law | None) -> tuple[Law | None, float, float, float]:
    """Its column, power, scale and offset, for a mean of 1."""
    if law is None or law == ENDLESS:
        return None, 0, 0, np.inf
    if law.family in ("instant", "deterministic"):
        return None, 0, 0, float(law.family == "deterministic")
    shape = law.shape
    match law.family:
        case "uniform":
            return _UNIFORM, 0, 2 * shape, 1 - shape
        case "lognormal":
            return _NORMAL, shape, np.exp(-(shape**2) / 2), 0
        case "weibull":
            return _LOG_EXPONENTIAL, 1 / shape, 1 / special.gamma(1 + 1 / shape), 0
        case "pareto":
            return Law("pareto"), 1 / shape, 1 - 1 / shape, 0
    return EXPONENTIAL if law.family == "modulated" else law, 0, 1, 0


def draw_columns(columns: tuple[Law, ...], stream: Stream, times: Array) -> Array:
    """`[times, columns]`. A step uses one of its row, so they may share their random bits."""
    return jnp.stack([_column(law, stream, times) for law in columns], 1)


def _column(law: Law, stream: Stream, steps: Array) -> Array:
    words = stream.bits(steps, 0)
    point = uniform(*words, dtype=jnp.float32)  # precise near 0, which is made the long times
    match law.family:
        case "uniform":
            return point
        case "lognormal":
            return -ndtri(point)
        case "weibull":
            return jnp.log(-jnp.log(point))
        case "normal":
            kept = np.float32(special.ndtr(law.shape))
            return jnp.maximum(np.float32(law.shape) - ndtri(point * kept), 0) / np.float32(
                positive_mean(law.shape)
            )
        case "values":
            values = law.arrays[0].array.astype(np.float32)
            return take(values, uniform_index(words, len(values)))
        case "phases":
            return _phase_type(law, stream, steps)
        case "gamma" if law.shape % 1 or law.shape > _MOST_MULTIPLIED:
            return _gamma(law.shape, stream, steps)
    for slot in range(1, int(law.shape)):
        point *= uniform(*stream.bits(steps, slot), dtype=jnp.float32)
    return -jnp.log(jnp.maximum(point, 1e-37)) / np.float32(law.shape or 1)


def _gamma(shape: float, stream: Stream, steps: Array) -> Array:
    """By Marsaglia and Tsang's rejection. A shape below 1 is made from that shape plus 1."""
    size = np.float32(shape + (shape < 1) - 1 / 3)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first, second = (uniform(word, dtype=jnp.float32) for word in stream.bits(steps, carry[0]))
        normal = -ndtri(first)
        step = normal / np.sqrt(9 * size)
        # The log of the chance to accept, in a form that keeps its digits at a large shape.
        chance = 3 * size * (jnp.log1p(jnp.maximum(step, -1)) - step + step**2 / 2 - step**3 / 3)
        accepted = (jnp.log(second) < chance) & (carry[1] < 0)
        return carry[0] + 1, jnp.where(accepted, size * (1 + step) ** 3, carry[1])

    start = jnp.int32(1), jnp.full(steps.shape, -1, jnp.float32)
    drawn = lax.while_loop(
        lambda now: (now[1].min() < 0) & (now[0] < _MOST_ROUNDS), attempt, start
    )[1]
    if shape < 1:
        drawn *= uniform(*stream.bits(steps, 0), dtype=jnp.float32) ** np.float32(1 / shape)
    return drawn / np.float32(shape)


def _phase_type(law: Law, stream: Stream, steps: Array) -> Array:
    initial, generator = (each.array for each in law.arrays)
    count, speeds = len(initial), -np.diag(generator)
    onward = np.column_stack([generator.clip(0), exit_rates(generator)]) / speeds[:, None]
    # The rows are the phases, then the end, then the start.
    chances = np.vstack([onward, np.eye(count + 1)[-1], np.append(initial, 0)])
    choices, stays = Choices.of(chances), np.append(1 / speeds, [0, 0]).astype(np.float32)

    def visit(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, second = (uniform(word, dtype=jnp.float32) for word in stream.bits(steps, carry[0]))
        time = carry[2] - jnp.log(first) * take(stays, carry[1])
        return carry[0] + 1, choices.draw(carry[1], second), time

    start = (
        jnp.int32(0),
        jnp.full(steps.shape, count + 1, jnp.int32),
        jnp.zeros(steps.shape, jnp.float32),
    )
    return lax.while_loop(
        lambda now: jnp.any(now[1] != count) & (now[0] < _MOST_ROUNDS), visit, start
    )[2]


class Choices(NamedTuple):
    """Rows of outcomes, the rarest first so that each keeps its precision, with running chances."""

    outcomes: Values
    ends: Values

    @staticmethod
    def of(chances: np.ndarray, outcomes: np.ndarray | None = None) -> "Choices":
        width = np.count_nonzero(chances, axis=1).max(initial=1)
        order = np.argsort(chances, axis=1, kind="stable")[:, -width:]
        ends = np.take_along_axis(chances, order, axis=1).cumsum(axis=1)[:, :-1]
        outcomes = order if outcomes is None else np.take_along_axis(outcomes, order, axis=1)
        return Choices(outcomes.astype(np.int32), ends.astype(np.float32))

    def draw(self, row: Array, point: Array) -> Array:
        width = self.outcomes.shape[1]
        passed = sum(take(self.ends, row * (width - 1) + at) <= point for at in range(width - 1))
        return take(self.outcomes, row * width + passed)
