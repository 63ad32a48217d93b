"""Whether a general network is a finite chain, and about how many states it has.

The bound counts the states of each queue on its own. It overlooks that a customer is held only for
a full queue, the limits of classes and regions, and the population of each class. The estimate
counts within each region's capacity, draws some of those states, and sees what share can occur.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from jaxsim.core.errors import shown
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.features import Feature, Lowering
from jaxsim.models.queueing.spec.parts import HOLD, OUTSIDE, UNLIMITED, WAIT, Place

#: The most states that are listed at all, and that are listed in a few seconds.
MAX_STATES, QUICK_STATES = 200_000, 30_000
#: About the nanoseconds that each takes.
STATE_WORK = 4e9 / QUICK_STATES
MAX_CUSTOMERS = 10_000
_DRAWS, _HUGE = 8192, 1e100

LISTED = Lowering(
    name="Listed states",
    supports=frozenset(
        {
            Feature.OPEN,
            Feature.CLOSED,
            Feature.CLASSES,
            Feature.SWITCHING,
            Feature.CAPACITIES,
            Feature.CLASS_LIMITS,
            Feature.SERVERS,
            Feature.BLOCKING,
            Feature.HOLDING,
            Feature.IF_FULL,
            Feature.PHASE_SERVICE,
            Feature.PHASE_ARRIVALS,
            Feature.PATIENCE,
            Feature.ORDERS,
            Feature.PRIORITIES,
            Feature.PREEMPTION,
            Feature.SHARING,
            Feature.WEIGHTS,
            Feature.SPEEDS,
            Feature.UNEQUAL_SERVERS,
            Feature.BULK_SERVICE,
            Feature.BAULKING,
            Feature.ROUND_ROBIN,
            Feature.SHORTEST_QUEUE,
            Feature.OVERFLOW,
            Feature.INDEX_ROUTING,
            Feature.TRACED_ROUTES,
            Feature.TRACED_LAWS,
            Feature.BATCH_ARRIVALS,
            Feature.FURTHER_ARRIVALS,
            Feature.REGIONS,
        }
    ),
    limited=frozenset(
        {
            Feature.UNBOUNDED,
            Feature.WAITING_OUTSIDE,
            Feature.INSTANT_SERVICE,
            Feature.NEGATIVE_CUSTOMERS,
            Feature.BREAKDOWNS,
        }
    ),
)


@lru_cache(maxsize=16)
def obstacle(spec: NetworkSpec) -> str | None:
    """Why the network is no finite Markov chain, if it is none."""
    if reason := LISTED.refusal(spec):
        return reason
    for queue, station in enumerate(spec.stations):
        name = shown(station.name)
        if not all(law.phases() for law in station.breakdown or ()):
            return f"queue {name} has a law of breakdown that is not of phase type"
        serves_several = station.discipline.shares or station.servers[0] > 1
        if spec.removable[queue].any() and serves_several:
            return f"negative customers at queue {name} go by the order of those in service"
        if spec.room[queue] >= UNLIMITED and not _passes_at_once(spec, queue):
            return f"queue {name} has no capacity"
    for _, target, rule in spec.refusals:
        if rule == WAIT and not spec.closed[target % spec.shape[1]]:
            name = shown(spec.names[target // spec.shape[1]])
            return f"any number can wait outside queue {name}"
    instant = spec.moves[spec.instant.ravel()][:, spec.instant.ravel()]
    if (
        instant.diagonal().any()
        or csgraph.connected_components(instant, connection="strong")[0] < instant.shape[0]
    ):
        return "a customer can go round services that take no time"
    return None


def _passes_at_once(spec: NetworkSpec, queue: int) -> bool:
    holds = any(
        rule == HOLD and origin // spec.shape[1] == queue for origin, _, rule in spec.refusals
    )
    is_instant = bool(np.all(spec.instant[queue] == spec.live[queue]))
    return is_instant and not (holds or spec.stations[queue].breakdown)


class _Queue(NamedTuple):
    """The states of one queue on its own, counted by its length.

    Attributes:
        kinds: For each kind of customer with a server: its place, and the place that it is held
            for, or OUTSIDE.
        ordered: Whether the order of the classes in its line matters.
        served, ways: For each length: the customers with a server, and the states.
    """

    places: np.ndarray
    kinds: np.ndarray
    ordered: bool
    served: np.ndarray
    ways: np.ndarray


def _queue(spec: NetworkSpec, queue: int) -> _Queue:
    station = spec.stations[queue]
    classes = spec.shape[1]
    places = queue * classes + np.flatnonzero(spec.live[queue])
    kinds = [(int(at), OUTSIDE) for at in places for _ in range(_phase_count(spec.places[at]))]
    kinds += [(at, to) for at, to, rule in spec.refusals if rule == HOLD and at in places]
    lengths = np.arange(spec.room[queue] + 1)
    served = lengths if station.discipline.shares else np.minimum(lengths, station.servers[0])
    ranks = {place.rank for place in spec.at(queue)}
    waiting = lengths - served
    ordered = station.discipline.order != "random" and len(ranks) < len(places)
    with np.errstate(over="ignore"):
        lines = float(len(places)) ** waiting if ordered else _bags(waiting, len(places))
        ways = (_bags(served, len(kinds)) * lines).clip(max=_HUGE)
    return _Queue(places=places, kinds=np.array(kinds), ordered=ordered, served=served, ways=ways)


def _phase_count(place: Place) -> int:
    return len(form[0]) if place.service and (form := place.service.phases()) else 1


def _bags(size: np.ndarray, kinds: int) -> np.ndarray:
    """The ways to choose so many things of so many kinds."""
    return special.comb(size + kinds - 1, size)


def _occupied(spec: NetworkSpec) -> list[int]:
    return [queue for queue in range(len(spec.names)) if not _passes_at_once(spec, queue)]


class _Group(NamedTuple):
    """Queues with at most so many customers between them, or `exactly` so many."""

    queues: list[_Queue]
    customers: int
    exactly: bool = False

    def totals(self) -> list[np.ndarray]:
        """The states of the first 0, 1, ... queues, for each number of customers."""
        totals = [np.ones(1)]
        for queue in self.queues:
            totals.append(np.convolve(totals[-1], queue.ways)[: self.customers + 1].clip(max=_HUGE))
        return totals

    def states(self) -> float:
        total = self.totals()[-1]
        return float(total[-1] if self.exactly else total.sum())


def _groups(spec: NetworkSpec, by_region: bool) -> list[_Group]:
    queues = {at: _queue(spec, at) for at in _occupied(spec)}
    if spec.closed.all():
        return [_Group(list(queues.values()), _customers(spec), exactly=not spec.does(WAIT))]
    groups = []
    for region, limit in enumerate(spec.regions if by_region else ()):
        if (most := min(limit.capacity, sum(limit.class_capacity))) <= MAX_CUSTOMERS:
            inside = [at for at in queues if spec.stations[at].region == region]
            groups.append(_Group([queues.pop(at) for at in inside], most))
    return groups + [_Group([queue], MAX_STATES) for queue in queues.values()]


def _customers(spec: NetworkSpec) -> int:
    return sum(count or 0 for count in spec.customers)


def _product(spec: NetworkSpec, groups: list[_Group]) -> float:
    """The groups' states, times the turns of round robins and phases of arrivals and servers."""
    turns = [len(place.routes) for place in spec.places if place.routing == "round_robin"]
    phases = [len(p.arrivals.arrival_process()[0]) for p in spec.places if p.arrivals]  # type: ignore[index]
    servers = []
    for station in spec.stations:
        if station.breakdown:
            count = sum(len(form[0]) for law in station.breakdown if (form := law.phases()))
            servers.append(float(_bags(np.array(station.servers[0]), count).clip(max=_HUGE)))
    return math.prod([*(group.states() for group in groups), *turns, *phases, *servers])


def size_obstacle(spec: NetworkSpec) -> str | None:
    """As `obstacle`, or else that a single state is too large to list quickly."""
    if reason := obstacle(spec):
        return reason
    if _customers(spec) > MAX_CUSTOMERS:
        return f"its states cannot be listed with over {MAX_CUSTOMERS:,} customers"
    return None


@lru_cache(maxsize=16)
def state_bound(spec: NetworkSpec) -> float:
    """Roughly the most states that there can be, or infinity."""
    if size_obstacle(spec) or spec.room[_occupied(spec)].max(initial=0) > MAX_STATES:
        return math.inf
    return min(_product(spec, _groups(spec, by_region=False)), _HUGE)


@lru_cache(maxsize=16)
def state_estimate(spec: NetworkSpec) -> float:
    """About how many states can occur.

    It draws nothing for a count that is small, or so large that no share could be listed.
    """
    overlooks = spec.shape[1] > 1 or spec.regions or spec.does(HOLD)
    bound = state_bound(spec)
    if bound == math.inf or not overlooks:
        return bound
    groups = _groups(spec, by_region=True)
    count = _product(spec, groups)
    if not _DRAWS < count <= _DRAWS * MAX_STATES:
        return count
    counts, wanting = _draw(spec, groups)
    hits = np.count_nonzero(_can_occur(spec, counts, wanting))
    return count * min(1, (hits + 1) / _DRAWS)


def _lengths(group: _Group, random: np.random.Generator) -> Iterator[tuple[_Queue, np.ndarray]]:
    """Draws each queue's lengths, last queue first, with every state of the group as likely."""

    def choose(weights: np.ndarray, count: int) -> np.ndarray:
        return random.choice(len(weights), count, p=weights / weights.sum())

    *earlier, total = group.totals()
    left = np.full(_DRAWS, len(total) - 1) if group.exactly else choose(total, _DRAWS)
    for queue, before in zip(group.queues[::-1], earlier[::-1], strict=True):
        lengths = left.copy()
        for customers in np.unique(left) if len(before) > 1 else ():
            rest = customers - np.arange(len(queue.ways))
            own = left == customers
            ways = before.take(rest, mode="clip") * (rest >= 0) * (rest < len(before))
            lengths[own] = choose(ways * queue.ways, own.sum())
        left -= lengths
        yield queue, lengths


def _draw(spec: NetworkSpec, groups: list[_Group]) -> tuple[np.ndarray, np.ndarray]:
    """Both `[draws, places]`: the customers in each place, and those who are held for it."""
    counts, wanting = np.zeros((2, len(spec.places) + 1, _DRAWS), int)
    random = np.random.default_rng(0)

    def split(sizes: np.ndarray, parts: int, ordered: bool) -> np.ndarray:
        """Splits each size into parts, with every multiset as likely, or every sequence."""
        shares = np.full(parts, 1 / parts) if ordered else random.dirichlet([1] * parts, _DRAWS)
        return random.multinomial(sizes, shares).T

    for queue, lengths in (each for group in groups for each in _lengths(group, random)):
        served = split(queue.served[lengths], len(queue.kinds), ordered=False)
        np.add.at(counts, queue.kinds[:, 0], served)
        np.add.at(wanting, queue.kinds[:, 1], served)
        waiting = lengths - served.sum(axis=0)
        counts[queue.places] += split(waiting, len(queue.places), queue.ordered)
    return counts[:-1].T, wanting[:-1].T


def _can_occur(spec: NetworkSpec, counts: np.ndarray, wanting: np.ndarray) -> np.ndarray:
    counts, wanting = (each.reshape(-1, *spec.shape) for each in (counts, wanting))
    possible = np.all(counts <= spec.most, axis=(1, 2))
    full = counts.sum(axis=2, keepdims=True) >= spec.column("admitted_below")
    full |= counts >= spec.column("class_capacity")
    for region, limit in enumerate(spec.regions):
        queues = [station.region == region for station in spec.stations]
        inside = counts[:, queues].sum(axis=1)
        in_all = limit.capacity - inside.sum(axis=1, keepdims=True)
        room = np.minimum(limit.class_capacity - inside, in_all)
        possible &= np.all(room >= 0, axis=1)
        full[:, queues] |= room[:, None] <= 0
    by_chain = counts.sum(axis=1) @ (spec.chains[:, None] == spec.chains)
    outside = (spec.populations - by_chain)[:, spec.closed]
    possible &= np.all(outside >= 0 if spec.does(WAIT) else outside == 0, axis=1)
    return possible & np.all(full | (wanting == 0), axis=(1, 2))
