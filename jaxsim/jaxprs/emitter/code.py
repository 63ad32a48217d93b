"""Writes one LLVM function as text: values, instructions, loops and branches."""

import functools
import itertools
import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

BOOL, BYTE, INDEX, ADDRESS = map(np.dtype, (bool, np.uint8, np.int32, np.int64))
_SELDOM = ', !prof !{!"branch_weights", i32 1, i32 200}'


class CannotEmitError(Exception):
    """The function has something that the emitter does not do. Its argument says what."""


class Scalar(NamedTuple):
    """One number in each lane.

    Attributes:
        text: Its name in the code, or its value if that is `known`.
        varies: Whether it is a vector. If not, all lanes share it.
    """

    text: str
    dtype: np.dtype
    varies: bool = False
    known: float | None = None


def number(value: Any, dtype: np.dtype = INDEX) -> Scalar:
    """A constant. A whole one wraps round if it does not fit."""
    if dtype.kind != "f":
        return _whole_number(int(value), dtype)
    with np.errstate(over="ignore"):
        rounded = float(dtype.type(value))
    return Scalar(f"0x{struct.pack('>d', rounded).hex().upper()}", dtype, known=rounded)


@functools.lru_cache(maxsize=4096)
def _whole_number(value: int, dtype: np.dtype) -> Scalar:
    if dtype == BOOL:
        return Scalar("true" if value else "false", dtype, known=bool(value))
    size = 1 << 8 * dtype.itemsize
    signed = (value + size // 2) % size - size // 2
    return Scalar(str(signed), dtype, known=signed if dtype.kind == "i" else signed % size)


@functools.cache
def element_type(dtype: np.dtype) -> str:
    if dtype in (np.float32, np.float64):
        return "float" if dtype.itemsize == 4 else "double"
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biu":
        raise CannotEmitError(f"it has numbers of type {dtype}")
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


class Code:
    """The body of a function that works on `width` lanes at once.

    Attributes:
        prologue: Instructions that run once, before all others.
        definitions: What the function needs outside its body, by name.
        reusable: What has been computed on every path to the present instruction.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self.prologue: list[str] = []
        self.lines: list[str] = []
        self.definitions: dict[str, str] = {}
        self.reusable: dict[Hashable, Any] = {}
        self._block = "body"
        self._serial = itertools.count()

    def name(self) -> str:
        return f"%v{next(self._serial)}"

    def type_of(self, dtype: np.dtype, varies: bool) -> str:
        element = element_type(dtype)
        return f"<{self.width} x {element}>" if varies else element

    def typed(self, value: Scalar) -> str:
        return f"{self.type_of(value.dtype, value.varies)} {value.text}"

    def pure(self, instruction: str) -> str:
        """The name of an instruction's result, which depends on its operands alone."""
        if instruction not in self.reusable:
            self.reusable[instruction] = self.effect(instruction)
        return self.reusable[instruction]

    def effect(self, instruction: str) -> str:
        """The same for one that must run here, such as a load from memory that changes."""
        name = self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def call(self, function: str, result: str, *arguments: tuple[str, str]) -> str:
        """The instruction that calls one of LLVM's own functions, on pairs of type and value."""
        types = ", ".join(kind for kind, _ in arguments)
        self.definitions[function] = f"declare {result} @{function}({types})"
        return f"call {result} @{function}({', '.join(map(' '.join, arguments))})"

    def suffix(self, dtype: np.dtype, varies: bool) -> str:
        """A type as it is spelt in the name of such a function."""
        element = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else element_type(dtype)
        return f"v{self.width}{element}" if varies else element

    def spread(self, value: Scalar, varies: bool = True) -> Scalar:
        """`value` as a vector, if it `varies`."""
        if value.varies or not varies:
            return value
        if value.known is not None:
            return Scalar(f"splat ({self.typed(value)})", value.dtype, True)
        vector = self.type_of(value.dtype, True)
        first = self.pure(f"insertelement {vector} poison, {self.typed(value)}, i32 0")
        return Scalar(self.shuffle(vector, first, [0] * self.width), value.dtype, True)

    def shuffle(self, kind: str, first: str, picks: Sequence[int], second: str = "poison") -> str:
        """The picked entries of one vector, or of two that are numbered as one."""
        listed = "zeroinitializer"
        if any(picks):
            listed = f"<{', '.join(f'i32 {pick}' for pick in picks)}>"
        return self.pure(
            f"shufflevector {kind} {first}, {kind} {second}, <{len(picks)} x i32> {listed}"
        )

    def in_any_lane(self, flag: Scalar) -> Scalar:
        if not flag.varies:
            return flag
        bits = self.pure(f"bitcast {self.typed(flag)} to i{self.width}")
        return Scalar(self.pure(f"icmp ne i{self.width} {bits}, 0"), BOOL)

    def loop(
        self,
        start: Sequence[Scalar],
        test: Callable[[list[Scalar]], Scalar],
        body: Callable[[list[Scalar]], Sequence[Scalar]],
    ) -> list[Scalar]:
        """Like `lax.while_loop`. An entry of the carry is a vector if it starts as one."""
        before, (head, inside, after) = self._block, self._labels(3)
        carried = [Scalar(self.name(), value.dtype, value.varies) for value in start]
        self._go_to(head, head)
        place = len(self.lines)
        with self._scope():
            self.lines.append(f"br {self.typed(test(carried))}, label %{inside}, label %{after}")
            self._begin(inside)
            ends = map(self.spread, body(carried), (value.varies for value in carried))
            self.lines[place:place] = [
                self._merged(value, [(first, before), (last, self._block)])
                for value, first, last in zip(carried, start, list(ends), strict=True)
            ]
        self._go_to(head, after)
        return carried

    def repeat(
        self,
        count: int,
        start: Sequence[Scalar],
        body: Callable[[Scalar, list[Scalar]], Sequence[Scalar]],
    ) -> list[Scalar]:
        """Like `lax.fori_loop` from 0."""
        if count == 1:
            return list(body(number(0), list(start)))

        def test(carry: list[Scalar]) -> Scalar:
            return Scalar(self.pure(f"icmp slt i32 {carry[0].text}, {count}"), BOOL)

        def turn(carry: list[Scalar]) -> list[Scalar]:
            ends = body(carry[0], carry[1:])
            return [Scalar(self.pure(f"add nsw i32 {carry[0].text}, 1"), INDEX), *ends]

        return self.loop([number(0), *start], test, turn)[1:]

    def branch(
        self,
        flag: Scalar,
        if_true: Callable[[], Sequence[Scalar]],
        if_false: Callable[[], Sequence[Scalar]],
        seldom: bool = False,
    ) -> list[Scalar]:
        """On a flag that all lanes share. Both sides must give vectors in the same places."""
        if flag.known is not None:
            return list(if_true() if flag.known else if_false())
        *labels, after = self._labels(3)
        hint = _SELDOM if seldom else ""
        self.lines.append(f"br {self.typed(flag)}, label %{labels[0]}, label %{labels[1]}{hint}")
        sides = []
        for label, side in zip(labels, (if_true, if_false), strict=True):
            self._begin(label)
            with self._scope():
                results = side()
            sides.append([(value, self._block) for value in results])
            self.lines.append(f"br label %{after}")
        self._begin(after)
        merged = [Scalar(self.name(), value.dtype, value.varies) for value, _ in sides[0]]
        self.lines += map(self._merged, merged, zip(*sides, strict=True))
        return merged

    def _merged(self, value: Scalar, sources: Sequence[tuple[Scalar, str]]) -> str:
        listed = ", ".join(f"[{source.text}, %{block}]" for source, block in sources)
        return f"{value.text} = phi {self.type_of(value.dtype, value.varies)} {listed}"

    def _labels(self, count: int) -> list[str]:
        return [f"b{next(self._serial)}" for _ in range(count)]

    def _go_to(self, target: str, following: str) -> None:
        self.lines.append(f"br label %{target}")
        self._begin(following)

    def _begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self._block = label

    @contextmanager
    def _scope(self) -> Iterator[None]:
        """What is computed within cannot be reused afterwards, as that path may not be taken."""
        earlier = len(self.reusable)
        yield
        while len(self.reusable) > earlier:
            self.reusable.popitem()
