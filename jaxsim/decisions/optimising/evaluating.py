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
from jaxsim.decisions.sweeping.planning import plan_sweep
from jaxsim.decisions.sweeping.request import Point, SweepRequest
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

# Work is in nanoseconds of a core, roughly.
_TRIAL_WORK = 2e7  # of the smallest trial
_SAMPLE_WORK = 1e5
_SOLVE_BUDGET = 1.1e9  # for the largest solve
# The steps or the samples of a trial in a round of size 1.
_STEPS = 2 * LOGGED_STEPS
_SAMPLES = 1024


class Round(NamedTuple):
    """Trials of one round share their random numbers, and rounds share none.

    Attributes:
        number: 0 for the search, and counting up through the selection that follows it.
        size: Multiplies the samples or the steps.
    """

    number: int
    size: int
    confidence: float


class Evaluator:
    """Finds the figures of designs, and caches each trial.

    Attributes:
        work: Roughly the nanoseconds of a core that its trials have taken.
    """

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
        self.root = root_of(key)
        self.build = build
        self.problem = problem
        self.progress = progress
        self.times: dict = {
            "within": within,
            "percentile": named_percentiles(percentile, problem.metrics),
        }
        self.work = 0.0
        # An exact trial holds in every round, and is kept under None.
        self.trials: dict[tuple[Design, Round | None], Trial] = {}
        self._simulators: list[Simulator] = []
        self._warm_up_work = WARM_UP_WORK * max(effort, 1)
        # Keyed by whether the round is the search: all later rounds share one warm-up.
        self._warm_ups: dict[bool, int] = {}
        # For the designs that need longer than the shared one.
        self._own_warm_ups: dict[Design, int] = {}
        self._sampled: set[Design] = set()

    def model(self, design: Design) -> Model:
        return checked_model(self.build(self.problem.values(design)))

    def trial(self, design: Design, within: Round) -> Trial:
        """The design's figures in this round, from the cache if it has been tried."""
        found = self.trials.get((design, None)) or self.trials.get((design, within))
        if not found:
            self.progress(f"{len(self.trials):,} designs tried")
            found = self._tried(design, within)
            self.trials[design, None if found.rung == "exact" else within] = found
        return found

    def slope(self, design: Design, within: Round, metric: str, variable: int) -> np.ndarray | None:
        """A metric's derivative from perfect samples, if the design's figures come from those."""
        if design not in self._sampled:
            return None

        def model_at(point: Point) -> Model:
            return self.build(
                self.problem.values((*design[:variable], point["x"], *design[variable + 1 :]))
            )

        with suppress(InputError):
            n = _SAMPLES * within.size
            self.work += n * _SAMPLE_WORK
            request = SweepRequest(
                key=self._key(within),
                model_at=model_at,
                axes={"x": np.array([design[variable]], float)},
                metrics={metric: metric},
                n=n,
                exact=False,
                **self.times,
            )
            if (plan := plan_sweep(request)).smooth and not plan.difference:
                return np.ravel(plan.run()[metric].slopes["x"].mean)
        return None

    def _tried(self, design: Design, within: Round) -> Trial:
        """Evaluates a design by the first route that fits: a solve, forward runs, or samples."""
        self.work += _TRIAL_WORK
        try:
            model = self.model(design)
        except InputError as error:
            return self._refused(design, str(error))
        own_labels = metric_labels(model) | simulated_labels(model)
        model = cheapest_form(model)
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
                return Trial(problem=self.problem, design=design, summary=solved)
            if simulator := self._simulator(model, asked):
                return self._simulated(design, simulator, asked, within)
            return self._estimated(design, model, asked, within)
        except (InputError, CoalescenceError) as error:
            return self._refused(design, str(error))

    def _solved(self, model: Model, asked: TimeRequest) -> Summary | None:
        """The exact figures, or None if they are too costly or a needed time has no exact law."""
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
        labels = found.labels | {name: each.labels for name, each in asked.metrics.items()}
        for name in self.problem.metrics:
            metric, entry = labelled_entry(labels, name)
            if metric in times.missing:
                needed = slice(None) if entry is None else entry
                if times.missing[metric].ravel()[needed].any():
                    return None
        return with_times(found, asked, times)

    def _simulator(self, model: Model, asked: TimeRequest) -> Simulator | None:
        try:
            network = general_form(model)
        except InputError:
            return None
        return network.simulator(timed=bool(asked.metrics), synchronised=True)

    def _simulated(
        self, design: Design, simulator: Simulator, asked: TimeRequest, within: Round
    ) -> Trial:
        """Evaluates a design by forward runs on the round's common random numbers.

        It reuses the warm-up that served the first design, unless this one drifts after it.
        """
        model = self._already_compiled(simulator)
        is_search = within.number == 0
        root = root_of(self._key(within))
        outlook = outlook_of(model)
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
                own = until_settled(runner, self._warm_up_work)
                if own.doubts:
                    return self._unsettled(design, own)
                self._own_warm_ups[design] = own.steps
                measured, observed = _measured(runner, model.report, asked, steps)
        finally:
            self.work += runner.work
        doubts = outlook.doubts_after(schedule.paths * measured.length)
        estimates = widened(measured.metrics, measured.estimates(within.confidence), doubts)
        summary = Summary(
            estimates=estimates,
            labels=labels_of(measured.metrics),
            count=schedule.count,
            confidence=within.confidence,
        )
        errors = self._errors_by_run(summary, measured.total())
        if observed:
            summary = with_times(summary, asked, observed.times(within.confidence))
        note = "; ".join(map(warning_of, doubts))
        return Trial(
            problem=self.problem,
            design=design,
            summary=summary,
            rung="warmed up",
            note=note,
            errors=errors,
        )

    def _refused(self, design: Design, reason: str) -> Trial:
        return Trial(problem=self.problem, design=design, summary=None, note=reason)

    def _unsettled(self, design: Design, warm_up: WarmUp) -> Trial:
        """A design that may be unstable has no figures to go by, so it is passed over."""
        reasons = ", and ".join(doubt.text for doubt in warm_up.doubts)
        return self._refused(design, f"{reasons}; raise effort (--effort)")

    def _errors_by_run(self, summary: Summary, total: Sums) -> dict[str, np.ndarray]:
        """For each metric, a term for each run whose mean is the error: see `Trial.errors`."""
        errors = {}
        count = len(total.weight)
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
        """Resizes the simulator to match one that has run, so that it need not be compiled.

        The earlier one's arrays must be large enough, and at most four times too large.
        """
        for other in self._simulators:
            if other.features == simulator.features and 1 <= other.records / simulator.records <= 4:
                return replace(simulator, records=other.records)
        records = simulator.records
        if simulator.unbounded or simulator.initial.any():
            records = records * 3 // 2
        self._simulators.append(replace(simulator, records=records))
        return self._simulators[-1]

    def _estimated(self, design: Design, model: Model, asked: TimeRequest, within: Round) -> Trial:
        """Evaluates a design by perfect samples, or by `simulate` if it has no quick sampler."""
        key = self._key(within)
        n = _SAMPLES * within.size
        self.work += n * _SAMPLE_WORK
        if not has_quick_sampler(model):
            run = simulate(key, model, 256 * n, method="replication", confidence=within.confidence)
            note = "; ".join(run.warnings)
            return Trial(
                problem=self.problem, design=design, summary=run, rung="warmed up", note=note
            )
        self._sampled.add(design)
        found = estimate(key, model, n, confidence=within.confidence)
        estimator = TimeEstimator(key=key, model=model, asked=asked, confidence=within.confidence)
        found, _ = estimator.add_to(found, size=n, goals=[])
        return Trial(problem=self.problem, design=design, summary=found, rung="unbiased")

    def _key(self, within: Round) -> Array:
        return jnp.stack(stream_of(self.root, within.number, SEARCH))


def _measured(
    runner: Runner, report: MetricSet, asked: TimeRequest, steps: int
) -> tuple[Measurement, Observed | None]:
    """Measures `steps` more steps, and the times of their customers if any are asked for."""
    measured = Measurement(runner)
    observed = Observed(report, asked) if asked.metrics else None
    while measured.length < steps or len(measured.pieces) < 2:
        measured.add(logged_steps(runner) if observed else steps // 2)
        if observed:
            add_logged(observed, runner)
    return measured, observed
