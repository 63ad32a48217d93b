"""The primitives that only move entries about. Each maps an index of its result to its input's."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from jaxsim.jaxprs.emitter.arrays import Arrays
from jaxsim.jaxprs.emitter.code import BOOL, Scalar, number
from jaxsim.jaxprs.emitter.tensors import (
    Index,
    InMemory,
    InRegisters,
    Known,
    Shape,
    Tensor,
    as_kept,
    long_axes,
    on_long_axes,
    with_unit_axes,
)
from jaxsim.jaxprs.walker import aval_of

Rule = Callable[[Arrays, JaxprEqn, list[Tensor]], Sequence[Tensor]]


def result_shape(equation: JaxprEqn, position: int = 0) -> Shape:
    return aval_of(equation.outvars[position]).shape


def view(code: Arrays, source: Tensor, shape: Shape, place: Callable[[Index], Index]) -> Tensor:
    """The array whose entry at `index` is that of `source` at `place(index)`."""
    if not code.is_small(shape):
        source = code.indexable(source)
    return code.define(shape, source.dtype, [source], lambda at: code.entry(source, place(at)))


def reshaped(code: Arrays, source: Tensor, shape: Shape) -> Tensor:
    source = as_kept(source)
    if isinstance(source, InRegisters):
        return InRegisters(shape, source.dtype, source.varies, source.scalars)
    if isinstance(source, Known):
        return Known(shape, source.dtype, False, source.values.reshape(shape))
    if isinstance(source, InMemory):
        return InMemory.of(shape, source.buffer)
    if long_axes(shape) != long_axes(source.shape):
        return reshaped(code, code.indexable(source, by_lane=True), shape)

    def entry(index: Index) -> Scalar:
        return code.entry(source, with_unit_axes(on_long_axes(index, shape), source.shape))

    return code.define(shape, source.dtype, [source], entry, in_order=True)


def broadcast(code: Arrays, source: Tensor, shape: Shape, axes: Sequence[int]) -> Tensor:
    """The axes of `source` become these axes of the result."""
    if long_axes(shape) == long_axes(source.shape):
        return reshaped(code, source, shape)

    def place(index: Index) -> Index:
        pairs = zip(axes, source.shape, strict=True)
        return tuple(number(0) if length == 1 else index[axis] for axis, length in pairs)

    return view(code, source, shape, place)


def transposed(code: Arrays, source: Tensor, order: Sequence[int]) -> Tensor:
    shape = tuple(source.shape[axis] for axis in order)
    moved = [axis for axis in order if source.shape[axis] != 1]
    if moved == sorted(moved):
        return reshaped(code, source, shape)
    return view(code, source, shape, lambda at: tuple(at[axis] for axis in np.argsort(order)))


def sliced(
    code: Arrays, source: Tensor, shape: Shape, starts: Sequence[int], steps: Sequence[int] | None
) -> Tensor:
    if shape == source.shape:
        return source

    def place(index: Index) -> Index:
        parts = zip(index, starts, steps or itertools.repeat(1), strict=False)
        return tuple(code.binary("add", code.binary("mul", at, by), to) for at, to, by in parts)

    return view(code, source, shape, place)


def joined(code: Arrays, parts: list[Tensor], shape: Shape, axis: int) -> Tensor:
    """A branch chooses the part, so that no other is read."""
    parts = [part for part in parts if part.size] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    if not code.is_small(shape):
        parts = [code.indexable(part) for part in parts]
    starts = np.cumsum([0, *(part.shape[axis] for part in parts)]).tolist()
    varies = any(part.varies for part in parts)

    def among(index: Index, first: int, stop: int) -> Scalar:
        if stop - first == 1:
            within = code.binary("sub", index[axis], starts[first])
            return code.entry(parts[first], (*index[:axis], within, *index[axis + 1 :]))
        middle = (first + stop) // 2
        return _either(
            code,
            code.binary("lt", index[axis], starts[middle]),
            lambda: among(index, first, middle),
            lambda: among(index, middle, stop),
            varies,
        )

    return code.define(shape, parts[0].dtype, parts, lambda at: among(at, 0, len(parts)), work=1)


def _either(
    code: Arrays,
    flag: Scalar,
    if_true: Callable[[], Scalar],
    if_false: Callable[[], Scalar],
    varies: bool,
) -> Scalar:
    if flag.known is not None:
        return if_true() if flag.known else if_false()
    return code.branch(
        flag, lambda: [code.spread(if_true(), varies)], lambda: [code.spread(if_false(), varies)]
    )[0]


def _reshape(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    source = inputs[0]
    if equation.primitive.name == "reshape" and equation.params["dimensions"]:
        source = transposed(code, source, equation.params["dimensions"])
    return [reshaped(code, source, result_shape(equation))]


def _broadcast(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    axes = equation.params["broadcast_dimensions"]
    return [broadcast(code, inputs[0], result_shape(equation), axes)]


def _transpose(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    return [transposed(code, inputs[0], equation.params["permutation"])]


def _reverse(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    shape, axes = inputs[0].shape, equation.params["dimensions"]

    def place(index: Index) -> Index:
        return tuple(
            code.binary("sub", shape[axis] - 1, at) if axis in axes else at
            for axis, at in enumerate(index)
        )

    return [view(code, inputs[0], shape, place)]


def _slice(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    starts, steps = equation.params["start_indices"], equation.params["strides"]
    return [sliced(code, inputs[0], result_shape(equation), starts, steps)]


def _split(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    """For `unstack` too, whose pieces lose the axis."""
    source, axis = inputs[0], equation.params["axis"]
    shape, starts, pieces = list(source.shape), [0] * len(source.shape), []
    for position, length in enumerate(equation.params.get("sizes", [1] * shape[axis])):
        shape[axis] = int(length)
        piece = sliced(code, source, tuple(shape), tuple(starts), None)
        pieces.append(reshaped(code, piece, result_shape(equation, position)))
        starts[axis] += int(length)
    return pieces


def _concatenate(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    return [joined(code, inputs, result_shape(equation), equation.params["dimension"])]


def _stack(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    shape, axis = result_shape(equation), equation.params["axis"]
    parts = [reshaped(code, part, (*shape[:axis], 1, *shape[axis + 1 :])) for part in inputs]
    return [joined(code, parts, shape, axis)]


def _tile(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    def place(index: Index) -> Index:
        pairs = zip(index, inputs[0].shape, strict=True)
        return tuple(code.binary("rem", at, length) for at, length in pairs)

    return [view(code, inputs[0], result_shape(equation), place)]


def _pad(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    (source, filler), shape = inputs, result_shape(equation)
    if not source.size:
        return [broadcast(code, filler, shape, ())]
    if not code.is_small(shape):
        source = code.indexable(source)

    def entry(index: Index) -> Scalar:
        inside, place = number(True, BOOL), []
        sides = zip(index, source.shape, equation.params["padding_config"], strict=True)
        for at, length, (before, _, between) in sides:
            offset = code.binary("sub", at, before)
            place.append(code.binary("div", offset, between + 1) if between else offset)
            tests = [code.binary("ge", offset, 0), code.binary("lt", place[-1], length)]
            if between:
                tests.append(code.binary("eq", code.binary("rem", offset, between + 1), 0))
            for test in tests:
                inside = code.binary("and", inside, test)
        return _either(
            code,
            inside,
            lambda: code.entry(source, tuple(place)),
            lambda: code.entry(filler, ()),
            source.varies or filler.varies,
        )

    return [code.define(shape, source.dtype, [source, filler], entry, work=1)]


def _iota(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    axis, dtype = equation.params["dimension"], np.dtype(equation.params["dtype"])
    return [
        code.define(result_shape(equation), dtype, [], lambda at: code.convert(at[axis], dtype))
    ]


RULES: dict[str, Rule] = {
    "reshape": _reshape,
    "squeeze": _reshape,
    "expand_dims": _reshape,
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "unstack": _split,
    "concatenate": _concatenate,
    "stack": _stack,
    "tile": _tile,
    "pad": _pad,
    "iota": _iota,
}
