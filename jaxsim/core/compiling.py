"""`jit` with the compiler settings that suit these kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsim.core.pytree import is_traced

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # the default, 256, nearly halves the cipher's speed
    "xla_cpu_use_fusion_emitters": False,  # code as fast, compiled in 60% of the time
}


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile({name: _CPU_OPTIONS[name]})  # type: ignore[dict-item]
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if known(name)}


def is_staging() -> bool:
    """Whether a caller's `jit` or `scan` is recording operations, even those on concrete values."""
    return is_traced(jnp.asarray(False) | False)


def kernel(*static_names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jax.jit`. JAX accepts compiler options only on the outermost call, hence two forms."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnames=static_names)

        @functools.cache
        def outermost() -> Callable[..., Any]:
            return jax.jit(function, static_argnames=static_names, compiler_options=_cpu_options())

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            plain = is_traced((args, kwargs)) or is_staging() or jax.default_backend() != "cpu"
            return (nested if plain else outermost())(*args, **kwargs)

        return call

    return decorate
