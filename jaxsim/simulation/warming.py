"""Whether perfect starts are affordable, and otherwise how long a warm-up must be."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.dynamics import Doubt
from jaxsim.core.errors import OpenBoundError
from jaxsim.core.model import Model
from jaxsim.core.state_space import StateSpace
from jaxsim.estimates.summary import metric_ranges
from jaxsim.sampling.chunks import Run
from jaxsim.sampling.forecast import pilot_stages
from jaxsim.sampling.kernels import default_options
from jaxsim.simulation.averages import GROWING, drifting, in_two_regimes
from jaxsim.simulation.paths import Sums, entries_of, outlook_of, simulable
from jaxsim.simulation.schedule import MAX_TRAJECTORY, Schedule, usual_count
from jaxsim.simulation.starts import repeated
from jaxsim.simulation.stretches import Runner
from jaxsim.simulation.strides import stride_for
from jaxsim.variates.stream import NEWEST_STREAM, WARM_UP, stream_of

#: In the work of a `Forecast`: a second or two of a CPU core.
START_WORK = 1 << 31
#: In the work of a `Schedule`: about ten seconds of a CPU core.
WARM_UP_WORK = 1 << 33
_FIRST_STRIDES = 64
_FIRST_PIECES = 8
_FEWEST_REPLICATIONS = 16
# The usual and the longest warm-up that passes the tests, in multiples of a model's least.
USUAL_FILLINGS, _MOST_FILLINGS = 4, 16
_MOST_OVERRUN = 3


def cost_refusal(root: Array, model: Model, work: float, stream: int = NEWEST_STREAM) -> str | None:
    """Why perfect starts would take more than so much work, if they would."""
    run = Run(root, model, default_options(model, stream), 1)
    if not run.sizes.pilots:
        return None
    try:
        for forecast, _ in pilot_stages(root, model, run.rows, run.options):
            if forecast.complete:
                return None
            if forecast.work >= work:
                break
    except OpenBoundError as error:
        return error.args[0]
    return f"a perfect start takes over {forecast.horizon:,.0f} events"


class WarmUp(NamedTuple):
    """Runs that have been warmed up for `steps`. `doubts` is empty if they forgot their start."""

    steps: int
    doubts: tuple[Doubt, ...]
    runner: Runner


def replications_for(model: Model, work: float, stream: int = NEWEST_STREAM) -> Schedule:
    """A schedule of runs from the initial state.

    There are as many as usual, or fewer if `work` would not be enough to warm them up.
    """
    outlook = outlook_of(model)
    stride = stride_for(model, math.inf, math.inf, stream)
    count = usual_count("replication", outlook.together)
    schedule = Schedule(
        method="replication",
        origin="initial",
        count=count,
        length=0,
        warm_up=0,
        entries=entries_of(model),
        stride=stride,
        together=outlook.together,
    )
    steps = max(USUAL_FILLINGS * outlook.least_warm_up, 2 * _first_length(schedule))
    while schedule.count > _FEWEST_REPLICATIONS and _work_of(schedule, steps) > work:
        schedule = replace(schedule, count=schedule.count // 2)
    return schedule


def checked_warm_up(root: Array, model: Model, schedule: Schedule, work: float) -> WarmUp:
    """Warms up new runs. Half of them begin far from the others, if the model has such a state. A
    model that is known to fill slowly may take a few times the `work`."""
    space = simulable(model).state_space()
    least = outlook_of(model).least_warm_up
    space.check_initial()
    own_root = jnp.stack(stream_of(root, 0, WARM_UP))
    runner = Runner(own_root, model, _two_starts(space, schedule), schedule)
    if _work_of(schedule, 2 * least) <= _MOST_OVERRUN * work:
        work = np.clip(_work_of(schedule, _MOST_FILLINGS * least), work, _MOST_OVERRUN * work)
    planned = min(max(_first_length(schedule), least), MAX_TRAJECTORY / 2)
    # In pieces, since the steps of a network that keeps growing cost more and more.
    piece = _whole_parts(schedule, planned / _FIRST_PIECES)
    while runner.length < planned and (not runner.length or _can_double(runner, work, piece)):
        runner.advance(piece, lambda carried: ())
    return until_settled(runner, work, must_test=True)


def until_settled(runner: Runner, work: float, must_test: bool = False) -> WarmUp:
    """Doubles the length of runs until their second half shows no trace of their start. The
    warm-up is then their whole length, which is twice what passed."""
    schedule = runner.schedule
    doubts = drift_doubts(runner.model, runner.length)
    while doubts and (must_test or _can_double(runner, work)):
        length = _whole_parts(schedule, runner.length)
        edges = runner.length + np.arange(schedule.parts + 1) * length // schedule.parts
        doubts = _doubts(runner.model, schedule, runner.sums(edges), length)
        must_test = False
    return WarmUp(steps=runner.length, doubts=doubts, runner=runner)


def _can_double(runner: Runner, work: float, first: int = 0) -> bool:
    """Whether the runs can take `first` more steps, and then as many again as they have."""
    length = runner.length + first
    cost = runner.work + (first + length) * runner.step_work()
    return cost <= work and 2 * length <= MAX_TRAJECTORY


def _whole_parts(schedule: Schedule, steps: float) -> int:
    """The steps, rounded up so that each part is of whole strides."""
    unit = schedule.stride.events * schedule.parts
    return unit * max(math.ceil(steps / unit), 1)


def unfilled(warm_up: int, least: float) -> Doubt:
    return Doubt(
        f"the network had not yet filled: it needs over {float(f'{least:.2g}'):,.0f} steps, and "
        f"the runs were warmed up for {warm_up:,}"
    )


def drift_doubts(model: Model, steps: int) -> tuple[Doubt, ...]:
    doubt = Doubt(f"the runs still drifted after {steps:,} steps")
    return (doubt, GROWING) if outlook_of(model).may_be_unstable else (doubt,)


def _doubts(model: Model, schedule: Schedule, sums: Sums, length: int) -> tuple[Doubt, ...]:
    """Signs that runs remember their start, from `sums` over the last `length` of their steps."""
    metrics = metric_ranges(model)
    least = outlook_of(model).least_warm_up
    if length < least:
        return (unfilled(2 * length, 2 * least),)
    totals = jax.tree.map(lambda leaf: leaf.sum(axis=1), sums)
    if simulable(model).state_space().far is not None and in_two_regimes(metrics, totals):
        text = f"runs from a low and a high start still disagreed after {2 * length:,} steps"
        return (Doubt(f"{text}, so it may have two stable regimes"),)
    if drifting(metrics, sums, math.inf if schedule.stride.paced else 1):
        return drift_doubts(model, 2 * length)
    return ()


def _two_starts(space: StateSpace, schedule: Schedule) -> object:
    """The initial state for the first half of the trajectories, and any far one for the second."""
    if space.far is None:
        return repeated(space.initial, schedule.paths)
    is_far = np.arange(schedule.paths) >= schedule.paths // 2
    return np.stack([space.initial, space.far])[is_far.astype(int)]


def _first_length(schedule: Schedule) -> int:
    """The steps before the first test, and in it."""
    stride = schedule.stride
    return stride.events * 2 if stride.paced else _FIRST_STRIDES * max(stride.events, 8)


def _work_of(schedule: Schedule, steps: float) -> float:
    return schedule.paths * steps * schedule.step_work
