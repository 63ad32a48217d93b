"""A finite difference in place of a derivative, from pairs of runs on common random numbers."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsim.core.abilities import SimulatedAs
from jaxsim.core.errors import InputError, NoGradientError, located
from jaxsim.core.metric import metric_entry
from jaxsim.core.model import Model
from jaxsim.core.pytree import same_values
from jaxsim.decisions.sweeping.directions import Build, report_refusals, varying
from jaxsim.decisions.sweeping.request import SweepRequest, in_words
from jaxsim.estimates.intervals import Estimate, plain_estimate
from jaxsim.gradients.intervals import SETS_STRUCTURE, nearby_models
from jaxsim.models.queueing.forms import general_form
from jaxsim.simulation.averages import paired_difference
from jaxsim.simulation.paths import outlook_of, simulable
from jaxsim.simulation.schedule import MAX_TRAJECTORY
from jaxsim.simulation.steady import WORK
from jaxsim.simulation.stretches import AbandonedError
from jaxsim.simulation.to_precision import Measurement
from jaxsim.simulation.warming import (
    WARM_UP_WORK,
    checked_warm_up,
    drift_doubts,
    replications_for,
)
from jaxsim.variates.stream import root_of

#: The longest step, as a share of the parameter.
STEP = 0.02
# With so many steps to a load of 1, a difference of 1 / (1 - load) is within 2% of its derivative.
_STEPS_TO_AN_EDGE, _MOST_HALVINGS = 8, 6
# For each end of a difference, at the usual `n`: a second or two of a core.
_MEASURING_WORK, _WARM_UP_WORK, _USUAL_N = WORK / 32, WARM_UP_WORK / 5, 1000


class Interval(NamedTuple):
    """Two values of one parameter, the models at them, and the size that `STEP` is a share of."""

    ends: tuple[float, float]
    models: tuple[Model, Model]
    size: float


class Quotients(NamedTuple):
    slopes: dict[str, Estimate]
    warnings: list[str]


def difference_intervals(
    request: SweepRequest, build: Build, models: list[Model]
) -> dict[str, list[Interval]]:
    """One about each point, for each parameter that can change by a little."""
    if "measure" in (name.partition(".")[0] for name in request.named_metrics):
        raise NoGradientError("a file's own measures have no derivative")
    intervals, refusals = {}, {}
    for name, values in request.axes.items():
        # The step at 0 is that of the nearest other value.
        least = float(np.abs(values[values != 0]).min(initial=np.inf)) if values.any() else 1
        found = []
        try:
            for point, model in zip(request.points, models, strict=True):
                with located(in_words(point)):
                    at, size = point[name], abs(point[name]) or least
                    found.append(_interval(varying(build, point, name), at, size, model))
            intervals[name] = found
        except NoGradientError as error:
            refusals[name] = error
    report_refusals(request, refusals)
    return intervals


def _interval(build: Callable[[float], Model], at: float, size: float, model: Model) -> Interval:
    """It is narrower near the edge of the valid values, and one-sided at the edge."""
    sides = nearby_models(build, at, 1e-5 * size).values()
    if not sides or any(same_values(each, model) for each in sides):
        raise NoGradientError(SETS_STRUCTURE)
    step = STEP * size
    for _ in range(_MOST_HALVINGS):
        if len(nearby_models(build, at, _STEPS_TO_AN_EDGE * step)) >= len(sides):
            break
        step /= 2
    if not (ends := nearby_models(build, at, step)):
        raise NoGradientError("the model is invalid on both sides of this point")
    ends[at] = model
    low, high = min(ends), max(ends)
    return Interval(ends=(low, high), models=(ends[low], ends[high]), size=size)


def difference_quotients(request: SweepRequest, interval: Interval, precision: float) -> Quotients:
    """The runs go on until the half-width is that share of the quotient, or of the metric over the
    parameter if that is larger, or until their work is spent."""
    root, models = root_of(request.key), _synchronised(interval.models)
    effort = max(1, request.n / _USUAL_N)
    schedules = [replications_for(model, _WARM_UP_WORK * effort) for model in models]
    count = min(schedule.count for schedule in schedules)
    try:
        warm_ups = [
            checked_warm_up(
                root, model, dataclasses.replace(own, count=count), _WARM_UP_WORK * effort
            )
            for model, own in zip(models, schedules, strict=True)
        ]
        # Paired runs stay alike only while they are at the same step.
        steps = max(each.steps for each in warm_ups)
        for each in warm_ups:
            each.runner.advance(steps - each.steps, lambda carried: ())
        pair = [Measurement(each.runner) for each in warm_ups]
        slopes = _measure(request, interval, pair, precision, _MEASURING_WORK * effort)
    except AbandonedError:
        raise InputError(simulable(models[0]).dynamics().failure) from None
    doubts = [doubt for each in warm_ups for doubt in each.doubts]
    for model, measured in zip(models, pair, strict=True):
        doubts += outlook_of(model).doubts_after(measured.runner.schedule.paths * measured.length)
        if measured.drifts():
            doubts += drift_doubts(model, measured.runner.length)
    if not doubts:
        return Quotients(slopes, [])
    for name, slope in slopes.items():
        unknown = np.full(np.shape(slope.mean), np.inf)
        slopes[name] = plain_estimate(slope.mean, -unknown, unknown)
    return Quotients(slopes, [f"the difference has no interval, as {doubts[0].text}; raise n (-n)"])


def _synchronised(models: tuple[Model, Model]) -> list[Model]:
    """Simulators of customers then see the same arrivals and services, and compile once."""
    if not all(isinstance(model, SimulatedAs) for model in models):
        return list(models)
    simulators = [general_form(model).simulator(synchronised=True) for model in models]
    records = max(each.records for each in simulators)
    return [dataclasses.replace(each, records=records) for each in simulators]


def _measure(
    request: SweepRequest,
    interval: Interval,
    pair: list[Measurement],
    precision: float,
    work: float,
) -> dict[str, Estimate]:
    runners, width = [each.runner for each in pair], interval.ends[1] - interval.ends[0]
    stride = max(runner.schedule.stride.events for runner in runners)
    steps = stride * max(1, runners[0].length // (4 * stride))
    limit = runners[0].work + work
    for measured in pair:
        measured.add(steps)
    while True:
        steps = pair[0].length
        for measured in pair:
            measured.add(steps)
        values = pair[0].estimates(request.confidence)
        slopes, is_precise = {}, True
        for metric in request.named_metrics:
            name, entry = metric_entry(pair[0].metrics, metric)
            change = paired_difference(name, pair[0].total(), pair[1].total(), request.confidence)
            slope = Estimate(*(_entry(part, entry) / width for part in vars(change).values()))
            typical = np.abs(_entry(values[name].mean, entry)) / interval.size
            scale = np.nanmax(np.fmax(np.abs(slope.mean), typical), initial=0)
            # An entry that never changes, as in a queue that nobody visits, is not waited for.
            is_wide = (slope.mean != 0) & ((slope.high - slope.low) / 2 > precision * scale)
            is_precise &= not np.any(is_wide)
            slopes[metric] = slope
        doubled = runners[0].work + pair[0].length * runners[0].step_work()
        if is_precise or doubled > limit or 2 * runners[0].length > MAX_TRAJECTORY:
            return slopes


def _entry(figures: np.ndarray, entry: int | None) -> np.ndarray:
    return np.asarray(figures) if entry is None else np.ravel(figures)[entry]
