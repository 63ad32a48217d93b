"""The front door: a model's figures by the best route that is affordable."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxsim.core.abilities import SimulatedAs, epsilon_of
from jaxsim.core.devices import in_float64
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model, checked_model
from jaxsim.core.parallel import is_transforming
from jaxsim.core.text import counted
from jaxsim.core.validation import function, positive_number
from jaxsim.decisions.adding_times import FEW_CUSTOMERS, TimeEstimator, split_goals, stand_ins
from jaxsim.decisions.routes import (
    QUICK_SOLVE,
    RUNGS,
    UNBIASED,
    Route,
    Way,
    estimating_routes,
    exact_routes,
    first_fitting,
    solving_route,
    start_refusal,
)
from jaxsim.estimates.measures import measured_metrics, with_measures
from jaxsim.estimates.summary import Summary, checked_confidence, labels_of, metric_ranges
from jaxsim.exact.solve import Solution, solve_states
from jaxsim.models.queueing.forms import cheapest_form
from jaxsim.sampling.chunks import Run
from jaxsim.sampling.compiled import MAX_SAMPLES
from jaxsim.sampling.job import Job
from jaxsim.sampling.kernels import default_options
from jaxsim.sampling.precision import Goal, tally_to_precision
from jaxsim.sampling.sample import sample
from jaxsim.simulation.averages import NO_INTERVALS, warning_of
from jaxsim.simulation.paths import simulable
from jaxsim.simulation.steady import WORK, SteadyRuns, steady_runs
from jaxsim.simulation.stretches import AbandonedError
from jaxsim.simulation.to_precision import averages_to_precision
from jaxsim.times.exact import exact_times
from jaxsim.times.request import Percentiles, Times, time_request, with_times
from jaxsim.variates.stream import key_from_seed, root_of

# Of a sampler without a pilot, in its usual batches.
_MOST_BATCHES, _MOST_NAMED = 100, 4
_DRAWN, _DRAWING_EFFORT = 4000, 0.1


@dataclass(frozen=True, repr=False)
class Analysis(Summary):
    """A `Summary` that says how it was found.

    Attributes:
        rung: "exact", "unbiased" or "warmed up".
        route: That and the route, in one line.
        precision_reached: Whether every interval is as narrow as was asked.
        warnings: Any precision that was missed, with that reached, and any doubt about a warm-up.
    """

    rung: str = field(kw_only=True)
    route: str = field(kw_only=True)
    precision_reached: bool = field(default=True, kw_only=True)
    warnings: tuple[str, ...] = field(default=(), kw_only=True)

    def __repr__(self) -> str:
        warnings = (f"warning: {text}" for text in self.warnings)
        return "\n".join([self.route, "", super().__repr__(), *warnings])


def analyse(
    key: Array | Model,
    model: Model | None = None,
    *,
    precision: Mapping[str, float | str] | float | str | None = None,
    within: float | None = None,
    percentile: Percentiles = None,
    effort: float = 1.0,
    confidence: float = 0.95,
    progress: Callable[[str], object] | None = None,
) -> Analysis:
    """The model's metrics by the best affordable route: a formula or an exact solve; perfect
    samples, or forward runs from perfect starts; or else forward runs after a checked warm-up.

    Args:
        key: A JAX key. It may be left out, for that of seed 0.
        model: Any model. It cannot be traced.
        precision: Half-widths to reach, as for `estimate`, or one for every metric. By default 1%
            of each metric's largest entry, or 0.002 for a probability; twice that for
            a network that needs the simulator of customers, or is a tandem with phases or holding.
        within: Adds `service_level`: the share whose service starts within this time.
        percentile: One such as 95, or several. Each adds `waiting_time_p95`, `response_time_p95`
            and `system_response_time_p95`.
        effort: Multiplies the work after which it gives up on the precision. At 1, that is under
            a minute of one core.
        confidence: The level of the intervals.
        progress: Called now and then with a phrase on how far it has come.

    Returns:
        A `Summary` that also has `route`, `rung`, `precision_reached` and `warnings`.

    >>> import jaxsim
    >>> desk = jaxsim.open_network([jaxsim.Queue("a", arrival_rate=1, service_rate=2)])
    >>> result = jaxsim.analyse(desk)
    >>> result.route, result["queue_length"].mean.round(9)
    ('exact: product form (Jackson)', array([1.]))
    """
    if model is None:
        key, model = key_from_seed(0), cast(Model, key)
    if is_transforming():
        raise InputError(
            "analyse runs on the host; under jit, vmap or grad use solve or expectation"
        )
    model, report = checked_model(model), function("progress", progress or (lambda text: None))
    named = [*(precision if isinstance(precision, Mapping) else ()), *measured_metrics(model)]
    form = cheapest_form(model)
    asked = time_request(form, within, percentile, named)
    question = TimeEstimator(
        key=cast(Array, key),
        model=form,
        asked=asked,
        confidence=checked_confidence(confidence),
        effort=positive_number("effort", effort),
        progress=report,
    )
    return with_measures(model, _answer(question, root_of(key), precision))


def _answer(question: TimeEstimator, root: Array, precision: object) -> Analysis:
    """By the first route that fits. If that misses the precision, a larger solve is tried, or for
    a tandem its simulator."""
    model, asked = question.model, question.asked
    if exact := first_fitting(exact_routes(model, QUICK_SOLVE)):
        return _from_solution(question, exact.solution(), precision)
    question.progress("choosing a route")
    others, refusal = estimating_routes(root, model, question.effort, bool(asked.metrics)), None
    while (route := next(others)).refusal:
        refusal = route.refusal
    is_simulated = isinstance(model, SimulatedAs)  # its steps cost many of a plain chain's
    moving = _moving_model(route, timed=bool(asked.metrics))
    default = "2%" if is_simulated else "1%"
    goals, time_goals = split_goals(metric_ranges(moving), asked, precision, default)
    if route.way == Way.SAMPLES:
        result, runs = _by_sampling(question, goals), None
    else:
        result, runs = _by_forward_runs(replace(question, model=moving), goals, refusal)
    question = replace(question, runs=runs)
    if not result.precision_reached:
        if question.effort >= 1 and not (exact := solving_route(model, math.inf)).refusal:
            return _from_solution(question, exact.solution(), precision)
        if is_simulated and route.way == Way.PERFECT_RUNS:
            simulated = replace(question, model=_moving_model(next(others), timed=False))
            reason = "runs from perfect starts missed the precision"
            other = _by_forward_runs(simulated, goals, reason)[0]
            result = other if other.precision_reached else result
    return _with_followed(question, _with_shortfalls(result, goals), time_goals)


def _moving_model(route: Route, timed: bool) -> Model:
    if isinstance(route.model, SimulatedAs):
        return route.model.simulator(timed=timed)
    return route.model


def _from_solution(question: TimeEstimator, found: Solution, precision: object) -> Analysis:
    size = "" if found.states is None else f"solved on {counted(len(found.states), 'state')}, "
    route, asked = "; ".join([f"exact: {size}{found.method}", *found.notes]), question.asked
    result = Analysis(found.estimates, found.labels, rung="exact", route=route)
    goals = split_goals(stand_ins(found), asked, precision, "1%")[1]
    if not asked.metrics:
        return result
    with in_float64():
        exact = exact_times(question.model, found, found.states, found.probabilities, asked)
    if asked.explicit or not (names := exact.left_out(asked)):
        return _with_followed(question, result, goals, exact)
    remedy = f"to estimate it, set its precision (--precision {names[0]}=1%)"
    return with_times(
        result, asked, exact, f"left out {', '.join(names)}, whose chain is too large; {remedy}"
    )


def _with_followed(
    question: TimeEstimator, means: Analysis, goals: list[Goal], exact: Times | None = None
) -> Analysis:
    """The rung is the lower of those of the means and of the times."""
    result, added = question.add_to(means, FEW_CUSTOMERS, goals, exact)
    if added.rung and RUNGS.index(added.rung) > RUNGS.index(means.rung):
        route = f"{added.rung}: times from {added.basis}; the rest {means.route}"
        figures = {"confidence": question.confidence, "notes": means.notes}
        result = replace(result, rung=added.rung, route=route, **figures)  # type: ignore[arg-type]
    new = [text for text in added.warnings if not any(text in old for old in result.warnings)]
    result = replace(result, warnings=(*result.warnings, *new))
    if added.met:
        return result
    return _with_shortfalls(replace(result, precision_reached=False), goals if added.rung else [])


def _with_shortfalls(result: Analysis, goals: list[Goal]) -> Analysis:
    if result.precision_reached or any(NO_INTERVALS in text for text in result.warnings):
        return result
    missed = [text for goal in goals if (text := goal.shortfall(result))]
    if (more := len(missed) - _MOST_NAMED) > 0:
        missed[_MOST_NAMED - 1 :] = [f"{more + 1} more metrics fell short too"]
    notes = [f"{text}; raise effort (--effort), or ask for less" for text in missed]
    return replace(result, warnings=(*result.warnings, *notes))


def _by_sampling(question: TimeEstimator, goals: list[Goal]) -> Analysis:
    options = default_options(question.model)
    run = Run(root_of(question.key), question.model, options, MAX_SAMPLES)
    most, drawn = _MOST_BATCHES * question.model.default_samples(), [0]
    if run.sizes.pilots and (forecast := run.planned()[1]):
        most = int(WORK / (forecast.horizon * run.sizes.event_work))

    def on_chunk(chunk: object) -> None:
        drawn[0] += len(jax.tree.leaves(chunk)[0])
        question.progress(counted(drawn[0], "sample"))

    most = int(np.clip(most * question.effort, 64, MAX_SAMPLES // 2))
    job = Job(
        run if run.sizes.pilots else replace(run, expected=most // _MOST_BATCHES), on_chunk=on_chunk
    )
    total, level, met = tally_to_precision(
        job, goals, 0, most if goals else min(most, FEW_CUSTOMERS), question.confidence
    )
    found = total.summary(run.model, level)
    return Analysis(
        estimates=found.estimates,
        labels=found.labels,
        count=total.count,
        confidence=question.confidence,
        rung=UNBIASED,
        route=f"{UNBIASED}: {total.count:,} perfect samples by {run.options.method}",
        precision_reached=met,
        stream=options.stream,
        epsilon=epsilon_of(run.model),
    )


def _by_forward_runs(
    question: TimeEstimator, goals: list[Goal], obstacle: str | None
) -> tuple[Analysis, SteadyRuns | None]:
    model = question.model
    try:
        runs = steady_runs(question.key, model, obstacle, question.effort, question.progress)
        return _averaged(question, goals, runs), runs
    except AbandonedError:
        raise InputError(simulable(model).dynamics().failure) from None


def _averaged(question: TimeEstimator, goals: list[Goal], runs: SteadyRuns) -> Analysis:
    model, schedule, steps = question.model, runs.runner.schedule, [0]

    def on_steps(count: int) -> None:
        steps[0] += count
        question.progress(counted(steps[0], "event"))

    # The simulator of customers also takes long to compile and to warm up.
    work = WORK * question.effort / (3 if schedule.stride.block_work else 1)
    work = max(work - runs.runner.work, work / 4) if schedule.stride.block_work else work
    found = averages_to_precision(runs, goals, work, question.confidence, on_steps)
    warnings = [warning_of(doubt) for doubt in found.doubts]
    if found.doubts and not found.doubts[0].only_upper_limits:
        warnings[0] += "; raise effort (--effort)"
    return Analysis(
        found.estimates,
        labels_of(metric_ranges(model)),
        schedule.count,
        question.confidence,
        rung=runs.rung,
        route=f"{runs.rung}: {runs.description(found.length)}",
        precision_reached=found.met,
        stream=schedule.stream,
        epsilon=epsilon_of(model),
        warnings=tuple(warnings),
    )


def states_to_draw(key: Array, model: Model) -> tuple[object, np.ndarray | None]:
    """For a picture: the states and their law, or some samples, or nothing if both are costly."""
    if not solving_route(model, QUICK_SOLVE).refusal:
        return (found := solve_states(model)).states, found.probabilities
    if start_refusal(root_of(key), model, _DRAWING_EFFORT):
        return None, None
    return sample(key, model, min(model.default_samples(), _DRAWN)).states, None
