"""Replications that run until their intervals are as narrow as asked.

As in sampling to a precision, a pilot on other random numbers fixes the lengths at which to look,
and the chance of error is shared among the looks.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsim.core.model import Model
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.summary import metric_ranges
from jaxsim.sampling.precision import Goal, looks, planned_size, worst_excess
from jaxsim.simulation.averages import time_averages
from jaxsim.simulation.paths import Sums
from jaxsim.simulation.schedule import MAX_TRAJECTORY, Schedule
from jaxsim.simulation.stretches import Runner

_FIRST_STRIDES = 16


class Outcome(NamedTuple):
    """`length` is the steps of each replication, and `met` whether they reached the goals."""

    estimates: dict[str, Estimate]
    length: int
    met: bool


class _Averages:
    """Replications, with their sums since the warm-up."""

    def __init__(self, runner: Runner, progress: Callable[[int], object]) -> None:
        self.runner, self.progress, self.metrics = (
            runner,
            progress,
            jax.device_get(metric_ranges(runner.model)),
        )
        self.length, self.total = 0, Sums(np.zeros(0), np.zeros(0), {})
        if first := runner.schedule.warm_up:
            runner.sums(np.array([0, first]), progress)

    def at(self, length: int, level: float) -> dict[str, Estimate]:
        """The estimates once each replication has so many steps."""
        if length > self.length:
            edges = self.runner.schedule.warm_up + np.array([self.length, length])
            sums = jax.tree.map(lambda leaf: leaf[:, 0], self.runner.sums(edges, self.progress))
            self.total = jax.tree.map(np.add, self.total, sums) if self.length else sums
            self.length = length
        return time_averages(self.metrics, self.total, level)


def averages_to_precision(
    roots: tuple[Array, Array],
    starts: tuple[object, object],
    model: Model,
    schedule: Schedule,
    goals: list[Goal],
    work: float,
    confidence: float,
    progress: Callable[[int], object],
) -> Outcome:
    """The first root and starts are the pilot's. No more than about `work` is done."""
    first = _FIRST_STRIDES * max(schedule.stride.events, 16)
    most = int(np.clip(work / (schedule.paths * schedule.step_work), first, MAX_TRAJECTORY))
    pilot, run = (
        _Averages(Runner(root, model, states, schedule), progress)
        for root, states in zip(roots, starts, strict=True)
    )
    level = next(looks(first, most, confidence))[1]
    planned = planned_size(lambda length: worst_excess(goals, pilot.at(length, level)), first, most)
    for length, level in looks(math.ceil(min(planned, most)), most, confidence):
        if met := worst_excess(goals, estimates := run.at(length, level)) <= 1:
            break
    return Outcome(estimates, length, met)
