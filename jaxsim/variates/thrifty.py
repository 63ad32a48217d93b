"""Stream 2: four events from each block of the cipher, with exactly the law of stream 1.

An event is still chosen by a word of 32 bits, in the same alias table. But the word's two halves
come from different blocks, each of which serves four events in a row:

    high half = quarter (time mod 4) of cipher(stream, (time div 4, 3))
    low half  = quarter (time mod 4) of cipher(stream, (time div 4, 4))

The low half matters only if the high one ties with its column's threshold, which in a table of `c`
columns has a chance of `c / 65536`. So a fused kernel seldom draws it. A tie in all 32 bits is
settled as in stream 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import pick, take
from jaxsim.variates.alias import AliasTable
from jaxsim.variates.stream import Stream

#: The events that share a block.
GROUP = 4
# A table of one level, which is all that this stream serves, uses no other slot past 2.
_HIGH_SLOT, _LOW_SLOT = 3, 4


def _quarters(words: tuple[Array, Array]) -> Array:
    return jnp.stack([half for word in words for half in (word, word >> 16)]).astype(jnp.uint16)


def group_words(stream: Stream, group: Array) -> list[Array]:
    """The words of the events at `4 * group` and the next three times."""
    highs, lows = stream.bits(group, _HIGH_SLOT), stream.bits(group, _LOW_SLOT)
    lower = np.uint32(0xFFFF)
    return [
        word
        for high, low in zip(highs, lows, strict=True)
        for word in (high << 16 | low & lower, high & ~lower | low >> 16)
    ]


def draw(table: AliasTable, stream: Stream, time: Array) -> Array:
    """The outcome at `time`."""
    time = jnp.asarray(time)
    word = pick(group_words(stream, time >> 2), time & 3)
    return table.outcome_of((word,), stream, time)


class GroupDraws(NamedTuple):
    """Draws the outcomes of a group at once, in one lane.

    Attributes:
        high, low: The halves of each column's `packed` word, its alias above its threshold.
    """

    table: AliasTable
    high: Array
    low: Array

    @staticmethod
    def of(table: AliasTable) -> "GroupDraws":
        packed = table.packed()
        assert packed is not None
        return GroupDraws(table, (packed >> 16).astype(jnp.uint16), packed.astype(jnp.uint16))

    def __call__(self, stream: Stream, group: Array) -> Array:
        """In the order of their times, and in a byte each if they fit."""
        column_bits = (len(self.high) - 1).bit_length()
        dtype = np.min_scalar_type(len(self.high) - 1)
        halves = _quarters(stream.bits(group, _HIGH_SLOT))
        columns = (halves >> (16 - column_bits)).astype(jnp.int32)
        entries = take(self.high, columns)
        rest, threshold = halves << column_bits, entries << column_bits
        tied = rest == threshold

        def chosen(keeps: Array) -> Array:
            return (jnp.where(keeps, halves, entries) >> (16 - column_bits)).astype(dtype)

        def with_low_halves() -> Array:
            low, low_threshold = _quarters(stream.bits(group, _LOW_SLOT)), take(self.low, columns)
            outcomes = chosen(jnp.where(tied, low < low_threshold, rest < threshold))
            return lax.cond(jnp.any(tied & (low == low_threshold)), one_by_one, lambda: outcomes)

        def one_by_one() -> Array:
            def outcome(own: tuple[Array, Array]) -> Array:
                return self.table.outcome_of(own[:1], stream, own[1]).astype(dtype)

            times = GROUP * group + np.arange(GROUP, dtype=np.int32)
            return lax.map(outcome, (jnp.stack(group_words(stream, group)), times))

        return lax.cond(tied.any(), with_low_halves, lambda: chosen(rest < threshold))
