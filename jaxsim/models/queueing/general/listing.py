"""Lists the states of a general network, and tabulates their moves and readings."""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.errors import InputError, shown
from jaxsim.models.queueing.figures import Reading
from jaxsim.models.queueing.general.counting import (
    MAX_STATES,
    size_obstacle,
    state_bound,
    state_estimate,
)
from jaxsim.models.queueing.general.design import Design
from jaxsim.models.queueing.general.moves import State
from jaxsim.models.queueing.general.rules import Rules, standing

# A model that might have too many is tried this far, since few of them may be reachable.
_TRIED_STATES = 3000
_FIELDS = {name: at for at, name in enumerate(Reading._fields)}


class Terms(NamedTuple):
    """For each state, some multiples of rates, each of which belongs to a `position`."""

    position: np.ndarray
    rate: np.ndarray  # its index in the network's rates, after which comes a 1
    multiple: np.ndarray

    def of(self, row: Array, rates: Array) -> tuple[Array, Array]:
        index, rate, multiple = (
            column[row]
            for column in lax.optimization_barrier(
                tuple(map(jnp.asarray, (*self[:2], self.multiple.copy())))
            )
        )
        return index, multiple * jnp.append(rates, 1)[rate]

    def on_host(self, rows: np.ndarray | slice, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.position[rows], self.multiple[rows] * np.append(rates, 1)[self.rate[rows]]


class Listing(NamedTuple):
    """A state is its counts and then its row. `band` is the furthest that a move goes in rows."""

    states: np.ndarray
    moves: Terms
    readings: Terms
    band: int
    deadlock: str | None
    arrangements: list[State]

    def reading(self, design: Design, state: Array, rates: Array) -> Reading:
        index, values = self.readings.of(state[-1], rates)
        table = jnp.zeros(len(_FIELDS) * len(design.places), values.dtype).at[index].add(values)
        reading = Reading(*table.reshape(-1, *design.shape))
        return reading._replace(jobs=reading.present + reading.outside)

    def mean_reading(self, design: Design, law: np.ndarray, rates: np.ndarray) -> Reading:
        index, values = self.readings.on_host(slice(None), rates)
        size = len(_FIELDS) * len(design.places)
        table = np.bincount(index.ravel(), (law[:, None] * values).ravel(), size)
        reading = Reading(*table.reshape(-1, *design.shape))
        return reading._replace(jobs=reading.present + reading.outside)

    def checked(self) -> "Listing":
        if self.deadlock:
            raise InputError(self.deadlock)
        return self


def listing(design: Design) -> Listing | None:
    """None if the states are too many, or if a rough bound says that they may be."""
    if size_obstacle(design):
        return None
    return _search(design, MAX_STATES if state_bound(design) <= MAX_STATES else _TRIED_STATES)


def full_listing(design: Design) -> Listing | None:
    """The same, but past that bound it goes by a close estimate."""
    found = listing(design)
    return found or (_search(design, MAX_STATES) if state_estimate(design) <= MAX_STATES else None)


@lru_cache(maxsize=8)
def _search(design: Design, limit: int) -> Listing | None:
    rules, size = Rules(design), len(design.places)
    found, moves, readings = [rules.first_state()], [], []
    rows = {found[0]: 0}
    for row, state in enumerate(found):
        onward: dict[tuple[int, int], float] = defaultdict(float)
        read: dict[tuple[int, int], float] = defaultdict(float)
        for field, place, amount in standing(rules, state):
            read[_FIELDS[field] * size + place, 3 * size] += amount
        for rate, multiple, move in rules.moves(state):
            if (to := rows.setdefault(after := move.state(), len(found))) == len(found):
                found.append(after)
            if to != row:
                onward[to, rate] += multiple
            for field, place in move.counted:
                read[_FIELDS[field] * size + place, rate] += multiple
        if len(found) > limit:
            return None
        moves.append(onward or {(row, 0): 0.0})
        readings.append(read or {(0, 0): 0.0})
    return _tabulated(design, _padded(moves), _padded(readings), found)


def _padded(rows: list[dict[tuple[int, int], float]]) -> Terms:
    """Short rows repeat their first index, with a multiple of 0."""
    width = max(map(len, rows))
    keys = np.array([[*row, *[next(iter(row))] * (width - len(row))] for row in rows], np.int32)
    return Terms(
        keys[..., 0],
        keys[..., 1],
        np.array([[*row.values(), *[0.0] * (width - len(row))] for row in rows]),
    )


def _tabulated(design: Design, moves: Terms, readings: Terms, found: list[State]) -> Listing:
    """With the rows in an order that keeps the moves short."""
    count, size = len(moves.position), len(design.places)

    def matrix(terms: Terms, width: int) -> sparse.csr_array:
        rows = np.repeat(np.arange(count), terms.position.shape[1])
        return sparse.csr_array(
            (terms.multiple.ravel(), (rows, terms.position.ravel())), (count, width)
        )

    order = csgraph.reverse_cuthill_mckee(matrix(moves, count))
    moves, readings = (Terms(*(column[order] for column in terms)) for terms in (moves, readings))
    moves = moves._replace(position=np.argsort(order).astype(np.int32)[moves.position])
    table = matrix(readings, len(_FIELDS) * size)

    def field(name: str) -> np.ndarray:
        return table[:, _FIELDS[name] * size : (_FIELDS[name] + 1) * size].toarray()

    states = np.column_stack([field("present"), np.arange(count)]).astype(np.int32)
    band = int(np.abs(moves.position - np.arange(count)[:, None]).max())
    there, leaving = (
        field("present") + field("outside"),
        field("completed") + field("abandoned") + field("entered"),
    )
    deadlock = _deadlock(design, matrix(moves, count), there, leaving)
    return Listing(states, moves, readings, band, deadlock, [found[row] for row in order])


def _deadlock(
    design: Design, links: sparse.csr_array, there: np.ndarray, moving: np.ndarray
) -> str | None:
    """Looks for states that are never left, in which some customer stays where it is."""
    count, labels = csgraph.connected_components(links, connection="strong")
    origins, targets = links.nonzero()
    for label in np.setdiff1d(
        np.arange(count), labels[origins[labels[origins] != labels[targets]]]
    ):
        members = labels == label
        stuck = (there[members].any(axis=0) & ~moving[members].any(axis=0)).reshape(design.shape)
        if stuck.any():
            return deadlock_message(
                [design.names[queue] for queue in np.flatnonzero(stuck.any(axis=1))]
            )
    return None


def deadlock_message(queues: list[str]) -> str:
    return (
        f"it can deadlock: the customers of {', '.join(map(shown, queues))} wait for good, so "
        'there is no steady state; raise a capacity, or let one queue "lose" or "wait"'
    )
