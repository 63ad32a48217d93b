"""Adds the times of customers to a result, with a note on how they were found."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsim.core.dynamics import Doubt
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Model
from jaxsim.decisions.routes import NO_PERFECT_START, UNBIASED, draws_directly, start_refusal
from jaxsim.estimates.summary import Summary
from jaxsim.models.queueing.forms import general_form, is_tagged, is_timed
from jaxsim.sampling.chunks import Run
from jaxsim.sampling.kernels import default_options
from jaxsim.sampling.precision import Goal, any_goals
from jaxsim.simulation.averages import warning_of, widened
from jaxsim.simulation.steady import WORK, SteadyRuns, steady_runs
from jaxsim.times.estimated import (
    MAX_CUSTOMERS,
    Logged,
    Source,
    TaggedInRuns,
    TaggedInSamples,
    followed_times,
)
from jaxsim.times.request import Result, TimeRequest, Times, with_times
from jaxsim.variates.stream import root_of

#: The customers to begin with, and the most that are followed for a figure that nobody asked for.
FEW_CUSTOMERS = 2048
_UNASKED_WORK = 1 << 32
_DEFAULT_PRECISION = "2%"


def split_goals(
    metrics: Mapping[str, Metric], asked: TimeRequest, precision: object, default: str | None
) -> tuple[list[Goal], list[Goal]]:
    """Splits a precision into the goals on the means of states, and those on times."""
    ranges = {**metrics, **asked.ranges()}
    if precision is None:
        means = any_goals(metrics, default) if default else []
        times = any_goals(ranges, _DEFAULT_PRECISION) if default else []
    else:
        means = times = any_goals(ranges, precision)
    mean_goals = [goal for goal in means if goal.metric in metrics]
    time_goals = [goal for goal in times if goal.metric in asked.metrics]
    return mean_goals, time_goals


class TimeProvenance(NamedTuple):
    """How the times of a result were found. `rung` is None if no customer was followed."""

    rung: str | None = None
    basis: str = ""
    met: bool = True
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class TimeEstimator:
    """Estimates times by following customers.

    They come from the given `samples` or `runs`, or else from whatever is cheapest.

    Attributes:
        first, known: The index of the first sample to use, and any states from there on.
        most: The most customers, whatever the goals.
    """

    key: Array
    model: Model
    asked: TimeRequest
    confidence: float
    effort: float = 1.0
    progress: Callable[[str], object] = lambda text: None
    runs: SteadyRuns | None = None
    samples: Run | None = None
    first: int = 0
    known: np.ndarray | None = None
    most: float = math.inf

    def add_to(
        self, summary: Result, size: int, goals: list[Goal], exact: Times | None = None
    ) -> tuple[Result, TimeProvenance]:
        """Adds times from `size` customers, or more if the goals need them.

        Any `exact` figures are kept, and only those that they lack are estimated.
        """
        asked = self.asked.only(
            name for name in self.asked.metrics if not exact or exact.missing[name].any()
        )
        if not asked.metrics:
            kept = with_times(summary, self.asked, exact) if exact else summary
            return kept, TimeProvenance()
        work = self.effort * (WORK if asked.explicit else _UNASKED_WORK)
        size = min(size, MAX_CUSTOMERS if asked.explicit else FEW_CUSTOMERS)
        goals = [goal for goal in goals if goal.metric in asked.metrics]
        known = {**summary, **(exact.estimates if exact else {})}
        try:
            source, rung, doubts = self._source(work)
            found = followed_times(
                self.model,
                source,
                asked,
                size=size,
                confidence=self.confidence,
                goals=goals,
                limits=(work, self.most),
                known=known,
                progress=self.progress,
            )
        except InputError as error:
            note = f"left out {', '.join(asked.metrics)}: {error}"
            kept = with_times(summary, self.asked, exact) if exact else summary
            return replace(kept, notes=(*kept.notes, note)), TimeProvenance(met=not asked.explicit)
        if isinstance(source, Logged):
            doubts = doubts or source.doubts()
        times = found.times._replace(
            estimates=widened(asked.ranges(), found.times.estimates, doubts)
        )
        times = exact.filled_from(times) if exact else times
        names = (
            "the times of customers are"
            if len(asked.metrics) > 2
            else f"{next(iter(asked.metrics))} is"
        )
        note = f"{names} {rung}, from {found.basis}"
        added = TimeProvenance(
            rung=rung,
            basis=found.basis,
            met=found.met and not doubts,
            warnings=tuple(map(warning_of, doubts)),
        )
        return with_times(summary, self.asked, times, note), added

    def _source(self, work: float) -> tuple[Source, str, tuple[Doubt, ...]]:
        """Where the customers come from, its rung, and any doubts about its warm-up."""
        root = root_of(self.key)
        model, runs = self.model, self.runs
        if not is_tagged(model):
            if not (runs and is_timed(runs.runner.model)):
                simulator = general_form(model).simulator(timed=True)
                runs = steady_runs(
                    self.key, simulator, NO_PERFECT_START, self.effort, self.progress
                )
            return Logged(runs.runner), runs.rung, runs.doubts
        if self.samples:
            return TaggedInSamples(self.samples, work, self.first, self.known), UNBIASED, ()
        if not runs and draws_directly(model):
            run = Run(root, model, default_options(model), expected=MAX_CUSTOMERS >> 8)
            return TaggedInSamples(run, work), UNBIASED, ()
        if not runs:
            refusal = start_refusal(root, model, self.effort)
            runs = steady_runs(self.key, model, refusal, self.effort, self.progress)
        return TaggedInRuns(root, runs.runner, work), runs.rung, runs.doubts


def stand_ins(summary: Summary) -> dict[str, Metric]:
    """Enough of each metric to check that a goal names it rightly."""
    return {name: Metric(abs, labels=labels) for name, labels in summary.labels.items()}
