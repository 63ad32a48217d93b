"""Reads, defines and stores whole arrays, and shares out the scratch memory among them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxsim.jaxprs.emitter.code import Scalar, number
from jaxsim.jaxprs.emitter.memory import Buffer, Memory
from jaxsim.jaxprs.emitter.targets import Target
from jaxsim.jaxprs.emitter.tensors import (
    Deferred,
    Index,
    InMemory,
    InRegisters,
    Known,
    Shape,
    Tensor,
    as_kept,
    buffers_of,
    every_index,
    is_cheap,
    long_axes,
    on_long_axes,
    sources,
    with_unit_axes,
)

ALIGNMENT = 64
# Up to so many entries, choosing among registers beats storing them and loading one.
_MOST_PICKED = 4


class Arrays(Memory):
    """
    Attributes:
        most_unrolled: An array with more entries is large.
        awaited: For each function that is being emitted, the arrays that it has yet to read.
        protected: Further arrays that must not be overwritten, such as a loop's constants.
        in_use: Arrays whose memory must not be given to another, though they may be overwritten.
        depth: How many of the function's own loops and branches are open.
    """

    def __init__(self, target: Target, width: int, most_unrolled: int, awaited: list[dict]) -> None:
        super().__init__(target, width)
        self.most_unrolled, self.awaited = most_unrolled, awaited
        self.protected: list[Tensor] = []
        self.in_use: list[Tensor] = []
        self.depth = 0
        self.scratch_bytes = 0

    def is_small(self, shape: Shape) -> bool:
        return math.prod(shape) <= self.most_unrolled

    def entry(self, tensor: Tensor, index: Index) -> Scalar:
        tensor = as_kept(tensor)
        if isinstance(tensor, Deferred):
            key = tensor, on_long_axes(index, tensor.shape)
            if key not in self.reusable:
                self.reusable[key] = tensor.formula(index)
            return self.reusable[key]
        position = self.flat_position(index, tensor.shape)
        if isinstance(tensor, InMemory):
            return self.load(tensor.buffer, position)
        if isinstance(tensor, InRegisters):
            if position.known is None:
                return self.pick(position, tensor.scalars)
            return tensor.scalars[int(position.known)]
        assert isinstance(tensor, Known)
        values = tensor.values
        if position.known is None and np.any(values != values.flat[0]):
            return self.load(self.constant_buffer(values), position)
        return number(values.flat[int(position.known or 0)], tensor.dtype)

    def scalars(self, tensor: Tensor) -> list[Scalar]:
        if isinstance(tensor, InRegisters):
            return tensor.scalars
        return [self.entry(tensor, index) for index in every_index(tensor.shape)]

    def define(
        self,
        shape: Shape,
        dtype: np.dtype,
        inputs: Sequence[Tensor],
        formula: Callable[[Index], Scalar],
        work: int = 0,
        in_order: bool = False,
    ) -> Tensor:
        """The array whose entries are given by a formula in the `inputs`."""
        if self.is_small(shape):
            return InRegisters.of(shape, dtype, map(formula, every_index(shape)))
        varies = any(tensor.varies for tensor in inputs)
        return Deferred(shape, dtype, varies, formula, inputs, work, in_order, self.depth)

    def indexable(self, tensor: Tensor, by_lane: bool = False) -> Tensor:
        """In a form that is quick to read at indices that are not yet known, and that may differ
        `by_lane`. This must come before the loop that reads it."""
        tensor = as_kept(tensor)
        if isinstance(tensor, InRegisters):
            known = [scalar.known for scalar in tensor.scalars]
            if None not in known:
                values = np.array(known, tensor.dtype).reshape(tensor.shape)
                return Known(tensor.shape, tensor.dtype, False, values)
            is_picked = tensor.size <= _MOST_PICKED or (by_lane and tensor.varies)
            return tensor if is_picked else self.copied(tensor)
        if isinstance(tensor, Deferred) and (by_lane or not is_cheap(tensor)):
            copy = self.copied(tensor)
            if tensor.depth == self.depth:
                tensor.kept = copy
            return copy
        return tensor

    def in_memory(self, tensor: Tensor) -> InMemory:
        """With no gaps between its entries."""
        tensor = self.indexable(tensor, by_lane=True)
        if isinstance(tensor, Known):
            return InMemory.of(tensor.shape, self.constant_buffer(tensor.values))
        is_whole = isinstance(tensor, InMemory) and tensor.buffer.stride == 1
        return tensor if is_whole else self.copied(tensor)  # type: ignore[return-value]

    def copied(self, tensor: Tensor, varies: bool = False) -> InMemory:
        copy = self.allocate(tensor.shape, tensor.dtype, varies or tensor.varies)
        self.write([(copy, tensor)])
        return copy

    def store_small_readers(self, tensor: Tensor, others: Sequence[Tensor]) -> None:
        """Works out now what is yet to be read from it, where that is much less than a copy."""
        for reader in [*self._awaited(), *others]:
            is_due = isinstance(as_kept(reader), Deferred) and 8 * reader.size <= tensor.size
            if is_due and isinstance(tensor, InMemory) and tensor.buffer in buffers_of([reader]):
                self.indexable(reader, by_lane=True)

    def may_overwrite(self, tensor: Tensor, varies: bool, others: Sequence[Tensor]) -> bool:
        """Whether it is in memory that nothing will read again, not even the `others`."""
        if not (isinstance(tensor, InMemory) and tensor.buffer.writable):
            return False
        needed = buffers_of([*self._awaited(), *self.protected, *others])
        return tensor.varies == varies and tensor.buffer not in needed

    def write(self, pairs: Sequence[tuple[InMemory, Tensor]], keeps: bool = True) -> None:
        """Stores arrays of one shape, in one pass. At each index it reads all before it writes."""
        shape = pairs[0][0].shape

        def store(index: Index, carry: list[Scalar]) -> list[Scalar]:
            values = [self.entry(source, index) for _, source in pairs]
            position = self.flat_position(index, shape)
            for (target, _), value in zip(pairs, values, strict=True):
                self.store(target.buffer, position, value)
            return carry

        if keeps:
            self.sweep(shape, [], store, [source for _, source in pairs])
        else:
            self.fold(shape, [], store, unrolled=self.is_small(shape))

    def sweep(
        self,
        shape: Shape,
        start: Sequence[Scalar],
        body: Callable[[Index, list[Scalar]], Sequence[Scalar]],
        done: Sequence[Tensor] = (),
    ) -> list[Scalar]:
        """Runs `body(index, carry)` at every index, in a loop if there are many.

        What the loop works out on the way, and is needed later, is kept, unless it is among those
        that the caller is `done` with.
        """
        if self.is_small(shape):
            return self.fold(shape, start, body, unrolled=True)
        kept: list[tuple[Deferred, InMemory]] = []

        def keeping(index: Index, carry: list[Scalar]) -> Sequence[Scalar]:
            results, places = body(index, carry), on_long_axes(index, shape)

            def is_at_hand(tensor: Deferred) -> bool:
                if (tensor, places) not in self.reusable or tensor.depth != self.depth:
                    return False
                return long_axes(tensor.shape) == long_axes(shape) and not is_cheap(tensor)

            for tensor in list(sources(self._awaited(), stop=is_at_hand)):
                if isinstance(tensor, Deferred) and is_at_hand(tensor) and tensor not in done:
                    copy = self.allocate(tensor.shape, tensor.dtype, tensor.varies)
                    value = self.entry(tensor, with_unit_axes(places, tensor.shape))
                    self.store(copy.buffer, self.flat_position(index, shape), value)
                    kept.append((tensor, copy))
            return results

        results = self.fold(shape, start, keeping, unrolled=False)
        for tensor, copy in kept:
            tensor.kept = copy
        return results

    def fold(
        self,
        shape: Shape,
        start: Sequence[Scalar],
        body: Callable[[Index, list[Scalar]], Sequence[Scalar]],
        unrolled: bool,
    ) -> list[Scalar]:
        """Runs `body(index, carry)` at every index in turn."""

        def nested(outer: Index, carry: list[Scalar]) -> Sequence[Scalar]:
            if len(outer) == len(shape):
                return body(outer, carry)
            length = shape[len(outer)]
            if not unrolled:
                return self.repeat(length, carry, lambda place, now: nested((*outer, place), now))
            for place in range(length):
                carry = list(nested((*outer, number(place)), carry))
            return carry

        return list(nested((), list(start)))

    def allocate(self, shape: Shape, dtype: np.dtype, varies: bool) -> InMemory:
        """In the first gap that is large enough, so that the memory in use stays in the cache."""
        stride = self.width if varies else 1
        buffer = Buffer(self.name(), dtype, math.prod(shape), varies, stride, writable=True)
        length = -(-buffer.size * stride * buffer.stored.itemsize // ALIGNMENT) * ALIGNMENT
        used = buffers_of([*self._awaited(), *self.protected, *self.in_use])
        first = 0
        for taken in sorted((each.scratch for each in used if each.scratch), key=lambda r: r.start):
            if first + length <= taken.start:
                break
            first = max(first, taken.stop)
        self.scratch_bytes = max(self.scratch_bytes, first + length)
        self.prologue.append(f"{buffer.pointer} = getelementptr i8, ptr %scratch, i64 {first}")
        self.in_use.append(
            InMemory.of(shape, replace(buffer, scratch=range(first, first + length)))
        )
        return self.in_use[-1]  # type: ignore[return-value]

    def _awaited(self) -> Iterator[Tensor]:
        return (tensor for frame in self.awaited for tensor in frame.values())
