"""Branches and loops. Where lanes may differ, the first branch always runs, and any other if some
lane takes it. A loop runs while any lane needs it."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from jax.extend.core import JaxprEqn

from jaxsim.jaxprs.dependence import Dependence
from jaxsim.jaxprs.emitter.arrays import Arrays
from jaxsim.jaxprs.emitter.code import INDEX, CannotEmitError, Scalar, number
from jaxsim.jaxprs.emitter.rearranging import reshaped, view
from jaxsim.jaxprs.emitter.tensors import (
    Deferred,
    Index,
    InMemory,
    InRegisters,
    Tensor,
    as_kept,
    buffers_of,
    sources,
)
from jaxsim.jaxprs.walker import Traced, aval_of, scan_inputs, while_inputs

#: Emits a function of arrays.
Run = Callable[[Traced, Sequence[Tensor]], list[Tensor]]


class _Slots:
    """Where some arrays meet after a branch, or a turn of a loop: the small ones in scalars, which
    LLVM merges, and each large one in memory of its own."""

    def __init__(self, code: Arrays, variables: Sequence[Any], varying: Sequence[int]) -> None:
        self.code, self.likes = code, [aval_of(variable) for variable in variables]
        self.varying = list(map(bool, varying[: len(variables)]))
        self.large = [at for at, like in enumerate(self.likes) if not code.is_small(like.shape)]
        self.memory: dict[int, InMemory] = {}

    def reserve(self, start: Sequence[Tensor] = (), others: Sequence[Tensor] = ()) -> None:
        """An array that nothing else needs is left in the memory where it `start`s."""
        for at in self.large:
            like, varies = self.likes[at], self.varying[at]
            own = as_kept(start[at]) if start else None
            rest = [*start[:at], *start[at + 1 :], *others]
            if own:
                self.code.store_small_readers(own, rest)
            if own and self.code.may_overwrite(own, varies, rest):
                self.memory[at] = own  # type: ignore[assignment]
            else:
                self.memory[at] = self.code.allocate(like.shape, like.dtype, varies)

    def put(self, tensors: Sequence[Tensor]) -> list[Scalar]:
        """Stores the large ones, and gives the scalars of the rest."""
        code = self.code
        scalars = [
            code.spread(scalar, self.varying[at])
            for at, tensor in enumerate(tensors)
            if at not in self.memory
            for scalar in code.scalars(tensor)
        ]
        pairs = [(slot, as_kept(tensors[at])) for at, slot in self.memory.items()]
        pairs = [
            (slot, new) for slot, new in pairs if getattr(new, "buffer", None) is not slot.buffer
        ]
        # Work that several of them share is then kept by the first loop that does it.
        code.awaited.append(dict(enumerate(new for _, new in pairs)))
        slots = [slot for slot, _ in pairs]
        pairs = [(slot, code.copied(new) if _is_spoilt(new, slots) else new) for slot, new in pairs]
        code.awaited.pop()
        for shape in dict.fromkeys(slot.shape for slot in slots):
            code.write([pair for pair in pairs if pair[0].shape == shape], keeps=False)
        return scalars

    def take(self, scalars: Sequence[Scalar]) -> list[Tensor]:
        left = iter(scalars)
        return [
            self.memory.get(at)
            or InRegisters.of(like.shape, like.dtype, itertools.islice(left, like.size))
            for at, like in enumerate(self.likes)
        ]


def _is_spoilt(new: Tensor, slots: list[InMemory]) -> bool:
    """Whether it reads an entry of a slot that may have been overwritten by then. The slots of each
    shape are written in one pass, so it may read only those of its own shape, in order."""
    read = set(buffers_of([new]))
    if any(slot.buffer in read and slot.shape != new.shape for slot in slots):
        return True
    moving = [each for each in sources([new]) if isinstance(each, Deferred) and not each.in_order]
    return not {slot.buffer for slot in slots}.isdisjoint(buffers_of(moving))


def _varying(equation: JaxprEqn, inputs: list[Tensor]) -> Sequence[int]:
    """Which results may differ from lane to lane."""
    return Dependence().apply(equation, [int(tensor.varies) for tensor in inputs])


def _computed(code: Arrays, tensors: Sequence[Tensor]) -> list[Tensor]:
    """With no costly formula left, which a loop would work out at every turn."""
    return [code.indexable(each) if isinstance(each, Deferred) else each for each in tensors]


@contextmanager
def _inside(code: Arrays, protected: Sequence[Tensor]) -> Iterator[None]:
    code.depth += 1
    earlier = len(code.protected)
    code.protected += protected
    yield
    del code.protected[earlier:]
    code.depth -= 1


def _chosen(code: Arrays, flag: Scalar, new: list[Tensor], old: list[Tensor]) -> list[Tensor]:
    """The new arrays in the lanes with the flag, and the old in the others."""

    def choose(new: Tensor, old: Tensor) -> Tensor:
        def entry(index: Index) -> Scalar:
            return code.select(flag, code.entry(new, index), code.entry(old, index))

        inputs = [new, old, InRegisters.of((), flag.dtype, [flag])]
        return old if new is old else code.define(new.shape, new.dtype, inputs, entry, 1, True)

    return list(map(choose, new, old))


def _cond(code: Arrays, run: Run, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    index, branches = code.entry(inputs[0], ()), equation.params["branches"]
    if index.known is not None:
        return run(branches[int(index.known)], inputs[1:])
    operands = _computed(code, inputs[1:])
    slots = _Slots(code, equation.outvars, _varying(equation, inputs))
    slots.reserve()

    def shared_from(first: int) -> list[Scalar]:
        if first == len(branches) - 1:
            return slots.put(run(branches[first], operands))
        return code.branch(
            code.binary("eq", index, first),
            lambda: slots.put(run(branches[first], operands)),
            lambda: shared_from(first + 1),
        )

    def also(position: int, earlier: list[Scalar]) -> list[Scalar]:
        taken = code.binary("eq", index, position)

        def merged() -> list[Scalar]:
            new = run(branches[position], operands)
            return slots.put(_chosen(code, taken, new, slots.take(earlier)))

        return code.branch(code.in_any_lane(taken), merged, lambda: earlier, seldom=True)

    with _inside(code, operands):
        if not index.varies:
            return slots.take(shared_from(0))
        # The first branch, which is `lax.cond`'s for False, is taken to be the usual one.
        scalars = slots.put(run(branches[0], operands))
        for position in range(1, len(branches)):
            scalars = also(position, scalars)
        return slots.take(scalars)


def _while(code: Arrays, run: Run, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    constants, start, test_constants = while_inputs(equation, inputs)
    constants, test_constants = _computed(code, constants), _computed(code, test_constants)
    slots = _Slots(code, equation.outvars, _varying(equation, inputs))
    slots.reserve(start, [*constants, *test_constants])
    going: list[Scalar] = []

    def test(carry: list[Scalar]) -> Scalar:
        now = slots.take(carry)
        with _inside(code, now):
            (flag,) = run(equation.params["cond_jaxpr"], [*test_constants, *now])
        if any(length != 1 for length in flag.shape):
            raise CannotEmitError("a loop under vmap")
        going.append(code.entry(reshaped(code, flag, ()), ()))
        return code.in_any_lane(going[0])

    def turn(carry: list[Scalar]) -> list[Scalar]:
        now = slots.take(carry)
        if not going[0].varies:
            return slots.put(run(equation.params["body_jaxpr"], [*constants, *now]))
        with _inside(code, now):
            after = run(equation.params["body_jaxpr"], [*constants, *now])
            return slots.put(_chosen(code, going[0], after, now))

    first = slots.put(start)
    with _inside(code, [*constants, *test_constants]):
        return slots.take(code.loop(first, test, turn))


def _scan(code: Arrays, run: Run, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    params, length = equation.params, equation.params["length"]
    constants, start, rows = scan_inputs(equation, inputs)
    constants, varying = _computed(code, constants), _varying(equation, inputs)
    stacked = [aval_of(variable) for variable in equation.outvars[len(start) :]]
    is_written_out = length <= 1 or params["unroll"] is True or params["unroll"] >= length
    if is_written_out and all(code.is_small(like.shape) for like in stacked):
        return _written_out(code, run, equation, constants, start, rows)
    rows = [code.indexable(each) for each in rows]
    slots = _Slots(code, equation.outvars[: len(start)], varying)
    slots.reserve(start, [*constants, *rows])
    results = [
        code.allocate(like.shape, like.dtype, bool(varies))
        for like, varies in zip(stacked, varying[len(start) :], strict=True)
    ]

    def turn(count: Scalar, carry: list[Scalar]) -> list[Scalar]:
        place = code.binary("sub", length - 1, count) if params["reverse"] else count
        given = [_row(code, each, place) for each in rows]
        found = run(params["jaxpr"], [*constants, *slots.take(carry), *given])
        code.awaited.append(dict(enumerate(found)))
        for whole, row in zip(results, found[len(start) :], strict=True):
            _store_row(code, whole, place, row)
        code.awaited.pop()
        return slots.put(found[: len(start)])

    first = slots.put(start)
    with _inside(code, [*constants, *rows]):
        return [*slots.take(code.repeat(length, first, turn)), *results]


def _written_out(
    code: Arrays,
    run: Run,
    equation: JaxprEqn,
    constants: list[Tensor],
    carry: list[Tensor],
    rows: list[Tensor],
) -> list[Tensor]:
    places = range(equation.params["length"])
    outputs: dict[int, list[list[Scalar]]] = {}
    for place in reversed(places) if equation.params["reverse"] else places:
        code.awaited.append(dict(enumerate([*constants, *rows])))
        given = [_row(code, each, number(place, INDEX)) for each in rows]
        found = run(equation.params["jaxpr"], [*constants, *carry, *given])
        carry, outputs[place] = found[: len(carry)], list(map(code.scalars, found[len(carry) :]))
        code.awaited.pop()
    stacked = [
        InRegisters.of(
            aval_of(each).shape, aval_of(each).dtype, (s for p in places for s in outputs[p][at])
        )
        for at, each in enumerate(equation.outvars[len(carry) :])
    ]
    return [*carry, *stacked]


def _row(code: Arrays, rows: Tensor, place: Scalar) -> Tensor:
    return view(code, rows, rows.shape[1:], lambda index: (place, *index))


def _store_row(code: Arrays, whole: InMemory, place: Scalar, row: Tensor) -> None:
    def store(index: Index, carry: list[Scalar]) -> list[Scalar]:
        position = code.flat_position((place, *index), whole.shape)
        code.store(whole.buffer, position, code.entry(row, index))
        return carry

    code.sweep(row.shape, [], store)


RULES = {"cond": _cond, "while": _while, "scan": _scan}
