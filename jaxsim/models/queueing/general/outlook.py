"""What forward runs of a general network must allow for, from its design and its rates."""

import math
from collections.abc import Iterator

import numpy as np

from jaxsim.core.dynamics import Doubt, Outlook, Rarity
from jaxsim.core.errors import shown
from jaxsim.models.queueing.general import time_scales
from jaxsim.models.queueing.general.design import Design, Station
from jaxsim.models.queueing.general.laws import usual_phases
from jaxsim.models.queueing.general.loads import flows, is_surely_stable, job_moves, may_grow
from jaxsim.models.queueing.general.soundness import free_room, initial_counts
from jaxsim.models.queueing.general.tails import draws_to_see
from jaxsim.models.queueing.general.time_scales import Pacing
from jaxsim.models.queueing.table import UNLIMITED

# The shares of a law's mean and of its second moment that runs may leave unseen.
_UNSEEN_MEAN, _UNSEEN_SQUARES = 0.02, 0.05
# Runs begin in a phase this common often enough. A rarer one must be entered so many times.
_COMMON_PHASE, _NEGLIGIBLE_PHASE, _PHASE_VISITS = 0.05, 1e-3, 20
_MOST_CROWDED = 4096


def outlook_of(
    design: Design, arrivals: np.ndarray, services: np.ndarray, pacing: Pacing | None
) -> Outlook:
    rate = time_scales.event_rates(np, design, arrivals, services).max()
    steps_per_time = float(1 / pacing.step_time if pacing else rate)
    times = (
        time(design, arrivals, services)
        for time in (time_scales.filling_time, time_scales.backlog_time)
    )
    rare = *_rare_times(design, arrivals, services), *_rare_phases(design, arrivals)
    return _paced(
        pacing,
        least_warm_up=max(times) * steps_per_time,
        may_be_unstable=not is_surely_stable(design, arrivals, services),
        rarities=tuple(Rarity(time * steps_per_time, doubt) for time, doubt in rare),
    )


def traced_outlook(design: Design, pacing: Pacing | None) -> Outlook:
    """With no rates to go by."""
    return _paced(pacing, may_be_unstable=may_grow(design))


def crowded_counts(design: Design) -> np.ndarray | None:
    """A start with long queues wherever a crowd slows the service or draws more arrivals, if there
    is such a queue. It can stay crowded for longer than any run that begins empty stays empty."""
    counts = initial_counts(design)
    thrashing = [queue for queue, station in enumerate(design.stations) if _thrashes(station)]
    for queue in thrashing:
        station = design.stations[queue]
        for kind in np.flatnonzero(design.live[queue]).tolist():
            if design.closed[kind] and design.forks:
                continue
            room = free_room(design, counts, queue * design.shape[1] + kind)
            if not design.closed[kind]:
                longest = 4 * max(len(station.speeds), len(station.joining))
                counts[queue, kind] += min(room, longest, _MOST_CROWDED)
                continue
            for other in set(range(len(counts))) - {*thrashing[: thrashing.index(queue) + 1]}:
                moved = min(room, counts[other, kind])
                counts[[other, queue], kind] += -moved, moved
                room -= moved
    return counts if thrashing else None


def _thrashes(station: Station) -> bool:
    lengths = np.arange(1, len(station.speeds) + 1)
    work = np.minimum(lengths, max(station.servers)) * station.speeds
    return bool(np.any(np.diff(work) < 0) or np.any(np.diff(station.joining) > 0))


def _paced(pacing: Pacing | None, **others: object) -> Outlook:
    if pacing:
        others |= {"paced_stride": time_scales.PACED_STRIDE, "together": pacing.together}
        others |= {"cycle_steps": pacing.cycle_steps, "settling_steps": pacing.settling_steps}
    return Outlook(**others)  # type: ignore[arg-type]


def _rare_times(
    design: Design, arrivals: np.ndarray, services: np.ndarray
) -> Iterator[tuple[float, Doubt]]:
    """Laws whose longest times matter, each with the time that runs need to meet those."""
    coming = flows(job_moves(design), arrivals) + sum(
        time_scales.closed_flows(np, design, services)
    )
    for at, place in enumerate(design.places):
        if not place.service or coming.flat[at] <= 0:
            continue
        queue = at // design.shape[1]
        name, rule = shown(design.names[queue]), design.stations[queue].discipline
        for key, flow in (("service", coming.flat[at]), ("arrivals", arrivals.flat[at])):
            if (law := getattr(place, key)) and (draws := draws_to_see(law, 1, _UNSEEN_MEAN)):
                text = f"the runs are too short to meet the rare long times of {key} at {name}"
                yield draws / flow, Doubt(f"{text}, which hold much of their mean")
        has_line = max(design.stations[queue].servers) < design.room[queue] == UNLIMITED
        if (
            not has_line
            or rule.shares
            or place.patience
            or (rule.preempts and rule.order == "lifo")
        ):
            continue
        draws = draws_to_see(place.service, 2, _UNSEEN_SQUARES)
        if math.isinf(draws):
            text = f"service at {name} has an infinite variance, so the mean wait may be infinite"
            yield draws, Doubt(text, only_upper_limits=True)
        elif draws:
            text = f"the runs are too short to meet the rare long services at {name}"
            yield draws / coming.flat[at], Doubt(text, only_upper_limits=True)


def _rare_phases(design: Design, arrivals: np.ndarray) -> Iterator[tuple[float, Doubt]]:
    for at, place in enumerate(design.places):
        if not (law := place.arrivals) or law.family != "modulated":
            continue
        hidden, arriving = (each.array for each in law.arrays)
        shares, name = usual_phases(law), shown(design.names[at // design.shape[1]])
        weights = np.maximum(shares, shares * arriving.sum(axis=1))
        entries = -shares * np.diag(hidden + arriving) * arrivals.flat[at]
        for phase in np.flatnonzero((shares < _COMMON_PHASE) & (weights > _NEGLIGIBLE_PHASE)):
            text = f"the runs seldom meet phase {phase + 1} of the arrivals at {name}"
            yield _PHASE_VISITS / entries[phase], Doubt(text)
