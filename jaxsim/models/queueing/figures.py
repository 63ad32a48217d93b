"""The metrics of every network, as sums and ratios of a few readings of its queues."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Values
from jaxsim.core.metric import Metric


class Reading(NamedTuple):
    """Numbers of customers, and customers per unit of time, each `[queues, classes]`. None is a
    difference of two others, since keeping one above 0 would put a kink in its derivative."""

    present: Any = 0
    busy: Any = 0  # servers
    waiting: Any = 0  # for their service to begin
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


class _Figure(NamedTuple):
    above: str
    below: str = ""
    is_share: bool = False


_DEPARTURES, _ARRIVALS = "completed abandoned removed", "entered returned"
_FIGURES = {
    "queue_length": _Figure("present"),
    "utilisation": _Figure("busy"),
    "throughput": _Figure("completed"),
    "response_time": _Figure("present", _DEPARTURES),
    "loss_probability": _Figure("lost", "lost entered", True),
    "blocking_probability": _Figure("repeated held", "repeated completed", True),
    "abandonment_probability": _Figure("abandoned", _DEPARTURES, True),
    "waiting_time": _Figure("waiting", _ARRIVALS),
    "wait_probability": _Figure("delayed", _ARRIVALS, True),
    "outside_length": _Figure("outside"),
    "system_throughput": _Figure("finished"),
    "system_response_time": _Figure("jobs", "finished"),
}
_COUNTS = "present", "busy", "waiting", "outside", "jobs"


class Report(NamedTuple):
    """Which metrics a network has, and what it takes to make them from readings.

    Attributes:
        metrics: Their names. Any may begin with `class_`.
        servers: Of each queue, on average; 1 where they are unlimited.
        chains: For each class, the first of those that it can switch to or from.
    """

    metrics: tuple[str, ...]
    queues: tuple[str, ...]
    classes: tuple[str, ...]
    servers: Any
    chains: tuple[int, ...] = ()

    def of(
        self, read: Callable[[Any, list[str]], Iterable[Array]], most: Reading, room: Reading
    ) -> dict[str, Metric]:
        """`read(state, fields)` gives those fields of the state's reading. `most` bounds each, and
        `room` bounds some of them summed over the classes, or else is 0."""
        return {name: self._metric(name, read, most, room) for name in self.metrics}

    def means(self, reading: Reading) -> dict[str, np.ndarray]:
        """The metrics, from the mean reading."""
        means, shape = {}, np.shape(reading.present)
        for name in self.metrics:
            above, below = (
                self._total(
                    name, np.zeros(shape) + sum(getattr(reading, f) for f in fields.split())
                )
                for fields in _FIGURES[name.removeprefix("class_")][:2]
            )
            with np.errstate(all="ignore"):
                means[name] = np.asarray(
                    above / below if _FIGURES[name.removeprefix("class_")].below else above
                )
        return means

    def _total(self, name: str, values: Values) -> Any:
        """The sum over whatever a metric has no entries for."""
        if name.endswith("utilisation"):
            values = values.astype(float) / self.servers[:, None]
        if name == "class_system_response_time":  # a customer's time belongs to all its classes
            chains = np.array(self.chains)
            xp = jnp if isinstance(values, Array) else np
            return xp.where(chains[:, None] == chains, values.sum(axis=0)[None], 0).sum(axis=1)
        if "system" in name:
            return values.sum(axis=0 if name.startswith("class_") else None)
        return values if name.startswith("class_") else values.sum(axis=1)

    def _metric(self, name: str, read: Callable, most: Reading, room: Reading) -> Metric:
        above, below, is_share = _FIGURES[name.removeprefix("class_")]
        by_class, blank = name.startswith("class_"), np.zeros(np.shape(most.present), np.float32)

        def series(fields: str) -> tuple[Callable[[Any], Array], Any]:
            high = self._total(name, sum((getattr(most, f) for f in fields.split()), blank))
            if not by_class and np.ndim(limit := getattr(room, fields, 0)):
                high = self._total(name, limit[:, None])  # type: ignore[index]

            def value(state: Any) -> Array:
                first, *rest = read(state, fields.split())
                return self._total(name, jnp.broadcast_to(sum(rest, first), blank.shape))

            return value, high

        pairs = tuple(f"{queue}/{kind}" for queue in self.queues for kind in self.classes)
        labels = self.classes * by_class if "system" in name else pairs if by_class else self.queues
        value, high = series(above)
        per, per_high = series(below) if below else (None, None)
        options = {"spiky": above not in _COUNTS, "per_high": per_high}
        return Metric(value, 0, high, per, 1 if is_share else np.inf, labels, **options)  # type: ignore[arg-type]
