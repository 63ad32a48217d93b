"""Figures that a model file asks for by name, each a sum of metrics or a ratio of two sums."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxsim.core.model import Model
from jaxsim.estimates.intervals import plain_estimate
from jaxsim.estimates.summary import Summary
from jaxsim.models.queueing.recipes import measures_of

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

    def total(terms: dict[str, float]) -> np.ndarray:
        figures = np.zeros(3)
        for name, weight in terms.items():
            absent = 0 if name.removeprefix("class_").startswith(_ZERO_IF_ABSENT) else np.nan
            parts = (
                [np.sum(part) for part in vars(summary[name]).values()]
                if name in summary
                else [absent] * 3
            )
            figures += weight * np.array(parts)[[0, 1, 2] if weight >= 0 else [0, 2, 1]]
        return figures

    with np.errstate(all="ignore"):
        rows = [
            np.full(3, np.nan)
            if each.sum is None
            else total(each.sum) / (total(each.per).clip(0)[[0, 2, 1]] if each.per else 1)
            for each in measures
        ]
    missing = ", ".join(each.name for each in measures if each.sum is None)
    return replace(
        summary,
        estimates=summary.estimates | {"measure": plain_estimate(*np.transpose(rows))},
        labels=summary.labels | {"measure": tuple(each.name for each in measures)},
        notes=(*summary.notes, *[f"no metric gives {missing}"] * bool(missing)),
    )
