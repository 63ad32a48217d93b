"""`jit` with the compiler settings that suit these kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsim.core.pytree import is_traced

# The default width, 256 bits, nearly halves the cipher's speed on AVX-512.
_ALWAYS = {"xla_cpu_prefer_vector_width": 512}
# The older code generator compiles in 60% of the time and runs bit diagrams ten times as fast,
# but it does not vectorise `exp`.
_FOR_INTEGERS = {"xla_cpu_use_fusion_emitters": False}


def is_staging() -> bool:
    """Whether a caller's `jit` or `scan` is recording operations, even those on concrete values."""
    return is_traced(jnp.asarray(False) | False)


def kernel(
    *static_names: str, brief: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jax.jit`. JAX accepts compiler options only on the outermost call, hence two forms.

    A `brief` kernel runs for less time than it takes to compile, so it gets the quicker compiler.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnames=static_names)

        @functools.cache
        def outermost(integers: bool) -> Callable[..., Any]:
            wanted = (_ALWAYS | _FOR_INTEGERS if integers else _ALWAYS).items()
            known = {name: value for name, value in wanted if _is_known(name, value)}
            return jax.jit(function, static_argnames=static_names, compiler_options=known)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if is_traced((args, kwargs)) or is_staging() or jax.default_backend() != "cpu":
                return nested(*args, **kwargs)
            integers = any(getattr(argument, "integer_kernel", False) for argument in args)
            return outermost(brief or integers)(*args, **kwargs)

        return call

    return decorate


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between versions."""
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
