"""Pasts whose events are drawn independently from one table, on either stream."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.past import Carry, Event, Past
from jaxsim.variates import thrifty
from jaxsim.variates.alias import AliasTable
from jaxsim.variates.stream import Stream
from jaxsim.variates.thrifty import GROUP


class TableEvents(Past[None, Event]):
    """`prepare` turns an event's index into the form that a step takes."""

    def __init__(
        self,
        table: AliasTable,
        prepare: Callable[[Array], Event] = lambda index: cast(Event, index),
    ) -> None:
        self.table, self.prepare, self.valid = table, prepare, table.valid
        self.newest_stream = 2 if len(table.levels) == 1 else 1

    def on_stream(self, version: int) -> "TableEvents[Event]":
        if min(version, self.newest_stream) == 1:
            return self
        return _ThriftyEvents(self.table, self.prepare)

    def index(self, stream: Stream, time: Array) -> Array:
        return self.table.draw(stream, time)

    def event(self, stream: Stream, time: Array) -> Event:
        return self.prepare(self.index(stream, time))


class _ThriftyEvents(TableEvents[Event]):
    """On stream 2. Blocks begin at multiples of their size, so one whose size is a multiple of
    four is made of whole groups, and shares the cipher within each."""

    def __init__(self, table: AliasTable, prepare: Callable[[Array], Event]) -> None:
        super().__init__(table, prepare)
        self.draw_group = thrifty.GroupDraws.of(table)

    def on_stream(self, version: int) -> TableEvents[Event]:
        return self if version > 1 else TableEvents(self.table, self.prepare)

    def index(self, stream: Stream, time: Array) -> Array:
        return thrifty.draw(self.table, stream, time)

    def block(self, streams: Stream, times: Array, after: None) -> tuple[None, Event]:
        if len(times) % GROUP:
            return super().block(streams, times, after)

        def event(stream: Stream, time: Array, word: Array) -> Event:
            return self.prepare(self.table.outcome_of((word,), stream, time))

        in_each_lane = Stream(streams.high[None], streams.low[None])
        words = thrifty.group_words(in_each_lane, times[::GROUP] >> 2)
        oldest_first = jnp.stack(words[::-1], axis=1).reshape(times.shape)
        return None, jax.vmap(jax.vmap(event), (None, 0, 0))(streams, times, oldest_first)

    def fold(
        self,
        step: Callable[[Carry, Event], Carry],
        carry: Carry,
        stream: Stream,
        newest: Array,
        size: int,
        after: None,
    ) -> Carry:
        if size % GROUP:
            return super().fold(step, carry, stream, newest, size, after)

        def apply(carry: Carry, indices: Array, unroll: bool = False) -> Carry:
            def one(carry: Carry, index: Array) -> tuple[Carry, None]:
                return step(carry, self.prepare(index.astype(jnp.int32))), None

            return lax.scan(one, carry, indices, reverse=True, unroll=unroll)[0]

        first, groups = newest >> 2, size // GROUP
        if (
            jax.default_backend() != "cpu"
        ):  # a thread has registers to spare, and its memory is slow

            def apply_group(done: Array, carry: Carry) -> Carry:
                return apply(carry, self.draw_group(stream, first + (groups - 1 - done)), True)

            return lax.fori_loop(np.int32(0), np.int32(groups), apply_group, carry)

        def draw(group: Array, _: None) -> tuple[Array, Array]:
            return group + 1, self.draw_group(stream, group)

        return apply(carry, lax.scan(draw, first, length=groups)[1].ravel())


class ComparedEvents(TableEvents[Event]):
    """The same law as a small table's, by comparing a word with the running total of the masses.
    A word may then choose another event than in the table. Small networks run forwards so on
    stream 1."""

    MOST = 48

    def __init__(self, table: AliasTable, count: int, prepare: Callable[[Array], Event]) -> None:
        super().__init__(table, prepare)
        (level,) = table.levels
        kept, width = level.threshold[0], np.uint32((1 << 32) // level.threshold.shape[1])
        shares, events = jnp.stack([kept, width - kept], axis=1)[..., None], np.arange(count)
        own = level.outcome[0][..., None] == events.astype(np.int32)[None, None]
        masses = jnp.sum(jnp.where(own, shares, 0), axis=(0, 1), dtype=jnp.uint32)
        # The last word of each event, which wraps round to the last of all before the first mass.
        lasts = jnp.cumsum(masses, dtype=jnp.uint32) - np.uint32(1)
        some = jnp.any(own & (shares > 0), axis=(0, 1))
        self.found = lax.cummin(jnp.where(some, events.astype(np.int32), count - 1), reverse=True)
        self.lasts = lasts[self.found]

    def index(self, stream: Stream, time: Array) -> Array:
        word = stream.bits(time)[0]

        def compared() -> Array:
            event = self.found[-1]
            for last, found in zip(self.lasts[-2::-1], self.found[-2::-1], strict=True):
                event = jnp.where(word <= last, found, event)
            return event

        return lax.cond(self.table.has_ties, lambda: self.table.draw(stream, time), compared)
