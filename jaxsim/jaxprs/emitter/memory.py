"""Reads and writes arrays in memory, at positions that may differ from lane to lane."""

import hashlib
from dataclasses import dataclass

import numpy as np

from jaxsim.jaxprs.emitter.arithmetic import Arithmetic
from jaxsim.jaxprs.emitter.code import ADDRESS, BOOL, BYTE, INDEX, Scalar, element_type, number
from jaxsim.jaxprs.emitter.targets import Permute

_MOST_LOOKED_UP = 256  # so that a position fits a byte
# A table that fills more registers than this is gathered from memory instead.
_MOST_ROWS = 16


@dataclass(frozen=True, eq=False)
class Buffer:
    """A flat array. If it `varies`, each entry has a number for every lane, side by side.

    Attributes:
        stride: The numbers from one entry to the next.
        scratch: Its bytes within the kernel's scratch memory, if it is there.
    """

    pointer: str
    dtype: np.dtype
    size: int
    varies: bool = False
    stride: int = 1
    writable: bool = False
    scratch: range | None = None

    @property
    def stored(self) -> np.dtype:
        """A truth value takes a byte."""
        return BYTE if self.dtype == BOOL else self.dtype


class Memory(Arithmetic):
    def constant_buffer(self, values: np.ndarray) -> Buffer:
        data = values.tobytes()
        name = f"@table.{hashlib.sha256(data).hexdigest()[:24]}"
        if name not in self.definitions:
            escaped = "".join(f"\\{byte:02X}" for byte in data)
            array = f'[{len(data)} x i8] c"{escaped}"'
            self.definitions[name] = f"{name} = private unnamed_addr constant {array}, align 8"
        return Buffer(name, values.dtype, values.size)

    def load(self, buffer: Buffer, position: Scalar) -> Scalar:
        if position.varies and not buffer.varies and buffer.size <= _MOST_LOOKED_UP:
            return self._look_up(buffer, position)
        if position.varies:
            return self._gather(buffer, position)
        kind = self.type_of(buffer.stored, buffer.varies)
        load = f"load {kind}, ptr {self._address(buffer, position)}, align {buffer.stored.itemsize}"
        name = self.effect(load) if buffer.writable else self.pure(load)
        return self.convert(Scalar(name, buffer.stored, buffer.varies), buffer.dtype)

    def store(self, buffer: Buffer, position: Scalar, value: Scalar) -> None:
        value = self.spread(self.convert(value, buffer.stored), buffer.varies)
        if position.varies:
            function = f"llvm.masked.scatter.{self.suffix(buffer.stored, True)}.v{self.width}p0"
            stored = self.type_of(buffer.stored, True), value.text
            self.lines.append(self.call(function, "void", stored, *self._places(buffer, position)))
            return
        address = self._address(buffer, position)
        self.lines.append(
            f"store {self.typed(value)}, ptr {address}, align {buffer.stored.itemsize}"
        )

    def _address(self, buffer: Buffer, position: Scalar) -> str:
        offset = self.binary("mul", self.convert(position, ADDRESS), buffer.stride)
        element = element_type(buffer.stored)
        return self.pure(f"getelementptr {element}, ptr {buffer.pointer}, {self.typed(offset)}")

    def _places(self, buffer: Buffer, position: Scalar) -> list[tuple[str, str]]:
        """The arguments that a gather and a scatter share: addresses, alignment and mask."""
        if buffer.size * buffer.stride >= 1 << 31:
            position = self.convert(position, ADDRESS)
        offset = self.binary("mul", position, buffer.stride)
        if buffer.varies:
            lanes = ", ".join(self.typed(number(lane, offset.dtype)) for lane in range(self.width))
            offset = self.binary("add", offset, Scalar(f"<{lanes}>", offset.dtype, True))
        element = element_type(buffer.stored)
        places = self.pure(f"getelementptr {element}, ptr {buffer.pointer}, {self.typed(offset)}")
        return [
            (f"<{self.width} x ptr>", places),
            ("i32", str(buffer.stored.itemsize)),
            (self.type_of(BOOL, True), "splat (i1 true)"),
        ]

    def _gather(self, buffer: Buffer, position: Scalar) -> Scalar:
        kind = self.type_of(buffer.stored, True)
        function = f"llvm.masked.gather.{self.suffix(buffer.stored, True)}.v{self.width}p0"
        call = self.call(function, kind, *self._places(buffer, position), (kind, "poison"))
        return self.convert(Scalar(self.effect(call), buffer.stored, True), buffer.dtype)

    def _look_up(self, table: Buffer, position: Scalar) -> Scalar:
        """By permutes of the table's entries, or failing that of each of their bytes in turn."""
        entry = np.dtype(f"u{table.stored.itemsize}")
        for part in (entry, BYTE):
            permute, parts = (
                self.target.permutes.get(part.itemsize),
                entry.itemsize // part.itemsize,
            )
            if permute and parts * -(-table.size // permute.entries) <= _MOST_ROWS:
                break
        else:
            return self._gather(table, position)
        kind = f"<{parts * table.size} x {element_type(part)}>"
        load = f"load {kind}, ptr {table.pointer}, align {part.itemsize}"
        if table.writable:
            loaded = self.effect(load)
        else:
            self.prologue.append(f"{(loaded := self.name())} = {load}")
        found, index = number(0, entry), self.convert(position, part)
        for place in range(parts):
            column = range(place, parts * table.size, parts)
            piece = self.convert(self._permuted(permute, kind, loaded, column, index), entry)
            found = self.binary("or", found, self.binary("shift_left", piece, 8 * place))
        return self.convert(self.cast("bitcast", found, table.stored), table.dtype)

    def _permuted(
        self, permute: Permute, kind: str, table: str, column: range, index: Scalar
    ) -> Scalar:
        """`table[column[index]]`, for a vector `table` of type `kind`."""
        lanes, element = permute.lanes, element_type(index.dtype)
        register, whole = f"<{lanes} x {element}>", self.type_of(index.dtype, True)
        within = self.binary("and", index, permute.entries - 1).text
        pieces = [
            self.shuffle(whole, within, [(first + lane) % self.width for lane in range(lanes)])
            for first in range(0, self.width, lanes)
        ]
        candidates = []
        for first in range(0, len(column), permute.entries):
            row = column[first : first + permute.entries]
            picks = [row[min(lane % permute.entries, len(row) - 1)] for lane in range(lanes)]
            entries = register, self.shuffle(kind, table, picks)
            calls = (self.call(permute.function, register, entries, (register, p)) for p in pieces)
            joined = self._joined(list(map(self.pure, calls)), lanes, element)
            candidates.append(Scalar(joined, index.dtype, True))
        return self.pick(index, candidates, permute.entries)

    def _joined(self, pieces: list[str], lanes: int, element: str) -> str:
        """One vector of all the lanes, from registers of so many each."""
        while len(pieces) > 1:
            kind, lanes = f"<{lanes} x {element}>", 2 * lanes
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [self.shuffle(kind, first, range(lanes), second) for first, second in pairs]
        return self.shuffle(f"<{lanes} x {element}>", pieces[0], range(self.width))

    def flat_position(self, index: tuple[Scalar, ...], shape: tuple[int, ...]) -> Scalar:
        position = number(0, INDEX)
        for place, length in zip(index, shape, strict=True):
            if length > 1:
                position = self.binary("add", self.binary("mul", position, length), place)
        return position
