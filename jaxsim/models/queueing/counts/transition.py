"""The transition and the envelope of any rule or event, read from its table.

Both work on a state's coordinates through a storage: an array, where a step costs the same however
many queues there are, or packed words. Terms are unrolled, so each operation is one per lane.
"""

import operator
from functools import reduce
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bounds import Pair, Storage
from jaxsim.core.arrays import pick, take
from jaxsim.models.queueing.counts import table as roles
from jaxsim.models.queueing.counts.table import MAX_TERMS, RuleTable, SumGuard, Term
from jaxsim.models.queueing.spec.parts import UNLIMITED

_MOST_COMPARED = 24


class Row(NamedTuple):
    """One row of a table, or an array of them. A field that is the same in all rows is a constant,
    which compiles away."""

    terms: list[Term]
    sums: SumGuard | None
    waits: Array


class Indexed(Storage):
    """The plain storage: one entry per coordinate."""

    xp: ModuleType = jnp

    def address(self, place: np.ndarray) -> np.ndarray:
        """How `read` and `add` refer to coordinates."""
        return place

    def read(self, state: Array, address: Array) -> Array:
        """One coordinate."""
        return take(state, address)

    def entry(self, column: np.ndarray, index: Array) -> Array:
        """The entry at `index` in one column of a table."""
        return take(column, index) if column.ndim == 1 else jnp.asarray(column)[index]

    def add(self, state: Array, addresses: list[Array], changes: list[Array]) -> Array:
        """The state with some coordinates changed."""
        place = state.reshape(-1).at[jnp.stack(addresses)]
        added = place.add(jnp.stack(changes), mode="promise_in_bounds", wrap_negative_indices=False)
        return added.reshape(state.shape)


class OnHost(Indexed):
    """Many flat states at once, one to a row, in NumPy. It compiles nothing."""

    xp = np

    def read(self, state: Array, address: Array) -> Array:
        return state[:, address]

    def add(self, state: Array, addresses: list[Array], changes: list[Array]) -> Array:
        """Each state after each rule, `[states, rules, coordinates]`."""
        rules = np.arange(len(addresses[0]))
        moved = np.repeat(state[:, None], len(rules), axis=1)
        for address, change in zip(addresses, changes, strict=True):
            moved[:, rules, address] += change
        return moved  # type: ignore[return-value]


class ByLane(Indexed):
    """States that are `[coordinates, lanes]`, with a row for each lane. Among a few entries it
    chooses by comparisons, which a CPU vectorises as it does not a gather."""

    def entry(self, column: np.ndarray, index: Array) -> Array:
        if column.ndim > 1 or len(column) > _MOST_COMPARED:
            return super().entry(column, index)
        found = jnp.full(index.shape, column[0])
        for at in np.flatnonzero(column != column[0]).tolist():
            found = jnp.where(index == at, column[at], found)
        return found

    def read(self, state: Array, address: Array) -> Array:
        count, lanes = state.shape
        if address.ndim > 1:
            lane = jnp.arange(lanes, dtype=jnp.int32)[:, None, None]
            return take(state, lanes * address.reshape(-1, *address.shape[-2:]) + lane)
        if count > _MOST_COMPARED:
            return take(state, lanes * address + jnp.arange(lanes, dtype=jnp.int32))
        return pick(state, address)

    def add(self, state: Array, addresses: list[Array], changes: list[Array]) -> Array:
        places = np.arange(len(state), dtype=np.int32)[:, None]
        for address, change in zip(addresses, changes, strict=True):
            state += jnp.where(places == address.reshape(1, -1), change[None], 0)
        return state


class Transition:
    """The rows of one table, on one storage."""

    def __init__(self, table: RuleTable, ranks: np.ndarray, storage: Indexed | None = None) -> None:
        self.table = table
        self.ranks = ranks
        self.storage = storage or Indexed()
        self.xp = self.storage.xp
        special = roles.CANDIDATE, roles.WHOLE, roles.RESET
        self.chooses, self.whole, self.resets = (
            (table.terms.role == r).any(axis=0) for r in special
        )

    def row(self, index: Array | None = None) -> Row:
        """The row with this index, or all of them."""

        def entry(column: np.ndarray) -> Array:
            if index is None or np.all(column == column[0]):
                return self.xp.asarray(column if index is None else column[0])
            return self.storage.entry(column, index)

        terms = self.table.terms._replace(place=self.storage.address(self.table.terms.place))
        columns = zip(*(field.T for field in terms), strict=True)
        sums = SumGuard(*map(entry, self.table.sums)) if self.table.sums.most.size else None
        row_terms = [Term(*map(entry, column)) for column in columns]
        return Row(terms=row_terms, sums=sums, waits=entry(self.table.waits))

    def effect(self, state: Array, row: Row) -> tuple[Array, list[Array]]:
        """Whether the row fires, and each term's change."""
        lengths = self._lengths(state, row)
        chosen, waits = self._choose(lengths, row)
        pairs = list(zip(row.terms, lengths, strict=True))
        fires = _all([(term.low <= x) & (x <= term.high) for term, x in pairs]) & ~waits
        if row.sums:
            totals = self.xp.sum(
                self.storage.read(state, row.sums.places) * row.sums.weights, axis=-1
            )
            fires &= self.xp.all(totals <= row.sums.most, axis=-1)
        moved = (self._moved(index, term, x, chosen) for index, (term, x) in enumerate(pairs))
        changes = (new - x for new, x in zip(moved, lengths, strict=True))
        return fires, [self.xp.where(fires, change, 0) for change in changes]

    def step(self, state: Array, row: Row) -> Array:
        """The state after the row."""
        places = [term.place for term in row.terms]
        return self.storage.add(state, places, self.effect(state, row)[1])

    def envelope(self, lower: Array, upper: Array, row: Row) -> Pair:
        """The box around the states that fire, moved, and those that do not. A choice among
        candidates is monotone, so each corner makes its own. Guards on sums are not allowed."""
        assert row.sums is None
        lows, highs = self._lengths(lower, row), self._lengths(upper, row)
        low_choice, all_wait = self._choose(lows, row)
        high_choice, some_wait = self._choose(highs, row)
        ranges = list(zip(row.terms, lows, highs, strict=True))
        overlaps = [(term.low <= high) & (low <= term.high) for term, low, high in ranges]
        some_fire = _all(overlaps) & ~all_wait
        failing = [jnp.int32((low < term.low) | (high > term.high)) for term, low, high in ranges]
        failures = sum(failing)
        rises = []
        falls = []
        for index, (term, low, high) in enumerate(ranges):
            first = jnp.maximum(low, term.low)
            last = jnp.minimum(high, term.high)
            least = self._moved(index, term, first, low_choice)
            most = self._moved(index, term, last, high_choice)
            if self.whole[index]:  # a batch that fits overtakes one that does not
                edge = term.room - term.change
                straddles = (term.role == roles.WHOLE) & (first <= edge) & (edge < last)
                least = jnp.where(straddles, jnp.minimum(least, edge + 1), least)
                most = jnp.where(straddles, term.room, most)
            stays = (failures > failing[index]) | (some_wait & (term.role != roles.CANDIDATE))
            under, over = low < term.low, high > term.high
            least_unmoved = jnp.where(stays | under, low, jnp.where(over, term.high + 1, least))
            most_unmoved = jnp.where(stays | over, high, jnp.where(under, term.low - 1, most))
            rises.append(jnp.where(some_fire, jnp.minimum(least, least_unmoved) - low, 0))
            falls.append(jnp.where(some_fire, jnp.maximum(most, most_unmoved) - high, 0))
        places = [term.place for term in row.terms]
        return self.storage.add(lower, places, rises), self.storage.add(upper, places, falls)

    def _lengths(self, state: Array, row: Row) -> list[Array]:
        return [self.storage.read(state, term.place) for term in row.terms]

    def _choose(self, lengths: list[Array], row: Row) -> tuple[Array, Array]:
        """The winning candidate's position, or -1, and whether the row must wait for room."""
        xp = self.xp
        chosen, best = xp.int32(-1), xp.int32(UNLIMITED)
        for index in np.flatnonzero(self.chooses).tolist():
            term = row.terms[index]
            length = lengths[index]
            rank = term.offset  # the first ranks are 0, 1, 2, ...: all that an overflow list needs
            if len(self.ranks) > MAX_TERMS:
                look_up = take if xp is jnp else np.take
                rank = look_up(self.ranks, term.offset + xp.minimum(length, term.span))
            wins = (term.role == roles.CANDIDATE) & (length < term.room) & (rank < best)
            chosen, best = xp.where(wins, index, chosen), xp.where(wins, rank, best)
        return chosen, row.waits & (chosen < 0)

    def _moved(self, index: int, term: Term, length: Array, chosen: Array) -> Array:
        xp = self.xp
        moved = xp.clip(length + term.change, 0, term.room)
        if self.resets[index]:
            moved = xp.where(term.role == roles.RESET, term.change, moved)
        if self.whole[index]:
            too_many = (term.role == roles.WHOLE) & (length + term.change > term.room)
            moved = xp.where(too_many, length, moved)
        if self.chooses[index]:
            moved = xp.where((term.role == roles.CANDIDATE) & (chosen != index), length, moved)
        return moved


def _all(conditions: list[Array]) -> Array:
    return reduce(operator.and_, conditions)
