"""A state packed into a few words, which are read and changed by variable shifts."""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bounds import Pair
from jaxsim.core.arrays import take
from jaxsim.models.chains.walks import Copies
from jaxsim.models.queueing.counts.table import Moves
from jaxsim.models.queueing.counts.transition import Indexed
from jaxsim.models.queueing.spec.parts import OUTSIDE

Words = tuple[Array, ...]
_MAX_FIELD = 15
_MAX_WORDS = 7
# A shift by 32 or more gives 0, so a position past the words reads 0 and writes nothing.
_NOWHERE = 255


class Packing(Indexed):
    """Where each coordinate lives in the words, which are the first axis of a stored state."""

    elementwise = True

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

    def encode(self, state: Array) -> Array:
        fields = state.astype(jnp.uint32) << (self.position % 32)
        fields = jnp.pad(fields, (0, -len(fields) % (32 // self.field)))
        return fields.reshape(self.words, -1).sum(axis=1, dtype=jnp.uint32)

    def decode(self, stored: Array) -> Array:
        fields = stored[self.position // 32] >> (self.position % 32)
        return (fields & self.all_ones).astype(jnp.int32)

    def address(self, place: np.ndarray) -> np.ndarray:
        """Each coordinate's lowest bit, counted across the words."""
        return np.append(self.position, np.uint32(_NOWHERE))[place]  # OUTSIDE indexes the last

    def read(self, state: Array, address: Array) -> Array:
        return _field(list(state), address, self.all_ones).astype(jnp.int32)

    def add(self, state: Array, addresses: list[Array], changes: list[Array]) -> Array:
        """A negative change wraps round to the right sum."""
        start = 32 * lax.broadcasted_iota(jnp.uint32, state.shape, 0)
        for address, change in zip(addresses, changes, strict=True):
            place = jnp.broadcast_to(address, state.shape) - start
            state += lax.bitcast_convert_type(change, jnp.uint32)[None] << place
        return state


def _field(words: Sequence[Array], address: Array, all_ones: int) -> Array:
    first, *rest = (word >> (address - np.uint32(32 * k)) for k, word in enumerate(words))
    return reduce(jnp.bitwise_or, rest, first) & np.uint32(all_ones)


def packed_move(words: Words, move: Array, all_ones: int, some_block: bool) -> Words:
    """The words after a move, which is one word too: its origin's position (8 bits), its
    destination's (8), whether it blocks (1), and the least that the origin's field must hold."""
    origin, destination = move & 255, (move >> 8) & 255
    full = _field(words, destination, all_ones) == all_ones
    held = _field(words, origin, all_ones).astype(jnp.int32)
    fires = held >= (move >> 17).astype(jnp.int32)
    if some_block:
        fires &= ~(full & (move & 1 << 16 != 0))

    def one_at(position: Array, word: int) -> Array:
        return np.uint32(1) << (position - np.uint32(32 * word))

    left = (jnp.where(fires, w - one_at(origin, k), w) for k, w in enumerate(words))
    return tuple(
        jnp.where(fires & ~full, w + one_at(destination, k), w) for k, w in enumerate(left)
    )


class PackedPair(Copies[Words, Array]):
    """The monotone pair for networks of plain moves. Each word holds the lower and the upper state,
    or in a forward run any number of states.

    A field holds its length plus a bias that makes a full queue read as all ones, so a step needs
    no table at all. Words are separate arrays, since XLA would store an axis of them innermost,
    where it cannot vectorise over lanes.
    """

    steps_all_lanes = True

    def __init__(self, moves: Moves, highest: np.ndarray) -> None:
        self.packing, self.highest = Packing(highest), highest
        self.bias = self.packing.all_ones - highest
        need = np.where(moves.origin == OUTSIDE, 0, moves.need + self.bias[moves.origin])
        origin, destination = map(self.packing.address, (moves.origin, moves.destination))
        rest = need << 17 | moves.blocks.astype(int) << 16
        self.some_block = bool(moves.blocks.any())
        self.words = origin | destination << 8 | rest.astype(np.uint32)

    def event_of(self, index: Array) -> Array:
        """A move as the word that `step` takes."""
        return take(self.words, index)

    def enter(self, states: Array) -> Words:
        return tuple(jnp.stack([self.packing.encode(state + self.bias) for state in states], 1))

    def leave(self, bound: Words) -> Array:
        return jnp.stack([self.packing.decode(side) - self.bias for side in jnp.stack(bound, 1)])

    def widest(self, path: None) -> Words:
        return self.enter(jnp.stack([0 * self.highest, self.highest]))

    def step(self, bound: Words, event: Array) -> Words:
        return packed_move(bound, event[None], self.packing.all_ones, self.some_block)

    def coalesced(self, bound: Words) -> Array:
        return jnp.all(jnp.stack([word[0] == word[1] for word in bound]))

    def corners(self, bound: Words) -> Pair:
        lower, upper = self.leave(bound)
        return lower, upper
