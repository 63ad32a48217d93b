"""A table in which each outcome fills cells in proportion to its weight.

Weights in small whole proportions fill it exactly. Any others fill as many whole cells as they can,
and the fractions left over go to an alias table.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsim.core.arrays import ordered_sum
from jaxsim.variates.alias import AliasTable, alias_levels, alias_table
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import coin, uniform_index

_FEWEST_CELLS = 1 << 20
# Only this share of the cells is assigned, so that rounding cannot overfill the table.
_FILL = 1 - 2.0**-12
# The relative error allowed in an outcome's number of cells. Any count above half its inverse fits.
_CELL_ERROR = 2e-5
_SEARCH_WORK = 1 << 26

Counts = TypeVar("Counts", Array, np.ndarray)


class Tabulation(NamedTuple):
    """A draw reads one cell, or with `fraction_chance` uses the alias table of the fractions."""

    cells: Array
    used: Array
    fraction_chance: Array
    fractions: AliasTable

    def draw(self, stream: Stream) -> tuple[Array, Array]:
        """An outcome, and the look-ups that it took."""
        outcome = self.cells[uniform_index(stream.bits(0), self.used)]

        def cell_or_fraction() -> tuple[Array, Array]:
            is_fraction = coin(stream, 1, 0, self.fraction_chance)
            reads = 1 + is_fraction * jnp.int32(len(self.fractions.levels))
            return jnp.where(is_fraction, self.fractions.draw(stream, 2), outcome), reads

        return lax.cond(self.fraction_chance > 0, cell_or_fraction, lambda: (outcome, jnp.int32(1)))


def tabulation(weights: Array) -> Tabulation:
    """The table for valid, rescaled weights, which may be traced."""
    size = _size(len(weights))
    ratios = weights / jnp.min(jnp.where(weights > 0, weights, jnp.inf))
    most = jnp.minimum(_FILL * size / ratios.sum(), _SEARCH_WORK // len(weights))
    # The rarest outcome gets 1, 2, ... cells, until every other gets a whole number too.
    rarest = lax.while_loop(
        lambda cells: (cells <= most) & ~jnp.all(_is_whole(cells * ratios)),
        lambda cells: cells + 1,
        jnp.float32(1),
    )
    shares = weights * (_FILL * size / ordered_sum(weights))
    # A cell is held back from the likeliest outcome, so the chance of a fraction is never tiny.
    held = jnp.arange(len(weights)) == jnp.argmax(weights)
    fractions = shares - jnp.floor(shares) + held
    counts = jnp.where(
        rarest <= most, (rarest * ratios).round().astype(jnp.int32), shares.astype(jnp.int32) - held
    )
    counts = jnp.pad(counts, (0, 1))  # with one count, XLA would fill the cells as it compiles
    outcomes, used = jnp.arange(len(counts), dtype=jnp.int32), counts.sum(dtype=jnp.int32)
    rest = jnp.where(rarest <= most, 0, ordered_sum(fractions))
    cells = jnp.repeat(outcomes, counts, total_repeat_length=size)
    return Tabulation(cells, used, rest / (rest + used.astype(jnp.float32)), alias_table(fractions))


def tabulation_cost(probabilities: NDArray[np.float64]) -> tuple[int, float]:
    """The cells that are filled, and the mean look-ups of a draw."""
    count, positive = len(probabilities), probabilities[probabilities > 0]
    ratios, room = positive / positive.min(), _FILL * _size(count)
    most = int(min(room / ratios.sum(), _SEARCH_WORK // count, 1 / _CELL_ERROR))
    exact = np.arange(1, most + 1, dtype=np.float32)[:, None] * ratios.astype(np.float32)
    if len(fitting := exact[np.all(_is_whole(exact), axis=1)]):
        return int(fitting[0].round().sum(dtype=np.float64)), 1.0
    used = int(np.floor(positive * room).sum()) - 1
    return used, 1 + (1 - used / room) * alias_levels(count)


def _size(outcomes: int) -> int:
    """At least two cells to an outcome, so that at most about half of the draws need a fraction."""
    return max(_FEWEST_CELLS, 2 * outcomes)


def _is_whole(exact: Counts) -> Counts:
    return abs(exact.round() - exact) <= _CELL_ERROR * exact
