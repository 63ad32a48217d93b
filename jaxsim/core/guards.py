"""Errors that depend on values, which under `jit` are raised by a call back to the host."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.core.pytree import is_traced

T = TypeVar("T")


def guarded(result: T, check: Callable[..., None], *flags: Any) -> T:
    """`result`, once `check(*flags)` has not raised. The flags are scalars, or batches of them."""
    if not is_traced(flags):
        check(*flags)
        return result

    def on_host(*flags: Any) -> np.ndarray:
        check(*map(np.asarray, flags))
        return np.ones(np.shape(flags[0]), bool)

    shape = jax.ShapeDtypeStruct((), bool)
    passed = jax.pure_callback(on_host, shape, *flags, vmap_method="broadcast_all")
    # The result depends on the callback, so the compiler cannot drop the check.
    return jax.tree.map(lambda leaf: jnp.where(passed, leaf, jnp.zeros_like(leaf)), result)


def unless(failed: Any, problem: str, result: T) -> T:
    """`result`, or an `InputError` that states the problem."""

    def check(failed: Any) -> None:
        if np.any(failed):
            raise InputError(problem)

    return guarded(result, check, failed)
