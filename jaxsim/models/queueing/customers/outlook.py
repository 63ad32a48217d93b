"""What forward runs of a general network must allow for, from its spec and its rates."""

import math
from collections.abc import Iterator

import numpy as np

from jaxsim.core.dynamics import Doubt, Outlook, Rarity
from jaxsim.core.errors import shown
from jaxsim.models.queueing.customers import time_scales
from jaxsim.models.queueing.customers.approximation import Approximation
from jaxsim.models.queueing.customers.time_scales import Pacing
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.laws import usual_phases
from jaxsim.models.queueing.spec.loads import flows, is_surely_stable, job_moves, may_grow
from jaxsim.models.queueing.spec.parts import UNLIMITED, Rates, Station
from jaxsim.models.queueing.spec.soundness import free_room, initial_counts
from jaxsim.models.queueing.spec.tails import draws_to_see

# The shares of a law's mean and of its second moment that runs may leave unseen.
_UNSEEN_MEAN, _UNSEEN_SQUARES = 0.02, 0.05
# Runs begin in a phase this common often enough. A rarer one must be entered so many times.
_COMMON_PHASE, _NEGLIGIBLE_PHASE, _PHASE_VISITS = 0.05, 1e-3, 20
_MOST_CROWDED, _BREAKDOWNS = 4096, 200


def outlook_of(
    spec: NetworkSpec, rates: Rates, rough: Approximation, pacing: Pacing | None
) -> Outlook:
    flow = rough.spec, rough.arrivals, rough.services
    steps_per_time = float(
        1 / pacing.step_time if pacing else time_scales.event_rates(np, *flow).max()
    )
    settling = max(
        time_scales.filling_time(*flow), time_scales.backlog_time(*flow), rough.breakdown_cycle
    )
    rare = [
        *_rare_times(*flow),
        *_rare_phases(rough.spec, rough.arrivals),
        *_rare_breakdowns(spec, rates),
    ]
    is_stable = is_surely_stable(spec.with_routes(rates.route), rough.arrivals, rough.services)
    return _paced(
        pacing,
        steps_per_time=steps_per_time,
        least_warm_up=settling * steps_per_time,
        may_be_unstable=not is_stable,
        rarities=tuple(Rarity(time * steps_per_time, doubt) for time, doubt in rare),
    )


def traced_outlook(spec: NetworkSpec, pacing: Pacing | None) -> Outlook:
    """With no rates to go by."""
    return _paced(pacing, may_be_unstable=may_grow(spec))


def crowded_counts(spec: NetworkSpec) -> np.ndarray | None:
    """A start with long queues wherever a crowd slows the service or draws more arrivals, if there
    is such a queue. It can stay crowded for longer than any run that begins empty stays empty."""
    counts = initial_counts(spec)
    thrashing = [queue for queue, station in enumerate(spec.stations) if _thrashes(station)]
    for queue in thrashing:
        station = spec.stations[queue]
        for kind in np.flatnonzero(spec.live[queue]).tolist():
            if spec.closed[kind] and spec.forks:
                continue
            room = free_room(spec, counts, queue * spec.shape[1] + kind)
            if not spec.closed[kind]:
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
    spec: NetworkSpec, arrivals: np.ndarray, services: np.ndarray
) -> Iterator[tuple[float, Doubt]]:
    """Laws whose longest times matter, each with the time that runs need to meet those."""
    coming = flows(job_moves(spec), arrivals) + sum(time_scales.closed_flows(np, spec, services))
    for at, place in enumerate(spec.places):
        if not place.service or coming.flat[at] <= 0:
            continue
        queue = at // spec.shape[1]
        name, rule = shown(spec.names[queue]), spec.stations[queue].discipline
        for key, flow in (("service", coming.flat[at]), ("arrivals", arrivals.flat[at])):
            if (law := getattr(place, key)) and (draws := draws_to_see(law, 1, _UNSEEN_MEAN)):
                text = f"the runs are too short to meet the rare long times of {key} at {name}"
                yield draws / flow, Doubt(f"{text}, which hold much of their mean")
        has_line = max(spec.stations[queue].servers) < spec.room[queue] == UNLIMITED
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


def _rare_phases(spec: NetworkSpec, arrivals: np.ndarray) -> Iterator[tuple[float, Doubt]]:
    for at, place in enumerate(spec.places):
        if not (law := place.arrivals) or law.family != "modulated":
            continue
        hidden, arriving = (each.array for each in law.arrays)
        shares, name = usual_phases(law), shown(spec.names[at // spec.shape[1]])
        weights = np.maximum(shares, shares * arriving.sum(axis=1))
        entries = -shares * np.diag(hidden + arriving) * arrivals.flat[at]
        for phase in np.flatnonzero((shares < _COMMON_PHASE) & (weights > _NEGLIGIBLE_PHASE)):
            text = f"the runs seldom meet phase {phase + 1} of the arrivals at {name}"
            yield _PHASE_VISITS / entries[phase], Doubt(text)


def _rare_breakdowns(spec: NetworkSpec, rates: Rates) -> Iterator[tuple[float, Doubt]]:
    for queue, station in enumerate(spec.stations):
        if not station.breakdown:
            continue
        between = (1 / rates.failure[queue] + 1 / rates.repair[queue]) / max(station.servers)
        needed = max(
            _BREAKDOWNS, *(draws_to_see(law, 1, _UNSEEN_MEAN) for law in station.breakdown)
        )
        name = shown(station.name)
        yield needed * between, Doubt(f"the runs meet too few breakdowns at {name}")
        if spec.room[queue] == UNLIMITED:
            needed = draws_to_see(station.breakdown.repair, 2, _UNSEEN_SQUARES)
            text = f"the runs are too short to meet the rare long repairs at {name}"
            yield needed * between, Doubt(text, only_upper_limits=True)
