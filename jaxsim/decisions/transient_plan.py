"""How many trajectories `transient` runs, and what they cost. Work is counted and never timed."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

from jaxsim.core.dynamics import BlockDynamics
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model
from jaxsim.core.text import duration
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.chains.jumps.model import JumpProcess
from jaxsim.models.chains.walks import JumpWalk, WalkOptions
from jaxsim.sampling.forecast import LONG_SECONDS
from jaxsim.simulation.paths import simulable

USUAL_TRAJECTORIES, FEWEST_TRAJECTORIES, MAX_EVENTS = 10_000, 32, 1 << 36
#: The work that is spent unasked: about a minute of a CPU core.
AFFORDABLE_WORK = 1 << 36
# A batch of lanes takes a few seconds, so that progress shows and every core has some.
_BATCH_WORK, _FEWEST_LANES, _MOST_LANES, _ENTRIES_AT_ONCE = 1 << 32, 8, 512, 1 << 24
# About the nanoseconds of a plain step, and of reading one entry of a state.
_STEP_WORK, _READING_WORK = 40, 100
# Dynamics that step in blocks finish one at every reading.
_IDLE_STEPS = 256


class TrajectoryPlan(NamedTuple):
    """
    Attributes:
        total: The trajectories in all.
        lanes: Those that run side by side.
        work: About the nanoseconds of each.
    """

    total: int
    lanes: int
    work: float

    def cost(self, count: int) -> str:
        return f"about {duration(count * self.work / 1e9)} of one core"

    def status(self, done: int) -> str:
        done = min(done, self.total)
        return f"{done:,} of {self.total:,} trajectories, {self.cost(self.total - done)} to go"


def plan_trajectories(
    model: Model, start: object, times: np.ndarray, asked: int | None
) -> TrajectoryPlan:
    """It warns if it chooses fewer than usual, or if the run will take minutes."""
    entries = sum(np.size(leaf) for leaf in jax.tree.leaves(start))
    events, work = _events_and_work(model, entries, times)
    work += _READING_WORK * entries * len(times)
    count = asked or _affordable_count(work)
    if (events := events * count) > MAX_EVENTS:
        raise InputError(f"times: the run takes {events:.0e} events; shorten it, or lower n")
    if isinstance(model, JumpProcess):
        model.check_duration(start, times[-1])
    lanes = _MOST_LANES
    while lanes > _FEWEST_LANES and lanes * work > _BATCH_WORK:
        lanes //= 2
    lanes = max(1, min(lanes, _ENTRIES_AT_ONCE // (entries * len(times))))
    plan = TrajectoryPlan(total=count, lanes=lanes, work=work)
    if count * work > LONG_SECONDS * 1e9:
        remedy = "run fewer (-n), or end sooner (--until)"
        warnings.warn(
            f"{count:,} trajectories will take {plan.cost(count)}; {remedy}", stacklevel=3
        )
    elif not asked and count < USUAL_TRAJECTORIES:
        warnings.warn(
            f"running {count:,} trajectories, which take {plan.cost(count)}, as the usual "
            f"{USUAL_TRAJECTORIES:,} would take {plan.cost(USUAL_TRAJECTORIES)}; set n (-n) for "
            "another number",
            stacklevel=3,
        )
    return plan


def _affordable_count(work: float) -> int:
    """Rounded down to two digits."""
    count = int(np.clip(AFFORDABLE_WORK / work, FEWEST_TRAJECTORIES, USUAL_TRAJECTORIES))
    return count - count % 10 ** (len(str(count)) - 2)


def _events_and_work(model: Model, entries: int, times: np.ndarray) -> tuple[float, float]:
    """Of one trajectory: the events that count towards `MAX_EVENTS`, and its nanoseconds."""
    end, dynamics = float(times[-1]), simulable(model).dynamics()
    if isinstance(dynamics, BlockDynamics):
        # Its rate is a rough one, which may forecast a run but not refuse it.
        steps = dynamics.outlook.steps_per_time * end + _IDLE_STEPS * len(times)
        return end, steps * dynamics.step_work
    if not isinstance(model, EventChain | JumpProcess):
        return end, end * (_STEP_WORK + entries)
    walk = model.walk(WalkOptions(by_jumps=True))
    events = float(walk.rate) * end
    return events, events * ((10 if isinstance(walk, JumpWalk) else _STEP_WORK) + entries)
