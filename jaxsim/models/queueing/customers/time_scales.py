"""How fast a general network moves, and how long it takes to forget its start, before any run.

These are rough figures from its flows. They size and place forward runs, and no result depends on
their accuracy.
"""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxsim.core.arrays import Values, dot
from jaxsim.models.queueing.customers.approximation import Approximation, with_event_arrivals
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.laws import Law
from jaxsim.models.queueing.spec.loads import flows, job_moves, mean_times, top_speeds
from jaxsim.models.queueing.spec.parts import UNLIMITED, Rates

#: The steps between two measurements of a run that is paced by time.
PACED_STRIDE = 1024
_FEWEST_TOGETHER, _MOST_TOGETHER = 8, 32
# A clock in float32 loses the short waits that are taken from it, so periods are cut into ticks.
_TICK_STEPS, _MOST_TICKS = 4096, 1 << 30
# Nearer to 1, a load is too sensitive to losses and blocking for the flows to tell it.
_MOST_LOAD = 0.9


class Pacing(NamedTuple):
    """For runs that must be measured over fixed lengths of time. Measured over so many events,
    they would linger in the quiet hours of a schedule, or in the slow phases of arrivals.

    Attributes:
        step_time: What counts as one step: about the time between events, when they come fastest.
        together: The runs that make one replication, spread evenly over the cycle and the phases.
        cycle_steps: The steps in a cycle of the schedules; 0 with none, or if the rates are traced.
        settling_steps: The steps in which a run passes through the cycle and the phases.
    """

    step_time: float | Values
    together: int
    cycle_steps: int
    settling_steps: float


def event_rates(xp: ModuleType, spec: NetworkSpec, arrivals: Values, services: Values) -> Values:
    """About the events in a unit of time, in each period, with arrivals in their fastest phase."""
    size, places = len(spec.places), spec.places
    events_per_arrival = 1 + flows(sparse.csr_array(job_moves(spec).T), np.ones(size))
    schedules = np.array([np.resize(place.arrival_schedule, spec.periods) for place in places])
    bursts = np.array([_fastest_phase(place.arrivals) for place in places])
    opened = dot(arrivals.ravel(), (events_per_arrival * bursts)[:, None] * schedules)
    closed = sum(each.sum() for each in closed_flows(xp, spec, services))
    return opened + closed + (spec.periods > 1) / spec.period


def pacing_of(rough: Approximation) -> Pacing | None:
    """None where runs may be measured over so many events."""
    spec, rates = rough.spec, event_rates(np, rough.spec, rough.arrivals, rough.services)
    slowest = max(_longest_phase(spec, rough.arrivals), rough.breakdown_cycle)
    phase_steps = slowest * float(rates.max())
    # Servers that break down at regular times would stay in step in all the runs.
    together = _FEWEST_TOGETHER if phase_steps > PACED_STRIDE or spec.breaks_down else 1
    if spec.periods == 1:
        return Pacing(1 / rates.max(), together, 0, 4 * phase_steps) if together > 1 else None
    cycle = spec.periods * spec.period
    if cycle * rates.mean() <= PACED_STRIDE:  # a stride then holds whole cycles
        steps = 1 << max(0, math.ceil(math.log2(cycle * rates.mean())))
    elif (strides := math.ceil(cycle * rates.max() / PACED_STRIDE)) <= _MOST_TOGETHER:
        steps, together = strides * PACED_STRIDE, strides  # a stride of each run covers it once
    else:
        steps, together = strides * PACED_STRIDE, _runs_over(spec.periods)
    return Pacing(cycle / steps, together, steps, max(steps, 4 * phase_steps))


def traced_pacing(spec: NetworkSpec, rates: Rates) -> Pacing | None:
    """The same from the description alone, which serves any rates."""
    if spec.periods == 1 and not spec.breaks_down:
        ones = np.reshape([float(bool(place.arrivals)) for place in spec.places], spec.shape)
        if not pacing_of(Approximation(spec, ones, spec.live * 1.0)):
            return None
    arrivals = with_event_arrivals(jnp, spec, rates)
    step_time = 1 / (event_rates(jnp, spec, arrivals, rates.service).max() + rates.failure.sum())
    return Pacing(step_time, _runs_over(spec.periods), 0, math.inf)


def ticks_per_period(spec: NetworkSpec, pacing: Pacing | None) -> int:
    """A power of two, so that a period is still cut exactly."""
    steps = pacing.cycle_steps / spec.periods if pacing else 0
    ticks = np.clip(steps / _TICK_STEPS, 1, _MOST_TICKS // spec.periods)
    return 1 << int(math.log2(ticks))


def filling_time(spec: NetworkSpec, arrivals: np.ndarray, services: np.ndarray) -> float:
    """At least this long passes before an empty network is near its steady state.

    A change in the flow crosses a queue in its mean service time over the square of its spare
    capacity, and must cross every queue on a customer's way.
    """
    coming = flows(job_moves(spec), arrivals).clip(0) + sum(closed_flows(np, spec, services))
    times = mean_times(services)
    load = ((coming * times).sum(axis=1) / top_speeds(spec)).clip(max=_MOST_LOAD)
    servers = np.array([max(station.servers) for station in spec.stations])
    crowding = np.minimum(1 / (1 - load) ** 2 - 1, spec.room - servers).clip(0) / servers
    crossing = times * (1 + crowding[:, None])
    visits = coming / coming.max()
    return max(np.sum(visits * crossing), times.max(), mean_times(arrivals).max())


def backlog_time(spec: NetworkSpec, arrivals: np.ndarray, services: np.ndarray) -> float:
    """The longest that a queue can spend filling, in the periods of a schedule that overload it."""
    if spec.periods == 1:
        return 0
    longest, classes, moves = 0.0, spec.shape[1], job_moves(spec)
    schedules = np.array([np.resize(p.arrival_schedule, spec.periods) for p in spec.places])
    coming = flows(moves, arrivals.reshape(-1, 1) * schedules, by_column=True)
    work = (coming * mean_times(services).reshape(-1, 1)).reshape(*spec.shape, -1).sum(axis=1)
    for queue, (station, top) in enumerate(zip(spec.stations, top_speeds(spec), strict=True)):
        places = spec.at(queue)
        if not places or all(place.patience for place in places):
            continue
        on_duty = np.resize(station.servers, spec.periods) / np.mean(station.servers)
        speed = np.resize(places[0].service_schedule, spec.periods) * on_duty * top
        excess = (work[queue] - speed).clip(0)
        time = np.count_nonzero(excess) * spec.period
        if time and spec.room[queue] < UNLIMITED:
            held = spec.room[queue] * mean_times(services.ravel()[queue * classes :][:classes])
            time = min(time, held.max() / excess.max())
        longest = max(longest, time)
    return longest


def closed_flows(xp: ModuleType, spec: NetworkSpec, services: Values) -> Iterator[Values]:
    """For each closed class, a bound on the services that end in each place in a unit of time."""
    times = xp.where(services > 0, 1 / xp.where(services > 0, services, 1), 0)
    for kind, customers in enumerate(spec.customers):
        if customers:
            start = np.zeros(spec.shape)
            start[spec.references[kind], kind] = 1
            visits = flows(job_moves(spec).multiply(1 - start.reshape(1, -1)).tocsr(), start)
            demands = xp.sum(visits * times, axis=1)
            cycle = xp.maximum(demands.sum() / customers, xp.max(demands / top_speeds(spec)))
            yield visits / xp.maximum(cycle, 1e-30)


def _runs_over(periods: int) -> int:
    """A number of runs that falls evenly on the periods, if one does."""
    if periods <= _MOST_TOGETHER:
        return periods * -(-_FEWEST_TOGETHER // periods)
    even = (n for n in range(_MOST_TOGETHER, _FEWEST_TOGETHER - 1, -1) if periods % n == 0)
    return next(even, _MOST_TOGETHER)


def _fastest_phase(law: Law | None) -> float:
    return law.arrays[1].array.sum(axis=1).max() if law and law.family == "modulated" else 1


def _longest_phase(spec: NetworkSpec, arrivals: np.ndarray) -> float:
    """The time in which the slowest modulated arrivals forget their phase."""
    longest = 0.0
    for place, rate in zip(spec.places, arrivals.flat, strict=True):
        if (law := place.arrivals) and law.family == "modulated" and len(law.arrays[0].array) > 1:
            decays = np.sort(-np.linalg.eigvals(law.arrays[0].array + law.arrays[1].array).real)
            longest = max(longest, 1 / (rate * max(decays[1], 1e-15)))
    return longest
