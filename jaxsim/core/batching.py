"""Keeps a caller's `vmap` over parameters out of loops whose length depends on them."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap

Result = TypeVar("Result")


def one_model_at_a_time(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function(model, *rest)`. Under a `vmap` over models it runs for each in turn.

    Side by side, every model would take as many turns of each loop as the slowest, and one model's
    lanes already fill the device. A `vmap` over the rest alone, such as keys, stays side by side.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def batch(size: int, is_batched: list, *arguments: object) -> tuple[Result, object]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(is_batched)

        if any(jax.tree.leaves(is_batched[0])):

            def one(row: jax.Array) -> Result:
                own = (
                    leaf[row] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)
                )
                return wrapped(*jax.tree.unflatten(structure, own))

            results = lax.map(one, jax.numpy.arange(size))
        else:
            axes = [0 if flag else None for flag in flags]

            def side_by_side(*given: object) -> Result:
                def one(*own: object) -> Result:
                    return function(*jax.tree.unflatten(structure, own))

                return jax.vmap(one, axes)(*jax.tree.leaves(given))

            results = one_model_at_a_time(side_by_side)(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
