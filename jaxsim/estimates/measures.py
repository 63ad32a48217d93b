"""Figures that a model file asks for by name, each a sum of metrics or a ratio of two sums."""

from collections import defaultdict
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxsim.core.model import Model
from jaxsim.core.text import printable
from jaxsim.estimates.intervals import plain_estimate
from jaxsim.estimates.summary import Summary
from jaxsim.models.queueing.forms import metric_set_of
from jaxsim.models.queueing.recipes import Measure, measures_of

Result = TypeVar("Result", bound=Summary)
# A network reports these only where they can be above 0.
_ZERO_IF_ABSENT = "outside_length", "held_length", "abandonment_rate"


def measured_metrics(model: Model) -> list[str]:
    return [name for each in measures_of(model) for name in (*(each.sum or ()), *each.per)]


def with_measures(model: Model, summary: Result) -> Result:
    """They become the entries of the metric `measure`. Limits are combined as if every error went
    the worse way, which errs on the wide side."""
    if not (measures := measures_of(model)):
        return summary
    known = _with_busy_servers(model, summary)

    def total(terms: dict[str, float]) -> np.ndarray:
        figures = np.zeros(3)
        for name, weight in terms.items():
            if name in known:
                parts = np.array([np.sum(part) for part in vars(known[name]).values()])
                figures += weight * parts[[0, 1, 2] if weight >= 0 else [0, 2, 1]]
        return figures

    rows = np.full((len(measures), 3), np.nan)
    left_out = defaultdict[str, list[str]](list)
    for row, each in zip(rows, measures, strict=True):
        if reason := _why_left_out(each, known):
            left_out[reason].append(each.name)
            continue
        with np.errstate(all="ignore"):
            row[:] = total(each.sum or {}) / (total(each.per).clip(0)[[0, 2, 1]] if each.per else 1)
    notes = [f"left out {', '.join(names)}: {reason}" for reason, names in left_out.items()]
    return replace(
        summary,
        estimates=summary.estimates | {"measure": plain_estimate(*rows.T)},
        labels=summary.labels | {"measure": tuple(each.name for each in measures)},
        notes=(*summary.notes, *notes),
    )


def _why_left_out(measure: Measure, known: Summary) -> str | None:
    if measure.sum is None:
        return printable(measure.left_out) or "it has no sum of metrics"
    for name in (*measure.sum, *measure.per):
        if name not in known and not name.removeprefix("class_").startswith(_ZERO_IF_ABSENT):
            return f"this result has no {printable(name)}"
    return None


def _with_busy_servers(model: Model, summary: Summary) -> Summary:
    """Adds `busy_servers`. A weight on `utilisation` would go stale when the servers are set."""
    estimates, labels = dict(summary.estimates), dict(summary.labels)
    report = metric_set_of(model)
    for prefix in "", "class_":
        if report and (name := f"{prefix}utilisation") in estimates:
            servers = np.reshape(report.servers, (-1, 1) if prefix else -1)
            parts = (part * servers for part in vars(estimates[name]).values())
            estimates[f"{prefix}busy_servers"] = plain_estimate(*parts)
            labels[f"{prefix}busy_servers"] = labels[name]
    return Summary(estimates, labels)
