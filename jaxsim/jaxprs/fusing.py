"""`fused_map`: like `vmap` over the last axis, but the whole function becomes one kernel."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from jaxsim.jaxprs import elementary
from jaxsim.jaxprs.emitter import cpu, gpu, targets
from jaxsim.jaxprs.emitter.arrays import ALIGNMENT
from jaxsim.jaxprs.emitter.code import CannotEmitError
from jaxsim.jaxprs.emitter.kernel import FUSED, Function, emit
from jaxsim.jaxprs.emitter.survey import Survey
from jaxsim.jaxprs.walker import Traced

Result = TypeVar("Result")
#: A multiple of every width, so that so many lanes need no padding.
LANE_MULTIPLE = 64
# A known array of up to so many entries becomes part of the code.
_MOST_WRITTEN_IN = 1 << 12

_fused = Primitive(FUSED)
_fused.multiple_results = True


def fused_map(
    function: Callable[..., Result], *arguments: object, registers: int = 4, in_place: bool = False
) -> Result:
    """`jax.vmap(function, in_axes=-1, out_axes=-1)(*arguments)`, as one kernel for a CPU or an
    NVIDIA GPU. It has no derivative. On other devices and in `jax.export` it is that `vmap`.

    Args:
        registers: How many of a CPU's vector registers a 32-bit number fills. Several keep it busy
            along a chain of operations, and fewer keep large arrays in its cache. With 0, it runs
            one lane at a time.
        in_place: Whether the result is the first argument with a few entries changed, which is
            then not copied.

    Raises:
        CannotEmitError: If the function uses something that has no rule.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if len({leaf.shape[-1] for leaf in leaves}) != 1:
        raise ValueError("all arguments must have the same number of lanes")
    one_lane = [jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype) for leaf in leaves]
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(
        *jax.tree.unflatten(structure, one_lane)
    )
    traced, shared = _with_shared_arguments(traced)
    limit = Survey(traced).most_unrolled()
    changed = len(jax.tree.leaves(arguments[0])) if in_place else 0
    by_lane = (False,) * len(shared) + (True,) * len(leaves)
    return _call(Function(traced, by_lane, limit, registers, changed), [*shared, *leaves], shapes)


def as_one_kernel(
    function: Callable[[], Result], registers: int = 0, exactly: bool = True
) -> Result:
    """`function()`, which has no derivative. On a CPU it is one kernel if it can be, which compiles
    several times sooner than XLA's many. It may call `fused_map`.

    Args:
        registers: If not 0, `vmap` makes a `fused_map` of it. Otherwise `vmap` calls it once for
            each row.
        exactly: With no registers, whether its results must be XLA's. It then leaves a function
            with `exp` or the like to XLA.
    """
    if not runs_on_host():
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    traced, shared = _with_shared_arguments(traced)
    with suppress(CannotEmitError):
        survey = Survey(traced)
        if registers or not exactly or survey.names.isdisjoint(elementary.FUNCTIONS):
            limit = survey.most_unrolled()
            return _call(Function(traced, (False,) * len(shared), limit, registers), shared, shapes)
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(traced)(*shared))


def fused_by_row(function: Callable[..., Result], *arguments: object, registers: int = 4) -> Result:
    """`function(*arguments)`, where all have a first axis of rows that do not affect each other.
    On a CPU it is one kernel with a row in each lane, if it can be."""

    def one_row(*own: object) -> Result:
        results = function(*jax.tree.map(lambda leaf: leaf[None], own))
        return jax.tree.map(lambda leaf: leaf[0], results)

    if runs_on_host():
        with suppress(CannotEmitError):
            lanes_last = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), arguments)
            results = fused_map(one_row, *lanes_last, registers=registers)
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)
    return function(*arguments)


def runs_on_host() -> bool:
    return jax.default_backend() == "cpu" and not targets.host_obstacle()


def can_fuse(function: Callable[..., object], *arguments: object, exactly: bool) -> bool:
    """Whether the emitter can do a user's function, and if asked then `exactly` as XLA does."""
    try:
        names = Survey(jax.make_jaxpr(function)(*arguments)).names
    except CannotEmitError:
        return False
    return not exactly or names.isdisjoint(elementary.FUNCTIONS)


def _call(function: Function, operands: list[Array], shapes: Result) -> Result:
    results = _fused.bind(*map(lax.stop_gradient, operands), function=function)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with_shared_arguments(traced: Traced) -> tuple[Traced, list[Array]]:
    """The function with the arrays that it closes over as its first arguments, and those arrays.
    Small ones that are known stay in it, and are written into its code."""
    constants = list(traced.consts)
    shared = [
        position
        for position, each in enumerate(constants)
        if isinstance(each, jax.Array) or np.size(each) > _MOST_WRITTEN_IN
    ]

    def opened(*arguments: Array) -> Sequence[Array]:
        given = dict(zip(shared, arguments, strict=False))
        values = [given.get(position, each) for position, each in enumerate(constants)]
        return jax.core.eval_jaxpr(traced.jaxpr, values, *arguments[len(shared) :])

    values = [constants[position] for position in shared]
    return jax.make_jaxpr(opened)(*values, *traced.in_avals), values


def _result_shapes(function: Function, lanes: int) -> list[jax.ShapeDtypeStruct]:
    last = (lanes,) if function.has_lanes else ()
    return [
        jax.ShapeDtypeStruct(each.shape + last, each.dtype) for each in function.traced.out_avals
    ]


def _lanes(function: Function, operands: Sequence[Any]) -> int:
    return operands[function.by_lane.index(True)].shape[-1] if function.has_lanes else 1


@_fused.def_abstract_eval
def _shapes(*operands: Any, function: Function) -> list[object]:
    shapes = _result_shapes(function, _lanes(function, operands))
    return [jax.core.ShapedArray(each.shape, each.dtype) for each in shapes]


@_fused.def_impl
def _outside_jit(*operands: Array, function: Function) -> list[Array]:
    return jax.jit(partial(_fused.bind, function=function))(*operands)


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, function: Function
) -> tuple[list[Array], list[int]]:
    if function.registers and not function.has_lanes:
        by_lane = tuple(axis is not None for axis in axes)
        moved = (
            operand if axis is None else jnp.moveaxis(operand, axis, -1)
            for operand, axis in zip(operands, axes, strict=True)
        )
        results = _fused.bind(*moved, function=replace(function, by_lane=by_lane))
        return results, [result.ndim - 1 for result in results]
    if function.has_lanes and all(
        has_lanes or axis is None for has_lanes, axis in zip(function.by_lane, axes, strict=True)
    ):
        return _as_more_lanes(operands, axes, function)
    # One call after another, since each may have its own tables.
    mapped = {
        at: jnp.moveaxis(operands[at], axis, 0) for at, axis in enumerate(axes) if axis is not None
    }

    def call(own: dict[int, Array]) -> list[Array]:
        return _fused.bind(*(own.get(*each) for each in enumerate(operands)), function=function)

    results = lax.map(call, mapped)
    return results, [0] * len(results)


def _as_more_lanes(
    operands: Sequence[Array], axes: Sequence[int | None], function: Function
) -> tuple[list[Array], list[int]]:
    size = next(
        each.shape[axis] for each, axis in zip(operands, axes, strict=True) if axis is not None
    )

    first = function.by_lane.index(True)
    lanes = batching.bdim_at_front(operands[first], axes[first], size).shape[-1]

    def merged(operand: Array, axis: int | None, has_lanes: bool) -> Array:
        if not has_lanes:
            return operand
        both = jnp.moveaxis(batching.bdim_at_front(operand, axis, size), 0, -2)
        return lax.collapse(both, both.ndim - 2)

    results = _fused.bind(*map(merged, operands, axes, function.by_lane), function=function)
    split = [each.reshape(*each.shape[:-1], size, lanes) for each in results]
    return split, [each.ndim - 2 for each in split]


def _by_xla(*operands: Array, function: Function) -> list[Array]:
    plain = jaxpr_as_fun(function.traced)
    axes = [-1 if has_lanes else None for has_lanes in function.by_lane]
    return jax.vmap(plain, axes, -1)(*operands) if function.has_lanes else plain(*operands)


def _on_cpu(function: Function, lanes: int) -> Callable[..., list[Array]]:
    target = targets.host()
    width = function.width(lanes, target)
    extra = -lanes % width
    emitted = emit(function, lanes + extra, width, target)
    module = cpu.with_handler(emitted, len(function.traced.in_avals), lanes + extra, width)
    scratch = jax.ShapeDtypeStruct((emitted.scratch_bytes + ALIGNMENT,), np.uint8)
    shapes = [*_result_shapes(function, lanes + extra), scratch]
    name = cpu.register(module, target)
    kernel = jax.ffi.ffi_call(name, shapes, input_output_aliases=function.aliases)

    def padded(array: Array) -> Array:
        """Further lanes repeat the last, so that their loops end too."""
        return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, extra)], "edge")

    def call(*operands: Array) -> list[Array]:
        if not extra:
            return list(kernel(*operands)[:-1])
        pairs = zip(operands, function.by_lane, strict=True)
        results = kernel(*(padded(each) if has_lanes else each for each, has_lanes in pairs))
        return [result[..., :lanes] for result in results[:-1]]

    return call


def _on_gpu(function: Function, lanes: int) -> Callable[..., list[Array]]:
    if not function.has_lanes:
        return partial(_by_xla, function=function)
    module = gpu.with_entry(emit(function, lanes, 1, targets.NVIDIA), lanes)
    shapes = _result_shapes(function, lanes)
    kernel = jax.ffi.ffi_call(gpu.CALL, shapes, input_output_aliases=function.aliases)
    return partial(kernel, **gpu.launch_attributes(module, lanes))  # type: ignore[return-value]


def _lowering(build: Callable[[Function, int], Callable[..., list[Array]]]) -> Callable:
    def lower(context: Any, *operands: object, function: Function) -> object:
        call: Callable[..., list[Array]] = partial(_by_xla, function=function)
        is_empty = not _lanes(function, context.avals_in)
        if not (is_empty or context.module_context.lowering_parameters.for_export):
            try:
                call = build(function, _lanes(function, context.avals_in))
            except Exception as error:  # LLVM can fail in any way, and XLA gives the same result
                warn_of_fallback(error)
        return mlir.lower_fun(call)(context, *operands)

    return lower


def warn_of_fallback(error: Exception) -> None:
    first_line = str(error).strip().partition("\n")[0][:200]
    warnings.warn(
        f"using the portable kernel, not the fused one, which failed to compile: {first_line}",
        stacklevel=2,
    )


batching.primitive_batchers[_fused] = _batched
mlir.register_lowering(_fused, mlir.lower_fun(_by_xla))
mlir.register_lowering(_fused, _lowering(_on_cpu), platform="cpu")
mlir.register_lowering(_fused, _lowering(_on_gpu), platform="cuda")
