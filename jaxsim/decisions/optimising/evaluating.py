"""Tries a design: exactly where that is cheap, and otherwise on random numbers that all share."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.devices import in_float64
from jaxsim.core.errors import CoalescenceError, InputError
from jaxsim.core.metric import labelled_entry
from jaxsim.core.model import Model, checked_model, has_quick_sampler
from jaxsim.decisions.adding_times import TimeEstimator
from jaxsim.decisions.estimate import estimate
from jaxsim.decisions.optimising.problem import Design, Problem
from jaxsim.decisions.optimising.trials import Trial
from jaxsim.decisions.routes import exact_routes, first_fitting
from jaxsim.decisions.simulate import simulate
from jaxsim.decisions.sweep import sweep
from jaxsim.estimates.summary import Summary, labels_of, metric_labels
from jaxsim.models.queueing.customers.records import LOGGED_STEPS
from jaxsim.models.queueing.customers.simulator import Simulator
from jaxsim.models.queueing.figures import MetricSet
from jaxsim.models.queueing.forms import (
    cheapest_form,
    general_form,
    quickest_formula_form,
    simulated_labels,
)
from jaxsim.simulation.averages import warning_of, widened
from jaxsim.simulation.paths import Sums, outlook_of
from jaxsim.simulation.starts import repeated
from jaxsim.simulation.stretches import Runner
from jaxsim.simulation.to_precision import Measurement
from jaxsim.simulation.warming import (
    WARM_UP_WORK,
    WarmUp,
    checked_warm_up,
    replications_for,
    until_settled,
)
from jaxsim.times.estimated import add_logged, logged_steps
from jaxsim.times.exact import exact_times
from jaxsim.times.observed import Observed
from jaxsim.times.request import (
    Percentiles,
    TimeRequest,
    named_percentiles,
    time_request,
    with_times,
)
from jaxsim.variates.stream import SEARCH, root_of, stream_of

# About the nanoseconds of the smallest trial, of a sample, and of the largest solve.
_TRIAL_WORK, _SAMPLE_WORK, _SOLVE_BUDGET = 2e7, 1e5, 1.1e9
_STEPS, _SAMPLES = 2 * LOGGED_STEPS, 1024


class Round(NamedTuple):
    """Trials of one round share their random numbers, and rounds share none.

    Attributes:
        size: Multiplies the samples or the steps.
    """

    number: int
    size: int
    confidence: float


class Evaluator:
    """`work` is about the nanoseconds of a core that its trials have taken."""

    def __init__(
        self,
        key: Array,
        build: Callable[[dict[str, float]], Model],
        problem: Problem,
        within: float | None,
        percentile: Percentiles,
        progress: Callable[[str], object],
        effort: float = 1.0,
    ) -> None:
        self.root, self.build, self.problem, self.progress = root_of(key), build, problem, progress
        self.times: dict = {
            "within": within,
            "percentile": named_percentiles(percentile, problem.metrics),
        }
        self.work, self.trials = 0.0, dict[tuple[Design, Round | None], Trial]()
        self._simulators: list[Simulator] = []
        self._warm_up_work = WARM_UP_WORK * max(effort, 1)
        # The warm-up of the search and of the later rounds, and of each design that needs longer.
        self._warm_ups, self._own_warm_ups = dict[bool, int](), dict[Design, int]()
        self._sampled: set[Design] = set()

    def model(self, design: Design) -> Model:
        return checked_model(self.build(self.problem.values(design)))

    def trial(self, design: Design, within: Round) -> Trial:
        if not (found := self.trials.get((design, None)) or self.trials.get((design, within))):
            self.progress(f"{len(self.trials):,} designs tried")
            found = self._tried(design, within)
            self.trials[design, None if found.rung == "exact" else within] = found
        return found

    def slope(self, design: Design, within: Round, metric: str, variable: int) -> np.ndarray | None:
        """A metric's derivative from perfect samples, if the design's figures come from those."""
        if design not in self._sampled:
            return None

        def model_at(value: float) -> Model:
            return self.build(
                self.problem.values((*design[:variable], value, *design[variable + 1 :]))
            )

        with suppress(InputError):
            self.work += (n := _SAMPLES * within.size) * _SAMPLE_WORK
            curve = sweep(
                self._key(within),
                model_at,
                "x",
                [design[variable]],
                metric,
                n,
                exact=False,
                **self.times,
            )
            return np.ravel(curve.gradient.mean) if curve.gradient else None
        return None

    def _tried(self, design: Design, within: Round) -> Trial:
        self.work += _TRIAL_WORK
        try:
            model = self.model(design)
        except InputError as error:
            return Trial(self.problem, design, None, note=str(error))
        own_labels, model = metric_labels(model) | simulated_labels(model), cheapest_form(model)
        asked = time_request(model, named=self.problem.metrics, **self.times)
        self.problem.check_names(
            metric_labels(model)
            | {name: each.labels for name, each in asked.metrics.items()}
            | own_labels
        )
        asked = asked.only(
            name
            for name in asked.metrics
            if any(f"{m}.".startswith(f"{name}.") for m in self.problem.metrics)
        )
        try:
            if solved := self._solved(model, asked):
                return Trial(self.problem, design, solved)
            if simulator := self._simulator(model, asked):
                return self._simulated(design, simulator, asked, within)
            return self._estimated(design, model, asked, within)
        except (InputError, CoalescenceError) as error:
            return Trial(self.problem, design, None, note=str(error))

    def _solved(self, model: Model, asked: TimeRequest) -> Summary | None:
        if not asked.metrics:
            model = quickest_formula_form(model)
        if not (route := first_fitting(exact_routes(model, _SOLVE_BUDGET))):
            return None
        self.work += route.work
        found = route.solution()
        if not asked.metrics:
            return found
        with in_float64():
            times = exact_times(model, found, found.states, found.probabilities, asked, tails=False)
        needed = (
            labelled_entry(found.labels | {n: m.labels for n, m in asked.metrics.items()}, name)
            for name in self.problem.metrics
        )
        gaps = (
            times.missing[name].ravel()[slice(None) if at is None else at].any()
            for name, at in needed
            if name in times.missing
        )
        return None if any(gaps) else with_times(found, asked, times)

    def _simulator(self, model: Model, asked: TimeRequest) -> Simulator | None:
        try:
            network = general_form(model)
        except InputError:
            return None
        return network.simulator(timed=bool(asked.metrics), synchronised=True)

    def _simulated(
        self, design: Design, simulator: Simulator, asked: TimeRequest, within: Round
    ) -> Trial:
        """With the warm-up that served the first design, unless this one drifts after it."""
        model, is_search = self._already_compiled(simulator), not within.number
        root, outlook = root_of(self._key(within)), outlook_of(model)
        schedule = replications_for(model, self._warm_up_work)
        if is_search not in self._warm_ups or model.crowded is not None:
            trial = checked_warm_up(root, model, schedule, self._warm_up_work)
            self.work += trial.runner.work
            if trial.doubts:
                return self._unsettled(design, trial)
            self._warm_ups[is_search] = trial.steps
        usual = self._warm_ups[is_search]
        # A search only picks the designs that will race, and none of its figures is reported.
        warm_up = max(usual // (4 if is_search else 1), math.ceil(2 * outlook.least_warm_up))
        steps = max(_STEPS // schedule.together, usual // 2) * within.size
        runner = Runner(root, model, repeated(model.initial, schedule.paths), schedule)
        try:
            runner.advance(max(warm_up, self._own_warm_ups.get(design, 0)), lambda run: ())
            measured, observed = _measured(runner, model.report, asked, steps)
            if measured.drifts():
                if (own := until_settled(runner, self._warm_up_work)).doubts:
                    return self._unsettled(design, own)
                self._own_warm_ups[design] = own.steps
                measured, observed = _measured(runner, model.report, asked, steps)
        finally:
            self.work += runner.work
        doubts = outlook.doubts_after(schedule.paths * measured.length)
        estimates = widened(measured.metrics, measured.estimates(within.confidence), doubts)
        summary = Summary(estimates, labels_of(measured.metrics), schedule.count, within.confidence)
        errors = self._errors_by_run(summary, measured.total())
        if observed:
            summary = with_times(summary, asked, observed.times(within.confidence))
        note = "; ".join(map(warning_of, doubts))
        return Trial(self.problem, design, summary, "warmed up", note, errors)

    def _unsettled(self, design: Design, warm_up: WarmUp) -> Trial:
        """A design that may be unstable has no figures to go by, so it is passed over."""
        reasons = ", and ".join(doubt.text for doubt in warm_up.doubts)
        return Trial(self.problem, design, None, note=f"{reasons}; raise effort (--effort)")

    def _errors_by_run(self, summary: Summary, total: Sums) -> dict[str, np.ndarray]:
        errors, count = {}, len(total.weight)
        for name in self.problem.metrics:
            with suppress(InputError), np.errstate(all="ignore"):
                metric, at = labelled_entry(summary.labels, name)
                value, *per = (np.reshape(series, (count, -1)) for series in total.metrics[metric])
                weight = per[0] if per else total.weight[:, None]
                residuals = value - weight * value.sum(axis=0) / weight.sum(axis=0)
                terms = residuals / weight.mean(axis=0)
                errors[name] = terms.sum(axis=1) if at is None else terms[:, at]
        return errors

    def _already_compiled(self, simulator: Simulator) -> Simulator:
        """With the arrays of one that has run, if they are large enough and not much
        more."""
        for other in self._simulators:
            if other.features == simulator.features and 1 <= other.records / simulator.records <= 4:
                return replace(simulator, records=other.records)
        self._simulators.append(
            replace(
                simulator,
                records=simulator.records * 3 // 2
                if simulator.unbounded or simulator.initial.any()
                else simulator.records,
            )
        )
        return self._simulators[-1]

    def _estimated(self, design: Design, model: Model, asked: TimeRequest, within: Round) -> Trial:
        key, n = self._key(within), _SAMPLES * within.size
        self.work += n * _SAMPLE_WORK
        if not has_quick_sampler(model):
            run = simulate(key, model, 256 * n, method="replication", confidence=within.confidence)
            return Trial(self.problem, design, run, "warmed up", "; ".join(run.warnings))
        self._sampled.add(design)
        found = estimate(key, model, n, confidence=within.confidence)
        found = TimeEstimator(
            key=key, model=model, asked=asked, confidence=within.confidence
        ).add_to(found, n, [])[0]
        return Trial(self.problem, design, found, "unbiased")

    def _key(self, within: Round) -> Array:
        return jnp.stack(stream_of(self.root, within.number, SEARCH))


def _measured(
    runner: Runner, report: MetricSet, asked: TimeRequest, steps: int
) -> tuple[Measurement, Observed | None]:
    """So many more steps, with the times of their customers if any are asked for."""
    measured, observed = Measurement(runner), Observed(report, asked) if asked.metrics else None
    while measured.length < steps or len(measured.pieces) < 2:
        measured.add(logged_steps(runner) if observed else steps // 2)
        if observed:
            add_logged(observed, runner)
    return measured, observed
