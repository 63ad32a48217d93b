"""Calls from traced code back to the host: to raise an error, or to use SciPy."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike, DTypeLike

from jaxsim.core.arrays import Tree
from jaxsim.core.errors import InputError
from jaxsim.core.pytree import is_traced

T = TypeVar("T")
_MESSAGE_BYTES = 512


def guarded(result: T, check: Callable[..., None], *flags: ArrayLike) -> T:
    """`result`, once `check(*flags)` has not raised. Under `vmap` it gets whole batches of them.

    Raising is a side effect, so traced flags go to a callback that is declared to have one.
    """
    if not is_traced(flags):
        check(*flags)
        return result

    @custom_vmap
    def check_on_host(*flags: Array) -> tuple[()]:
        jax.debug.callback(lambda *values: check(*map(np.asarray, values)), *flags)
        return ()

    @check_on_host.def_vmap
    def in_one_call(size: int, is_batched: list[bool], *flags: Array) -> tuple[tuple, tuple]:
        pairs = zip(flags, is_batched, strict=True)
        return check_on_host(
            *(f if batched else lax.broadcast(f, [size]) for f, batched in pairs)
        ), ()

    check_on_host(*map(jnp.asarray, flags))
    return result


def unless(failed: ArrayLike, problem: str, result: T) -> T:
    """`result`, or an `InputError` that states the problem."""

    def check(failed: ArrayLike) -> None:
        if np.any(failed):
            raise InputError(problem)

    return guarded(result, check, failed)


def on_host(function: Callable[..., object], like: T, *arguments: object, throw: bool = True) -> T:
    """`function` of the arguments in float64, as default floats in the shapes of `like`.

    Floats cross as their bits, since the host's thread does not see a caller's `enable_x64`.
    A pure callback must not raise. So an `InputError` makes the results NaN, and if `throw` is
    raised again by a callback that may.
    """
    dtype = jnp.result_type(float)

    def to_bits(xp: ModuleType, tree: Tree) -> Tree:
        return jax.tree.map(lambda leaf: xp.array(leaf, dtype)[..., None].view(np.uint32), tree)

    def from_bits(xp: ModuleType, tree: Tree, precision: DTypeLike) -> Tree:
        return jax.tree.map(lambda leaf: xp.array(leaf).view(dtype)[..., 0].astype(precision), tree)

    def call(arguments: tuple[object, ...]) -> tuple[object, np.ndarray]:
        problem = b""
        try:
            found = function(*from_bits(np, arguments, np.float64))
        except InputError as error:
            problem = error.args[0].encode()[:_MESSAGE_BYTES]
            found = jax.tree.map(lambda leaf: np.full(leaf.shape[:-1], np.nan), shapes[0])
        return to_bits(np, found), np.frombuffer(problem.ljust(_MESSAGE_BYTES, b"\0"), np.uint8)

    shapes = (
        jax.eval_shape(lambda: to_bits(jnp, like)),
        jax.ShapeDtypeStruct((_MESSAGE_BYTES,), np.uint8),
    )
    bits, message = jax.pure_callback(
        call, shapes, to_bits(jnp, arguments), vmap_method="sequential"
    )
    result = from_bits(jnp, bits, dtype)
    return guarded(result, _raise_any, message) if throw else result


def _raise_any(messages: ArrayLike) -> None:
    for message in np.asarray(messages).reshape(-1, _MESSAGE_BYTES):
        if message[0]:
            raise InputError(message.tobytes().rstrip(b"\0").decode(errors="ignore"))
