"""The transition and the envelope of any event, read from the table of terms.

Both work on a state's coordinates through a storage: an array, where a step costs the same however
many queues there are, or packed words. Terms are unrolled, so each operation is one per lane.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import take
from jaxsim.models.open_network.terms import CANDIDATE, MAX_TERMS, UNLIMITED, WHOLE, Table, Term


class Row(NamedTuple):
    """One event. A field that is the same for all events is a constant, which compiles away."""

    terms: list[Term]
    blocks: Any


class Indexed:
    """The plain storage: one entry per coordinate."""

    def address(self, place: np.ndarray) -> np.ndarray:
        """How `read` and `add` refer to coordinates."""
        return place

    def read(self, state: Array, address: Array) -> Array:
        """One coordinate."""
        return take(state, address)

    def add(self, state: Array, addresses: list[Array], changes: list[Array]) -> Array:
        """The state with some coordinates changed."""
        place = state.at[jnp.stack(addresses)]
        return place.add(jnp.stack(changes), mode="promise_in_bounds", wrap_negative_indices=False)


class Kernel:
    """The events of one network, on one storage."""

    def __init__(self, table: Table, ranks: np.ndarray, storage: Any) -> None:
        self.table, self.ranks, self.storage = table, ranks, storage
        self.chooses = (table.terms.role == CANDIDATE).any(axis=0)
        self.whole = (table.terms.role == WHOLE).any(axis=0)

    def row(self, event: Array) -> Row:
        """The table's row for an event."""

        def entry(column: np.ndarray) -> Array:
            if np.all(column == column[0]):
                return jnp.asarray(column[0])
            return take(column, event)

        terms = self.table.terms._replace(place=self.storage.address(self.table.terms.place))
        columns = zip(*(field.T for field in terms), strict=True)
        return Row([Term(*map(entry, column)) for column in columns], entry(self.table.blocks))

    def lengths(self, state: Array, row: Row) -> list[Array]:
        """The coordinate of each term."""
        return [self.storage.read(state, term.place) for term in row.terms]

    def effect(self, lengths: list[Array], row: Row) -> tuple[Array, list[Array]]:
        """Whether the event fires, and each term's change."""
        chosen, waits = self._choose(lengths, row)
        pairs = list(zip(row.terms, lengths, strict=True))
        fires = _all([(term.low <= x) & (x <= term.high) for term, x in pairs]) & ~waits
        moved = (self._moved(index, term, x, chosen) for index, (term, x) in enumerate(pairs))
        return fires, [jnp.where(fires, new - x, 0) for new, x in zip(moved, lengths, strict=True)]

    def transition(self, state: Array, row: Row) -> Array:
        """The state after the event."""
        changes = self.effect(self.lengths(state, row), row)[1]
        return self.storage.add(state, [term.place for term in row.terms], changes)

    def envelope(self, lower: Array, upper: Array, row: Row) -> tuple[Array, Array]:
        """The box around the states that fire, moved, and those that do not. A choice among
        candidates is monotone, so each corner makes its own."""
        lows, highs = self.lengths(lower, row), self.lengths(upper, row)
        (low_choice, all_wait), (high_choice, some_wait) = (
            self._choose(x, row) for x in (lows, highs)
        )
        ranges = list(zip(row.terms, lows, highs, strict=True))
        some_fire = (
            _all([(term.low <= high) & (low <= term.high) for term, low, high in ranges])
            & ~all_wait
        )
        failing = [
            ((low < term.low) | (high > term.high)).astype(jnp.int32) for term, low, high in ranges
        ]
        failures, rises, falls = sum(failing), [], []
        for index, (term, low, high) in enumerate(ranges):
            first, last = jnp.maximum(low, term.low), jnp.minimum(high, term.high)
            least, most = (
                self._moved(index, term, first, low_choice),
                self._moved(index, term, last, high_choice),
            )
            if self.whole[index]:  # a batch that fits overtakes one that does not
                edge = term.room - term.change
                straddles = (term.role == WHOLE) & (first <= edge) & (edge < last)
                least, most = (
                    jnp.where(straddles, jnp.minimum(least, edge + 1), least),
                    jnp.where(straddles, term.room, most),
                )
            stays = (failures > failing[index]) | (some_wait & (term.role != CANDIDATE))
            under, over = low < term.low, high > term.high
            least = jnp.minimum(
                least, jnp.where(stays | under, low, jnp.where(over, term.high + 1, least))
            )
            most = jnp.maximum(
                most, jnp.where(stays | over, high, jnp.where(under, term.low - 1, most))
            )
            rises.append(jnp.where(some_fire, least - low, 0))
            falls.append(jnp.where(some_fire, most - high, 0))
        places = [term.place for term in row.terms]
        return self.storage.add(lower, places, rises), self.storage.add(upper, places, falls)

    def _choose(self, lengths: list[Array], row: Row) -> tuple[Array, Array]:
        """The winning candidate's position, or -1, and whether the event must wait for room."""
        chosen, best = jnp.int32(-1), jnp.int32(UNLIMITED)
        for index in np.flatnonzero(self.chooses).tolist():
            term, length = row.terms[index], lengths[index]
            rank = term.offset  # the first ranks are 0, 1, 2, ...: all that an overflow list needs
            if self.table.terms.offset.max() >= MAX_TERMS:
                place = term.offset + jnp.minimum(length, term.span)
                rank = take(self.ranks, place)
            wins = (term.role == CANDIDATE) & (length < term.room) & (rank < best)
            chosen, best = jnp.where(wins, index, chosen), jnp.where(wins, rank, best)
        return chosen, row.blocks & (chosen < 0)

    def _moved(self, index: int, term: Term, length: Array, chosen: Array) -> Array:
        moved = jnp.clip(length + term.change, 0, term.room)
        if self.whole[index]:
            moved = jnp.where(
                (term.role == WHOLE) & (length + term.change > term.room), length, moved
            )
        if self.chooses[index]:
            moved = jnp.where((term.role == CANDIDATE) & (chosen != index), length, moved)
        return moved


def _all(conditions: list[Array]) -> Array:
    return reduce(jnp.logical_and, conditions)
