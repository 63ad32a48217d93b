"""The primitives that combine entries along axes."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from jaxsim.jaxprs.emitter.arrays import Arrays
from jaxsim.jaxprs.emitter.code import BOOL, INDEX, Scalar, number
from jaxsim.jaxprs.emitter.rearranging import Rule, result_shape
from jaxsim.jaxprs.emitter.tensors import Index, InRegisters, Shape, Tensor, every_index
from jaxsim.jaxprs.walker import aval_of

# Within a loop, a reduction over at most so many entries is written out.
_MOST_UNROLLED = 8
_OPERATIONS = {"sum": "add", "prod": "mul"}


def _neutral(operation: str, dtype: np.dtype) -> Scalar:
    if operation not in ("min", "max"):
        return number({"mul": 1, "and": -1}.get(operation, 0), dtype)
    if dtype.kind == "f":
        lowest, highest = -np.inf, np.inf
    else:
        lowest, highest = (0, 1) if dtype == BOOL else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return number(highest if operation == "min" else lowest, dtype)


def _merged(outer: Index, inner: Index, axes: Sequence[int]) -> Index:
    """The index with `inner` on these axes, and `outer` on the others."""
    others, own = iter(outer), dict(zip(axes, inner, strict=True))
    return tuple(own[a] if a in own else next(others) for a in range(len(outer) + len(inner)))


def _reduced(
    code: Arrays,
    equation: JaxprEqn,
    inputs: list[Tensor],
    span: Shape,
    start: list[Scalar],
    include: Callable[[list[Tensor], Index, Index, list[Scalar]], list[Scalar]],
) -> list[Tensor]:
    """Each entry of the result is the first scalar of a carry, after
    `include(inputs, its index, an index of span, carry)` has run over the whole span."""
    shape, dtype = result_shape(equation), aval_of(equation.outvars[0]).dtype
    is_whole, count = math.prod(shape) == 1, math.prod(span)
    is_small = code.is_small((*shape, *span))
    if not (is_whole or is_small):
        inputs = [code.indexable(each) for each in inputs]
    is_unrolled = is_small or (count <= _MOST_UNROLLED and not is_whole)
    if not is_unrolled:
        start = [code.spread(value, any(each.varies for each in inputs)) for value in start]

    def entry(outer: Index) -> Scalar:
        def body(inner: Index, carry: list[Scalar]) -> list[Scalar]:
            return include(inputs, outer, inner, carry)

        if is_whole:
            return code.convert(code.sweep(span, start, body)[0], dtype)
        return code.convert(code.fold(span, start, body, is_unrolled)[0], dtype)

    return [code.define(shape, dtype, inputs, entry, work=count)]


def _reduce(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    name, axes = equation.primitive.name.removeprefix("reduce_"), equation.params["axes"]
    operation = _OPERATIONS.get(name, name)

    def include(inputs: list[Tensor], outer: Index, inner: Index, carry: list[Scalar]) -> list:
        value = code.entry(inputs[0], _merged(outer, inner, axes))
        return [value if carry[0] is neutral else code.binary(operation, carry[0], value)]

    neutral = _neutral(operation, inputs[0].dtype)
    span = tuple(inputs[0].shape[axis] for axis in axes)
    return _reduced(code, equation, inputs, span, [neutral], include)


def _position_of_extreme(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    """The first of the least or the greatest, or the first NaN."""
    operation, axes = equation.primitive.name.removeprefix("arg"), equation.params["axes"]

    def include(inputs: list[Tensor], outer: Index, inner: Index, carry: list[Scalar]) -> list:
        (position, best), value = carry, code.entry(inputs[0], _merged(outer, inner, axes))
        wins = code.binary("lt" if operation == "min" else "gt", value, best)
        if value.dtype.kind == "f":
            first_nan = code.binary("ne", value, value), code.binary("eq", best, best)
            wins = code.binary("or", wins, code.binary("and", *first_nan))
        return [code.select(wins, inner[0], position), code.select(wins, value, best)]

    start = [number(0, INDEX), _neutral(operation, inputs[0].dtype)]
    return _reduced(code, equation, inputs, (inputs[0].shape[axes[0]],), start, include)


def _dot(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    summed, shared = equation.params["dimension_numbers"]
    dtype = aval_of(equation.outvars[0]).dtype
    multiply, add = ("and", "or") if dtype == BOOL else ("mul", "add")

    def include(inputs: list[Tensor], outer: Index, inner: Index, carry: list[Scalar]) -> list:
        common, own = outer[: len(shared[0])], outer[len(shared[0]) :]
        factors = []
        for side, tensor in enumerate(inputs):
            free = len(tensor.shape) - len(common) - len(inner)
            index = _merged(own[:free], common + inner, [*shared[side], *summed[side]])
            factors.append(code.convert(code.entry(tensor, index), dtype))
            own = own[free:]
        return [code.binary(add, carry[0], code.binary(multiply, *factors))]

    span = tuple(inputs[0].shape[axis] for axis in summed[0])
    return _reduced(code, equation, inputs, span, [number(0, dtype)], include)


def _accumulate(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    name, axis = equation.primitive.name.removeprefix("cum"), equation.params["axis"]
    operation, (source,) = _OPERATIONS.get(name, name), inputs
    shape, is_small = source.shape, code.is_small(source.shape)
    totals: dict[Index, Scalar] = {}
    result = None if is_small else code.allocate(shape, source.dtype, source.varies)

    def along(outer: Index, nothing: list[Scalar]) -> list[Scalar]:
        def include(inner: Index, carry: list[Scalar]) -> list[Scalar]:
            if equation.params["reverse"]:
                inner = (code.binary("sub", shape[axis] - 1, inner[0]),)
            index = _merged(outer, inner, [axis])
            totals[index] = code.binary(operation, carry[0], code.entry(source, index))
            if result:
                code.store(result.buffer, code.flat_position(index, shape), totals[index])
            return [totals[index]]

        start = code.spread(_neutral(operation, source.dtype), source.varies and not is_small)
        code.fold((shape[axis],), [start], include, is_small)
        return nothing

    code.fold((*shape[:axis], *shape[axis + 1 :]), [], along, is_small)
    return [
        result or InRegisters.of(shape, source.dtype, map(totals.__getitem__, every_index(shape)))
    ]


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": _reduce for name in ("sum", "prod", "min", "max", "and", "or", "xor")},
    **{f"cum{name}": _accumulate for name in ("sum", "prod", "min", "max")},
    "argmin": _position_of_extreme,
    "argmax": _position_of_extreme,
    "dot_general": _dot,
}
