"""Frozen chex dataclasses whose fields are either leaves or static."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import chex
import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Marks a field as part of the tree's structure: hashable, and a change recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """`chex.dataclass(frozen=True)` with support for `static()` fields."""

    def names(is_static: bool) -> list[str]:
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        return [field.name for field in fields if field.metadata.get("static", False) == is_static]

    def flatten(node: T) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in names(False)]
        return leaves, tuple(getattr(node, name) for name in names(True))

    def unflatten(structure: tuple[object, ...], leaves: Iterable[object]) -> T:
        node = object.__new__(cls)
        node.__dict__.update(zip(names(True) + names(False), (*structure, *leaves), strict=True))
        return node

    # chex would make every field a leaf, but keeps a registration that is already there.
    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    own_repr = cls.__repr__ is not object.__repr__
    replace = getattr(cls, "replace", None)
    chex.dataclass(
        cls, frozen=True, kw_only=True, eq=False, repr=not own_repr, mappable_dataclass=False
    )
    if replace:  # chex installs its own over an inherited one
        cls.replace = replace  # type: ignore[attr-defined]
    return cls


@dataclasses.dataclass(frozen=True)
class Constant:
    """An array that can be hashed and compared, for use in a static field."""

    data: bytes = dataclasses.field(repr=False)
    dtype: str
    shape: tuple[int, ...]

    @staticmethod
    def of(array: np.ndarray) -> "Constant":
        """A frozen copy."""
        return Constant(array.tobytes(), array.dtype.str, array.shape)

    @property
    def array(self) -> np.ndarray:
        """The values, read-only."""
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)


def is_traced(tree: object) -> bool:
    """Whether any leaf stands for a value under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def single_precision(tree: T) -> T:
    """Rounds the leaves to float32, so that event choice is the same with x64 on or off."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), tree)


def same_structure(first: object, second: object) -> bool:
    """Whether two trees differ in their leaves alone."""
    structure: object = jax.tree.structure(first)
    return structure == jax.tree.structure(second)


def same_values(first: object, second: object) -> bool:
    """Whether two trees have one structure and equal leaves."""
    leaves = map(jax.tree.leaves, (first, second))
    return same_structure(first, second) and all(map(np.array_equal, *leaves))
