"""The leaves of a model that a derivative is being taken in."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsim.core.derivatives import Directions
from jaxsim.core.model import Model


def moves(tangent: Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


@dataclass(frozen=True)
class MovingLeaves:
    """A flag for each leaf. Their entries, end to end, are the parameters of the derivative."""

    flags: tuple[bool, ...]

    @staticmethod
    def of(tangent: Model) -> "MovingLeaves":
        """From the tangent that a rule with symbolic zeros gets."""
        return MovingLeaves(tuple(map(moves, jax.tree.leaves(tangent))))

    def count(self, model: Model) -> int:
        return sum(np.size(leaf) for leaf in self._among(model))

    def vector(self, model: Model) -> Array:
        """The parameters in a model, or in its tangent."""
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in self._among(model)])

    def with_vector(self, model: Model, vector: Array) -> Model:
        """The inverse of `vector`, with the other leaves as they are."""
        leaves, structure = jax.tree.flatten(model)
        used = 0
        for at in np.flatnonzero(self.flags):
            size = np.size(leaves[at])
            leaves[at] = vector[used : used + size].reshape(np.shape(leaves[at]))
            used += size
        return jax.tree.unflatten(structure, leaves)

    def each_entry(self, model: Model) -> Directions:
        return self._directions(model, jnp.eye(self.count(model)))

    def any_direction(self, model: Model) -> Directions:
        """One with no pattern to it, so that it changes whatever some parameter changes."""
        return self._directions(
            model, np.random.default_rng(0).uniform(1, 2, (1, self.count(model)))
        )

    def _directions(self, model: Model, vectors: Array | np.ndarray) -> Directions:
        zeros = jax.tree.map(lambda leaf: jnp.zeros(np.shape(leaf)), model)
        tangents = jax.vmap(lambda vector: self.with_vector(zeros, vector))(jnp.asarray(vectors))
        paths = [path for path, _ in jax.tree.leaves_with_path(model)]
        fields = {path[0].name for path, flag in zip(paths, self.flags, strict=True) if flag}
        return Directions(tangents=tangents, pathwise=bool(fields & model.flow_fields))

    def _among(self, model: Model) -> list[Array]:
        return [leaf for leaf, flag in zip(jax.tree.leaves(model), self.flags, strict=True) if flag]
