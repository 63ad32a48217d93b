"""Reads the keys of one queue, any of which may be given by class or as a schedule."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import check_rates, listed, mapping, positive_number, whole_number
from jaxsim.models.queueing.spec.inputs import MAX_CAPACITY, Queue, is_list, resolve_routes
from jaxsim.models.queueing.spec.laws import EXPONENTIAL, Law, is_law
from jaxsim.models.queueing.spec.parts import (
    ROUTINGS,
    UNLIMITED,
    WHEN_FULL,
    Breakdown,
    Discipline,
    Station,
)
from jaxsim.models.queueing.spec.traced_laws import any_time_law

MAX_PERIODS, MAX_UNEQUAL, MAX_COPIES, _LONGEST_LIST = 1000, 30, 1024, 1 << 16
MAX_BREAKING_SERVERS = 1024
DISCIPLINES = {
    "fifo": Discipline(),
    "lifo": Discipline("lifo"),
    "lifo_preemptive": Discipline("lifo", preempts=True),
    "random_order": Discipline("random"),
    "processor_sharing": Discipline(shares="customers"),
    "class_sharing": Discipline(shares="classes"),
    "priority": Discipline(preempts=True),
    "priority_nonpreemptive": Discipline(),
    "shortest_mean_first": Discipline(),
    "longest_mean_first": Discipline(),
    "delay": Discipline("delay"),
    "longest": Discipline("longest"),
}
_SYNONYMS = {
    "fcfs": "fifo",
    "lcfs": "lifo",
    "ps": "processor_sharing",
    "random": "processor_sharing",
}


class Timing(NamedTuple):
    """A rate, the law of its times, and its multiple in each period."""

    rate: Any = 0.0
    law: Law | None = None
    schedule: tuple[float, ...] = (1.0,)


def keyword(key: str, value: object, known: Sequence[str] | Mapping[str, object]) -> str:
    word = str(value).replace("-", "_")
    if word not in known:
        raise unknown(key, value, [each.replace("_", "-") for each in known])
    return word


def by_class(key: str, value: object) -> bool:
    """Whether a key's value is a table of classes."""
    if key in ("service", "arrivals", "patience"):
        return not is_law(value)
    if key == "breakdown":
        return False
    if key == "routes" and isinstance(value, Mapping):
        nested = [isinstance(entry, Mapping) or is_list(entry) for entry in value.values()]
        if any(nested) and not all(nested):
            raise InputError("routes mixes classes and queues; give each class a table of its own")
        return any(nested)
    return isinstance(value, Mapping)


class QueueKeys:
    """`names` are the queues' positions, and `classes` the classes'. The numbers of laws whose
    shapes are traced are added to `entries`."""

    def __init__(
        self,
        queue: Queue,
        names: Mapping[str, int],
        classes: Mapping[str, int],
        discipline: str,
        entries: list[Any],
    ) -> None:
        self.queue, self.names, self.classes, self.entries = queue, names, classes, entries
        rule = str(queue.discipline or discipline)
        self.discipline = keyword("discipline", _SYNONYMS.get(rule, rule), DISCIPLINES)
        for key, value in vars(queue).items():
            for name in value if by_class(key, value) else ():
                if name not in classes or not name:
                    with located(key):
                        raise unknown("class", name, filter(None, classes))

    def of(self, key: str, kind: str) -> Any:
        """The value for one class; None if a table leaves it out."""
        value = getattr(self.queue, key)
        return value.get(kind) if by_class(key, value) else value

    def timing(self, rate_key: str | None, law_key: str, kind: str) -> Timing:
        """From whichever of the two keys is given. A rate is an exponential law."""
        rate, table = self.of(rate_key, kind) if rate_key else None, self.of(law_key, kind)
        has_rate = rate is not None and _is_above_zero(str(rate_key), rate)
        if table is not None:
            if has_rate:
                raise InputError(f"{rate_key} and {law_key} both give the times; keep one")
            ruled_out = "instant" if law_key == "arrivals" else "modulated"
            return _law_timing(law_key, table, [ruled_out], self.entries)
        if not has_rate:
            return Timing()
        if not is_list(rate):
            return Timing(rate, EXPONENTIAL)
        rates = np.array(_numbers(str(rate_key), rate, MAX_PERIODS))
        return Timing(rates.mean(), EXPONENTIAL, tuple((rates / rates.mean()).tolist()))

    @cached_property
    def breakdown(self) -> tuple[Timing, Timing]:
        """The times that a server is up, and those that it is being repaired."""
        if self.queue.breakdown is None:
            return Timing(), Timing()
        given = mapping("breakdown", self.queue.breakdown)
        if set(given) != {"up", "repair"}:
            raise InputError(
                f"breakdown has the keys {shown(list(given))}; give the laws up and repair, as in "
                '{ up = { law = "exponential", mean = 50 }, repair = { mean = 5, scv = 0.5 } }'
            )
        up, repair = (
            _law_timing(f"breakdown.{key}", given[key], ["instant", "modulated"], self.entries)
            for key in ("up", "repair")
        )
        return up, repair

    def limit(self, key: str, kind: str) -> int:
        value = self.of(key, kind)
        return UNLIMITED if value is None else whole_number(key, value, 1, MAX_CAPACITY)

    def rule(self, key: str, kind: str) -> str | None:
        value = self.of(key, kind)
        return None if value is None else keyword(f"{key} value", value, WHEN_FULL)

    def routes(self, kind: str) -> tuple[str, tuple[tuple[int, Any], ...]]:
        """The way of routing, and the places that it leads to. Probabilities may be traced."""
        routing = keyword("routing", self.of("routing", kind) or "probabilities", ROUTINGS)
        routes = self.of("routes", kind)
        routes = {} if routes is None or (is_list(routes) and not len(routes)) else routes
        if routing != "probabilities" and is_traced(routes):
            raise InputError(f"routes cannot be traced for routing {routing!r}, as they are counts")
        if is_list(routes):
            entries = [(name, 1 / len(routes)) for name in listed("routes", routes)]
        else:
            entries = list(mapping("routes", routes).items())
        targets = [self._place(name, kind) for name, _ in entries]
        places = {name: target for (name, _), target in zip(entries, targets, strict=True)}
        if routing == "probabilities":
            if len(places) < len(entries) or len(set(places.values())) < len(places):
                raise InputError("routes names one destination twice; list each once")
            return routing, tuple(resolve_routes(dict(entries), places).items())
        if not is_list(routes):  # a table gives each queue's copies, or its turns
            counts = [whole_number(f"routes.{name}", n, 1, MAX_COPIES) for name, n in entries]
            entries = [entry for entry, n in zip(entries, counts, strict=True) for _ in range(n)]
        if not 1 <= len(entries) <= MAX_COPIES:
            raise InputError(f"routes must list 1 to {MAX_COPIES:,} queues for routing {routing!r}")
        share = 1 if routing == "fork" else 1 / len(entries)
        return routing, tuple((places[name], share) for name, _ in entries)

    def _place(self, name: str, kind: str) -> int:
        if not isinstance(name, str):
            raise InputError(f"routes lists {shown(name)}; list the names of queues")
        queue, kind = destination(name, self.names) or (name, kind)
        with located("routes"):
            if queue not in self.names:
                raise unknown("queue", name, self.names)
            if kind not in self.classes:
                raise unknown("class", kind, self.classes)
        return self.names[queue] * len(self.classes) + self.classes[kind]

    def station(self, region: int) -> Station:
        queue, discipline = self.queue, DISCIPLINES[self.discipline]
        servers: Any = queue.servers if is_list(queue.servers) else [queue.servers]
        least = 0 if is_list(queue.servers) else 1
        counts = tuple(_server_count(count, least) for count in servers)
        if not (any(counts) and len(counts) <= MAX_PERIODS):
            raise InputError(f"servers must list up to {MAX_PERIODS:,} counts, not all of them 0")
        unequal: tuple[float, ...] = ()
        if queue.server_speeds is not None:
            unequal = _numbers("server_speeds", queue.server_speeds, MAX_UNEQUAL)
            if counts not in ((1,), (len(unequal),)) or discipline.shares or min(unequal) == 0:
                raise InputError(
                    "server_speeds gives one positive speed to each server, so it goes with "
                    "neither another count of servers nor sharing; remove one of them"
                )
            counts = (len(unequal),)
        if self.discipline == "delay":
            counts = (UNLIMITED,)
        speeds, joining = (
            (1.0,) if value is None else _numbers(key, value, _LONGEST_LIST)
            for key, value in (("speeds", queue.speeds), ("joining", queue.joining))
        )
        if max(joining) > 1 or not joining[0]:
            raise InputError(
                f"joining is {shown(queue.joining)}; it must hold probabilities, from 0 to 1, "
                "and begin above 0"
            )
        if not speeds[-1]:
            raise InputError(f"speeds is {shown(queue.speeds)}; speeds must end above 0")
        batch = whole_number("batch", queue.batch, 1, MAX_CAPACITY)
        if batch > 1 and discipline.shares:
            raise InputError("batch takes waiting customers, and sharing has none; remove one")
        if queue.weights is not None and not discipline.shares:
            raise InputError('weights needs a discipline that shares, such as "processor-sharing"')
        if queue.ranks is not None and discipline.shares:
            raise InputError("ranks has no meaning where everyone is served at once; use weights")
        return Station(
            name=queue.name,
            servers=counts,
            discipline=discipline,
            speeds=speeds,
            server_speeds=tuple(sorted(unequal, reverse=True)),
            batch=batch,
            joining=joining,
            join=bool(queue.join),
            region=region,
            breakdown=self._breakdown_laws(max(counts)),
            handover=bool(queue.handover),
        )

    def _breakdown_laws(self, servers: int) -> Breakdown | None:
        up, repair = self.breakdown
        if not (up.law and repair.law):
            return None
        if servers > MAX_BREAKING_SERVERS:
            raise InputError(
                f"breakdown follows each server, so it needs at most {MAX_BREAKING_SERVERS:,}; "
                "set servers to a smaller count"
            )
        if self.queue.server_speeds is not None:
            raise InputError(
                "breakdowns cannot be combined with unequal servers; remove breakdown or "
                "server_speeds, or give each server a queue of its own"
            )
        return Breakdown(up.law, repair.law)

    def ranks(self, rates: Sequence[Any]) -> list[int]:
        """Of each class, from 0 with no gaps. `rates` are their service rates."""
        if self.discipline.endswith("mean_first"):
            if is_traced(rates) or self.queue.ranks is not None:
                raise InputError("the means set the order here, so give no ranks and trace no rate")
            means = np.array([1 / rate if rate else 0 for rate in rates])
            order: Any = means if self.discipline.startswith("shortest") else -means
        elif self.queue.ranks is not None:
            order = given_ranks(self.queue.ranks, self.classes)
        elif self.discipline.startswith("priority"):
            order = np.arange(len(self.classes))
        else:
            return [0] * len(self.classes)
        return np.unique(order, return_inverse=True)[1].tolist()

    def weight(self, kind: str) -> float:
        if is_traced(weight := self.of("weights", kind)):
            raise InputError("weights is fixed when the network is built; give plain numbers")
        return 1.0 if weight is None else positive_number("weights", weight)


def given_ranks(table: object, classes: Mapping[str, int]) -> list[int]:
    """A class without one goes last."""
    given, last = mapping("ranks", table), 2 * MAX_CAPACITY
    return [whole_number(f"ranks.{kind}", given.get(kind, last), -last, last) for kind in classes]


def destination(name: object, queues: Mapping[str, int]) -> tuple[str, str] | None:
    """The queue and the class, if a route is written `queue/class`."""
    if isinstance(name, str) and name not in queues:
        for at in (at for at, letter in enumerate(name) if letter == "/" and name[:at] in queues):
            return name[:at], name[at + 1 :]
    return None


def _is_above_zero(key: str, rate: Any) -> bool:
    """A traced rate may be. One that is no rate at all is refused."""
    if is_traced(rate):
        return True
    if is_list(rate):
        return bool(np.any(check_rates(key, rate)))
    return positive_number(key, rate, or_zero=True) > 0


def _law_timing(key: str, table: object, ruled_out: list[str], entries: list[Any]) -> Timing:
    with located(key):
        rate, law = any_time_law(table, entries)
        if law.family in ruled_out:
            raise InputError(f"it cannot be {law.family}; choose another law or mean")
    return Timing(rate, law)


def _server_count(value: object, least: int) -> int:
    if value in ("inf", math.inf):
        return UNLIMITED
    try:
        return whole_number("servers", value, least, MAX_CAPACITY)
    except InputError as error:
        raise InputError(f'{error}, or "inf"') from None


def _numbers(key: str, value: object, most: int) -> tuple[float, ...]:
    if is_traced(value):
        raise InputError(f"{key} is a list, which cannot be traced; scale it with model.replace")
    numbers = check_rates(key, value)
    if numbers.ndim != 1 or not 1 <= len(numbers) <= most:
        raise InputError(f"{key} is {shown(value)}; give a list of 1 to {most:,} numbers")
    return tuple(numbers.tolist())
