"""The traffic equations of a network, solved under `jit` and differentiably."""

import jax.numpy as jnp
from jax import Array, lax


def visit_ratios(routing: Array) -> Array:
    """Elimination without subtraction (GTH). The first queue of each closed set gets 1."""
    size = len(routing)
    index = jnp.arange(size)

    def eliminate(matrix: Array, last: Array) -> tuple[Array, tuple[Array, Array]]:
        row, column = (jnp.where(index < last, line, 0) for line in (matrix[last], matrix[:, last]))
        first = row.sum() == 0
        column /= jnp.where(first, 1, row.sum())
        return matrix + jnp.outer(column, row), (column, first)

    def substitute(visits: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
        queue, column, first = step
        return visits.at[queue].set(jnp.where(first, 1, jnp.sum(visits * column))), None

    columns, firsts = lax.scan(eliminate, routing, index, reverse=True)[1]
    return lax.scan(substitute, jnp.zeros(size, routing.dtype), (index, columns, firsts))[0]
