"""Inversion of a discrete law: one uniform integer, located by a linear, binary or Huffman search.

The weights become whole masses that total about 2^62. The three searches are one walk down
different trees: below a node's `split`, go left; otherwise subtract it and go right.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.core.arrays import ordered_sum, to_power_of_two
from jaxsim.variates.alias import rescale
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import coin, first_accepted
from jaxsim.variates.wide import Wide, choose

# A smaller mass would be rounded too coarsely, so it is raised to this and sometimes rejected.
_LEAST_MASS = 2.0**18
# That rejects under 2^-18 of the trials.
_TRIALS = 16


class SearchTree(NamedTuple):
    """Nodes count from 0, and the leaf of outcome `i` is `~i`."""

    split: Wide  # the mass of each node's left subtree
    children: Array  # [nodes, 2]
    root: Array
    total: Wide
    kept: Array  # for each outcome, the chance that it is not rejected

    def locate(self, point: Wide) -> tuple[Array, Array]:
        """The outcome whose interval holds a point below `total`, and the comparisons made."""

        def descend(carry: tuple[Array, Wide, Array]) -> tuple[Array, Wide, Array]:
            node, point, comparisons = carry
            split = self.split.at(node)
            left = point.below(split)
            child = self.children[node, (~left).astype(jnp.int32)]
            return child, choose(left, point, point.minus(split)), comparisons + 1

        start = self.root, point, jnp.int32(0)
        leaf, _, comparisons = lax.while_loop(lambda carry: carry[0] >= 0, descend, start)
        return ~leaf, comparisons

    def draw(self, stream: Stream) -> tuple[Array, Array]:
        """An outcome, and the comparisons that it took."""

        def trial(number: Array) -> tuple[tuple[Array, Array], Array]:
            found = self.locate(Wide(*stream.bits(number)).scaled(self.total))
            return found, coin(stream, number, 1, self.kept[found[0]])

        return first_accepted(trial, _TRIALS)[0]


def linear_tree(weights: Array) -> SearchTree:
    """Tries the outcomes one by one, the likeliest first."""
    rounded, kept = _masses(weights)
    order = jnp.argsort(-rounded).astype(jnp.int32)
    onward = jnp.arange(1, len(order), dtype=jnp.int32).at[-1].set(~order[-1])
    children = jnp.stack([~order[:-1], onward], axis=1)
    total = lax.reduce(Wide.floor(rounded), Wide.of(0), Wide.plus, (0,))
    return SearchTree(Wide.floor(rounded[order[:-1]]), children, jnp.int32(0), total, kept)


def binary_tree(weights: Array) -> SearchTree:
    """Halves the range of outcomes at each comparison. The outcome rises with the uniform."""
    rounded, kept = _masses(weights)
    leaves = Wide.floor(to_power_of_two(rounded))
    size = len(leaves.low)

    def child_mass(sums: Wide, side: int) -> Wide:
        """In a heap whose root is 1, the mass of each node's left or right child."""
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[side::2], sums, leaves)

    def sum_children(_: Array, sums: Wide) -> Wide:
        return child_mass(sums, 0).plus(child_mass(sums, 1))

    sums = lax.fori_loop(0, size.bit_length() - 1, sum_children, leaves)
    heap = jnp.arange(2 * size, dtype=jnp.int32).reshape(size, 2)
    children = jnp.where(heap < size, heap, ~(heap - size))
    return SearchTree(child_mass(sums, 0), children, jnp.int32(1), sums.at(1), kept)


def huffman_tree(weights: Array) -> SearchTree:
    """The tree with the fewest comparisons on average, built from two sorted queues."""
    rounded, kept = _masses(weights)
    size = len(rounded)
    order = jnp.argsort(rounded).astype(jnp.int32)
    # Rows below `size` are the leaves in order and the rest are nodes, heavier than all until made.
    mass = jnp.stack(Wide.floor(rounded[order]), axis=1)
    mass = jnp.concatenate([mass, jnp.full((size, 2), 0xFFFFFFFF, jnp.uint32)])

    def merge(node: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """Stores a node, then finds the next. Reading before writing would copy both arrays."""
        mass, pairs, heads, pair, total = carry
        mass, pairs = mass.at[size + node].set(total), pairs.at[node].set(pair)
        return mass, pairs, *lightest_pair(mass, heads)

    def lightest_pair(mass: Array, heads: Array) -> tuple[Array, Array, Array]:
        taken = []
        for _ in range(2):
            leaf = (heads[0] < size) & ~Wide(*mass[heads[1]]).below(Wide(*mass[heads[0]]))
            taken.append(jnp.where(leaf, heads[0], heads[1]))
            heads += jnp.stack([leaf, ~leaf])
        total = Wide(*mass[taken[0]]).plus(Wide(*mass[taken[1]]))
        return heads, jnp.stack(taken), jnp.stack(total)

    positive = jnp.sum(rounded > 0, dtype=jnp.int32)
    first = lightest_pair(mass, jnp.stack([size - positive, jnp.int32(size)]))
    start = mass, jnp.zeros((size - 1, 2), jnp.int32), *first
    mass, pairs, *_ = lax.fori_loop(jnp.int32(0), positive - 1, merge, start)
    names = jnp.concatenate([~order, jnp.arange(size, dtype=jnp.int32)])
    root = size + positive - 2
    split = Wide(*mass[pairs[:, 0]].T)
    return SearchTree(split, names[pairs], names[root], Wide(*mass[root]), kept)


def _masses(weights: Array) -> tuple[Array, Array]:
    weights = rescale(jnp.pad(weights, (0, max(0, 2 - len(weights)))))
    exact = weights * (2.0**62 / ordered_sum(weights))
    return jnp.where(exact > 0, jnp.maximum(exact, _LEAST_MASS), 0), exact / _LEAST_MASS
