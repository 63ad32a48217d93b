"""From a jaxpr of one lane to the LLVM function that runs a group of lanes."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxsim.jaxprs import elementary
from jaxsim.jaxprs.emitter import control, indexing, rearranging, reducing
from jaxsim.jaxprs.emitter.arithmetic import ELEMENTWISE
from jaxsim.jaxprs.emitter.arrays import Arrays
from jaxsim.jaxprs.emitter.code import ADDRESS, BYTE, CannotEmitError, Scalar, element_type
from jaxsim.jaxprs.emitter.memory import Buffer
from jaxsim.jaxprs.emitter.targets import Target
from jaxsim.jaxprs.emitter.tensors import (
    Deferred,
    Index,
    InMemory,
    InRegisters,
    Known,
    Tensor,
    buffers_of,
)
from jaxsim.jaxprs.walker import Traced, Walker, aval_of

_RULES = rearranging.RULES | indexing.RULES | reducing.RULES
_ELEMENTWISE = {*ELEMENTWISE, *elementary.FUNCTIONS}
#: The primitive that calls a `Function`.
FUSED = "jaxsim_fused"
SPECIAL = {"platform_index", "optimization_barrier", "stop_gradient", "empty", FUSED}
PRIMITIVES = {*_RULES, *_ELEMENTWISE, *SPECIAL, *control.RULES}
ELEMENTARY_WORK = 20
# On a CPU. With one lane at a time, LLVM makes vectors of the loops over larger arrays.
_MOST_UNROLLED_IN_VECTORS, _MOST_UNROLLED_IN_SCALARS = 32, 4
# A longer chain of formulas is stored, so that working one out does not overflow Python's stack.
_LONGEST_CHAIN = 160


@dataclass(frozen=True, eq=False)
class Function:
    """A traced function of one lane.

    Attributes:
        by_lane: For each argument, whether it has the lanes as a further, last axis. If any has,
            so have the results.
        most_unrolled: An array with more entries is kept in memory.
        registers: As for `fused_map`.
        in_place: How many of the first arguments with lanes give their memory to the first results.
    """

    traced: Traced
    by_lane: tuple[bool, ...]
    most_unrolled: int
    registers: int = 0
    in_place: int = 0

    @property
    def has_lanes(self) -> bool:
        return any(self.by_lane)

    @property
    def aliases(self) -> dict[int, int]:
        """From each argument that gives its memory, to the result that takes it."""
        with_lanes = [position for position, has in enumerate(self.by_lane) if has]
        return dict(zip(with_lanes, range(self.in_place), strict=False))

    def width(self, lanes: int, target: Target) -> int:
        """The lanes that run at once."""
        return min(max(1, self.registers * target.vector_bytes // 4), 1 << (lanes - 1).bit_length())


class Emitted(NamedTuple):
    """An LLVM function that runs a group of lanes. It takes a pointer to each argument and each
    result, one to scratch memory of so many bytes, and the number of the group's first lane.

    Attributes:
        definitions: Its own and all that it needs, by name.
    """

    name: str
    definitions: dict[str, str]
    pointers: int
    scratch_bytes: int

    @property
    def text(self) -> str:
        return "\n".join(self.definitions.values())


def emit(
    function: Function, lanes: int, width: int, target: Target, name: str = "lanes"
) -> Emitted:
    """`width` must divide `lanes`."""
    limit = function.most_unrolled
    if target.vector_bytes:
        limit = min(limit, _MOST_UNROLLED_IN_VECTORS if width > 1 else _MOST_UNROLLED_IN_SCALARS)
    walker = _Emitter(target, width, limit, name)
    code, traced = walker.code, function.traced
    avals, arguments = [*traced.in_avals, *traced.out_avals], len(traced.in_avals)
    tensors: list[InMemory] = []
    for position, aval in enumerate(avals):
        buffer = Buffer(f"%array{position}", aval.dtype, aval.size)
        if position >= arguments or function.by_lane[position]:
            own, element = code.name(), element_type(buffer.stored)
            code.prologue.append(
                f"{own} = getelementptr {element}, ptr {buffer.pointer}, i64 %first"
            )
            buffer = Buffer(own, aval.dtype, aval.size, width > 1, lanes, position >= arguments)
        tensors.append(InMemory.of(aval.shape, buffer))
    given, outputs = tensors[:arguments], tensors[arguments:]
    for argument, result_position in function.aliases.items():
        given[argument] = outputs[result_position]
    results = walker.run(traced, given)
    code.awaited.append(dict(enumerate(results)))
    given_up = {output.buffer for output in outputs[: function.in_place]}
    for position, (output, result) in enumerate(zip(outputs, results, strict=True)):
        is_in_place = getattr(result, "buffer", None) is output.buffer
        if not is_in_place and not given_up.isdisjoint(buffers_of([result])):
            results[position] = code.copied(result)
    for output, result in zip(outputs, results, strict=True):
        if getattr(result, "buffer", None) is not output.buffer:
            code.write([(output, result)])
    # An argument that gave its memory to a result is read through the result alone.
    pointers = "".join(f"ptr noalias %array{position}, " for position in range(len(avals)))
    head = f"define internal void @{name}({pointers}ptr noalias %scratch, i64 %first) #0 {{"
    body = [head, *code.prologue, "br label %body", "body:", *code.lines, "ret void", "}"]
    return Emitted(name, code.definitions | {name: "\n".join(body)}, len(avals), code.scratch_bytes)


class _Emitter(Walker[Tensor]):
    def __init__(self, target: Target, width: int, most_unrolled: int, name: str) -> None:
        super().__init__()
        self.code, self.name = Arrays(target, width, most_unrolled, self.frames), name
        self.chain_lengths: dict[Tensor, int] = {}

    def constant(self, array: Any) -> Tensor:
        values = np.asarray(array)
        return Known(values.shape, values.dtype, False, values)

    def apply(self, equation: JaxprEqn, inputs: list[Tensor]) -> Sequence[Tensor]:
        code, name, earlier = self.code, equation.primitive.name, len(self.code.in_use)
        code.in_use += inputs
        if name in _ELEMENTWISE:
            results: Sequence[Tensor] = [self._elementwise(equation, inputs)]
        elif name in control.RULES:
            results = control.RULES[name](code, self._run_within, equation, inputs)
        elif name in SPECIAL:
            results = self._special(equation, inputs)
        else:
            results = _RULES[name](code, equation, inputs)
        del code.in_use[earlier:]
        return results

    def _run_within(self, traced: Traced, arguments: Sequence[Tensor]) -> list[Tensor]:
        results = self.run(traced, arguments)
        self.code.in_use += results
        return results

    def _special(self, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
        params = equation.params
        match equation.primitive.name:
            case "platform_index":
                return [self.constant(np.int32(_branch_for_cpu(equation)))]
            case "stop_gradient":
                return inputs
            case "empty":
                return [self.code.allocate(params["shape"], np.dtype(params["dtype"]), False)]
            case "optimization_barrier":
                return list(map(self._fenced, inputs))
        function = params["function"]
        if not function.has_lanes:
            return self.run(function.traced, inputs)
        if not is_inlined(equation):
            return self._call(function, inputs)
        pairs = zip(inputs, function.traced.in_avals, strict=True)
        own = [rearranging.reshaped(self.code, each, aval.shape) for each, aval in pairs]
        results = self._run_within(function.traced, own)
        return [rearranging.reshaped(self.code, each, (*each.shape, 1)) for each in results]

    def _call(self, function: Function, inputs: list[Tensor]) -> list[Tensor]:
        """A function without lanes calls one that has them, for each group in turn."""
        code, lanes = self.code, inputs[function.by_lane.index(True)].shape[-1]
        if code.width > 1:
            raise CannotEmitError("it has lanes within lanes")
        width = math.gcd(function.width(lanes, code.target), lanes)
        called = emit(function, lanes, width, code.target, f"{self.name}.{code.name()[1:]}")
        code.definitions |= called.definitions
        arguments = [code.in_memory(each) for each in inputs]
        results = []
        for position, aval in enumerate(function.traced.out_avals):
            if position >= function.in_place:
                results.append(code.allocate((*aval.shape, lanes), aval.dtype, False))
                continue
            others = list(arguments)
            own = others.pop(list(function.aliases)[position])
            results.append(own if code.may_overwrite(own, False, others) else code.copied(own))
        scratch = code.allocate((called.scratch_bytes,), BYTE, False)
        pointers = "".join(
            f"ptr {each.buffer.pointer}, " for each in (*arguments, *results, scratch)
        )

        def run_group(group: Scalar, carry: list[Scalar]) -> list[Scalar]:
            first = code.convert(code.binary("mul", group, width), ADDRESS)
            code.lines.append(f"call void @{called.name}({pointers}{code.typed(first)})")
            return carry

        code.repeat(lanes // width, [], run_group)
        return list(results)

    def _fenced(self, tensor: Tensor) -> Tensor:
        code = self.code
        if not isinstance(tensor, Deferred | InRegisters):
            return tensor

        def entry(index: Index) -> Scalar:
            return code.fence(code.entry(tensor, index))

        return code.define(tensor.shape, tensor.dtype, [tensor], entry, in_order=True)

    def _elementwise(self, equation: JaxprEqn, inputs: list[Tensor]) -> Tensor:
        code, name, aval = self.code, equation.primitive.name, aval_of(equation.outvars[0])
        shape, dtype = aval.shape, aval.dtype
        inputs = [self._broadcast(each, shape) for each in inputs]
        length = 1 + max(self.chain_lengths.get(each, 0) for each in inputs)
        if length > _LONGEST_CHAIN:
            inputs, length = [code.indexable(each) for each in inputs], 1

        def operation(operands: list[Scalar]) -> Scalar:
            if name in ELEMENTWISE:
                return code.elementwise(name, operands, equation.params)
            traced = _traced_function(name, *(operand.dtype for operand in operands))
            (result,) = self.run(traced, [InRegisters.of((), o.dtype, [o]) for o in operands])
            return code.entry(result, ())

        def entry(index: Index) -> Scalar:
            return operation([code.entry(each, index) for each in inputs])

        if code.is_small(shape):
            columns = zip(*map(code.scalars, inputs), strict=True)
            return InRegisters.of(shape, dtype, (operation(list(each)) for each in columns))
        work = 1 if name in ELEMENTWISE else ELEMENTARY_WORK
        result = code.define(shape, dtype, inputs, entry, work, in_order=True)
        self.chain_lengths[result] = length
        return result

    def _broadcast(self, tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
        if tensor.shape == shape:
            return tensor
        return rearranging.broadcast(self.code, tensor, shape, range(len(tensor.shape)))


def is_inlined(equation: JaxprEqn) -> bool:
    """Whether a call of a `Function` has at most one lane, and so becomes part of its caller."""
    return not equation.params["function"].has_lanes or aval_of(equation.outvars[0]).shape[-1] == 1


def _branch_for_cpu(equation: JaxprEqn) -> int:
    """A kernel takes a CPU's side of `platform_dependent` on every device, and so rounds alike."""
    return [each is None or "cpu" in each for each in equation.params["platforms"]].index(True)


@functools.cache
def _traced_function(name: str, *dtypes: np.dtype) -> Traced:
    shapes = [jax.ShapeDtypeStruct((), dtype) for dtype in dtypes]
    with jax.enable_x64(True):
        return jax.make_jaxpr(elementary.FUNCTIONS[name])(*shapes)
