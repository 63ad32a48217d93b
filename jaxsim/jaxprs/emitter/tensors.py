"""The forms that an array takes while its code is written.

A small array is a scalar for each entry, which LLVM keeps in registers. A large one is in memory,
or is a formula for its entries, which is worked out in the loop that needs them. So a chain of
elementwise operations becomes one loop.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxsim.jaxprs.emitter.code import Scalar, number
from jaxsim.jaxprs.emitter.memory import Buffer

Shape = tuple[int, ...]
Index = tuple[Scalar, ...]
# A formula of up to so many operations is worked out again wherever it is read.
_MOST_REPEATED = 3


@dataclass(eq=False)
class Tensor:
    """`varies` says whether any entry may differ from lane to lane."""

    shape: Shape
    dtype: np.dtype
    varies: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False)
class Known(Tensor):
    values: np.ndarray


@dataclass(eq=False)
class InRegisters(Tensor):
    scalars: list[Scalar]

    @staticmethod
    def of(shape: Shape, dtype: np.dtype, scalars: Iterable[Scalar]) -> "InRegisters":
        scalars = list(scalars)
        return InRegisters(shape, dtype, any(scalar.varies for scalar in scalars), scalars)


@dataclass(eq=False)
class InMemory(Tensor):
    buffer: Buffer

    @staticmethod
    def of(shape: Shape, buffer: Buffer) -> "InMemory":
        return InMemory(shape, buffer.dtype, buffer.varies, buffer)


@dataclass(eq=False)
class Deferred(Tensor):
    """
    Attributes:
        formula: Writes the code for the entry at an index.
        work: About its operations, not counting those of its `inputs`.
        in_order: Whether each entry reads only the inputs' entries in the same position.
        depth: How many loops and branches of the function are around its definition.
        kept: Its entries, once a loop has stored them.
    """

    formula: Callable[[Index], Scalar]
    inputs: Sequence[Tensor]
    work: int
    in_order: bool
    depth: int
    kept: InMemory | None = None


def as_kept(tensor: Tensor) -> Tensor:
    """Its stored entries in place of its formula, once there are any."""
    return tensor.kept if isinstance(tensor, Deferred) and tensor.kept else tensor


def sources(
    tensors: Iterable[Tensor], stop: Callable[[Deferred], bool] = lambda tensor: False
) -> Iterator[Tensor]:
    """The tensors, and all that their formulas read, each once. It does not look past a `stop`."""
    waiting, seen = list(tensors), set()
    while waiting:
        if (tensor := as_kept(waiting.pop())) not in seen:
            seen.add(tensor)
            yield tensor
            if isinstance(tensor, Deferred) and not stop(tensor):
                waiting += tensor.inputs


def buffers_of(tensors: Iterable[Tensor]) -> list[Buffer]:
    return [each.buffer for each in sources(tensors) if isinstance(each, InMemory)]


def is_cheap(tensor: Tensor) -> bool:
    work = 0
    for source in sources([tensor]):
        work += source.work if isinstance(source, Deferred) else 0
        if work > _MOST_REPEATED:
            return False
    return True


def every_index(shape: Shape) -> Iterator[Index]:
    return (tuple(map(number, index)) for index in np.ndindex(shape))


def long_axes(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def on_long_axes(index: Index, shape: Shape) -> Index:
    return tuple(place for place, length in zip(index, shape, strict=True) if length != 1)


def with_unit_axes(index: Index, shape: Shape) -> Index:
    """The inverse of `on_long_axes`."""
    places = iter(index)
    return tuple(number(0) if length == 1 else next(places) for length in shape)
