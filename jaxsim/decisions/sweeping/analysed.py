"""The points of a sweep by `analyse`: for customers' times, and where only forward runs fit."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.core.metric import labelled_entry
from jaxsim.core.model import Model
from jaxsim.decisions.analyse import analyse
from jaxsim.decisions.routes import EXACT, WARMED_UP
from jaxsim.decisions.sweeping.differences import STEP, Interval, difference_quotients
from jaxsim.decisions.sweeping.plan import PointFigures, SweepPlan, stacked
from jaxsim.decisions.sweeping.request import SweepRequest
from jaxsim.exact.solve import solve
from jaxsim.times.request import named_percentiles

_POINT_EFFORT = 0.2


def analysing_plan(
    request: SweepRequest, models: list[Model], intervals: Mapping[str, list[Interval]]
) -> SweepPlan:
    """Each point is analysed to the precision that `n` samples of a usual spread would give.

    A parameter that has `intervals`, one for each point, gets a difference over them.
    """
    if len(request.named_metrics) < len(request.metrics):
        raise InputError(
            "metric is a function, but forward runs give only the model's own; name one"
        )
    return SweepPlan(
        request=request,
        models=models,
        evaluate=partial(_figures, request, models, intervals),
        smooth=tuple(intervals),
        methods=(EXACT if request.exact else "analyse",),
        in_threads=False,
        difference=STEP if intervals else None,
    )


def _figures(
    request: SweepRequest, models: list[Model], intervals: Mapping[str, list[Interval]], index: int
) -> PointFigures:
    metrics, percent = request.named_metrics, 200 / np.sqrt(request.n)
    asked: dict = {"within": request.within}
    asked["percentile"] = named_percentiles(request.percentile, metrics)
    if request.exact:
        found = solve(models[index], **asked)
    else:
        asked |= {"confidence": request.confidence, "effort": _POINT_EFFORT}
        goals = dict.fromkeys(metrics, f"{percent}%")
        found = analyse(request.key, models[index], precision=goals, **asked)
    labels = []
    for metric in metrics:
        if found.notes and not any(f"{metric}.".startswith(f"{name}.") for name in found):
            raise InputError(found.notes[-1])
        name, entry = labelled_entry(found.labels, metric)
        labels.append(found.labels[name] if entry is None else ())
    quotients = [
        difference_quotients(request, each[index], percent / 100) for each in intervals.values()
    ]
    doubts = (text for each in quotients for text in each.warnings)
    return PointFigures(
        figures=[stacked(found[m], [each.slopes[m] for each in quotients]) for m in metrics],
        labels=labels,
        rung=WARMED_UP if intervals else getattr(found, "rung", EXACT),
        warnings=tuple(dict.fromkeys((*getattr(found, "warnings", ()), *doubts))),
    )
