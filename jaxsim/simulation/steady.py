"""Independent forward runs that are in their steady state, or as near to it as can be checked."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
from jax import Array

from jaxsim.core.devices import lane_count
from jaxsim.core.dynamics import Doubt
from jaxsim.core.model import Model
from jaxsim.sampling.sample import sample
from jaxsim.simulation.paths import entries_of, outlook_of
from jaxsim.simulation.schedule import Schedule
from jaxsim.simulation.stretches import Runner
from jaxsim.simulation.strides import stride_for
from jaxsim.simulation.warming import (
    WARM_UP_WORK,
    checked_warm_up,
    replications_for,
)
from jaxsim.variates.stream import root_of

#: The most work at an effort of 1: under a minute of a CPU core.
WORK = 1 << 35
_PATHS = 256
_ACCELERATOR_PATHS = 4096
# There are fewer runs if a state and its metrics hold more numbers than this.
_LARGE_STATE = 4096
_FEW_PATHS = 64


class SteadyRuns(NamedTuple):
    """Forward runs that are ready to be measured.

    `obstacle` is why they have no perfect starts, and `doubts` are about their warm-up.
    """

    runner: Runner
    obstacle: str | None
    doubts: tuple[Doubt, ...] = ()

    @property
    def rung(self) -> str:
        return "warmed up" if self.obstacle else "unbiased"

    def description(self, length: int) -> str:
        """A phrase that describes the runs, once each has been measured for `length` steps."""
        schedule = self.runner.schedule
        cycle = outlook_of(self.runner.model).cycle_steps
        runs = f"{schedule.paths:,} forward runs"
        measured = f"{length:,} events"
        before = f"{schedule.warm_up:,}"
        if cycle:
            measured, before = f"{length / cycle:.4g} cycles", f"{schedule.warm_up / cycle:.4g}"
        elif schedule.stride.paced:
            measured = f"up to {measured}"
        if not self.obstacle:
            return f"{runs} of {measured} from perfect starts"
        if schedule.together > 1:
            spread = "cycle" if cycle else "phases"
            runs = f"{schedule.count} sets of {schedule.together} forward runs"
            measured += f", spread evenly over the {spread}"
        return f"{runs} of {measured}, each after {before} more, as {self.obstacle}"


def steady_runs(
    key: Array, model: Model, obstacle: str | None, effort: float, progress: Callable[[str], object]
) -> SteadyRuns:
    """Starts runs from perfect samples or, if there is an `obstacle` to those, warms them up."""
    root = root_of(key)
    if obstacle:
        progress("checking a warm-up")
        work = WARM_UP_WORK * effort
        schedule = replications_for(model, work)
        # An accelerator runs many more in the same time, so they come on top of the work allowed.
        factor = max(1, _device_paths(schedule) // schedule.paths) if _is_accelerator() else 1
        schedule, work = replace(schedule, count=factor * schedule.count), factor * work
        warm_up = checked_warm_up(root, model, schedule, work)
        warm_up.runner.schedule = replace(schedule, warm_up=warm_up.steps)
        return SteadyRuns(runner=warm_up.runner, obstacle=obstacle, doubts=warm_up.doubts)
    entries = entries_of(model)
    paths = _ACCELERATOR_PATHS if _is_accelerator() else _PATHS
    schedule = Schedule(
        method="replication",
        origin="perfect",
        count=_FEW_PATHS if entries > _LARGE_STATE else paths,
        length=0,
        warm_up=0,
        entries=entries,
        stride=stride_for(model, math.inf, math.inf),
    )
    starts = sample(key, model, schedule.paths).states
    return SteadyRuns(runner=Runner(root, model, starts, schedule), obstacle=None)


def _is_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def _device_paths(schedule: Schedule) -> int:
    """As many runs as an accelerator takes at once, within its memory."""
    return min(
        _ACCELERATOR_PATHS, lane_count(jax.local_devices()[0], _FEW_PATHS, schedule.lane_bytes)
    )
