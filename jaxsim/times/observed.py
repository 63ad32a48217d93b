"""Estimates from observed times, which come in independent groups: customers, or whole runs.

A share's interval is Clopper and Pearson's, and a percentile's lies between two order statistics.
Both use the number of independent observations that would vary as much as the groups do.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsim.estimates.intervals import Moments, mean_estimate, plain_estimate
from jaxsim.models.queueing.figures import MetricSet
from jaxsim.models.queueing.passages.kinds import RESPONSE, SYSTEM, WAITING, Time
from jaxsim.times.request import TimeRequest, Times, tail_label

# The most that are kept, in all and of one time. Past that, a random half is dropped.
_MOST_KEPT, _MOST_OF_ONE = 1 << 24, 1 << 21
_TAIL_POINTS, _TAIL_HITS = 80, 10
# Clocks are in float32, so a time that is just the limit may come out a little over it.
_ROUNDING = 1 + 1e-5
Figures = tuple[float, float, float]


class Observations(NamedTuple):
    """A row for each observed time. `kind` is the customer's class."""

    time: np.ndarray
    group: np.ndarray
    kind: np.ndarray
    weight: np.ndarray
    served: np.ndarray

    def where(self, mask: np.ndarray) -> "Observations":
        return Observations(*(column[mask] for column in self))


class Observed:
    """Collects the times that `asked` needs, and thins them at random to bound its memory.

    Attributes:
        groups: How many independent groups there are so far, even if some saw nothing.
    """

    def __init__(self, report: MetricSet, asked: TimeRequest) -> None:
        self.report = report
        self.asked = asked
        self.groups = 0
        self._times = dict.fromkeys(
            time for each in asked.metrics.values() for time, _ in each.entries
        )
        self._parts: dict[Time, list[Observations]] = defaultdict(list)
        self._kept: dict[Time, float] = defaultdict(lambda: 1.0)
        self._most = min(_MOST_OF_ONE, _MOST_KEPT // len(self._times))
        self._random = np.random.default_rng(0)

    def add_visits(
        self,
        group: np.ndarray,
        place: np.ndarray,
        waited: np.ndarray,
        stayed: np.ndarray,
        began: np.ndarray,
        weight: np.ndarray,
    ) -> None:
        """Records the wait and the response time of each visit to a queue."""
        queues, kinds = np.divmod(place, len(self.report.chains))
        order = np.argsort(queues.astype(np.int16), kind="stable")
        for queue, rows in enumerate(np.split(order, np.cumsum(np.bincount(queues))[:-1])):
            for name, times in ((WAITING, waited), (RESPONSE, stayed)):
                if Time(name, queue) in self._times:
                    visits = Observations(
                        time=times, group=group, kind=kinds, weight=weight, served=began
                    )
                    self._add(Time(name, queue), visits.where(rows))

    def add_jobs(self, group: np.ndarray, place: np.ndarray, lived: np.ndarray) -> None:
        """Records the time in the system of each customer who has finished."""
        ones = np.ones(len(group))
        kinds = place % len(self.report.chains)
        jobs = Observations(time=lived, group=group, kind=kinds, weight=ones, served=ones)
        self._add(Time(SYSTEM, 0), jobs)

    def _add(self, time: Time, seen: Observations) -> None:
        new = Observations(
            time=seen.time.astype(np.float32),
            group=seen.group.astype(np.int32),
            kind=seen.kind.astype(np.int16),
            weight=seen.weight.astype(np.float32),
            served=seen.served.astype(bool),
        )
        parts = self._parts[time]
        parts.append(new.where(self._random.random(len(new.time)) < self._kept[time]))
        while sum(len(part.time) for part in parts) > self._most:
            self._kept[time] /= 2
            parts[:] = [part.where(self._random.random(len(part.time)) < 0.5) for part in parts]

    def is_full(self) -> bool:
        """Whether more would add little, since every time that is seen is already thinned."""
        seen = [
            self._kept[time] for time in self._times if any(len(p.time) for p in self._parts[time])
        ]
        return bool(seen) and max(seen) < 1 / 16

    def times(self, confidence: float) -> Times:
        found = Times(estimates={}, missing={}, tails={})
        for name, metric in self.asked.metrics.items():
            figures = [
                _figures(
                    self._of(time, classes), self.groups, metric.statistic, metric.value, confidence
                )
                for time, classes in metric.entries
            ]
            found.estimates[name] = plain_estimate(*np.transpose(figures).reshape(3, *metric.shape))
            found.missing[name] = np.zeros(metric.shape, bool)
        return found

    def tails(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The empirical survival function of each time that has a percentile or a service level."""
        found = {}
        metrics = [metric for metric in self.asked.metrics.values() if metric.value]
        for time in dict.fromkeys(time for metric in metrics for time, _ in metric.entries):
            seen = self._of(time, range(len(self.report.chains)))
            if len(seen.time) > _TAIL_HITS:
                last = np.partition(seen.time, -_TAIL_HITS)[-_TAIL_HITS]
                edges = np.linspace(0, last, _TAIL_POINTS)
                within = np.bincount(np.searchsorted(edges, seen.time), seen.weight, len(edges) + 1)
                survival = 1 - np.cumsum(within)[:-1] / within.sum()
                found[tail_label(self.report, time)] = edges, survival
        return found

    def _of(self, time: Time, classes: Sequence[int]) -> Observations:
        """The observations of one time in these classes. Its parts are merged for the next call."""
        parts = self._parts[time]
        if not parts:
            return Observations(*np.zeros((5, 0), int))
        if len(parts) > 1:
            parts[:] = [Observations(*map(np.concatenate, zip(*parts, strict=True)))]
        seen = parts[0]
        if len(classes) == len(self.report.chains):
            return seen
        return seen.where(np.isin(seen.kind, classes))


def _figures(
    seen: Observations, groups: int, statistic: str, value: float, confidence: float
) -> Figures:
    """The estimate of one statistic of a `TimeMetric`, with its lower and upper limits."""
    if statistic == "served":
        return _figures(seen.where(seen.served > 0), groups, "mean", value, confidence)
    if not len(seen.time):
        return np.nan, 0, 1 if statistic in ("within", "positive") else np.inf
    if statistic == "quantile":
        return _quantile(seen, groups, value, confidence)
    if statistic == "mean":
        mean, terms = _linearised(seen, groups, seen.time)
        if groups > 1 and np.ptp(seen.time) <= 1e-6 * mean < len(seen.time) - 1:
            return mean, mean, mean
        estimate = mean_estimate(Moments.of(mean + terms), confidence)
        return mean, max(estimate.low, 0), estimate.high
    hits = (
        seen.time > 0 if statistic == "positive" else seen.served & (seen.time <= value * _ROUNDING)
    )
    share, size = _share(seen, groups, hits, confidence)
    tail = (1 - confidence) / 2
    count = share * size
    low = special.betaincinv(count, size - count + 1, tail) if share > 0 else 0
    high = special.betainccinv(count + 1, size - count, tail) if share < 1 else 1
    return share, low, high


def _linearised(seen: Observations, groups: int, values: np.ndarray) -> tuple[float, np.ndarray]:
    """The weighted mean, and for each group a term whose average is the mean's error."""
    sums = np.bincount(seen.group, seen.weight * values, groups)
    weights = np.bincount(seen.group, seen.weight, groups)
    mean = sums.sum() / weights.sum()
    return mean, (sums - mean * weights) / weights.mean()


def _share(
    seen: Observations, groups: int, hits: np.ndarray, confidence: float
) -> tuple[float, float]:
    """The share of hits, and its effective sample size."""
    share, terms = _linearised(seen, groups, hits)
    own = np.bincount(seen.group, minlength=groups)
    variance = np.sum(terms**2) / groups / max(groups - 1, 1)
    size = min(share * (1 - share) / variance, len(hits)) if variance else len(hits)
    if own.max() == 1:
        return share, size
    # The variance is itself estimated from the groups, which Student's quantile allows for.
    freedom = max(np.count_nonzero(own) - 1, 1)
    tail = (1 - confidence) / 2
    return share, size * (special.ndtri(tail) / special.stdtrit(freedom, tail)) ** 2


def _quantile(seen: Observations, groups: int, level: float, confidence: float) -> Figures:
    if np.ptp(seen.weight):
        order = np.argsort(seen.time)
        times, shares = seen.time[order], np.cumsum(seen.weight[order], dtype=float)
    else:
        times, shares = np.sort(seen.time), np.arange(1.0, len(seen.time) + 1)
    shares /= shares[-1]

    def at(share: float) -> float:
        if share <= 0:
            return 0
        if share > 1:
            return np.inf
        return float(times[np.searchsorted(shares, share - 1e-12)])

    middle = at(level)
    hits = seen.time > middle if middle < times[-1] else seen.time == middle
    _, effective_size = _share(seen, groups, hits, confidence)
    size = max(round(effective_size), 1)
    tail = (1 - confidence) / 2
    low, high = (np.ceil(special.bdtrik(chance, size, level)) for chance in (tail, 1 - tail))
    return middle, min(at(low / size), middle), max(at((high + 1) / size), middle)
