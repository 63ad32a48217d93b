"""The metrics of every network, as sums and ratios of a few readings of its queues."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Values
from jaxsim.core.metric import Metric


class QueueTotals(NamedTuple):
    """Numbers of customers, and customers per unit of time, each `[queues, classes]`. None is a
    difference of two others, since keeping one above 0 would put a kink in its derivative."""

    present: Any = 0
    busy: Any = 0  # servers
    waiting: Any = 0  # for their service to begin
    holding: Any = 0  # served, and keeping their servers until there is room
    outside: Any = 0  # waiting for room in this queue, and holding no server
    jobs: Any = 0  # customers in the system, with the copies of a fork counted as one
    completed: Any = 0  # services after which the customer has moved on
    repeated: Any = 0  # services that must be done again
    held: Any = 0  # services after which the customer had to keep its server
    abandoned: Any = 0
    removed: Any = 0  # by negative customers
    entered: Any = 0  # from outside, or from another queue
    returned: Any = 0  # from this queue
    delayed: Any = 0  # of those two, the ones whose service did not begin at once
    lost: Any = 0  # for lack of room here
    turned_away: Any = 0  # those, and the other copies of a fork that could not be made
    finished: Any = 0  # jobs that left the system served, or ended a cycle
    unjoined: Any = 0  # copies that wait at a join for the rest of their job, and are not `present`
    arrived: Any = 0  # from outside, whether they then enter or not
    available: Any = 0  # the share of the servers that are up, in the first class's column


class _Figure(NamedTuple):
    numerator: str
    denominator: str = ""
    is_share: bool = False
    compared_with: str = ""
    shows_drift: bool = True


_DEPARTURES = "completed abandoned removed"
# Stands for whichever fields a network measures the rate of visits by.
_VISITS = "visits"
_FIGURES = {
    "queue_length": _Figure("present unjoined"),
    "utilisation": _Figure("busy"),
    "availability": _Figure("available"),
    "throughput": _Figure("completed"),
    "response_time": _Figure("present", _DEPARTURES),
    "loss_probability": _Figure("lost", "lost entered", True),
    "blocking_probability": _Figure("repeated held", "repeated completed", True),
    "abandonment_probability": _Figure("abandoned", _DEPARTURES, True),
    "waiting_time": _Figure("waiting", _VISITS, compared_with="response_time"),
    "wait_probability": _Figure("delayed", _VISITS, True),
    "held_length": _Figure("holding", compared_with="queue_length"),
    "outside_length": _Figure("outside"),
    "arrival_rate": _Figure(f"lost {_VISITS}"),
    "loss_rate": _Figure("lost", compared_with="arrival_rate"),
    "abandonment_rate": _Figure("abandoned", compared_with="arrival_rate"),
    "visits": _Figure(_VISITS, "finished", shows_drift=False),
    "residence_time": _Figure("present", "finished"),
    "system_length": _Figure("jobs"),
    "system_throughput": _Figure("finished"),
    "system_response_time": _Figure("jobs", "finished"),
    "network_loss": _Figure("lost", "arrived"),
}
# Those that a network has only if it asks, and that have no form by class.
_OPTIONAL = "availability", "network_loss"
_COUNTS = "present", "busy", "waiting", "holding", "outside", "jobs", "available"
#: Those that need customers who enter the system and leave it, or go round it.
OF_THE_SYSTEM = "visits", "residence_time", "system_length", "system_throughput"


def metric_names(by_class: bool, **wanted: bool) -> tuple[str, ...]:
    """Every metric, but for those that are named and not wanted."""
    wanted["abandonment_rate"] = wanted["abandonment_probability"]
    names = [name for name in _FIGURES if wanted.get(name, name not in _OPTIONAL)]
    class_forms = [f"class_{name}" for name in names if by_class and name not in _OPTIONAL]
    return (*names, *class_forms)


def _is_of_the_system(name: str) -> bool:
    """As opposed to having an entry for each queue."""
    return "system" in name or name == "network_loss"


def entry_labels(name: str, queues: tuple[str, ...], classes: tuple[str, ...]) -> tuple[str, ...]:
    by_class = name.startswith("class_")
    if _is_of_the_system(name):
        return classes if by_class else ()
    return tuple(f"{queue}/{kind}" for queue in queues for kind in classes) if by_class else queues


class MetricSet(NamedTuple):
    """Which metrics a network has, and what it takes to make them from readings.

    Attributes:
        metrics: Their names. Any may begin with `class_`.
        servers: Of each queue, on average; 1 where they are unlimited.
        chains: For each class, the first of those that it can switch to or from.
        by_departures: Whether visits are counted as they end, which varies less in a chain.
        has_joins: Whether copies may wait for one another.
        unknown_waits: The queues whose readings cannot tell when a service first began.
        always_up: For each queue, whether it has no breakdowns, so that its availability is 1.
    """

    metrics: tuple[str, ...]
    queues: tuple[str, ...]
    classes: tuple[str, ...]
    servers: Any
    chains: tuple[int, ...]
    by_departures: bool = False
    has_joins: bool = False
    unknown_waits: tuple[int, ...] = ()
    always_up: tuple[bool, ...] = ()

    def labels(self) -> dict[str, tuple[str, ...]]:
        return {name: entry_labels(name, self.queues, self.classes) for name in self.metrics}

    def of(
        self,
        read: Callable[[Any, list[str]], Iterable[Array]],
        most: QueueTotals,
        room: QueueTotals,
    ) -> dict[str, Metric]:
        """`read(state, fields)` gives those fields of the state's reading. `most` bounds each, and
        `room` bounds some of them summed over the classes, or else is 0."""
        return {name: self._metric(name, read, most, room) for name in self.metrics}

    def means(self, reading: QueueTotals) -> dict[str, np.ndarray]:
        """The metrics, from the mean reading."""

        def mean(name: str, fields: str) -> np.ndarray:
            parts = (getattr(reading, field) for field in self._parts(fields))
            return self._total(name, fields, sum(parts, np.zeros(np.shape(reading.present))))

        means = {}
        for name in self.metrics:
            numerator, denominator, *_ = _FIGURES[name.removeprefix("class_")]
            with np.errstate(all="ignore"):
                per = mean(name, denominator) if denominator else 1
                means[name] = np.asarray(mean(name, numerator) / per)
        return means

    def _parts(self, fields: str) -> list[str]:
        visits = _DEPARTURES if self.by_departures else "entered returned"
        parts = fields.replace(_VISITS, visits).split()
        return [field for field in parts if field != "unjoined" or self.has_joins]

    def _total(self, name: str, fields: str, values: Values) -> Any:
        """The sum over whatever a metric has no entries for."""
        xp, by_class = jnp if isinstance(values, Array) else np, name.startswith("class_")
        if name.endswith("utilisation"):
            values = values.astype(float) / self.servers[:, None]
        if "wait" in name and self.unknown_waits:
            unknown = np.isin(np.arange(len(self.queues)), self.unknown_waits)
            values = xp.where(unknown[:, None], 0, values)
        per_job = _FIGURES[name.removeprefix("class_")].denominator == "finished"
        if not _is_of_the_system(name) and fields != "finished":
            return values if by_class else values.sum(axis=1)
        total = values.sum(axis=0 if by_class else None)
        if by_class and per_job:  # a customer's time belongs to all the classes that it takes
            chains = np.array(self.chains)
            total = xp.where(chains[:, None] == chains, total[None], 0).sum(axis=1)
        shape = values.shape if by_class else values.shape[:1]
        return total if _is_of_the_system(name) else xp.broadcast_to(total, shape)

    def _metric(self, name: str, read: Callable, most: QueueTotals, room: QueueTotals) -> Metric:
        figure = _FIGURES[name.removeprefix("class_")]
        by_class, blank = name.startswith("class_"), np.zeros(np.shape(most.present), np.float32)

        def series(fields: str) -> tuple[Callable[[Any], Array], Any]:
            peaks = (getattr(most, field) for field in self._parts(fields))
            high = self._total(name, fields, sum(peaks, blank))
            if not by_class and np.ndim(limit := getattr(room, " ".join(self._parts(fields)), 0)):
                high = self._total(name, fields, limit[:, None])  # type: ignore[index]

            def value(state: Any) -> Array:
                first, *rest = read(state, self._parts(fields))
                return self._total(name, fields, jnp.broadcast_to(sum(rest, first), blank.shape))

            return value, high

        value, high = series(figure.numerator)
        per, per_high = series(figure.denominator) if figure.denominator else (None, None)
        return Metric(
            value,
            np.array(self.always_up, np.float32) if name == "availability" else 0,
            high,
            per,
            ceiling=1 if figure.is_share else np.inf,
            labels=entry_labels(name, self.queues, self.classes),
            spiky=figure.numerator.split()[0] not in _COUNTS,
            per_high=per_high,
            compared_with=figure.compared_with and "class_" * by_class + figure.compared_with,
            shows_drift=figure.shows_drift,
        )
