"""The one description of a network: everything about it but its rates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.arrays import Values
from jaxsim.models.queueing.spec.law_entries import slots_of, with_entries
from jaxsim.models.queueing.spec.laws import INSTANT, Law
from jaxsim.models.queueing.spec.parts import (
    BLOCK,
    HOLD,
    LOSE,
    OUTSIDE,
    UNLIMITED,
    WAIT,
    Breakdown,
    EventSpec,
    Group,
    Limit,
    Place,
    Rates,
    Station,
)


class Refusal(NamedTuple):
    """A move between places that may find no room, and the rule that the customer then follows."""

    origin: int  # or OUTSIDE
    target: int
    rule: str


@dataclass(frozen=True)
class NetworkSpec:
    """The parser gives it as it was written. `normalising.py` then gives synonyms one form, fills
    in the defaults that depend on who can go where, and empties the places that nobody reaches.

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
    groups: tuple[Group, ...] = ()
    events: tuple[EventSpec, ...] = ()
    period: float = 1.0

    def __hash__(self) -> int:  # caches ask for it at every queue, so it reads only a few
        return hash((self.shape, self.stations[0], self.stations[-1], self.customers))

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

    def event_places(self, event: EventSpec) -> tuple[int, list[int]]:
        """The place that an event takes a customer from, or OUTSIDE, and those that it may
        bring one to."""
        count, kind = self.shape[1], event.kind or 0
        origin = event.origin * count + kind if event.origins else OUTSIDE
        queues = [] if event.type == "negative" else event.target_queues
        return origin, [queue * count + kind for queue in queues]

    @cached_property
    def links(self) -> sparse.csr_array:
        """From place to place, above 0 wherever a service or an event can take a customer."""
        ends = [self.event_places(event) for event in self.events if event.origins]
        pairs = [(origin, target) for origin, targets in ends for target in targets]
        if not pairs:
            return self.moves
        by_events = np.ones(len(pairs)), np.transpose(pairs)
        return self.moves + sparse.csr_array(by_events, shape=self.moves.shape)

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
    def _held_beyond(self) -> np.ndarray:
        """For each queue, the most customers that it can hold beyond its capacity."""
        return np.array([station.handover * max(station.servers) for station in self.stations])

    @cached_property
    def most(self) -> np.ndarray:
        """The most customers in each place."""
        limits, classes = self.column("limit"), self.shape[1]
        for origin, target in zip(*self.moves.nonzero(), strict=True):
            # One who changes class within a queue is never refused, so only the total limits them.
            if origin != target and (queue := origin // classes) == target // classes:
                limits.flat[target] = max(place.admitted_below for place in self.at(queue))
        limits = limits + self._held_beyond[:, None]
        most = np.minimum(limits, UNLIMITED if self.forks else self.populations)
        for queue, station in enumerate(self.stations):
            if station.region != OUTSIDE:
                most[queue] = most[queue].clip(max=self.regions[station.region].capacity)
        return most * self.live

    @cached_property
    def room(self) -> np.ndarray:
        """The most customers in each queue."""
        admitted = (self.column("admitted_below") * self.live).max(axis=1) + self._held_beyond
        most = np.minimum(self.most.sum(axis=1), admitted)
        regions = [
            UNLIMITED if s.region < 0 else self.regions[s.region].capacity for s in self.stations
        ]
        return np.minimum(most, regions)

    @cached_property
    def refusals(self) -> list[Refusal]:
        ways: list[tuple[int, int, EventSpec | None]] = []
        ways += [(OUTSIDE, at, None) for at, place in enumerate(self.places) if place.arrivals]
        ways += [
            (origin, target, None) for origin, target in zip(*self.moves.nonzero(), strict=True)
        ]
        for event in self.events:
            origin, targets = self.event_places(event)
            ways += [(origin, target, event) for target in targets]
        count, found = self.shape[1], []
        for origin, target, cause in ways:
            if origin // count == target // count and self.places[origin].routing != "fork":
                continue
            if self._can_fill[target]:
                found.append(Refusal(origin, target, self.rule(origin, target, cause)))
            if self.crosses_into_region(origin, target):
                found.append(Refusal(origin, target, self.region_rule(target)))
        return found

    @cached_property
    def _can_fill(self) -> np.ndarray:
        """For each place, whether its own limit can turn a customer away."""
        limits = self.column("limit")
        if self.forks:
            return (limits < UNLIMITED).ravel()
        visitors = [self.populations[np.unique(self.chains[row])].sum() for row in self.live]
        return (limits < np.minimum(visitors, UNLIMITED)[:, None]).ravel()

    def crosses_into_region(self, origin: int, target: int) -> bool:
        region = self.stations[target // self.shape[1]].region
        if region == OUTSIDE or origin == OUTSIDE:
            return region != OUTSIDE
        return self.stations[origin // self.shape[1]].region != region

    def region_rule(self, target: int) -> str:
        """What a customer does who finds the region of this place full."""
        queue, kind = divmod(target, self.shape[1])
        return self.regions[self.stations[queue].region].if_full[kind]

    def rule(self, origin: int, target: int, event: EventSpec | None = None) -> str:
        """What a customer does who finds the queue full, after a service or else an event. Only
        one who has a server can keep it."""
        if origin == OUTSIDE:
            return WAIT if self.places[target].if_full in (HOLD, WAIT) else LOSE
        sender = self.places[origin]
        rule = self.places[target].if_full or (event or sender).when_full or LOSE
        # To repeat a fork that takes no time, until there is room, is to hold.
        is_instant_fork = not event and sender.routing == "fork" and self.instant.flat[origin]
        return HOLD if rule == BLOCK and is_instant_fork else rule

    def does(self, rule: str) -> bool:
        """Whether some customer may follow this rule for a full queue."""
        return any(refusal.rule == rule for refusal in self.refusals)

    def gated_copies(self, fork: int) -> list[int]:
        """The target of each copy that must fit before a fork sends any."""
        targets = [target for target, _ in self.places[fork].routes]
        limited = [target for target in targets if self.places[target].limit < UNLIMITED]
        return [target for target in limited if self.rule(fork, target) in (HOLD, BLOCK)]

    @cached_property
    def cycles(self) -> np.ndarray:
        """For each queue, a number that it shares with those that it can both reach and be
        reached from."""
        moves, (count, classes) = self.links.tocoo(), self.shape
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

    @cached_property
    def abandons(self) -> np.ndarray:
        """The places whose waiting customers may give up."""
        found = np.array([bool(place.patience) for place in self.places])
        found[[self.event_places(e)[0] for e in self.events if e.type == "abandon"]] = True
        return found.reshape(self.shape)

    @cached_property
    def removable(self) -> np.ndarray:
        """The places from which a negative customer may take someone."""
        found = np.zeros(self.shape, bool)
        for event in self.events:
            if event.type == "negative":
                found[event.target_queues] = True
        return found & self.live & ~self.closed

    @cached_property
    def breaks_down(self) -> bool:
        return any(station.breakdown for station in self.stations)

    @cached_property
    def event_rate_count(self) -> int:
        return max((max(event.rates) + 1 for event in self.events), default=0)

    @cached_property
    def has_traced_routes(self) -> bool:
        return any(place.route_slots for place in self.places)

    @cached_property
    def traced_laws(self) -> list[tuple[int, Law]]:
        """Each law whose shape is traced, after its queue."""
        found = [(at, law) for at, each in enumerate(self.stations) for law in each.breakdown or ()]
        for at, place in enumerate(self.places):
            found += [(at // self.shape[1], law) for law in place.laws if law]
        return [(queue, law) for queue, law in found if law.is_traced]

    @cached_property
    def law_entry_count(self) -> int:
        return max((int(slots_of(law).max()) + 1 for _, law in self.traced_laws), default=0)

    def with_each_law(self, change: Callable[[Law], Law]) -> "NetworkSpec":
        def of_place(place: Place) -> Place:
            service, arrivals, patience = (law and change(law) for law in place.laws)
            return place._replace(service=service, arrivals=arrivals, patience=patience)

        def of_station(station: Station) -> Station:
            laws = station.breakdown
            return station._replace(breakdown=laws and Breakdown(*map(change, laws)))

        stations, places = map(of_station, self.stations), map(of_place, self.places)
        return replace(self, stations=tuple(stations), places=tuple(places))

    def with_laws(self, entries: Values) -> "NetworkSpec":
        """With these values for the laws whose shapes were traced."""
        if not self.traced_laws:
            return self
        return self.with_each_law(lambda law: with_entries(law, entries))

    def with_values(self, rates: Rates) -> "NetworkSpec":
        return self.with_laws(rates.law).with_routes(rates.route)

    def with_routes(self, chances: Values) -> "NetworkSpec":
        """With these values for the routes that were traced."""

        def fixed(place: Place) -> Place:
            if not place.route_slots:
                return place
            slots = zip(place.routes, place.route_slots, strict=True)
            routes = tuple((target, float(chances[slot])) for (target, _), slot in slots)
            return place._replace(routes=routes, route_slots=())

        if not self.has_traced_routes:
            return self
        return replace(self, places=tuple(map(fixed, self.places)))
