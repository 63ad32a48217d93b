"""Lists the states of a general network, and tabulates their moves and readings."""

import operator
from collections import defaultdict
from functools import lru_cache, reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.arrays import Values
from jaxsim.core.errors import InputError, shown
from jaxsim.models.queueing.figures import QueueTotals
from jaxsim.models.queueing.formulas.product_structure import least_states
from jaxsim.models.queueing.listed.counting import (
    MAX_STATES,
    size_obstacle,
    state_bound,
    state_estimate,
)
from jaxsim.models.queueing.listed.rules import Factors, MoveRules, standing
from jaxsim.models.queueing.listed.states import State
from jaxsim.models.queueing.spec.description import NetworkSpec

# A model that might have too many is tried this far, since few of them may be reachable.
_TRIED_STATES = 3000
_FIELDS = {name: at for at, name in enumerate(QueueTotals._fields)}


class RateTerms(NamedTuple):
    """For each state, some multiples of products of rates, each of which belongs to a `position`.

    Attributes:
        product: A row of `factors`.
        factors: `[products, factors]`: positions in `flat_rates`, or -1 for the number 1.
    """

    position: np.ndarray
    product: np.ndarray
    multiple: np.ndarray
    factors: np.ndarray

    def of(self, row: Array, rates: Array) -> tuple[Array, Array]:
        columns = self.position, self.product, self.multiple.copy()
        position, product, multiple = lax.optimization_barrier(tuple(map(jnp.asarray, columns)))
        return position[row], multiple[row] * self._products(jnp, rates)[product[row]]

    def on_host(self, rows: np.ndarray | slice, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        products = self._products(np, rates)[self.product[rows]]
        return self.position[rows], self.multiple[rows] * products

    def in_order(self, rows: np.ndarray) -> "RateTerms":
        return self._replace(
            position=self.position[rows], product=self.product[rows], multiple=self.multiple[rows]
        )

    def _products(self, xp: ModuleType, rates: Values) -> Any:
        return reduce(operator.mul, list(xp.append(rates, 1)[self.factors.T]))


class Listing(NamedTuple):
    """A state is its counts and then its row. `band` is the furthest that a move goes in rows."""

    states: np.ndarray
    moves: RateTerms
    readings: RateTerms
    band: int
    deadlock: str | None
    arrangements: list[State]

    def reading(self, spec: NetworkSpec, state: Array, rates: Array) -> QueueTotals:
        index, values = self.readings.of(state[-1], rates)
        table = jnp.zeros(len(_FIELDS) * len(spec.places), values.dtype).at[index].add(values)
        reading = QueueTotals(*table.reshape(-1, *spec.shape))
        return reading._replace(jobs=reading.present + reading.outside)

    def mean_reading(self, spec: NetworkSpec, law: np.ndarray, rates: np.ndarray) -> QueueTotals:
        index, values = self.readings.on_host(slice(None), rates)
        size = len(_FIELDS) * len(spec.places)
        table = np.bincount(index.ravel(), (law[:, None] * values).ravel(), size)
        reading = QueueTotals(*table.reshape(-1, *spec.shape))
        return reading._replace(jobs=reading.present + reading.outside)

    def checked(self) -> "Listing":
        if self.deadlock:
            raise InputError(self.deadlock)
        return self


def listing(spec: NetworkSpec) -> Listing | None:
    """None if the states are too many, or if a rough bound says that they may be."""
    if size_obstacle(spec) or least_states(spec) > MAX_STATES:
        return None
    return _search(spec, MAX_STATES if state_bound(spec) <= MAX_STATES else _TRIED_STATES)


def full_listing(spec: NetworkSpec) -> Listing | None:
    """The same, but past that bound it goes by a close estimate."""
    found = listing(spec)
    return found or (_search(spec, MAX_STATES) if state_estimate(spec) <= MAX_STATES else None)


@lru_cache(maxsize=8)
def _search(spec: NetworkSpec, limit: int) -> Listing | None:
    rules, size = MoveRules(spec), len(spec.places)
    found, moves, readings = [rules.first_state()], [], []
    rows = {found[0]: 0}
    products: dict[Factors, int] = {(): 0}
    for row, state in enumerate(found):
        onward: dict[tuple[int, int], float] = defaultdict(float)
        read: dict[tuple[int, int], float] = defaultdict(float)
        for field, place, amount in standing(rules, state):
            read[_FIELDS[field] * size + place, 0] += amount
        for factors, multiple, move in rules.moves(state):
            product = products.setdefault(factors, len(products))
            if (to := rows.setdefault(after := move.state(), len(found))) == len(found):
                found.append(after)
            if to != row:
                onward[to, product] += multiple
            for field, place in move.counted:
                read[_FIELDS[field] * size + place, product] += multiple
        if len(found) > limit:
            return None
        moves.append(onward or {(row, 0): 0.0})
        readings.append(read or {(0, 0): 0.0})
    width = max(1, *map(len, products))
    table = np.array([[*each, *[-1] * (width - len(each))] for each in products], np.int32)
    return _tabulated(spec, _padded(moves, table), _padded(readings, table), found)


def _padded(rows: list[dict[tuple[int, int], float]], factors: np.ndarray) -> RateTerms:
    """Short rows repeat their first index, with a multiple of 0."""
    width = max(map(len, rows))
    keys = np.array([[*row, *[next(iter(row))] * (width - len(row))] for row in rows], np.int32)
    multiples = np.array([[*row.values(), *[0.0] * (width - len(row))] for row in rows])
    return RateTerms(
        position=keys[..., 0], product=keys[..., 1], multiple=multiples, factors=factors
    )


def _tabulated(
    spec: NetworkSpec, moves: RateTerms, readings: RateTerms, found: list[State]
) -> Listing:
    """With the rows in an order that keeps the moves short."""
    count, size = len(moves.position), len(spec.places)

    def matrix(terms: RateTerms, width: int) -> sparse.csr_array:
        rows = np.repeat(np.arange(count), terms.position.shape[1])
        return sparse.csr_array(
            (terms.multiple.ravel(), (rows, terms.position.ravel())), (count, width)
        )

    order = csgraph.reverse_cuthill_mckee(matrix(moves, count))
    moves, readings = moves.in_order(order), readings.in_order(order)
    moves = moves._replace(position=np.argsort(order).astype(np.int32)[moves.position])
    table = matrix(readings, len(_FIELDS) * size)

    def field(name: str) -> np.ndarray:
        return table[:, _FIELDS[name] * size : (_FIELDS[name] + 1) * size].toarray()

    states = np.column_stack([field("present"), np.arange(count)]).astype(np.int32)
    band = int(np.abs(moves.position - np.arange(count)[:, None]).max())
    there = field("present") + field("outside")
    leaving = sum(map(field, ("completed", "abandoned", "removed")), field("entered"))
    deadlock = _deadlock(spec, matrix(moves, count), there, leaving)
    return Listing(states, moves, readings, band, deadlock, [found[row] for row in order])


def _deadlock(
    spec: NetworkSpec, links: sparse.csr_array, there: np.ndarray, moving: np.ndarray
) -> str | None:
    """Looks for states that are never left, in which some customer stays where it is."""
    count, labels = csgraph.connected_components(links, connection="strong")
    origins, targets = links.nonzero()
    for label in np.setdiff1d(
        np.arange(count), labels[origins[labels[origins] != labels[targets]]]
    ):
        members = labels == label
        stuck = (there[members].any(axis=0) & ~moving[members].any(axis=0)).reshape(spec.shape)
        if stuck.any():
            return deadlock_message(
                [spec.names[queue] for queue in np.flatnonzero(stuck.any(axis=1))]
            )
    return None


def deadlock_message(queues: list[str]) -> str:
    return (
        f"it can deadlock: the customers of {', '.join(map(shown, queues))} wait for good, so "
        'there is no steady state; raise a capacity, or let one queue "lose" or "wait"'
    )
