"""From the arguments of `simulate` to its method, its start and its warm-up."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from jax import Array

from jaxsim.core.dynamics import Doubt, Outlook
from jaxsim.core.model import Model
from jaxsim.core.parallel import is_transforming
from jaxsim.simulation.paths import entries_of, outlook_of, simulable
from jaxsim.simulation.result import Setting
from jaxsim.simulation.schedule import MAX_TRAJECTORY, Schedule, checked_method, checked_schedule
from jaxsim.simulation.starts import start_name
from jaxsim.simulation.strides import stride_for
from jaxsim.simulation.warming import (
    START_WORK,
    USUAL_FILLINGS,
    WARM_UP_WORK,
    checked_warm_up,
    cost_refusal,
    replications_for,
    unfilled,
)

# Measuring a network that is still filling does no harm for this share of the run.
_HARMLESS_SHARE = 0.01


class SimulationRequest(NamedTuple):
    """The arguments of `simulate`, as the user gave them."""

    steps: int
    method: str
    start: object
    replications: int | None
    warm_up: int | None
    stream: int


def setting_for(
    root: Array, model: Model, request: SimulationRequest, confidence: float
) -> Setting:
    """Settles the method, the start and the warm-up, and notes where they differ from `request`."""
    outlook = outlook_of(model)
    notes: list[str] = []
    doubts: tuple[Doubt, ...] = ()
    origin = start_name(model, request.start, checked_method(request.method))
    schedule = _schedule(model, request, origin)
    if schedule.method == "ergodic" and not _has_long_batches(schedule, outlook):
        request = request._replace(method="replication")
        schedule = _schedule(model, request, origin)
        notes.append(
            "a batch of one run would hold only part of a cycle of the schedule, or few phases of "
            "the arrivals, so these are replications, of runs that are spread over those"
        )
    if request.start is None and not is_transforming():
        work = schedule.paths * schedule.length * schedule.step_work
        obstacle = None
        if origin == "perfect":
            obstacle = cost_refusal(root, model, max(START_WORK, work), request.stream)
        if obstacle:
            schedule = _schedule(model, request, "initial")
        schedule, doubts, verdict = _with_checked_warm_up(root, model, request, schedule, obstacle)
        if obstacle:
            notes.append(f"{obstacle}, so the runs begin at the initial state{verdict}")
    shortfall = outlook.least_warm_up - schedule.warm_up
    is_warmed = schedule.origin == "initial" and schedule.method != "regeneration"
    if is_warmed and not doubts and shortfall > _HARMLESS_SHARE * schedule.length:
        doubts = (unfilled(schedule.warm_up, outlook.least_warm_up),)
    return Setting(
        schedule=schedule,
        confidence=confidence,
        bad_step=simulable(model).dynamics().failure,
        notes=tuple(notes),
        doubts=doubts or outlook.doubts_after(schedule.paths * schedule.length),
        may_be_unstable=outlook.may_be_unstable,
    )


def _schedule(model: Model, request: SimulationRequest, origin: str) -> Schedule:
    """The schedule for a request. A default warm-up lets the model fill, if that is affordable."""
    outlook = outlook_of(model)
    schedule = checked_schedule(
        method=request.method,
        origin=origin,
        steps=request.steps,
        replications=request.replications,
        warm_up=request.warm_up,
        entries=entries_of(model),
        stride_for=partial(stride_for, model, stream=request.stream),
        together=outlook.together,
    )
    if request.warm_up is not None or origin != "initial" or request.method == "regeneration":
        return schedule
    affordable = max(WARM_UP_WORK / (schedule.paths * schedule.step_work), schedule.length)
    filling = math.ceil(min(USUAL_FILLINGS * outlook.least_warm_up, affordable, MAX_TRAJECTORY))
    return replace(schedule, warm_up=max(schedule.warm_up, filling))


def _has_long_batches(schedule: Schedule, outlook: Outlook) -> bool:
    """Whether every part of one run is of whole cycles, and passes through many phases."""
    part = schedule.length // schedule.parts
    return part >= outlook.settling_steps and part % max(outlook.cycle_steps, 1) == 0


def _with_checked_warm_up(
    root: Array, model: Model, request: SimulationRequest, schedule: Schedule, obstacle: str | None
) -> tuple[Schedule, tuple[Doubt, ...], str]:
    """Sets the warm-up by trial runs, if perfect starts were given up or there may be two regimes.

    Returns:
        The schedule, any doubts about its warm-up, and the end of a note on the trial runs.
    """
    if schedule.origin == "perfect":
        return schedule, (), ""
    space = simulable(model).state_space()
    space.check_initial()
    if request.warm_up is not None or schedule.method == "regeneration":
        return schedule, (), ""
    if not obstacle and space.far is None:
        return schedule, (), ""
    work = max(WARM_UP_WORK, schedule.paths * schedule.length * schedule.step_work)
    found = checked_warm_up(root, model, replications_for(model, work, request.stream), work)
    steps = found.steps if obstacle else max(found.steps, schedule.warm_up)
    verdict = f" and are warmed up for {steps:,} steps"
    if not found.doubts:
        verdict += "; trial runs half as long showed no drift"
    return replace(schedule, warm_up=steps), found.doubts, verdict
