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
from jaxsim.models.queueing.general.design import HOLD, WAIT, Design, Place
from jaxsim.models.queueing.general.laws import EXPONENTIAL, INSTANT
from jaxsim.models.queueing.table import OUTSIDE, UNLIMITED

#: Listing takes about a second for each 5,000 states.
MAX_STATES, QUICK_STATES = 200_000, 30_000
MAX_CUSTOMERS = 10_000
_DRAWS, _HUGE = 8192, 1e100


@lru_cache(maxsize=16)
def obstacle(design: Design) -> str | None:
    """Why the network is no finite Markov chain, if it is none."""
    if design.periods > 1 or design.forks:
        return "it forks" if design.forks else "it follows a schedule"
    for queue, station in enumerate(design.stations):
        name, places = shown(station.name), design.at(queue)
        for place in places:
            service = place.service == INSTANT or (place.service and place.service.phases())
            if not service or (place.arrivals and not place.arrivals.arrival_process()):
                return f"queue {name} has a law that is not of phase type"
            if place.patience not in (None, EXPONENTIAL) or place.routing == "least_work":
                return f"queue {name} depends on how long its customers have been there"
        if design.room[queue] >= UNLIMITED and not _passes_at_once(design, queue):
            return f"queue {name} has no capacity"
    for _, target, rule in design.refusals:
        if rule == WAIT and not design.closed[target % design.shape[1]]:
            name = shown(design.names[target // design.shape[1]])
            return f"any number can wait outside queue {name}"
    instant = design.moves[design.instant.ravel()][:, design.instant.ravel()]
    if (
        instant.diagonal().any()
        or csgraph.connected_components(instant, connection="strong")[0] < instant.shape[0]
    ):
        return "a customer can go round services that take no time"
    return None


def _passes_at_once(design: Design, queue: int) -> bool:
    holds = any(
        rule == HOLD and origin // design.shape[1] == queue for origin, _, rule in design.refusals
    )
    return bool(np.all(design.instant[queue] == design.live[queue])) and not holds


class _Queue(NamedTuple):
    """
    Attributes:
        kinds: Of a customer with a server: its place, and the place that it is held for or OUTSIDE.
        ordered: Whether the order of the classes in its line matters.
        served, ways: For each length: the customers with a server, and the states.
    """

    places: np.ndarray
    kinds: np.ndarray
    ordered: bool
    served: np.ndarray
    ways: np.ndarray


def _queue(design: Design, queue: int) -> _Queue:
    station, classes = design.stations[queue], design.shape[1]
    places = queue * classes + np.flatnonzero(design.live[queue])
    kinds = [(int(at), OUTSIDE) for at in places for _ in range(_phase_count(design.places[at]))]
    kinds += [(at, to) for at, to, rule in design.refusals if rule == HOLD and at in places]
    lengths = np.arange(design.room[queue] + 1)
    served = lengths if station.discipline.shares else np.minimum(lengths, station.servers[0])
    ranks, waiting = {place.rank for place in design.at(queue)}, lengths - served
    ordered = station.discipline.order != "random" and len(ranks) < len(places)
    with np.errstate(over="ignore"):
        lines = float(len(places)) ** waiting if ordered else _bags(waiting, len(places))
        ways = (_bags(served, len(kinds)) * lines).clip(max=_HUGE)
    return _Queue(places, np.array(kinds), ordered, served, ways)


def _phase_count(place: Place) -> int:
    return len(form[0]) if place.service and (form := place.service.phases()) else 1


def _bags(size: np.ndarray, kinds: int) -> np.ndarray:
    """The ways to choose so many things of so many kinds."""
    return special.comb(size + kinds - 1, size)


def _occupied(design: Design) -> list[int]:
    return [queue for queue in range(len(design.names)) if not _passes_at_once(design, queue)]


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


def _groups(design: Design, by_region: bool) -> list[_Group]:
    queues = {at: _queue(design, at) for at in _occupied(design)}
    if design.closed.all():
        return [_Group(list(queues.values()), _customers(design), not design.does(WAIT))]
    groups = []
    for region, (capacity, by_class, _) in enumerate(design.regions if by_region else ()):
        if (most := min(capacity, sum(by_class))) <= MAX_CUSTOMERS:
            inside = [at for at in queues if design.stations[at].region == region]
            groups.append(_Group([queues.pop(at) for at in inside], most))
    return groups + [_Group([queue], MAX_STATES) for queue in queues.values()]


def _customers(design: Design) -> int:
    return sum(count or 0 for count in design.customers)


def _product(design: Design, groups: list[_Group]) -> float:
    """With the turns of round robins and the phases of arrivals."""
    turns = [len(place.routes) for place in design.places if place.routing == "round_robin"]
    phases = [len(p.arrivals.arrival_process()[0]) for p in design.places if p.arrivals]  # type: ignore[index]
    return math.prod([*(group.states() for group in groups), *turns, *phases])


def size_obstacle(design: Design) -> str | None:
    """As `obstacle`, or else that a single state is too large to list quickly."""
    too_many = _customers(design) > MAX_CUSTOMERS
    message = f"its states cannot be listed with over {MAX_CUSTOMERS:,} customers"
    return obstacle(design) or (message if too_many else None)


@lru_cache(maxsize=16)
def state_bound(design: Design) -> float:
    """Roughly the most states that there can be, or infinity."""
    if size_obstacle(design) or design.room[_occupied(design)].max(initial=0) > MAX_STATES:
        return math.inf
    return min(_product(design, _groups(design, by_region=False)), _HUGE)


@lru_cache(maxsize=16)
def state_estimate(design: Design) -> float:
    """It draws nothing for a count that is small, or so large that no share could be listed."""
    overlooks = design.shape[1] > 1 or design.regions or design.does(HOLD)
    if (bound := state_bound(design)) == math.inf or not overlooks:
        return bound
    groups = _groups(design, by_region=True)
    count = _product(design, groups)
    if not _DRAWS < count <= _DRAWS * MAX_STATES:
        return count
    hits = np.count_nonzero(_can_occur(design, *_draw(design, groups)))
    return count * min(1, (hits + 1) / _DRAWS)


def _lengths(group: _Group, random: np.random.Generator) -> Iterator[tuple[_Queue, np.ndarray]]:
    """Of each queue, from the last to the first, with every state of the group as likely."""

    def choose(weights: np.ndarray, count: int) -> np.ndarray:
        return random.choice(len(weights), count, p=weights / weights.sum())

    *earlier, total = group.totals()
    left = np.full(_DRAWS, len(total) - 1) if group.exactly else choose(total, _DRAWS)
    for queue, before in zip(group.queues[::-1], earlier[::-1], strict=True):
        lengths = left.copy()
        for customers in np.unique(left) if len(before) > 1 else ():
            rest, own = customers - np.arange(len(queue.ways)), left == customers
            ways = before.take(rest, mode="clip") * (rest >= 0) * (rest < len(before))
            lengths[own] = choose(ways * queue.ways, own.sum())
        left -= lengths
        yield queue, lengths


def _draw(design: Design, groups: list[_Group]) -> tuple[np.ndarray, np.ndarray]:
    """Both `[draws, places]`: the customers in each place, and those who are held for it."""
    counts, wanting = np.zeros((2, len(design.places) + 1, _DRAWS), int)
    random = np.random.default_rng(0)

    def split(sizes: np.ndarray, parts: int, ordered: bool) -> np.ndarray:
        """Every bag is as likely, or every sequence."""
        shares = np.full(parts, 1 / parts) if ordered else random.dirichlet([1] * parts, _DRAWS)
        return random.multinomial(sizes, shares).T

    for queue, lengths in (each for group in groups for each in _lengths(group, random)):
        served = split(queue.served[lengths], len(queue.kinds), False)
        np.add.at(counts, queue.kinds[:, 0], served)
        np.add.at(wanting, queue.kinds[:, 1], served)
        waiting = lengths - served.sum(axis=0)
        counts[queue.places] += split(waiting, len(queue.places), queue.ordered)
    return counts[:-1].T, wanting[:-1].T


def _can_occur(design: Design, counts: np.ndarray, wanting: np.ndarray) -> np.ndarray:
    counts, wanting = (each.reshape(-1, *design.shape) for each in (counts, wanting))
    possible = np.all(counts <= design.most, axis=(1, 2))
    full = counts.sum(axis=2, keepdims=True) >= design.column("admitted_below")
    full |= counts >= design.column("class_capacity")
    for region, (capacity, by_class, _) in enumerate(design.regions):
        queues = [station.region == region for station in design.stations]
        inside = counts[:, queues].sum(axis=1)
        room = np.minimum(by_class - inside, capacity - inside.sum(axis=1, keepdims=True))
        possible &= np.all(room >= 0, axis=1)
        full[:, queues] |= room[:, None] <= 0
    by_chain = counts.sum(axis=1) @ (design.chains[:, None] == design.chains)
    outside = (design.populations - by_chain)[:, design.closed]
    possible &= np.all(outside >= 0 if design.does(WAIT) else outside == 0, axis=1)
    return possible & np.all(full | (wanting == 0), axis=(1, 2))
