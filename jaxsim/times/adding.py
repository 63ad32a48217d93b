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
from jaxsim.core.model import Model, has_quick_sampler
from jaxsim.estimates.summary import Summary
from jaxsim.models.queueing.network import Network
from jaxsim.models.queueing.recipes import as_general
from jaxsim.sampling.chunks import Run
from jaxsim.sampling.compiled import checked_options, sampler_sizes
from jaxsim.sampling.precision import Goal, any_goals
from jaxsim.simulation.averages import warning_of, widened
from jaxsim.simulation.steady import WORK, SteadyRuns, start_obstacle, steady_runs
from jaxsim.times.asked import Asked, Result, Times, with_times
from jaxsim.times.estimated import (
    MAX_CUSTOMERS,
    Logged,
    Source,
    TaggedInRuns,
    TaggedInSamples,
    followed_times,
)
from jaxsim.times.tagging import can_tag
from jaxsim.variates.stream import root_of

#: The customers to begin with, and the most that are followed for a figure that nobody asked for.
FEW_CUSTOMERS = 2048
_UNASKED_WORK = 1 << 32
_DEFAULT_PRECISION = "2%"


def is_tagged(model: Model) -> bool:
    """Whether a customer can be tagged in its states. Other networks need the simulator."""
    return isinstance(model, Network) and can_tag(model.layout)


def split_goals(
    metrics: Mapping[str, Metric], asked: Asked, precision: object, default: str | None
) -> tuple[list[Goal], list[Goal]]:
    """Those on the means of states, and those on times."""
    ranges = {**metrics, **asked.ranges()}
    if precision is None:
        means = any_goals(metrics, default) if default else []
        times = any_goals(ranges, _DEFAULT_PRECISION) if default else []
    else:
        means = times = any_goals(ranges, precision)
    return [g for g in means if g.metric in metrics], [
        g for g in times if g.metric in asked.metrics
    ]


class Added(NamedTuple):
    """`rung` is None if no customer was followed."""

    rung: str | None = None
    basis: str = ""
    met: bool = True
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Following:
    """Where the customers come from: the given `samples` or `runs`, or else whatever is cheapest.

    Attributes:
        first, known: The index of the first sample to use, and any states from there on.
        most: The most customers, whatever the goals.
    """

    key: Array
    model: Model
    asked: Asked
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
    ) -> tuple[Result, Added]:
        """From `size` customers, or more if the goals need them. Any `exact` figures stay."""
        asked = self.asked.only(
            name for name in self.asked.metrics if not exact or exact.missing[name].any()
        )
        if not asked.metrics:
            return with_times(summary, self.asked, exact) if exact else summary, Added()
        work = self.effort * (WORK if asked.explicit else _UNASKED_WORK)
        size = min(size, MAX_CUSTOMERS if asked.explicit else FEW_CUSTOMERS)
        goals, known = (
            [goal for goal in goals if goal.metric in asked.metrics],
            {**summary, **(exact.estimates if exact else {})},
        )
        try:
            source, rung, doubts = self._source(work)
            found = followed_times(
                self.model,
                source,
                asked,
                size,
                self.confidence,
                goals,
                (work, self.most),
                known,
                self.progress,
            )
        except InputError as error:
            note = f"left out {', '.join(asked.metrics)}: {error}"
            kept = with_times(summary, self.asked, exact) if exact else summary
            return replace(kept, notes=(*kept.notes, note)), Added(met=not asked.explicit)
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
        added = Added(rung, found.basis, found.met and not doubts, tuple(map(warning_of, doubts)))
        return with_times(summary, self.asked, times, note), added

    def _source(self, work: float) -> tuple[Source, str, tuple[Doubt, ...]]:
        root, model, runs = root_of(self.key), self.model, self.runs
        if not is_tagged(model):
            if not (runs and runs.runner.model.dynamics().features.flags >= {"timed"}):  # type: ignore[attr-defined]
                simulator = as_general(model).simulator("timed")
                runs = steady_runs(
                    self.key, simulator, "it has no perfect start", self.effort, self.progress
                )
            return Logged(runs.runner), runs.rung, runs.doubts
        if self.samples:
            return TaggedInSamples(self.samples, work, self.first, self.known), "unbiased", ()
        if not runs and has_quick_sampler(model):
            options = checked_options(model, None, None)
            if not sampler_sizes(model, options.method).pilots:
                return (
                    TaggedInSamples(Run(root, model, options, MAX_CUSTOMERS >> 8), work),
                    "unbiased",
                    (),
                )
        runs = runs or steady_runs(
            self.key, model, start_obstacle(root, model, self.effort), self.effort, self.progress
        )
        return TaggedInRuns(root, runs.runner, work), runs.rung, runs.doubts


def stand_ins(summary: Summary) -> dict[str, Metric]:
    """Enough of each metric to check that a goal names it rightly."""
    return {name: Metric(abs, labels=labels) for name, labels in summary.labels.items()}
