"""`jit` with the compiler settings that suit these kernels, and hints for XLA on a CPU."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsim.core.parallel import is_transforming
from jaxsim.core.pytree import is_traced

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
    So does one with an argument that is an `integer_kernel`, unless a keyword one `runs_long`.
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
            integers &= not any(getattr(value, "runs_long", False) for value in kwargs.values())
            return outermost(brief or integers)(*args, **kwargs)

        return call

    return decorate


def _fresh(leaf: object) -> object:
    """JAX remembers the type that it gave an array, even once x64 has been switched."""
    return leaf.copy() if isinstance(leaf, np.ndarray) and leaf.itemsize == 8 else leaf


def as_one_cpu_function(
    function: Callable[..., Result], elsewhere: Callable[..., Result] | None = None
) -> Callable[..., Result]:
    """`function`, which a CPU compiles whole, its loops included, instead of one operation at a
    time. Unlike a compiler option, this holds under a caller's `jit`. It must not scatter, sort,
    or reduce a large array of floats, which XLA leaves to a library. Other devices may be given an
    equal function, `elsewhere`.
    """

    def marked(*arguments: object) -> Result:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        inputs = [_known_if_empty(each) for each in (*traced.consts, *jax.tree.leaves(arguments))]
        passed = {at: value for at, value in enumerate(inputs) if is_traced(value)}

        def call(given: dict[int, Array]) -> tuple[list[Array], Array]:
            values, count = [given.get(*each) for each in enumerate(inputs)], len(traced.consts)
            results = jax.core.eval_jaxpr(traced.jaxpr, values[:count], *values[count:])
            # JAX 0.10 aborts if such a call has an unused argument, or a single, large result.
            firsts = (value.ravel()[0].astype(jnp.int32) for value in given.values())
            return results, sum(firsts, jnp.int32(0))

        # The barrier keeps constant arguments from being copied in, which would leave them unused.
        both = jax.jit(call)(lax.optimization_barrier(passed))
        both = set_xla_metadata(both, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(jax.tree.structure(shapes), lax.optimization_barrier(both)[0])

    return lambda *arguments: lax.platform_dependent(
        *arguments, cpu=marked, default=elsewhere or function
    )


def _known_if_empty(value: Array) -> Array | np.ndarray:
    return np.zeros(value.shape, value.dtype) if is_traced(value) and not value.size else value


def computed_once(value: Result) -> Result:
    """`value`, which a CPU stores. It would otherwise compute it again for each result that uses
    it. A GPU shares it by itself, and a barrier there would cost a launch."""
    return lax.platform_dependent(value, cpu=lax.optimization_barrier, default=lambda same: same)


def materialise(arrays: Result) -> Result:
    """The same, but firmer: a CPU drops barriers before it merges operations, and cannot merge
    across a call. It costs a copy, so it pays for a small array that a large one is made from."""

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
