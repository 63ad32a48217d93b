"""The tuned pairs: a state packed into a few words, and read and changed by variable shifts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bounds import MonotonePair
from jaxsim.models.open_network.kernel import Indexed, Kernel, Row
from jaxsim.models.open_network.layout import Layout
from jaxsim.models.queues import OUTSIDE
from jaxsim.variates.alias import AliasTable
from jaxsim.variates.stream import Stream

# A move's word: origin's position (8 bits), destination's (8), need (15), whether it blocks (1).
_MAX_FIELD = 15
_MAX_WORDS = 7
# XLA defines a shift by 32 or more as 0, so a position past the words reads 0 and writes nothing.
_NOWHERE = 255


class Packing:
    """Where each coordinate lives in the words."""

    def __init__(self, highest: np.ndarray) -> None:
        self.field = int(highest.max()).bit_length()
        self.all_ones = (1 << self.field) - 1
        word, slot = np.divmod(np.arange(len(highest)), 32 // self.field)
        self.position = (32 * word + self.field * slot).astype(np.uint32)
        self.words = int(word[-1]) + 1

    @property
    def fits(self) -> bool:
        """Whether the state is small enough for this storage."""
        return self.field <= _MAX_FIELD and self.words <= _MAX_WORDS

    def pack(self, state: Array) -> Array:
        """Coordinates to words."""
        fields = state.astype(jnp.uint32) << (self.position % 32)
        return jnp.zeros(self.words, jnp.uint32).at[self.position // 32].add(fields)

    def unpack(self, words: Array) -> Array:
        """Words to coordinates."""
        fields = words[self.position // 32] >> (self.position % 32)
        return (fields & self.all_ones).astype(jnp.int32)

    def address(self, place: np.ndarray) -> np.ndarray:
        """Each coordinate's lowest bit, counted across the words."""
        return np.append(self.position, np.uint32(_NOWHERE))[place]  # OUTSIDE indexes the last

    def read(self, words: Array, address: Array) -> Array:
        """One coordinate."""
        shifted = (words[word] >> (address - 32 * word) for word in range(self.words))
        return (sum(shifted, jnp.uint32(0)) & self.all_ones).astype(jnp.int32)

    def add(self, words: Array, addresses: list[Array], changes: list[Array]) -> Array:
        """The words with some coordinates changed. A negative change wraps to the right sum."""
        start = 32 * jnp.arange(self.words, dtype=jnp.uint32)
        for address, change in zip(addresses, changes, strict=True):
            words += lax.bitcast_convert_type(change, jnp.uint32) << (address - start)
        return words


class MovePair(MonotonePair):
    """For networks of plain moves. A field holds its length plus a bias that makes a full queue
    read as all ones, and a move is one word, so a step needs no table at all."""

    indexed = False

    def __init__(self, table: AliasTable, layout: Layout) -> None:
        super().__init__(table, self._move, 0 * layout.highest, layout.highest)
        self.packing, self.lanes, self.block = Packing(layout.highest), 512, 32
        self.bias, moves = self.packing.all_ones - layout.highest, layout.moves
        need = np.where(moves.origin == OUTSIDE, 0, moves.need + self.bias[moves.origin])
        origin, destination = map(self.packing.address, (moves.origin, moves.destination))
        self.words = (
            origin
            | destination << 8
            | (need << 16 | moves.blocks.astype(int) << 31).astype(np.uint32)
        )
        self._worded = table.relabel(self.words)

    def event(self, stream: Stream, time: Array) -> Array:
        return self._worded.draw(stream, time)

    def prepare(self, index: Array) -> Array:
        return jnp.asarray(self.words)[index]

    def encode(self, state: Array) -> Array:
        return self.packing.pack(state + self.bias)

    def decode(self, stored: Array) -> Array:
        return self.packing.unpack(stored) - self.bias

    def _move(self, words: Array, move: Array) -> Array:
        origin, destination, need = move & 255, (move >> 8) & 255, (move >> 16) & 0x7FFF
        full = self.packing.read(words, destination) == self.packing.all_ones
        fires = (self.packing.read(words, origin) >= need.astype(jnp.int32)) & ~(
            full & (move >> 31 == 1)
        )
        changes = [-fires.astype(jnp.int32), (fires & ~full).astype(jnp.int32)]
        return self.packing.add(words, [origin, destination], changes)


class TermPair(MonotonePair):
    """For any events, on packed words if the state fits them and on an array if not."""

    def __init__(self, table: AliasTable, layout: Layout) -> None:
        packing = Packing(layout.highest)
        self.packing: Any = packing if packing.fits else None
        self.indexed = not packing.fits
        self.kernel = Kernel(layout.table, layout.ranks.array, self.packing or Indexed())
        super().__init__(table, self.kernel.transition, 0 * layout.highest, layout.highest)

    def prepare(self, index: Array) -> Row:
        return self.kernel.row(index)

    def encode(self, state: Array) -> Array:
        return self.packing.pack(state) if self.packing else state

    def decode(self, stored: Array) -> Array:
        return self.packing.unpack(stored) if self.packing else stored
