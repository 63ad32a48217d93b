"""The transition matrix of a recurrence on whole states, by cutting up the space of its noise.

Intervals show when every draw in a cell of that space leads to the same state. A cell where they do
not is cut in two, at the first threshold along one side. So this ends soon, and is right to the
last bit, if the outcome depends on each uniform through thresholds alone.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxsim.core.errors import InputError
from jaxsim.jaxprs.intervals.enclosing import enclose
from jaxsim.jaxprs.intervals.ranges import CannotBoundError, Limits, Range
from jaxsim.models.chains.rate_matrix import StateIndex
from jaxsim.models.chains.recurrences.rules import StepRules

MAX_STATES, MAX_UNIFORMS = 1 << 12, 4
_FEWEST_CELLS, _CELLS_PER_STATE, _CELLS_AT_ONCE = 1 << 16, 1 << 8, 1 << 9


def transition_matrix(rules: StepRules, parameters: object, states: np.ndarray) -> sparse.csr_array:
    """The chance of a step from each of `states` to each other. It needs float64."""
    count, draws = len(states), int(np.prod(rules.noise))
    index, tried = StateIndex(states.astype(np.int32)), 0
    rows, lows, highs = np.arange(count), np.zeros((count, draws)), np.ones((count, draws))
    matrix = sparse.csr_array((count, count))
    while len(rows):
        if (tried := tried + len(rows)) > _FEWEST_CELLS + _CELLS_PER_STATE * count:
            raise InputError(
                "its chances cannot be worked out, as the step has too many outcomes, or "
                "compares sums or products of uniforms; pass log_weight, or use jaxsim sample"
            )
        images, done, axes, cuts = _examine_all(rules, parameters, states[rows], lows, highs)
        chances = np.prod(highs - lows, axis=1)
        targets = index.find(
            index.code(images[done].reshape(done.sum(), states[0].size).astype(np.int32))
        )
        matrix += sparse.csr_array((chances[done], (rows[done], targets)), (count, count))
        rows, lows, highs, axes, cuts = (each[~done] for each in (rows, lows, highs, axes, cuts))
        is_cut, cuts = np.arange(draws) == axes[:, None], cuts[:, None]
        rows = np.tile(rows, 2)
        lows, highs = (
            np.vstack([lows, np.where(is_cut, cuts, lows)]),
            np.vstack([np.where(is_cut, cuts, highs), highs]),
        )
    matrix.setdiag(0)
    matrix.eliminate_zeros()
    return matrix


def in_batches(examine: Callable[..., tuple[Array, ...]], *cells: np.ndarray) -> list[np.ndarray]:
    """`examine` of all the rows, a fixed number at a time so that it compiles once."""
    count, parts = len(cells[0]), []
    for first in range(0, count, _CELLS_AT_ONCE):
        rows = np.arange(first, first + _CELLS_AT_ONCE)
        parts.append(examine(*(each.take(rows, 0, mode="clip") for each in cells)))
    return [np.concatenate(column)[:count] for column in zip(*parts, strict=True)]


def _examine_all(rules: StepRules, parameters: object, *cells: np.ndarray) -> list[np.ndarray]:
    try:
        return in_batches(partial(_examine, rules, parameters), *cells)
    except CannotBoundError as error:
        problem = f"its chances cannot be worked out from a step that has {error.args[0]}"
        raise InputError(f"{problem}; pass log_weight, or use jaxsim sample") from None
    except TypeError as error:
        raise InputError(
            f"its chances are found in float64, where the step fails ({str(error)[:80]}); "
            "convert with astype(state.dtype), not astype(int)"
        ) from None


@partial(jax.jit, static_argnums=0)
def _examine(
    rules: StepRules, parameters: object, states: Array, lows: Array, highs: Array
) -> tuple[Array, ...]:
    """For each cell: the image of its middle, and whether all of it has that image. For one that
    has not, the side to cut and where."""
    traced = jax.make_jaxpr(partial(rules.transition, parameters))(*rules.example())

    def is_decided(state: Array, low: Array, high: Array) -> Array:
        noise = Range(low.reshape(rules.noise), high.reshape(rules.noise), Limits(0, 1))
        (image,) = enclose(traced, [Range.exactly(state), noise])
        return jnp.all(image.low == image.high)

    def one(state: Array, low: Array, high: Array) -> tuple[Array, ...]:
        # A cell's own edges have no chance, and a threshold may lie exactly on one.
        middle = (low + high) / 2
        first = jnp.minimum(jnp.nextafter(low + 1e-300, 1), middle)
        last = jnp.maximum(jnp.nextafter(high, 0), middle)

        def is_decided_along(axis: Array, end: Array) -> Array:
            """With the other uniforms at their middles."""
            own = jnp.arange(len(low)) == axis
            return is_decided(state, jnp.where(own, first, middle), jnp.where(own, end, middle))

        has_threshold = ~jax.vmap(is_decided_along)(jnp.arange(len(low)), last)
        axis = jnp.argmax((last - first) * (has_threshold | ~has_threshold.any()))
        cut = _last_such_that(partial(is_decided_along, axis), first[axis], last[axis])
        return (
            rules.transition(parameters, state, middle.reshape(rules.noise)),
            is_decided(state, first, last) | jnp.all(first >= last),
            axis,
            jnp.where(has_threshold.any(), cut, middle[axis]),
        )

    return jax.vmap(one)(states, lows, highs)


def _last_such_that(holds: Callable[[Array], Array], first: Array, last: Array) -> Array:
    """By bisection on the bits of positive floats, which are in the same order."""

    def halve(turn: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] + (ends[1] - ends[0]) // 2
        is_good = holds(middle.view(jnp.float64))
        return jnp.where(is_good, middle, ends[0]), jnp.where(is_good, ends[1], middle)

    ends = first.view(jnp.int64), last.view(jnp.int64)
    return lax.fori_loop(0, 63, halve, ends)[0].view(jnp.float64)
