"""Sampling until an interval is as narrow as asked, without spoiling its coverage.

Stopping at the first narrow interval would favour samples that happen to look tight. So a pilot on
other random numbers fixes, in advance, the sizes at which to test the width. The chance of error is
shared among those tests: nearly all goes to the first, which is meant to suffice.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from jaxsim.core.errors import InputError, shown
from jaxsim.core.metric import metric_entry
from jaxsim.core.model import Model
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.summary import Summary, Tally, metric_ranges
from jaxsim.sampling.compiled import MAX_SAMPLES
from jaxsim.sampling.job import Job
from jaxsim.variates.stream import PRECISION, stream_of

_FIRST_SHARE = 0.9
_MARGIN = 1.15
_GROWTH = 1.5
#: The pilot grows until it is within this factor of the width asked for.
_PILOT_REACH = 6


@dataclass(frozen=True)
class Goal:
    """A largest half-width for a metric, or for one entry of it."""

    metric: str
    entry: int | None
    half_width: float
    relative: bool

    def excess(self, summary: Mapping[str, Estimate]) -> float:
        """How many times too wide the widest interval is; at most 1 when the goal is met."""
        mean, low, high = (np.ravel(part) for part in vars(summary[self.metric]).values())
        with np.errstate(all="ignore"):
            ratio = (high - low) / 2 / (self.half_width * (np.abs(mean) if self.relative else 1))
        ratio = np.where(high == low, 0, np.where(np.isnan(ratio), np.inf, ratio))
        return float(ratio.max() if self.entry is None else ratio[self.entry])


def checked_goals(model: Model, precision: object) -> list[Goal]:
    """From `{"queue_length": 0.01, "loss_probability.web": "5%"}`."""
    if not isinstance(precision, Mapping) or not precision:
        raise InputError('precision must map metrics to half-widths, as in {"queue_length": 0.01}')
    metrics, goals = metric_ranges(model), []
    for name, width in precision.items():
        metric, entry = metric_entry(metrics, name)
        relative = str(width).endswith("%")
        try:
            size = float(str(width).removesuffix("%")) / (100 if relative else 1)
        except ValueError:
            size = math.nan
        if not 0 < size < math.inf:
            remedy = "give a half-width such as 0.01 or 1%"
            raise InputError(f"precision of {name} is {shown(width)}; {remedy}")
        goals.append(Goal(metric, entry, size, relative))
    return goals


def tally_to_precision(
    job: Job, goals: list[Goal], start: int, most: int, confidence: float
) -> tuple[Tally, float, bool]:
    """The tally, the level at which its intervals must be made, and whether the goals were met."""
    if not goals:
        return job.tally(start, start + most), confidence, True
    model, total = job.run.model, Tally()
    error = (1 - confidence) * _FIRST_SHARE
    size = _planned_size(job, goals, most, 1 - error)
    for test in range(1, 100):
        total += job.tally(start + total.count, start + size)
        met = _excess(goals, total.summary(model, 1 - error)) <= 1
        if met or size == most:
            break
        size = min(most, math.ceil(size * _GROWTH))
        error = (1 - confidence) * (1 - _FIRST_SHARE) / (test * (test + 1))
    return total, 1 - error, met


def _planned_size(job: Job, goals: list[Goal], most: int, level: float) -> int:
    root = jnp.stack(stream_of(job.run.root, 0, PRECISION))
    pilot, total = Job(replace(job.run, root=root), shared=job.shared), Tally()
    size = min(most, max(4, job.run.model.default_samples() // 10))
    previous = math.inf
    while True:
        total += pilot.tally(total.count, size)
        excess = _excess(goals, total.summary(job.run.model, level))
        # A width falls like 1 / n until there are hits, and like 1 / sqrt(n) from then on.
        needed = size * excess ** (2 if excess < previous < 2.5 * excess else 1)
        if MAX_SAMPLES < needed < math.inf and most > MAX_SAMPLES // 2:
            problem = f"it would take over {needed:.0e} samples, past 2^32"
            raise InputError(f"precision: {problem}; ask for less")
        previous = excess
        if excess <= _PILOT_REACH or 16 * size > most:
            return math.ceil(min(most, max(size, size * _MARGIN * excess**2)))
        size *= 4


def _excess(goals: list[Goal], summary: Summary) -> float:
    return max(goal.excess(summary) for goal in goals)
