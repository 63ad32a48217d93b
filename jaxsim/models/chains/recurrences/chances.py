"""The transition matrix of a recurrence on whole states, by cutting up the space of its noise.

Intervals show when every draw in a cell of that space leads to the same state. A cell where they do
not is halved. So this ends soon if the outcome depends on each uniform through thresholds alone.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxsim.core.errors import InputError
from jaxsim.jaxprs.intervals.enclosing import enclose
from jaxsim.jaxprs.intervals.ranges import CannotBoundError, Limits, Range
from jaxsim.models.chains.rate_matrix import StateIndex
from jaxsim.models.chains.recurrences.rules import StepRules

MAX_STATES, MAX_UNIFORMS = 1 << 12, 4
#: A cell with less chance than this is decided by its middle.
SMALLEST_CELL = 2.0**-44
_MOST_CELLS, _CELLS_AT_ONCE = 1 << 21, 1 << 11


def transition_matrix(rules: StepRules, parameters: object, states: np.ndarray) -> sparse.csr_array:
    """The chance of a step from each of `states` to each other. It needs float64."""
    count, draws = len(states), int(np.prod(rules.noise))
    index, tried = StateIndex(states.astype(np.int32)), 0
    rows, lows, highs = np.arange(count), np.zeros((count, draws)), np.ones((count, draws))
    matrix = sparse.csr_array((count, count))
    while len(rows):
        if (tried := tried + len(rows)) > _MOST_CELLS:
            raise InputError(
                "its chances cannot be worked out, as the step compares sums or products of "
                "uniforms; pass log_weight, or use jaxsim sample"
            )
        images, is_decided, culprit = _in_batches(rules, parameters, states[rows], lows, highs)
        chances = np.prod(highs - lows, axis=1)
        done = is_decided | (chances < SMALLEST_CELL)
        targets = index.find(
            index.code(images[done].reshape(done.sum(), states[0].size).astype(np.int32))
        )
        matrix += sparse.csr_array((chances[done], (rows[done], targets)), (count, count))
        rows, lows, highs, culprit = (each[~done] for each in (rows, lows, highs, culprit))
        # The widest side is cut, of those that the doubt is known to come from if there are any.
        axis = np.argmax((highs - lows) * (culprit | ~culprit.any(axis=1, keepdims=True)), axis=1)
        is_cut, middles = np.arange(draws) == axis[:, None], (lows + highs) / 2
        rows = np.tile(rows, 2)
        lows, highs = (
            np.vstack([lows, np.where(is_cut, middles, lows)]),
            np.vstack([np.where(is_cut, middles, highs), highs]),
        )
    matrix.setdiag(0)
    matrix.eliminate_zeros()
    return matrix


def _in_batches(rules: StepRules, parameters: object, *cells: np.ndarray) -> list[np.ndarray]:
    count, parts = len(cells[0]), []
    for first in range(0, count, _CELLS_AT_ONCE):
        rows = np.arange(first, first + _CELLS_AT_ONCE)
        try:
            parts.append(
                _examine(rules, parameters, *(c.take(rows, 0, mode="clip") for c in cells))
            )
        except CannotBoundError as error:
            problem = f"its chances cannot be worked out from a step that has {error.args[0]}"
            raise InputError(f"{problem}; pass log_weight, or use jaxsim sample") from None
    return [np.concatenate(column)[:count] for column in zip(*parts, strict=True)]


@partial(jax.jit, static_argnums=0)
def _examine(
    rules: StepRules, parameters: object, states: Array, lows: Array, highs: Array
) -> tuple[Array, Array, Array]:
    """For each cell: the image of its middle, whether all of it has that image, and the uniforms
    for which it would, if they alone were fixed at their middles."""
    traced = jax.make_jaxpr(partial(rules.transition, parameters))(*rules.example())

    def is_decided(state: Array, low: Array, high: Array) -> Array:
        noise = Range(low.reshape(rules.noise), high.reshape(rules.noise), Limits(0, 1))
        (image,) = enclose(traced, [Range.exactly(state), noise])
        return jnp.all(image.low == image.high)

    def one(state: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
        # A cell's own edges have no chance, and a threshold may lie exactly on one.
        middle, low, high = (low + high) / 2, jnp.nextafter(low + 1e-300, 1), jnp.nextafter(high, 0)
        fixed = np.eye(len(low) + 1, len(low), -1, dtype=bool)
        ends = (jnp.where(fixed, middle[None], end[None]) for end in (low, high))
        decided = jax.vmap(is_decided, (None, 0, 0))(state, *ends)
        return (
            rules.transition(parameters, state, middle.reshape(rules.noise)),
            decided[0],
            decided[1:],
        )

    return jax.vmap(one)(states, lows, highs)
