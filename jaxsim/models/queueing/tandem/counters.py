"""Recognises a tandem, and describes its state by counters.

A *stage* is an exponential part of a queue's service. Its *counter* is the number of customers who
have ever completed it; an open tandem has one more, the first, for those who were admitted. Only
the differences between counters matter. An event adds one to its own counter, provided that this
is below `min(counters + offsets)`. That one rule covers an empty queue, an idle server, a full
queue, and a run of held customers who all move at once.
"""

from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxsim.core.arrays import Values
from jaxsim.core.errors import shown
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.features import Feature, Lowering
from jaxsim.models.queueing.spec.law_entries import slots_at
from jaxsim.models.queueing.spec.laws import Law, exit_rates
from jaxsim.models.queueing.spec.parts import BLOCK, HOLD, OUTSIDE

MAX_COUNTERS, MAX_EVENTS, MAX_CUSTOMERS = 256, 8192, 1 << 24
#: An offset so large that it never gives the minimum.
NEVER = 1 << 29

TANDEM = Lowering(
    name="Tandem",
    supports=frozenset(
        {
            Feature.OPEN,
            Feature.CLOSED,
            Feature.CAPACITIES,
            Feature.SERVERS,
            Feature.HOLDING,
            Feature.ORDERS,
            Feature.IF_FULL,
        }
    ),
    limited=frozenset({Feature.BLOCKING, Feature.PHASE_SERVICE, Feature.TRACED_LAWS}),
)


class Events(NamedTuple):
    """An event of a stage with several servers needs so many to be at work, so it has a copy for
    each. Its rate is that of its counter."""

    counter: np.ndarray
    offsets: np.ndarray  # [events, counters]


@dataclass(frozen=True, eq=False)
class Tandem:
    """Arrays have an entry for each queue, in the user's order, or for each counter.

    Attributes:
        before, after: The neighbouring queues. In a row, the last and the first count as such.
        limit: The customers at which a queue refuses more.
        first, last: The counters of its first and last stages.
        rule: What a customer of this queue does if the next one is full, if that can happen.
        speed: Of each counter's stage, as a multiple of its queue's service rate.
        slot: Where that is traced, its position in the network's flat rates; otherwise -1.
    """

    spec: NetworkSpec
    entrance: int
    before: np.ndarray
    after: np.ndarray
    servers: np.ndarray
    limit: np.ndarray
    first: np.ndarray
    last: np.ndarray
    rule: np.ndarray
    speed: np.ndarray
    slot: np.ndarray

    @property
    def is_open(self) -> bool:
        return not self.spec.closed.any()

    @property
    def stage_queues(self) -> np.ndarray:
        """The queue of each stage."""
        return np.repeat(np.arange(len(self.first)), self.last - self.first + 1)

    def counter_rates(self, xp: ModuleType, rates: Values) -> Any:
        """The rate of admissions, and of each stage on one server, from the flat rates."""
        own = np.append([self.entrance] * self.is_open, len(self.first) + self.stage_queues)
        speeds = xp.where(self.slot < 0, self.speed.astype(rates.dtype), rates[self.slot])
        return rates[own.astype(np.int32)] * speeds

    def flows(self) -> tuple[np.ndarray, np.ndarray]:
        """`[queues, counters]`: the offsets for the customers who have entered each queue, and for
        those who have left it. A ring's customers count once more as they pass its entrance."""
        own = np.where(np.eye(len(self.speed), dtype=bool), 0, NEVER)
        left = own[self.last]
        holds = (self.rule == HOLD)[:, None]
        for _ in self.last:
            left = np.where(holds, np.minimum(left, self._room_after(left)), left)
        entered = left[self.before] + self._laps()[:, None]
        if self.is_open:
            entered[self.entrance] = own[0]
        return _capped(entered), _capped(left)

    def events(self) -> Events:
        entered, left = self.flows()
        size = len(self.speed)
        rows = []
        room = self._room_after(left)
        if self.is_open:
            rows.append((0, left[self.entrance] + self.limit[self.entrance]))
        for counter, queue in enumerate(self.stage_queues, self.is_open):
            reached = np.where(np.arange(size) == counter - 1, 0, NEVER)
            if counter == self.first[queue]:
                reached = np.minimum(entered[queue], left[queue] + self.servers[queue])
            may_end = room[queue] if self.rule[queue] == BLOCK else NEVER
            rows += [
                (counter, np.minimum(reached - others, may_end))
                for others in range(self.servers[queue])
            ]
        counters, offsets = map(np.array, zip(*rows, strict=True))
        return Events(counter=counters.astype(np.int32), offsets=_capped(offsets))

    def widest_gaps(self) -> np.ndarray:
        """The most that the counter of each row can be ahead of that of each column."""
        events = self.events()
        size = len(self.speed)
        gaps = events.offsets[np.searchsorted(events.counter, np.arange(size))]
        np.fill_diagonal(gaps, 0)
        for middle in range(size):
            gaps = np.minimum(gaps, gaps[:, middle, None] + gaps[middle])
        return gaps

    def _laps(self) -> np.ndarray:
        return (np.arange(len(self.first)) == self.entrance) * (self.spec.customers[0] or 0)

    def _room_after(self, left: np.ndarray) -> np.ndarray:
        """The offsets for how many each queue can have sent on before the next is full."""
        return _capped(left + (self.limit - self._laps())[:, None])[self.after]


def _capped(offsets: np.ndarray) -> np.ndarray:
    return np.where(offsets > NEVER // 2, NEVER, offsets).astype(np.int32)


@lru_cache(maxsize=16)
def tandem_of(spec: NetworkSpec) -> Tandem | str:
    """The tandem, or why the network is none."""
    if reason := TANDEM.refusal(spec) or _obstacle(spec):
        return reason
    count = len(spec.names)
    places = spec.places
    entrances = [at for at, place in enumerate(places) if place.arrivals] or [0]
    order = entrances[:1]
    while len(order) <= count and order[-1] != OUTSIDE:
        order.append(places[order[-1]].routes[0][0])
    end = order[0] if spec.closed.all() else OUTSIDE
    if len(entrances) > 1 or order[count:] != [end] or len(set(order[:count])) < count:
        return "its customers do not all pass through every queue in turn"
    after = np.roll(order[:count], -1)[np.argsort(order[:count])]
    if end != OUTSIDE and count == 1:
        return "its one queue leads to itself"

    limit, rule = np.full(count, NEVER), np.full(count, "", object)
    speeds = [_stage_speeds(place.service) for place in places]
    for origin, target, what in spec.refusals:
        limit[target] = places[target].limit
        if origin != OUTSIDE:
            if what != HOLD and (what != BLOCK or len(speeds[origin]) > 1):
                return f"queue {shown(spec.names[origin])} does not hold when the next is full"
            rule[origin] = what
    if limit.sum() <= (spec.customers[0] or 0):
        return "its customers fill every queue"
    servers = np.minimum([station.servers[0] for station in spec.stations], spec.room)
    stages = np.array(list(map(len, speeds)))
    admissions = int(end == OUTSIDE)
    if admissions + stages.sum() > MAX_COUNTERS or admissions + stages @ servers > MAX_EVENTS:
        return f"it has over {MAX_COUNTERS - 1} stages, or {MAX_EVENTS - 1:,} counting each server"
    if (spec.customers[0] or spec.room.sum()) > MAX_CUSTOMERS:
        return f"it can hold over {MAX_CUSTOMERS:,} customers"
    last = admissions + np.cumsum(stages) - 1
    speed = np.concatenate([[1] * admissions, *speeds])
    slots = [-1] * admissions
    for place, length in zip(places, stages, strict=True):
        own = slots_at(place.service, *((stage, stage + 1) for stage in range(length)))
        slots += [3 * count + slot for slot in own] or [-1] * length
    return Tandem(
        spec=spec,
        entrance=order[0],
        before=np.argsort(after).astype(np.int32),
        after=after.astype(np.int32),
        servers=servers.astype(np.int32),
        limit=limit.astype(np.int32),
        first=(last - stages + 1).astype(np.int32),
        last=last.astype(np.int32),
        rule=rule,
        speed=speed,
        slot=np.array(slots, np.int32),
    )


def _obstacle(spec: NetworkSpec) -> str | None:
    for name, place in zip(spec.names, spec.places, strict=True):
        if len(place.routes) != 1:
            return f"queue {shown(name)} has a choice of routes"
        if not _stage_speeds(place.service):
            return f"queue {shown(name)} has a service that is no series of exponential stages"
    return None


def _stage_speeds(law: Law | None) -> list[float]:
    """The rate of each stage of a service, or none unless all services pass the same stages."""
    if not (form := law and law.phases()):
        return []
    initial, generator = form
    in_turn = np.array_equal(generator > 0, np.eye(len(initial), k=1, dtype=bool))
    if not in_turn or initial[1:].any() or exit_rates(generator)[:-1].any():
        return []
    return (-np.diag(generator)).tolist()
