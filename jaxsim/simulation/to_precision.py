"""Replications that run until their intervals are as narrow as asked.

How long they run depends on the spread between them, which among many long runs says next to
nothing of their mean. So no pilot is needed, and every step counts towards the answer.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxsim.core.dynamics import Doubt
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.summary import metric_ranges
from jaxsim.sampling.precision import Goal, worst_excess
from jaxsim.simulation.averages import drifting, time_averages, widened
from jaxsim.simulation.paths import Sums, outlook_of
from jaxsim.simulation.schedule import MAX_TRAJECTORY
from jaxsim.simulation.steady import SteadyRuns
from jaxsim.simulation.stretches import Runner
from jaxsim.simulation.warming import drift_doubts

_FIRST_STRIDES = 16
# Runs grow to this many times the length that seems needed, by a factor between the two limits.
_MARGIN = 1.04
_LEAST_GROWTH, _MOST_GROWTH = 1.02, 3
# The work is spent in at least this many parts, if all of it is needed.
_PARTS = 4


class MeasuredAverages(NamedTuple):
    """Time averages, without the limits that are in doubt.

    `length` is the steps of each trajectory after its warm-up, and `met` whether they reached the
    goals.
    """

    estimates: dict[str, Estimate]
    length: int
    met: bool
    doubts: tuple[Doubt, ...]


class Measurement:
    """The sums of some replications from where they are now, in consecutive pieces."""

    def __init__(self, runner: Runner, progress: Callable[[int], object] = lambda n: None) -> None:
        self.runner, self.progress = runner, progress
        self.metrics = jax.device_get(metric_ranges(runner.model))
        self.pieces: list[Sums] = []
        self.ends: list[int] = []

    @property
    def length(self) -> int:
        return self.ends[-1] if self.ends else 0

    def add(self, steps: int) -> None:
        """Measures one more piece. Where steps are paced by time, it is of whole strides."""
        stride = self.runner.schedule.stride
        if stride.paced:
            steps += -steps % stride.events
        sums = self.runner.sums(self.runner.length + np.array([0, steps]), self.progress)
        self.pieces.append(jax.tree.map(lambda leaf: leaf[:, 0], sums))
        self.ends.append(self.length + steps)

    def total(self) -> Sums:
        return _added(self.pieces)

    def estimates(self, confidence: float) -> dict[str, Estimate]:
        return time_averages(self.metrics, self.total(), confidence)

    def drifts(self) -> bool:
        """Whether the later pieces differ from the earlier, in runs that were warmed up."""
        if self.runner.schedule.origin == "perfect" or len(self.pieces) < 2:
            return False
        cut = 1 + int(np.argmin(np.abs(np.array(self.ends[:-1]) - self.length / 2)))
        scale = (self.length - self.ends[cut - 1]) / self.ends[cut - 1]
        halves = jax.tree.map(
            lambda early, late: np.stack([early * scale, late], axis=1),
            _added(self.pieces[:cut]),
            _added(self.pieces[cut:]),
        )
        return bool(drifting(self.metrics, halves, math.inf))


def averages_to_precision(
    runs: SteadyRuns,
    goals: list[Goal],
    work: float,
    confidence: float,
    progress: Callable[[int], object],
) -> MeasuredAverages:
    """Measures the runs until the goals are met, or about `work` is done.

    Steps that turn out to drift are added to the warm-up.
    """
    runner, doubts = runs.runner, runs.doubts
    limit = runner.work + work
    while True:
        measured = Measurement(runner, progress)
        before = runner.work
        # Runs that are in doubt can reach no goal.
        _measure(measured, [] if doubts else goals, confidence, limit, work / _PARTS)
        if doubts or not measured.drifts():
            break
        if runner.work + (runner.work - before) / 2 > limit:
            doubts = drift_doubts(runner.model, runner.length)
            break
        runner.schedule = replace(runner.schedule, warm_up=runner.length)
    doubts = doubts or outlook_of(runner.model).doubts_after(
        runner.schedule.paths * measured.length
    )
    estimates = widened(measured.metrics, measured.estimates(confidence), doubts)
    met = worst_excess(goals, estimates) <= 1
    return MeasuredAverages(estimates=estimates, length=measured.length, met=met, doubts=doubts)


def _measure(
    measured: Measurement, goals: list[Goal], confidence: float, limit: float, most_at_once: float
) -> None:
    """Adds pieces until the goals are met, or the runner's work reaches the limit."""
    runner, schedule = measured.runner, measured.runner.schedule
    first = 2 if schedule.stride.paced else _FIRST_STRIDES
    length = first * max(schedule.stride.events, 16)
    affordable = (limit - runner.work) / runner.step_work()
    for rarity in outlook_of(runner.model).rarities if goals else ():
        if (needed := rarity.steps / schedule.paths) < affordable:
            length = max(length, math.ceil(needed) + 1)
    pieces = 1 if schedule.origin == "perfect" else 2
    for _ in range(pieces):
        measured.add(length // pieces)
    while (excess := worst_excess(goals, measured.estimates(confidence))) > 1:
        # A step costs more once the arrays have grown, so the work is spent in parts.
        length = measured.length
        affordable = min(limit - runner.work, most_at_once)
        most = min(length + int(affordable / runner.step_work()), MAX_TRAJECTORY - schedule.warm_up)
        if most < _LEAST_GROWTH * length:
            return
        growth = min(_MARGIN * excess**2, _MOST_GROWTH)
        measured.add(math.ceil(min(most, length * growth)) - length)


def _added(pieces: list[Sums]) -> Sums:
    return jax.tree.map(lambda *each: sum(each[1:], each[0]), *pieces)
