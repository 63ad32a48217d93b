"""The unbounded network: an open network's queues with no capacities, as a Jackson network.

A queue's total rate of departures may grow with its length in any way. But Jackson's product form
needs routes that do not depend on the length, so here a customer who abandons goes on like one who
was served. The unbounded network then holds at least as many as the real one, in every queue.
"""

from functools import lru_cache
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Values
from jaxsim.core.derivatives import frozen
from jaxsim.core.errors import shown
from jaxsim.models.queueing.counts import table as roles
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.counts.lowering import tables_of
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.table import FIXED, PER_SERVER, PER_WAITING
from jaxsim.models.queueing.counts.traffic import visit_ratios
from jaxsim.models.queueing.spec.parts import OUTSIDE, UNLIMITED

MAX_QUEUES = 512


class Speeds(NamedTuple):
    """A queue's rates of departure, by pace, in units of the total rate of its edges."""

    listed: Values  # [queues, lengths]: at each length, the last holding from there on
    per_server: Values
    per_waiting: Values


class UnboundedNetwork:
    """The structure of the unbounded network, without its rates.

    Attributes:
        obstacle: Why it cannot be built, if it cannot. Nothing else is then set.
        edges: The rules that carry customers in it, from `origin` to `destination`.
        routed: For each queue, the pace of the rules that may lead to another queue.
        exact: Whether a customer who leaves the real network also leaves this one.
        steady_from: The length from which a queue's speed is constant, or UNLIMITED.
    """

    def __init__(self, layout: Layout, capped_servers: bool) -> None:
        self.layout = layout
        tables = tables_of(layout)
        rules = tables.rules
        terms = tables.rules.terms
        count = len(layout.names)
        leaves = np.isin(terms.role, (roles.SERVED, roles.ABANDONED))
        enters = terms.role == roles.ENTERS
        origin, destination = (
            np.where(end, terms.place, OUTSIDE).max(1) for end in (leaves, enters)
        )
        destination = np.where(terms.change.any(axis=1), destination, origin)
        used = (np.arange(len(origin)) < tables.first_further) | (tables.event_counts > 0)
        departs = used & (origin != OUTSIDE) & (origin != destination)
        onward = departs & (destination != OUTSIDE)
        self.routed = np.full(count, PER_SERVER, np.int32)
        self.routed[origin[onward]] = rules.pace[onward]
        self.obstacle = _obstacle(layout, used, leaves, enters)
        for rule in np.flatnonzero(onward & (self.routed[origin] != rules.pace))[:1]:
            self.obstacle = self.obstacle or _varying_routes(layout.names[origin[rule]])
        listed = departs & (rules.pace == FIXED)
        for queue in np.unique(origin[listed & onward]):
            if len(np.unique(destination[listed & (origin == queue)])) > 1:
                self.obstacle = self.obstacle or _varying_routes(layout.names[queue])
        if self.obstacle:
            return
        carries = ~np.isin(origin, origin[onward]) | (self.routed[origin] == rules.pace)
        self.edges = np.flatnonzero(used & carries).astype(np.int32)
        self.origin = origin[self.edges]
        self.destination = destination[self.edges]
        self.exact = bool(np.all(carries[departs]))
        self._from = (origin == np.arange(count)[:, None]) & departs
        self._pace = rules.pace
        self._carries = carries
        self._low = terms.low[:, 0]
        stated = np.array([station.servers or UNLIMITED for station in layout.stations])
        self.servers = np.where(stated >= layout.room, UNLIMITED, stated).astype(np.int32)
        self.servers = layout.working_servers if capped_servers else self.servers
        longest_list = np.max(self._from * listed * self._low, axis=1)
        self.list_length = int(longest_list.max())
        self.abandons = np.any(self._from & (rules.pace == PER_WAITING), axis=1)
        self.plain = ~self.abandons & (longest_list == 0)
        self.steady_from = np.where(
            self.abandons, UNLIMITED, np.maximum(self.servers, longest_list)
        )

    def unit(self, xp: ModuleType, rates: Values) -> Values:
        """The total rate of each queue's edges, from the rate of each rule."""
        return xp.where(self._from & self._carries, rates[None], 0).sum(axis=1)

    def speeds(self, xp: ModuleType, rates: Values) -> Speeds:
        """Each queue's speeds, from the rate of each rule."""

        def total(chosen: np.ndarray) -> Values:
            return xp.where(self._from & chosen, rates[None], 0).sum(axis=1)

        unit = self.unit(xp, rates)
        unit = xp.where(unit > 0, unit, 1)
        listed = xp.zeros((len(unit), self.list_length + 1), unit.dtype)
        if self.list_length:
            rule = np.flatnonzero(self._from.any(axis=0) & (self._pace == FIXED))
            reached = self._low[rule, None] <= np.arange(self.list_length + 1)
            steps = xp.where(self._from[:, rule, None] & reached, rates[rule][None, :, None], 0)
            listed = steps.sum(axis=1) / unit[:, None]
        per_server = xp.where(self.plain, 1, total(self._pace == PER_SERVER) / unit)
        per_waiting = total(self._pace == PER_WAITING) / unit
        return Speeds(listed=listed, per_server=per_server, per_waiting=per_waiting)

    def speed_parts(
        self, xp: ModuleType, speeds: Speeds, queue: Values, length: Values
    ) -> list[Values]:
        """The speed of each pace. `queue` has as many axes as `length`, and broadcasts to it."""
        serving = xp.minimum(length, xp.asarray(self.servers)[queue])
        listed: Values = np.zeros((), np.float32)
        waiting = listed
        if self.list_length:
            listed = speeds.listed[queue, xp.minimum(length, self.list_length)]
        if self.abandons.any():
            waiting = speeds.per_waiting[queue] * (length - serving).astype(speeds.listed.dtype)
        return [listed, speeds.per_server[queue] * serving.astype(speeds.listed.dtype), waiting]

    def speed(self, xp: ModuleType, speeds: Speeds, length: Values) -> Values:
        """Each queue's total speed, where the first axis of `length` is the queues."""
        queue = np.arange(len(self.servers), dtype=np.int32).reshape(-1, *[1] * (length.ndim - 1))
        listed, serving, waiting = self.speed_parts(xp, speeds, queue, length)
        return serving if self.plain.all() else listed + serving + waiting

    def offered(self, network: CountedNetwork) -> tuple[Array, Array, Speeds]:
        """Each queue's mean speed, the customers per unit of time along each edge, and the speeds.
        With plain service, the mean speed is the mean number of busy servers."""
        rates = frozen(network.unit_rates(), network.dormant_moves())
        size = len(self.servers) + 1
        carried = rates[self.edges]
        routing = jnp.zeros((size, size), rates.dtype)
        # Mean speeds balance just as the time spent in the states of a chain with these rates does.
        busy = visit_ratios(routing.at[self.origin + 1, self.destination + 1].add(carried))
        return busy[1:], busy[self.origin + 1] * carried, self.speeds(jnp, rates)


def _varying_routes(name: str) -> str:
    return f"where the customers of queue {shown(name)} go depends on its length"


def _obstacle(
    layout: Layout, used: np.ndarray, leaves: np.ndarray, enters: np.ndarray
) -> str | None:
    tables = tables_of(layout)
    terms = tables.rules.terms
    first = tables.first_further
    idle = (terms.role == roles.PHASE) & (terms.change == 0) & (terms.low == 0)
    single = ((leaves | enters) & (np.abs(terms.change) <= 1) | idle).all(axis=1)
    single &= (leaves.sum(axis=1) <= 1) & (enters.sum(axis=1) <= 1)
    for rule in np.flatnonzero(used & ~(single & (terms.high == UNLIMITED).all(axis=1))):
        plus = tables.rules.plus[rule]
        if plus < first:
            return f"queue {shown(layout.names[terms.place[rule, 0]])} blocks"
        fault = "blocks, or slows as its queue grows" if single[rule] else "is no plain move"
        return f"{layout.labels[plus - first]} {fault}"
    if layout.phases:
        return "a server has phases"
    if len(layout.names) > MAX_QUEUES:
        return f"there are over {MAX_QUEUES} queues"
    return None


@lru_cache(maxsize=16)
def unbounded_network(layout: Layout, capped_servers: bool = False) -> UnboundedNetwork:
    """The unbounded network of a layout.

    With `capped_servers`, a queue keeps only as many servers as its capacity has room for.
    """
    return UnboundedNetwork(layout, capped_servers)
