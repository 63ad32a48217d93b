"""What the routes and rates of a general network say of its flows, before anything is run."""

import math
from types import ModuleType

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxsim.core.arrays import Values
from jaxsim.core.errors import InputError, shown
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.parts import (
    ADAPTIVE_ROUTINGS,
    BLOCK,
    HOLD,
    LOSE,
    OUTSIDE,
    UNLIMITED,
    WAIT,
    Rates,
)

# A share of the customers leaks from every move, so that the flows are finite even in a trap.
_KEPT = 1 - 1e-12
# The longest queue of a long run is about this many times the scale of its tail.
_TAIL_SCALES = 12
# A first guess of a closed network's forked jobs, since room for all is seldom needed.
_FORKED_AT_ONCE = 3
# With more places, and more routes than a tree of them has, a matrix's factors may be dense.
_MOST_FACTORED, _FEW_LOOPS = 4096, 500


def flows(moves: sparse.csr_array, arrivals: np.ndarray, by_column: bool = False) -> np.ndarray:
    """The customers who come to each place in a unit of time, if none is lost. `by_column` solves
    for each column of arrivals on its own."""
    balance = sparse.eye_array(moves.shape[0], format="csc") - moves.T.tocsc()
    solved = None
    if not by_column and _MOST_FACTORED < moves.shape[0] < moves.nnz - _FEW_LOOPS:
        solved = _iterated_flows(balance, arrivals.ravel())
    if solved is None:
        solved = linalg.spsolve(balance, arrivals if by_column else arrivals.ravel())
    return np.reshape(solved, arrivals.shape)


def _iterated_flows(balance: sparse.csc_array, arrivals: np.ndarray) -> np.ndarray | None:
    """None unless every place balances. The routes that fill the factors of the matrix are those
    that mix quickly, for which this converges."""
    found = linalg.gmres(balance, arrivals, rtol=1e-13, restart=50, maxiter=8)[0]
    for _ in range(200):  # these steps make the smallest flows as accurate as the largest
        found = found + (excess := arrivals - balance @ found)
        if np.all(np.abs(excess) <= 1e-13 * found):
            return found
    return None


def job_moves(spec: NetworkSpec) -> sparse.csr_array:
    """For rough flows that are always finite: a join passes on one job for all its copies, and a
    few customers leak from every move."""
    joined = [1 / _most_copies(spec) if station.join else 1 for station in spec.stations]
    return spec.moves.multiply(np.repeat(joined, spec.shape[1])[None] * 0.999).tocsr()


def _most_copies(spec: NetworkSpec) -> int:
    return max(len(place.routes) if place.routing == "fork" else 1 for place in spec.places)


def mean_times(rates: np.ndarray) -> np.ndarray:
    """One over each rate, but 0 for the 0 of a service that takes no time."""
    return np.divide(1, rates, np.zeros(rates.shape), where=rates > 0)


def top_speeds(spec: NetworkSpec) -> np.ndarray:
    """The work that each queue does in a unit of time, once it is long."""
    return np.array(
        [
            (sum(each.server_speeds) or np.mean(each.servers)) * each.speeds[-1] * each.batch
            for each in spec.stations
        ]
    )


def availabilities(xp: ModuleType, rates: Rates) -> Values | float:
    """For each queue, the share of time for which a server is up."""
    if not rates.failure.size:
        return 1.0
    return 1 - rates.failure / xp.where(rates.failure > 0, rates.failure + rates.repair, 1)


def check_stability(spec: NetworkSpec, rates: Rates) -> None:
    """Refuses a queue that is overloaded even by the customers who are certain to come."""
    arrivals, service_rates = rates.arrival.copy(), rates.service
    classes, certain = spec.shape[1], spec.live & ~spec.closed & ~spec.removable
    certain &= np.array([place.patience is None for place in spec.places]).reshape(spec.shape)
    for _, target, rule in spec.refusals:
        certain.flat[target] &= rule != LOSE
    for event in spec.events:
        origin, targets = spec.event_places(event)
        if origin != OUTSIDE:
            certain.flat[origin] = False
        elif len(targets) == 1:
            arrivals.flat[targets[0]] += rates.event[list(event.rates)].min() * event.size
    onward = np.array([place.routing not in ADAPTIVE_ROUTINGS for place in spec.places])
    onward &= np.repeat([not station.join for station in spec.stations], classes)
    joining = np.array([min(station.joining) for station in spec.stations])[:, None]
    # A join serves one job for all its copies, of which there are at most so many.
    copies = math.prod(float(len(p.routes)) for p in spec.places if p.routing == "fork")
    jobs = certain / np.array([[copies if station.join else 1] for station in spec.stations])
    moves = spec.moves.multiply((_KEPT * onward)[:, None]).multiply(jobs.reshape(1, -1))
    coming = flows(moves.tocsr(), arrivals * joining * certain)
    speeds = top_speeds(spec) * availabilities(np, rates)
    total = arrivals.sum()
    for queue, station in enumerate(spec.stations):
        places = spec.at(queue)
        if any(len(place.service_schedule) > 1 for place in places) and len(station.servers) > 1:
            continue
        if len(station.speeds) > 1 and spec.room[queue] < UNLIMITED:
            continue
        name, work = shown(station.name), coming[queue] @ mean_times(service_rates[queue])
        if coming[queue].min() < -1e-9 * total or coming[queue].max() > 1e10 * total:
            raise InputError(f"customers who reach queue {name} never leave; add a way out")
        speed = speeds[queue] + _overtime(spec, queue, service_rates[queue])
        if (load := work / speed) >= 1 - 1e-9:
            raise InputError(
                f"queue {name} has load {load:.4g}, which is unstable; lower its arrivals, add "
                "servers, or set a capacity at which customers are lost"
            )


def _overtime(spec: NetworkSpec, queue: int, service_rates: np.ndarray) -> float:
    """At least the work that a long queue gets in a unit of time from servers who have gone off
    duty, since each first finishes its service."""
    station, places = spec.stations[queue], spec.at(queue)
    servers = np.array(station.servers, float)
    leaving = (np.roll(servers, 1) - servers).clip(0).sum() / (len(servers) * spec.period)
    if not (leaving and places) or station.discipline.shares:
        return 0
    speed, off_duty = station.speeds[-1], servers.max() - servers.mean()
    if station.discipline.preempts:  # arrivals can keep taking over a server that is off duty
        return off_duty * speed * station.batch
    # Lorden: a renewal process passes a time by at most its second moment over its mean.
    times = mean_times(service_rates)[spec.live[queue]]
    squares = np.array([place.service.second_moment() for place in places if place.service])
    with np.errstate(all="ignore"):
        overrun = np.nanmax(times**2 * squares) / times.min()
    return np.fmin(leaving * overrun, off_duty * speed) * station.batch


def is_surely_stable(spec: NetworkSpec, arrivals: np.ndarray, service_rates: np.ndarray) -> bool:
    """Whether loads below 1 prove it. They do not where customers block one another, where routes
    look at the queues, or where several classes can come round to a queue again."""
    if not may_grow(spec):
        return True
    places, classes = [place for place in spec.places if place.service], spec.shape[1]
    if any(rule != LOSE for *_, rule in spec.refusals):
        return False
    if spec.events or any(place.routing in ADAPTIVE_ROUTINGS for place in places):
        return False
    has_cycle = len(set(spec.cycles.tolist())) < len(spec.names)
    if (classes > 1 and has_cycle) or (spec.forks and has_cycle):
        return False
    opened = np.tile(~spec.closed, len(spec.names))[None]
    coming = flows(spec.moves.multiply(_KEPT * opened).tocsr(), arrivals)
    loads = np.sum(coming * mean_times(service_rates), axis=1) / top_speeds(spec)
    for queue, station in enumerate(spec.stations):
        own, rule = spec.at(queue), station.discipline
        if spec.room[queue] < UNLIMITED:
            continue
        if all(place.patience for place in own) and not (rule.shares or rule.preempts):
            continue
        has_closed = spec.live[queue, spec.closed].any() and any(place.rank for place in own)
        rates_vary = any(len(place.service_schedule) > 1 for place in own)
        if not 0 <= loads[queue] < 1 or has_closed or rates_vary or station.batch > 1:
            return False
    return True


def may_grow(spec: NetworkSpec) -> bool:
    """Whether the number of customers has no bound."""
    waits = any(
        rule == WAIT and not spec.closed[to % spec.shape[1]] for _, to, rule in spec.refusals
    )
    return waits or bool(np.any(spec.most[:, ~spec.closed] == UNLIMITED))


def usual_customers(spec: NetworkSpec, arrivals: np.ndarray, service_rates: np.ndarray) -> int:
    """Roughly the most that a long run will hold at once."""
    copies = _most_copies(spec) + spec.forks
    work = np.abs(flows(job_moves(spec), arrivals)) * mean_times(service_rates)
    squares = [place.service.second_moment() if place.service else 0 for place in spec.places]
    offered, room = work.sum(axis=1), spec.room * (work.sum(axis=1) > 0)
    spread = np.sum(work * np.reshape(squares, work.shape).clip(1, 20) / 2, axis=1) / offered.clip(
        1e-30
    )
    # Kingman's approximation, with the burstiest arrivals taken to reach every queue.
    gaps = [p.arrivals for p in spec.places if p.arrivals and p.arrivals.family != "modulated"]
    spread += np.clip(max((law.second_moment() for law in gaps), default=2) - 2, 0, 20) / 2
    load = (offered / top_speeds(spec)).clip(1e-9, 0.98)
    scale = np.where(load > 0.97, 10, -spread / np.log(load))
    full = (load > 0.97) & (room < UNLIMITED) | spec.does(HOLD) | spec.does(BLOCK)
    usual = np.minimum(room, np.where(full & (room < UNLIMITED), room, offered + scale))
    tail = np.minimum(_TAIL_SCALES * scale, room - usual).max() + 6 * np.sqrt(usual.sum())
    opened = usual.sum() + tail if may_grow(spec) else min(usual.sum() + tail, room.sum())
    fixed = sum(count or 0 for count in spec.customers)
    forked = min(fixed, _FORKED_AT_ONCE) * (copies - 1)
    return int(fixed + forked + opened * (max(2, copies / 2) if spec.forks else 1)) + 1
