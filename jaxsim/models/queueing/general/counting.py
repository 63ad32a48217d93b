"""Whether a general network is a finite chain, and about how many states it has.

The bound counts the states of each queue on its own. It overlooks that a customer is held only for
a full queue, the limits of classes and regions, and the population of each class. The estimate
draws some of the states that the bound counts, and sees what share of them can occur.
"""

import math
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


def _totals(design: Design, queues: list[_Queue]) -> list[np.ndarray]:
    """The states of the first 0, 1, ... queues; in a closed network, by their customers."""
    totals, fixed = [np.ones(1)], sum(count or 0 for count in design.customers)
    for queue in queues:
        ways = np.convolve(totals[-1], queue.ways).clip(max=_HUGE)
        totals.append(ways[: fixed + 1] if design.closed.all() else ways.sum(keepdims=True))
    return totals


@lru_cache(maxsize=16)
def state_bound(design: Design) -> float:
    """Roughly the most states that there can be, or infinity."""
    if obstacle(design) or design.room[_occupied(design)].max(initial=0) > MAX_STATES:
        return math.inf
    ways, others = _totals(design, [_queue(design, at) for at in _occupied(design)])[-1], 1.0
    for place in design.places:
        others *= len(place.routes) if place.routing == "round_robin" else 1
        others *= len(place.arrivals.arrival_process()[0]) if place.arrivals else 1  # type: ignore[index]
    return others * (ways.sum() if design.does(WAIT) else ways[-1])


@lru_cache(maxsize=16)
def state_estimate(design: Design) -> float:
    """The bound itself, where that is small, or so large that no share of it could be listed."""
    if not _DRAWS < (bound := state_bound(design)) <= _DRAWS * MAX_STATES:
        return bound
    if design.shape[1] == 1 and not (design.regions or design.does(HOLD)):
        return bound  # it overlooks nothing
    return bound * min(1, (np.count_nonzero(_can_occur(design, *_draw(design))) + 1) / _DRAWS)


def _draw(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Both `[draws, places]`: the customers in each place, and those who are held for it."""
    queues, random = [_queue(design, at) for at in _occupied(design)], np.random.default_rng(0)
    *earlier, total = _totals(design, queues)
    counts, wanting = np.zeros((2, len(design.places) + 1, _DRAWS), int)

    def choose(weights: np.ndarray, count: int) -> np.ndarray:
        return random.choice(len(weights), count, p=weights / weights.sum())

    def split(sizes: np.ndarray, parts: int, ordered: bool) -> np.ndarray:
        """Every bag is as likely, or every sequence."""
        shares = np.full(parts, 1 / parts) if ordered else random.dirichlet([1] * parts, _DRAWS)
        return random.multinomial(sizes, shares).T

    left = choose(total, _DRAWS) if design.does(WAIT) else np.full(_DRAWS, len(total) - 1)
    for queue, before in zip(queues[::-1], earlier[::-1], strict=True):
        if not len(queue.places):
            continue
        lengths = choose(queue.ways, _DRAWS)
        if design.closed.all():
            for customers in np.unique(left):
                rest = customers - np.arange(len(queue.ways))
                ways = before.take(rest, mode="clip") * (rest >= 0) * (rest < len(before))
                own = left == customers
                lengths[own] = choose(ways * queue.ways, own.sum())
            left -= lengths
        served = split(queue.served[lengths], len(queue.kinds), False)
        np.add.at(counts, queue.kinds[:, 0], served)
        np.add.at(wanting, queue.kinds[:, 1], served)
        counts[queue.places] += split(
            lengths - served.sum(axis=0), len(queue.places), queue.ordered
        )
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
