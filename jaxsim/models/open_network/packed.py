"""The tuned monotone pair: queue lengths packed into a few words, moved by variable shifts.

A field holds its queue's length plus a bias that makes a full queue read as all ones, and a move
is one word too, so a step needs no table and no memory access that depends on the lane.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bounds import MonotonePair
from jaxsim.models.open_network.layout import Layout
from jaxsim.models.queues import OUTSIDE
from jaxsim.variates.alias import AliasTable

# A move's word: origin's position (8 bits), destination's (8), need (15), whether it blocks (1).
_MAX_FIELD = 15
_MAX_WORDS = 7
# XLA defines a shift by 32 or more as 0, so a position past the words reads 0 and writes nothing.
_NOWHERE = 255


@dataclass(frozen=True)
class Packing:
    """Where each queue lives in the words."""

    layout: Layout

    @property
    def field(self) -> int:
        """Bits per queue."""
        return max(self.layout.capacity).bit_length()

    @property
    def position(self) -> np.ndarray:
        """Each queue's lowest bit, counted across the words."""
        word, slot = np.divmod(np.arange(len(self.layout.names)), 32 // self.field)
        return (32 * word + self.field * slot).astype(np.uint32)

    @property
    def words(self) -> int:
        """Words per state."""
        return int(self.position[-1]) // 32 + 1

    @property
    def bias(self) -> np.ndarray:
        """What is added to each length."""
        return ((1 << self.field) - 1 - self.layout.highest).astype(np.int32)

    @property
    def fits(self) -> bool:
        """Whether the network is small enough for this kernel."""
        return self.field <= _MAX_FIELD and self.words <= _MAX_WORDS

    def pack(self, state: Array) -> Array:
        """Queue lengths to words."""
        fields = (state + self.bias).astype(jnp.uint32) << (self.position % 32)
        return jnp.zeros(self.words, jnp.uint32).at[self.position // 32].add(fields)

    def unpack(self, words: Array) -> Array:
        """Words to queue lengths."""
        fields = (words[self.position // 32] >> (self.position % 32)) & ((1 << self.field) - 1)
        return fields.astype(jnp.int32) - self.bias

    def move_words(self) -> np.ndarray:
        """One word for each of the layout's moves."""
        moves = self.layout.moves
        position = np.append(self.position, _NOWHERE)  # OUTSIDE indexes the last entry
        need = np.where(moves.origin == OUTSIDE, 0, moves.need + self.bias[moves.origin])
        parts = (position[moves.origin], position[moves.destination], need, moves.blocks)
        origin, destination, need, blocks = (part.astype(np.uint32) for part in parts)
        return origin | destination << 8 | need << 16 | blocks << 31

    def transition(self, words: Array, move: Array) -> Array:
        """The plain transition, on words."""
        origin, destination, need = move & 255, (move >> 8) & 255, (move >> 16) & 0x7FFF
        all_ones = (1 << self.field) - 1

        def read(position: Array) -> Array:
            shifted = (words[word] >> (position - 32 * word) for word in range(self.words))
            return sum(shifted, jnp.uint32(0)) & all_ones

        full = read(destination) == all_ones
        fires = (read(origin) >= need) & ~(full & (move >> 31 == 1))
        leaves, enters = fires.astype(jnp.uint32), (fires & ~full).astype(jnp.uint32)
        start = 32 * jnp.arange(self.words, dtype=jnp.uint32)
        return words - (leaves << (origin - start)) + (enters << (destination - start))


class PackedPair(MonotonePair):
    """The monotone pair on packed states. It draws the same samples as the plain one."""

    def __init__(self, table: AliasTable, packing: Packing) -> None:
        highest = jnp.asarray(packing.layout.highest)
        super().__init__(
            table,
            packing.transition,
            packing.pack(jnp.zeros_like(highest)),
            packing.pack(highest),
            packing.move_words(),
        )
        self.packing = packing
        self.lanes = 512

    def state(self, bound: tuple[Array, Array]) -> Array:
        return self.packing.unpack(bound[0])
