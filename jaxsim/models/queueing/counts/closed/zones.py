"""Zones: a bound for one class of customers, whose step costs the square of the number of queues.

Let `S[p]` be the customers in the first `p` queues. A zone keeps `D[p, q]`, the most that
`S[q] - S[p]` can be over the states still possible: a difference-bound matrix, kept closed under
shortest paths. Every guard is a constraint on one such difference. An event splits a zone into the
part that passes all its guards, which is shifted, and a part for each guard that fails. The new
zone is the entrywise maximum of those that are not empty.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.bounds import Pair
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.table_events import TableEvents
from jaxsim.core.arrays import pick, take
from jaxsim.models.queueing.counts.closed.states import ClosedStates
from jaxsim.models.queueing.counts.lowering import tables_of
from jaxsim.models.queueing.spec.parts import UNLIMITED
from jaxsim.variates.alias import AliasTable

MAX_QUEUES = 128


def zone_verdict(states: ClosedStates) -> tuple[bool, str]:
    if states.layout.classes:
        return False, "it needs a single class"
    if len(states.totals) > 1:
        return False, "the synchronised moves keep a balance between groups"
    if len(states.order) > MAX_QUEUES:
        return False, f"there are over {MAX_QUEUES} queues"
    return True, "bounds the customers in every run of neighbouring queues, whatever the capacities"


def step_cost(states: ClosedStates) -> float:
    """A step's measured cost, where a step on one word of a packed diagram costs 1."""
    terms = tables_of(states.layout).rules.terms.place.shape[1]
    return (len(states.order) + 1) ** 2 * terms / 6


def zone_kernel(table: AliasTable, states: ClosedStates) -> BlockKernel:
    bound = Zone(states)
    tuning = Tuning(block=32, samples_per_lane=16, max_horizon=1 << 23, registers=2)
    # Every step passes over all the zones three times, so they are kept near the fastest cache.
    tuning = tuning.for_entries(16 * bound.nodes**2, fewest=64)
    return BlockKernel(TableEvents(table), bound, tuning)


class Zone(Bound[Array, Array, Array]):
    steps_all_lanes = True

    def __init__(self, states: ClosedStates) -> None:
        self.states = states
        self.nodes = len(states.order) + 1
        self.position = np.argsort(states.order)
        # A step adds up to five entries and guards, none larger than the customers.
        self.dtype = np.int16 if 8 * (states.totals[0] + 1) < 1 << 15 else np.int32
        terms = tables_of(states.layout).events.terms
        before = self.position[terms.place]
        lower = terms.low > 0
        upper = terms.high < UNLIMITED
        most = np.where(lower, -terms.low, np.where(upper, terms.high, states.totals[0]))
        most = most.clip(-states.totals[0] - 1, None)
        change = terms.change.clip(-states.totals[0], states.totals[0])
        # For each term, the guard `S[end] - S[start] <= most`, and its change to the queue between.
        self.terms = np.stack([before + lower, before + ~lower, most, change]).astype(self.dtype)

    def widest(self, path: None) -> Array:
        layout = self.states.layout
        customers = int(self.states.totals[0])
        zone = np.full((self.nodes,) * 2, customers)
        queue = np.arange(self.nodes - 1)
        zone[queue, queue + 1] = layout.room[self.states.order]
        zone[queue + 1, queue] = 0
        np.fill_diagonal(zone, 0)
        first = 0
        for members, (total,) in layout.groups:
            last = first + len(members)
            zone[first, last] = total
            zone[last, first] = -total
            first = last
        for node in range(self.nodes):
            zone = np.minimum(zone, zone[:, node, None] + zone[node])
        return jnp.asarray(zone, self.dtype)

    def step(self, bound: Array, event: Array) -> Array:
        """A constraint lowers `D[p, q]` to `D[p, start] + most + D[end, q]`, if that is less: to a
        column plus a row. A guard that cannot fail gets a column too low to count."""
        nothing = np.iinfo(self.dtype).min // 2
        node = np.arange(self.nodes, dtype=self.dtype)[:, None]
        terms = [[take(field, event) for field in term] for term in self.terms.transpose(2, 0, 1)]
        columns, rows = _columns_and_rows(bound, [term[:2] for term in terms])
        passing: list[Pair] = []
        failing = []
        fires = jnp.bool_(True)
        shift = jnp.zeros_like(bound[0])
        for (start, end, most, change), (to_start, to_end), (from_start, from_end) in zip(
            terms, columns, rows, strict=True
        ):
            fails = pick(from_start, end) > most
            failing.append((jnp.where(fails[None], to_end - most[None] - 1, nothing), from_start))
            # The same column and row of the zone that has passed the earlier guards.
            for column, row in list(passing):
                to_start = jnp.minimum(to_start, column + pick(row, start)[None])
                from_end = jnp.minimum(from_end, pick(column, end)[None] + row)
            fires &= most + pick(from_end, start) >= 0
            passing.append((to_start + most[None], from_end))
            shift += jnp.where(node > jnp.minimum(start, end)[None], change[None], 0)

        def sums(pairs: list[Pair]) -> list[Array]:
            return [column[:, None] + row[None] for column, row in pairs]

        moved = reduce(jnp.minimum, sums(passing), bound) + shift[None] - shift[:, None]
        kept = jnp.minimum(bound, reduce(jnp.maximum, sums(failing)))
        return jnp.where(fires[None, None], jnp.maximum(moved, kept), kept)

    def corners(self, bound: Array) -> Pair:
        place = self.position
        return -bound[place + 1, place].astype(jnp.int32), bound[place, place + 1].astype(jnp.int32)

    def coalesced(self, bound: Array) -> Array:
        return jnp.array_equal(*self.corners(bound))

    def state(self, bound: Array) -> Array:
        return self.corners(bound)[0]


def _columns_and_rows(zone: Array, guards: list[list[Array]]) -> list[list[Pair]]:
    """The columns and the rows of each lane's zone, at the start and the end of each guard.

    Those two nodes are neighbours, so one is sought among the even nodes and one among the odd,
    which reads the zone once.
    """
    first = jnp.stack([jnp.minimum(*ends) for ends in guards])
    among_even, among_odd = (first + 1) >> 1, first >> 1

    def at_ends(lines: list[Array]) -> list[Pair]:
        even, odd = pick(lines[::2], among_even), pick(lines[1::2], among_odd)
        return [
            (pick([even[:, at], odd[:, at]], start & 1), pick([even[:, at], odd[:, at]], end & 1))
            for at, (start, end) in enumerate(guards)
        ]

    every = range(len(zone))
    return [at_ends([zone[:, q, None] for q in every]), at_ends([zone[p, :, None] for p in every])]
