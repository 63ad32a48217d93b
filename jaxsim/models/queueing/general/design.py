"""Everything about a general network but its rates.

A *place* is a class at a queue, numbered `queue * classes + class`.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.arrays import Values
from jaxsim.models.queueing.general.laws import INSTANT, Law
from jaxsim.models.queueing.table import OUTSIDE, UNLIMITED

#: What a customer does whose next queue is full.
WHEN_FULL = LOSE, BLOCK, HOLD, WAIT = "lose", "block", "hold", "wait"
ROUTINGS = "probabilities", "round_robin", "shortest_queue", "least_work", "fork"


class Discipline(NamedTuple):
    """Who is served. Classes of lower rank go first, and `order` decides within a rank."""

    order: str = "fifo"  # or "lifo", or "random"
    preempts: bool = False
    shares: str | None = None  # among "customers" or "classes", if everyone is served at once


class Station(NamedTuple):
    name: str
    servers: tuple[int, ...]  # in each period
    discipline: Discipline
    speeds: tuple[float, ...] = (1.0,)  # of a server, with 1, 2, ... customers present
    server_speeds: tuple[float, ...] = ()  # fastest first, if they differ
    batch: int = 1
    joining: tuple[float, ...] = (1.0,)  # the chance that an arrival joins 0, 1, ... customers
    join: bool = False
    region: int = OUTSIDE


class Place(NamedTuple):
    """`service` is None where the class never comes. Schedules multiply a rate, and average 1."""

    service: Law | None = None
    arrivals: Law | None = None
    patience: Law | None = None
    routing: str = "probabilities"
    routes: tuple[tuple[int, float], ...] = ()  # places, with their chances or their copies
    admitted_below: int = UNLIMITED  # customers of all classes
    class_capacity: int = UNLIMITED
    when_full: str = LOSE  # for those who leave it
    if_full: str | None = None  # for those who come to it
    rank: int = 0
    weight: float = 1.0
    arrival_schedule: tuple[float, ...] = (1.0,)
    service_schedule: tuple[float, ...] = (1.0,)

    @property
    def limit(self) -> int:
        return min(self.admitted_below, self.class_capacity)


class Limit(NamedTuple):
    """A region's."""

    capacity: int
    class_capacity: tuple[int, ...]
    if_full: tuple[str, ...]  # by class


@dataclass(frozen=True)
class Design:
    """
    Attributes:
        classes: Empty for a single, unnamed class.
        customers: Of each closed class at the start; None for an open one.
        references: For each closed class, the queue at which it counts its cycles.
        period: How long each entry of a schedule lasts.
    """

    stations: tuple[Station, ...]
    places: tuple[Place, ...]
    classes: tuple[str, ...]
    customers: tuple[int | None, ...]
    references: tuple[int, ...]
    regions: tuple[Limit, ...] = ()
    period: float = 1.0

    def __hash__(self) -> int:
        return hash((self.stations, self.customers))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(station.name for station in self.stations)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.stations), len(self.customers)

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape that users see, which has no axis for a single class."""
        return self.shape if self.classes else self.shape[:1]

    def column(self, field: str) -> np.ndarray:
        """A number of every place, `[queues, classes]`."""
        return np.array([getattr(place, field) for place in self.places]).reshape(self.shape)

    def at(self, queue: int) -> list[Place]:
        """The places of a queue to which some class comes."""
        count = self.shape[1]
        return [
            place for place in self.places[queue * count : (queue + 1) * count] if place.service
        ]

    @cached_property
    def live(self) -> np.ndarray:
        return np.array([bool(place.service) for place in self.places]).reshape(self.shape)

    @cached_property
    def instant(self) -> np.ndarray:
        return np.array([place.service == INSTANT for place in self.places]).reshape(self.shape)

    @cached_property
    def closed(self) -> np.ndarray:
        """For each class."""
        return np.array([count is not None for count in self.customers])

    @cached_property
    def moves(self) -> sparse.csr_array:
        """From place to place, the mean customers that one service sends. Routing that looks at
        the queues is taken to be even."""
        entries = [
            (share, origin, target)
            for origin, place in enumerate(self.places)
            for target, share in place.routes
            if target != OUTSIDE
        ]
        shares, *ends = np.array(entries).reshape(-1, 3).T
        return sparse.csr_array((shares, np.array(ends, int)), shape=(len(self.places),) * 2)

    @cached_property
    def chains(self) -> np.ndarray:
        """For each class, the first of those that it can switch to or from."""
        count, moves = self.shape[1], self.moves.tocoo()
        switches = sparse.csr_array(
            (moves.data, (moves.row % count, moves.col % count)), (count,) * 2
        )
        labels = csgraph.connected_components(switches, directed=False)[1]
        return np.argmax(labels[:, None] == labels, axis=1)

    @cached_property
    def populations(self) -> np.ndarray:
        """For each class, the customers of its chain; UNLIMITED if it is open."""
        totals = np.bincount(self.chains, [count or 0 for count in self.customers], self.shape[1])
        return np.where(self.closed, totals[self.chains], UNLIMITED).astype(np.int64)

    @cached_property
    def forks(self) -> bool:
        return any(place.routing == "fork" for place in self.places)

    @cached_property
    def most(self) -> np.ndarray:
        """The most customers in each place."""
        limits, classes = self.column("limit"), self.shape[1]
        for origin, target in zip(*self.moves.nonzero(), strict=True):
            # One who changes class within a queue is never refused, so only the total limits them.
            if origin != target and (queue := origin // classes) == target // classes:
                limits.flat[target] = max(place.admitted_below for place in self.at(queue))
        most = np.minimum(limits, UNLIMITED if self.forks else self.populations)
        for queue, station in enumerate(self.stations):
            if station.region != OUTSIDE:
                most[queue] = most[queue].clip(max=self.regions[station.region].capacity)
        return most * self.live

    @cached_property
    def room(self) -> np.ndarray:
        """The most customers in each queue."""
        most = np.minimum(self.most.sum(axis=1), (self.column("admitted_below") * self.live).max(1))
        regions = [
            UNLIMITED if s.region < 0 else self.regions[s.region].capacity for s in self.stations
        ]
        return np.minimum(most, regions)

    @cached_property
    def refusals(self) -> list[tuple[int, int, str]]:
        """Each move that may find no room: its origin or OUTSIDE, its target, and what follows."""
        count, found = self.shape[1], []
        ways = [(OUTSIDE, at) for at, place in enumerate(self.places) if place.arrivals]
        for origin, target in ways + list(zip(*self.moves.nonzero(), strict=True)):
            if origin // count == target // count and self.places[origin].routing != "fork":
                continue
            place, region = self.places[target], self.stations[target // count].region
            everyone = np.unique(self.chains[self.live[target // count]])
            if self.forks or place.limit < self.populations[everyone].sum():
                rule = self.rule(origin, target, False)
                found += [(origin, target, rule)] * (place.limit < UNLIMITED)
            if region != OUTSIDE and (
                origin < 0 or self.stations[origin // count].region != region
            ):
                found.append((origin, target, self.rule(origin, target, True)))
        return found

    def rule(self, origin: int, target: int, by_region: bool) -> str:
        """What a customer does who finds no room. Only one who has a server can keep it."""
        queue, kind = divmod(target, self.shape[1])
        if by_region:
            return self.regions[self.stations[queue].region].if_full[kind]
        rule = self.places[target].if_full or (
            self.places[origin].when_full if origin >= 0 else LOSE
        )
        if origin == OUTSIDE:
            return WAIT if rule in (HOLD, WAIT) else LOSE
        # To repeat a fork that takes no time, until there is room, is to hold.
        is_instant_fork = self.places[origin].routing == "fork" and self.instant.flat[origin]
        return HOLD if rule == BLOCK and is_instant_fork else rule

    def does(self, rule: str) -> bool:
        """Whether some customer may follow this rule for a full queue."""
        return any(each == rule for *_, each in self.refusals)

    def gated_copies(self, fork: int) -> list[int]:
        """The target of each copy that must fit before a fork sends any."""
        targets = [target for target, _ in self.places[fork].routes]
        limited = [target for target in targets if self.places[target].limit < UNLIMITED]
        return [target for target in limited if self.rule(fork, target, False) in (HOLD, BLOCK)]

    @cached_property
    def cycles(self) -> np.ndarray:
        """For each queue, a number that it shares with those that it can both reach and be
        reached from."""
        moves, (count, classes) = self.moves.tocoo(), self.shape
        ends = moves.row // classes, moves.col // classes
        links = sparse.csr_array((moves.data, ends), shape=(count, count))
        return csgraph.connected_components(links, connection="strong")[1]

    @cached_property
    def holds_on_a_cycle(self) -> np.ndarray:
        """For each queue, whether it holds customers for one that can send it others. An arrival
        there may then free a server for itself."""
        found, classes = np.zeros(len(self.stations), bool), self.shape[1]
        for origin, target, rule in self.refusals:
            if rule == HOLD and self.cycles[origin // classes] == self.cycles[target // classes]:
                found[origin // classes] = True
        return found

    @cached_property
    def periods(self) -> int:
        """After how many periods every schedule repeats."""
        lists: list[tuple] = [station.servers for station in self.stations]
        lists += [each for p in self.places for each in (p.arrival_schedule, p.service_schedule)]
        return int(np.lcm.reduce(list(map(len, lists))))


def server_shares(xp: ModuleType, serving: Values, servers: Values, weights: Values) -> Values:
    """The servers that each class gets, `[..., classes]`, where all are served at once. They are
    shared in proportion to `weights`, but no customer gets more than one."""
    full = xp.zeros(serving.shape, bool)
    for _ in range(serving.shape[-1]):
        left = servers[..., None] - xp.sum(xp.where(full, serving, 0), axis=-1, keepdims=True)
        total = xp.sum(xp.where(full | (serving == 0), 0, weights), axis=-1, keepdims=True)
        shares = xp.where(full, serving, left * weights / xp.where(total > 0, total, 1))
        full = shares >= serving
    return xp.minimum(shares, serving)
