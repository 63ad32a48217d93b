"""Six ways to draw an index with given weights, and what each costs on average."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsim.core.arrays import Values
from jaxsim.core.validation import are_weights
from jaxsim.variates.alias import AliasTable, alias_table, rescale
from jaxsim.variates.inversion import SearchTree, binary_tree, huffman_tree, linear_tree
from jaxsim.variates.stream import Stream
from jaxsim.variates.tabulation import Tabulation, tabulation
from jaxsim.variates.uniform import coin, first_accepted, uniform_index

#: The most trials or comparisons that a draw may need on average.
MAX_STEPS = 10_000
_TREES = {"linear": linear_tree, "binary": binary_tree, "huffman": huffman_tree}


class Alias(NamedTuple):
    """One comparison, whatever the weights."""

    table: AliasTable
    packed: Array | None

    def draw(self, stream: Stream) -> tuple[Array, Array]:
        return self.table.draw(stream, 0), jnp.int32(len(self.table.levels))


class Rejection(NamedTuple):
    """Proposes outcomes uniformly, and accepts each by its weight over the largest."""

    chance: Array

    def draw(self, stream: Stream) -> tuple[Array, Array]:
        def trial(number: Array) -> tuple[Array, Array]:
            outcome = uniform_index(stream.bits(number), len(self.chance))
            return outcome, coin(stream, number, 1, self.chance[outcome], slots=3)

        outcome, accepted, trials = first_accepted(trial, 1000 * MAX_STEPS)
        return jnp.where(accepted, outcome, -1), trials


DiscreteTable = Alias | Rejection | SearchTree | Tabulation


def discrete_table(method: str, weights: Values) -> tuple[DiscreteTable, Array]:
    """A table whose `draw(stream)` gives an outcome and its cost, and whether the table is valid.

    The weights may be traced. If they do not suit the method, the table is harmless but wrong.
    """
    weights = lax.stop_gradient(jnp.asarray(weights, float))
    valid = are_weights(weights)
    weights = rescale(jnp.where(valid, weights, 1))
    if method == "rejection":
        chance = jnp.where(weights == weights.max(), 1, weights / weights.max())
        suits = chance.mean() * MAX_STEPS > 0.99
        return Rejection(jnp.where(suits, chance, 1)), valid & suits
    if method == "alias":
        columns = alias_table(weights)
        return Alias(columns, columns.packed()), valid
    return tabulation(weights) if method == "tabulation" else _TREES[method](weights), valid


def linear_comparisons(probabilities: NDArray[np.float64]) -> float:
    """The mean rank of the outcome. The last one needs no comparison of its own."""
    ranks = np.minimum(np.arange(len(probabilities), 0, -1), max(1, len(probabilities) - 1))
    return float(np.sort(probabilities) @ ranks)


def huffman_comparisons(probabilities: NDArray[np.float64]) -> float:
    """The mean depth of a Huffman tree, which is the sum of its merged masses."""
    masses, total = np.sort(probabilities[probabilities > 0]), 0.0
    while len(masses) > 1:
        # Whatever is lighter than the first merged pair is paired off before that pair is used.
        light = np.searchsorted(masses, masses[0] + masses[1], side="right") // 2 * 2
        merged = masses[0:light:2] + masses[1:light:2]
        masses = np.sort(np.concatenate([merged, masses[light:]]), kind="stable")
        total += merged.sum()
    return float(total)
