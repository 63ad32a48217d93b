"""The metrics that need customers to be followed, since no average over states gives them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from jaxsim.core.errors import InputError, shown
from jaxsim.core.metric import Metric
from jaxsim.core.model import Model
from jaxsim.core.validation import positive_number, real_array
from jaxsim.estimates.intervals import Estimate, plain_estimate
from jaxsim.estimates.summary import Summary
from jaxsim.models.queueing.figures import MetricSet, entry_labels
from jaxsim.models.queueing.forms import has_system_time, metric_set_of
from jaxsim.models.queueing.passages.kinds import RESPONSE, SYSTEM, WAITING, Time

MAX_PERCENTILES = 20
#: One percentile, or several.
Percentiles = float | Sequence[float] | None
Result = TypeVar("Result", bound=Summary)
_NAMED_PERCENTILE = re.compile(
    r"(?:class_)?(?:waiting|response|system_response)_time_p(\d+(?:\.\d+)?)"
)


class TimeMetric(NamedTuple):
    """One statistic of the times of customers, with an entry for each queue or class.

    Attributes:
        statistic: "mean"; "served", the mean of those who are; "positive", the chance of that;
            "within" `value`; or its "quantile".
        entries: For each, its time and the classes that it is over.
    """

    statistic: str
    value: float
    entries: tuple[tuple[Time, tuple[int, ...]], ...]
    labels: tuple[str, ...]
    shape: tuple[int, ...]


class TimeRequest(NamedTuple):
    """The time metrics to find, by name.

    `explicit` is False if the user asked for none, and these are only the default metrics that
    states do not give.
    """

    metrics: dict[str, TimeMetric]
    explicit: bool = False

    def only(self, names: Iterable[str]) -> "TimeRequest":
        return self._replace(
            metrics={name: self.metrics[name] for name in names if name in self.metrics}
        )

    def ranges(self) -> dict[str, Metric]:
        """A stand-in `Metric` for each, with the range and labels that goals of precision need."""
        return {
            name: Metric(
                abs,
                low=0,
                high=1 if metric.statistic in ("within", "positive") else math.inf,
                labels=metric.labels,
                compared_with=name.replace(WAITING, RESPONSE) if WAITING in name else "",
            )
            for name, metric in self.metrics.items()
        }


class Times(NamedTuple):
    """The figures of some time metrics. `missing` marks the entries that were not found."""

    estimates: dict[str, Estimate]
    missing: dict[str, np.ndarray]
    tails: dict[str, tuple[np.ndarray, np.ndarray]]

    def filled_from(self, other: "Times") -> "Times":
        """These figures, with their missing entries taken from `other`."""
        estimates = {
            name: _chosen(self.missing[name], other.estimates[name], own)
            if name in other.estimates
            else own
            for name, own in self.estimates.items()
        }
        missing = {
            name: gaps & other.missing.get(name, True) for name, gaps in self.missing.items()
        }
        return Times(estimates=estimates, missing=missing, tails=other.tails | self.tails)

    def left_out(self, asked: TimeRequest) -> list[str]:
        """The names of what is missing: a metric if all of it is, or else its entries."""
        names = []
        for name, gaps in self.missing.items():
            labels = np.array(asked.metrics[name].labels or [""])[gaps.ravel()]
            names += [name] if gaps.all() else [f"{name}.{label}" for label in labels]
        return names


def time_request(
    model: Model, within: object = None, percentile: object = None, named: Iterable[str] = ()
) -> TimeRequest:
    """Works out which time metrics a call needs.

    `named` are the metrics that goals or constraints mention. Naming a percentile, or a mean
    over those who are served, asks for it.
    """
    named = [name for name in named if isinstance(name, str)]
    levels = named_percentiles(percentile, named)
    limit = None if within is None else positive_number("within", within, or_zero=True)
    report = metric_set_of(model)
    if not report:
        if limit is not None or levels:
            raise InputError(
                f"within and percentile are for networks, not a {model.describe()}; remove them"
            )
        return TimeRequest({})
    if limit is None and any(
        name.removeprefix("class_").startswith("service_level") for name in named
    ):
        raise InputError("service_level needs a time; give within (--within)")
    times = [WAITING, RESPONSE]
    if has_system_time(model):
        times.append(SYSTEM)
    # For each name: the time, the statistic of it, and that statistic's value.
    wanted: dict[str, tuple[str, str, float]] = {}
    if SYSTEM in times and SYSTEM not in report.metrics:
        wanted[SYSTEM] = SYSTEM, "mean", 0
    if report.unknown_waits:
        wanted |= {WAITING: (WAITING, "mean", 0), "wait_probability": (WAITING, "positive", 0)}
    heads = {name.partition(".")[0].removeprefix("class_") for name in named}
    for time in WAITING, RESPONSE:
        if f"served_{time}" in heads:
            wanted[f"served_{time}"] = time, "served", 0
    explicit = limit is not None or bool(levels) or bool(heads & wanted.keys())
    if limit is not None:
        wanted["service_level"] = WAITING, "within", limit
    wanted |= {
        f"{time}_p{level:.12g}": (time, "quantile", level / 100)
        for time in times
        for level in levels
    }
    prefixes = ["", "class_"] if report.classes else [""]
    metrics = {
        prefix + name: _metric(report, prefix + name, time, statistic, value)
        for prefix in prefixes
        for name, (time, statistic, value) in wanted.items()
    }
    return TimeRequest(metrics=metrics, explicit=explicit)


def named_percentiles(given: object, named: list[str]) -> list[float]:
    """The percentiles that are given or appear in a metric's name, checked and sorted."""
    levels = [] if given is None else np.ravel(real_array("percentile", given)).tolist()
    levels += [float(match[1]) for name in named if (match := _NAMED_PERCENTILE.match(name))]
    for level in levels:
        if not 1 <= level <= 99.9999:
            raise InputError(
                f"percentile is {shown(level)}; give one from 1 to 99.9999, such as 95"
            )
    if len(set(levels)) > MAX_PERCENTILES:
        raise InputError(
            f"percentile is given {len(levels)} times; ask for at most {MAX_PERCENTILES}"
        )
    return sorted(set(levels))


def _metric(report: MetricSet, name: str, time: str, statistic: str, value: float) -> TimeMetric:
    queues, kinds = range(len(report.queues)), range(len(report.chains))
    groups = [tuple(kinds)]
    by_class = name.startswith("class_")
    if by_class:  # a customer's whole time belongs to all its classes
        same = report.chains if time == SYSTEM else kinds
        groups = [tuple(other for other in kinds if same[other] == same[kind]) for kind in kinds]
    entries = tuple(
        (Time(time, q), group)
        for q in (queues[:1] if time == SYSTEM else queues)
        for group in groups
    )
    shape: tuple[int, ...] = () if time == SYSTEM else (len(queues),)
    if by_class:
        shape += (len(kinds),)
    labels = entry_labels(name, report.queues, report.classes)
    return TimeMetric(statistic=statistic, value=value, entries=entries, labels=labels, shape=shape)


def tail_label(report: MetricSet, time: Time) -> str:
    return time.name if time.name == SYSTEM else f"{time.name}.{report.queues[time.queue]}"


def with_times(summary: Result, asked: TimeRequest, times: Times, *notes: str) -> Result:
    """The summary with these times added.

    A figure that the states already gave is kept, and a metric with no entry is left out.
    """
    found = {name: each for name, each in times.estimates.items() if not times.missing[name].all()}
    for name in found.keys() & summary.estimates.keys():
        found[name] = _chosen(np.isnan(summary[name].mean), found[name], summary[name])
    labels: Mapping = {name: asked.metrics[name].labels for name in found}
    return replace(
        summary,
        estimates=summary.estimates | found,
        labels={**summary.labels, **labels},
        notes=(*summary.notes, *notes),
        tails=times.tails,
    )


def _chosen(where: np.ndarray, first: Estimate, second: Estimate) -> Estimate:
    parts = zip(vars(first).values(), vars(second).values(), strict=True)
    return plain_estimate(*(np.where(where, *pair) for pair in parts))
