"""The primitives that read or change an array at indices that are computed."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jax import lax
from jax.extend.core import JaxprEqn

from jaxsim.jaxprs.emitter.arrays import Arrays
from jaxsim.jaxprs.emitter.code import BOOL, INDEX, Scalar, number
from jaxsim.jaxprs.emitter.rearranging import Rule, result_shape
from jaxsim.jaxprs.emitter.tensors import Index, InMemory, InRegisters, Known, Tensor, as_kept

#: From an index of the updates, to the one that it changes and whether that is in the array.
_Destination = Callable[[Index], tuple[Index, Scalar]]
_MODES = lax.GatherScatterMode


def _are_known(indices: Iterable[Tensor]) -> bool:
    return all(
        isinstance(each, Known)
        or (isinstance(each, InRegisters) and None not in (s.known for s in each.scalars))
        for each in indices
    )


def _clipped(code: Arrays, start: Scalar, last: int) -> Scalar:
    """No index reaches memory unclipped, even from an idle lane that holds nonsense."""
    if last == 0:
        return number(0)
    if start.dtype.itemsize < INDEX.itemsize:
        start = code.convert(start, INDEX)
    return code.convert(code.clip(start, 0, last), INDEX)


def _source(code: Arrays, equation: JaxprEqn, source: Tensor, indices: list[Tensor]) -> Tensor:
    if code.is_small(result_shape(equation)) and _are_known(indices):
        return source
    return code.indexable(source, by_lane=any(index.varies for index in indices))


def _dynamic_slice(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    shape, given = result_shape(equation), inputs[1:]
    source = _source(code, equation, inputs[0], given)
    starts = _starts(code, given, source.shape, shape)

    def entry(index: Index) -> Scalar:
        return code.entry(source, _shifted(code, index, starts))

    return [code.define(shape, source.dtype, [source, *given], entry, work=1)]


def _starts(code: Arrays, given: list[Tensor], outer: Sequence[int], inner: Sequence[int]) -> Index:
    """Of a window, moved if need be so that it fits."""
    sides = zip(given, outer, inner, strict=True)
    return tuple(
        _clipped(code, code.entry(start, ()), whole - part) for start, whole, part in sides
    )


def _shifted(code: Arrays, index: Index, starts: Sequence[Scalar]) -> Index:
    return tuple(code.binary("add", *pair) for pair in zip(index, starts, strict=True))


class _Windows:
    """What a gather and a scatter share: windows of an array, which start at given indices.

    The other array, of results or updates, has axes that run within a window, and axes that run
    over the windows.

    Attributes:
        within: The other array's axes that run within a window.
        spanned: The array's axes that those run along.
        started: The array's axes for which the indices give a start.
        paired, paired_with: The array's axes that `vmap` added, and the same among the indices'.
    """

    def __init__(
        self, code: Arrays, array: Tensor, indices: Tensor, other: Sequence[int], numbers: Any
    ) -> None:
        self.code, self.array, self.indices = code, array, indices
        self.within, dropped, self.started, self.paired, self.paired_with = numbers
        self.spanned = [a for a in range(len(array.shape)) if a not in (*dropped, *self.paired)]
        self.lengths = [1] * len(array.shape)
        for axis, own in zip(self.spanned, self.within, strict=True):
            self.lengths[axis] = other[own]

    def place(self, index: Index) -> tuple[Index, Scalar]:
        """The index in the array for one in the other, and whether its window fits."""
        code = self.code
        window = tuple(at for axis, at in enumerate(index) if axis not in self.within)
        place, fits = [number(0)] * len(self.lengths), number(True, BOOL)
        for axis, own in zip(self.spanned, self.within, strict=True):
            place[axis] = index[own]
        for axis, own in zip(self.paired, self.paired_with, strict=True):
            place[axis] = window[own]
        for part, axis in enumerate(self.started):
            given = code.entry(self.indices, (*window, number(part)))
            start = _clipped(code, given, self.array.shape[axis] - self.lengths[axis])
            fits = code.binary(
                "and", fits, code.binary("eq", code.convert(start, given.dtype), given)
            )
            place[axis] = code.binary("add", place[axis], start)
        return tuple(place), fits


def _gather(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    shape, params, indices = result_shape(equation), equation.params, inputs[1]
    source = _source(code, equation, inputs[0], [indices])
    if isinstance(indices, InRegisters) and not code.is_small(shape):
        indices = code.indexable(indices)
    windows = _Windows(code, source, indices, shape, params["dimension_numbers"])

    def entry(index: Index) -> Scalar:
        place, fits = windows.place(index)
        found = code.entry(source, place)
        if params["mode"] != _MODES.FILL_OR_DROP:
            return found
        return code.select(fits, found, number(params["fill_value"], source.dtype))

    return [code.define(shape, source.dtype, [source, indices], entry, work=4)]


def _dynamic_update_slice(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    array, updates, *given = inputs
    starts = _starts(code, given, array.shape, updates.shape)

    def destination(index: Index) -> tuple[Index, Scalar]:
        return _shifted(code, index, starts), number(True, BOOL)

    return [_updated(code, array, _in_turn(code, updates), given, destination, None)]


def _scatter(code: Arrays, equation: JaxprEqn, inputs: list[Tensor]) -> list[Tensor]:
    array, indices, updates = inputs
    if not code.is_small(updates.shape):
        indices = code.indexable(indices)
    windows = _Windows(code, array, indices, updates.shape, equation.params["dimension_numbers"])

    def destination(index: Index) -> tuple[Index, Scalar]:
        place, fits = windows.place(index)
        return place, fits if equation.params["mode"] == _MODES.FILL_OR_DROP else number(True, BOOL)

    combine = equation.primitive.name[len("scatter-") :] or None
    return [_updated(code, array, _in_turn(code, updates), [indices], destination, combine)]


def _in_turn(code: Arrays, updates: Tensor) -> Tensor:
    """Small updates are read before any is made, since they may come from the array itself."""
    if not code.is_small(updates.shape):
        return updates
    return InRegisters.of(updates.shape, updates.dtype, code.scalars(updates))


def _updated(
    code: Arrays,
    array: Tensor,
    updates: Tensor,
    indices: list[Tensor],
    destination: _Destination,
    combine: str | None,
) -> Tensor:
    """The array once each update is combined with its entry, or replaces it. A large one is changed
    in place if nothing else needs it, at a cost that does not grow with its size."""

    def changed(old: Scalar, index: Index, hit: Scalar) -> Scalar:
        update = code.entry(updates, index)
        return code.select(hit, code.binary(combine, old, update) if combine else update, old)

    def in_registers(index: Index, entries: list[Scalar]) -> list[Scalar]:
        place, fits = destination(index)
        position = code.flat_position(place, array.shape)
        for each in range(array.size) if position.known is None else [int(position.known)]:
            hit = code.binary("and", fits, code.binary("eq", position, each))
            entries[each] = changed(entries[each], index, hit)
        return entries

    array = as_kept(array)
    if code.is_small(array.shape) and code.is_small(updates.shape):
        entries = code.fold(updates.shape, code.scalars(array), in_registers, unrolled=True)
        return InRegisters.of(array.shape, array.dtype, entries)
    varies = any(each.varies for each in (array, updates, *indices))
    code.store_small_readers(array, [updates, *indices])
    if not code.may_overwrite(array, varies, [updates, *indices]):
        array = code.copied(array, varies)
    assert isinstance(array, InMemory)
    buffer = array.buffer

    def in_memory(index: Index, carry: list[Scalar]) -> list[Scalar]:
        place, fits = destination(index)
        position = code.flat_position(place, array.shape)
        code.store(buffer, position, changed(code.load(buffer, position), index, fits))
        return carry

    code.sweep(updates.shape, [], in_memory)
    return array


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "dynamic_update_slice": _dynamic_update_slice,
    "scatter": _scatter,
    **{f"scatter{dash}{how}": _scatter for dash in "-_" for how in ("add", "mul", "min", "max")},
}
