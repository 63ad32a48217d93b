"""`jit` with the compiler settings that suit these kernels, and a hint for XLA on a CPU."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsim.core.parallel import is_transforming

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Settings = dict[str, int | str]

# The default width, 256 bits, nearly halves the cipher's speed on AVX-512.
_ALWAYS: Settings = {"xla_cpu_prefer_vector_width": 512}
# Where JAX still has the older code generator, it compiles in 60% of the time, but it does not
# vectorise `exp`.
_FOR_INTEGERS: Settings = {"xla_cpu_use_fusion_emitters": False}
# Without command buffers, a GPU reports to the host at every turn of a loop whose length varies.
GPU_OPTIONS: Settings = {
    "xla_gpu_enable_command_buffer": "FUSION,CUSTOM_CALL,CONDITIONAL,WHILE",
    # That pass turns some slices into copies which keep their whole loop out of the buffer.
    "xla_disable_hlo_passes": "dynamic-slice-annotator",
}


def kernel(
    *static_names: str, brief: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Like `jax.jit`. JAX accepts compiler options only on the outermost call, hence two forms.

    A `brief` kernel runs for less time than it takes to compile, so it gets the quicker compiler.
    So does one with an argument that is an `integer_kernel`.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        nested = jax.jit(function, static_argnames=static_names)

        @functools.cache
        def outermost(integers: bool) -> Callable[Arguments, Result]:
            on_cpu = _ALWAYS | _FOR_INTEGERS if integers else _ALWAYS
            wanted = {"cpu": on_cpu, "gpu": GPU_OPTIONS}.get(jax.default_backend(), {}).items()
            known = {name: value for name, value in wanted if _is_known(name, value)}
            return jax.jit(function, static_argnames=static_names, compiler_options=known)

        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if is_transforming():
                return nested(*jax.tree.map(_fresh, args), **kwargs)
            integers = any(getattr(argument, "integer_kernel", False) for argument in args)
            return outermost(brief or integers)(*args, **kwargs)

        return call

    return decorate


def _fresh(leaf: object) -> object:
    """JAX remembers the type that it gave an array, even once x64 has been switched."""
    return leaf.copy() if isinstance(leaf, np.ndarray) and leaf.itemsize == 8 else leaf


def materialise(arrays: Result) -> Result:
    """`arrays`, which XLA stores on a CPU, where it would compute them again for each result that
    uses them. It drops barriers before it merges operations, but cannot merge across a call."""

    def through_a_call(array: Array) -> Array:
        if array.dtype == bool:  # loops over truth values are not vectorised
            return through_a_call(array.astype("int8")) != 0
        return set_xla_metadata(_barrier(array), inlineable="false")

    on_cpu = functools.partial(jax.tree.map, through_a_call)
    return lax.platform_dependent(arrays, cpu=on_cpu, default=lambda same: same)


_barrier = jax.jit(lax.optimization_barrier)


@functools.cache
def _is_known(option: str, value: int | str) -> bool:
    """XLA's options come and go between versions."""
    try:
        jax.jit(lambda: 0).lower().compile({option: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        return False
    return True
