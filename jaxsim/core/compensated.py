"""Running sums that keep their digits in float32."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.arrays import Tree


def add_compensated(total: Tree, lost: Tree, term: Tree) -> tuple[Tree, Tree]:
    """Kahan's step, on arrays or trees of them: the new total, and what its rounding lost."""
    term = jax.tree.map(jnp.add, term, lost)
    new = jax.tree.map(jnp.add, total, term)

    def rounding(total: Array, term: Array, new: Array) -> Array:
        return jnp.where(jnp.isfinite(new), term - (new - total), 0)

    return new, jax.tree.map(rounding, total, term, new)
