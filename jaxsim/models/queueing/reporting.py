"""Which metrics a general network reports, and how large their readings can be."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxsim.core.arrays import Values
from jaxsim.core.metric import Metric
from jaxsim.models.queueing.figures import MetricSet, QueueTotals, metric_names
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.law_entries import slots_of
from jaxsim.models.queueing.spec.laws import EXPONENTIAL, Law, exit_rates
from jaxsim.models.queueing.spec.parts import (
    BLOCK,
    HOLD,
    LOSE,
    OUTSIDE,
    UNLIMITED,
    WAIT,
    WHEN_FULL,
    Rates,
)


def report_of(spec: NetworkSpec) -> MetricSet:
    impatient = bool(spec.abandons.any())
    lost_inside = any(origin != OUTSIDE and rule == LOSE for origin, _, rule in spec.refusals)
    removes = any(event.type == "negative" for event in spec.events)
    names = metric_names(
        bool(spec.classes),
        blocking_probability=spec.does(BLOCK) or spec.does(HOLD),
        abandonment_probability=impatient,
        held_length=spec.does(HOLD),
        outside_length=spec.does(WAIT),
        # Little's law gives it only if all who enter also finish.
        system_response_time=not (impatient or lost_inside or removes),
        availability=spec.breaks_down,
        network_loss=bool(spec.events) and not spec.closed.all(),
    )
    servers = [np.mean(s.servers) if max(s.servers) < UNLIMITED else 1 for s in spec.stations]
    chains = tuple(spec.chains.tolist())
    return MetricSet(
        metrics=names,
        queues=spec.names,
        classes=spec.classes,
        servers=np.array(servers, np.float32),
        chains=chains,
        always_up=tuple(not station.breakdown for station in spec.stations),
        has_joins=spec.forks and any(station.join for station in spec.stations),
    )


def metrics_of(
    spec: NetworkSpec, read: Callable, rates: Rates, by_departures: bool = False
) -> dict[str, Metric]:
    """Of single states, which `read` reads as for `MetricSet.of`.

    An entry that is the same in every state gets that value as its whole range, or an interval
    would allow for rare other values. Arrivals vary where they are read `by_departures`.
    """
    metrics = report_of(spec).of(read, peaks_of(spec, rates), room_of(spec))
    poisson = np.reshape([p.arrivals in (None, EXPONENTIAL) for p in spec.places], spec.shape)
    all_join = np.array([[station.joining == (1,)] for station in spec.stations])
    from_outside = (spec.moves.sum(axis=0) == 0).reshape(spec.shape)
    for event in spec.events:
        from_outside.flat[spec.event_places(event)[1]] = False
    steady = poisson & all_join & from_outside & (not by_departures)
    keeps_class = spec.closed & (np.bincount(spec.chains)[spec.chains] == 1)
    customers = np.array([count or 0 for count in spec.customers], np.float32)
    constants = {
        "arrival_rate": (steady.all(axis=1), rates.arrival.sum(axis=1)),
        "class_arrival_rate": (steady, rates.arrival),
        "system_length": (spec.closed.all(), customers.sum()),
        "class_system_length": (keeps_class, customers),
    }
    for name, (where, value) in constants.items():
        if name in metrics and where.any():
            low, high = (jnp.where(where, value, end) for end in (0, metrics[name].high))
            metrics[name] = replace(metrics[name], low=low, high=high)
    return metrics


def counts_cycles(spec: NetworkSpec) -> np.ndarray:
    """The places where a service ends a cycle of a closed class."""
    return np.arange(spec.shape[0])[:, None] == np.array(spec.references)


def room_of(spec: NetworkSpec) -> QueueTotals:
    """The most customers and busy servers of each queue."""
    room = np.where(spec.room < UNLIMITED, spec.room, np.inf).astype(np.float32)
    servers = np.array(
        [max(s.servers) if max(s.servers) < UNLIMITED else np.inf for s in spec.stations],
        np.float32,
    )
    room[_passes_at_once(spec).all(axis=1)] = 0
    return QueueTotals(present=room, busy=np.minimum(servers, room))


def peaks_of(spec: NetworkSpec, rates: Rates) -> QueueTotals:
    """Bounds on each total, which keep an interval valid where a flow is rare."""
    xp = np if isinstance(rates.service, np.ndarray) else jnp
    present = np.where(spec.most < UNLIMITED, spec.most, np.inf).astype(np.float32)
    present[_passes_at_once(spec)] = 0
    busy = np.minimum(present, room_of(spec).busy[:, None])
    served, any_flow = _peak_flows(xp, spec, rates, busy)
    coming = xp.where(spec.live, any_flow, 0)
    senders, receivers = _refused_places(spec)
    joins = _by_queue(station.join for station in spec.stations)
    shares = _by_queue(bool(station.discipline.shares) for station in spec.stations)
    breaks_down = _by_queue(bool(station.breakdown) for station in spec.stations)
    fewest_servers = _by_queue(min(station.servers) for station in spec.stations)
    has_line = ((fewest_servers < spec.room[:, None]) | breaks_down) & ~shares
    unbounded = np.float32(np.inf)
    return QueueTotals(
        present=present,
        busy=busy,
        waiting=np.where(has_line, present, 0),
        holding=np.where(senders[HOLD], np.where(shares, present, busy), 0),
        outside=np.where(receivers[WAIT], unbounded, 0),
        jobs=np.where(spec.live, unbounded, 0),
        completed=served,
        repeated=xp.where(senders[BLOCK], served, 0),
        held=xp.where(senders[HOLD], served, 0),
        abandoned=_flow(xp, (rates.abandon + rates.event.sum()) * spec.abandons, present),
        removed=xp.where(spec.removable, any_flow, 0),
        entered=coming,
        delayed=xp.where(has_line, coming, 0),
        lost=xp.where(receivers[LOSE], coming, 0),
        finished=served,
        unjoined=np.where(spec.live & joins, unbounded, 0),
        arrived=coming,
        available=np.broadcast_to(np.eye(1, spec.shape[1], dtype=np.float32), spec.shape),
    )


def _by_queue(values: Iterable[object]) -> np.ndarray:
    return np.array(list(values))[:, None]


def _flow(xp: ModuleType, rate: Values, count: np.ndarray) -> Values:
    """Their product, in which a rate of 0 outweighs an infinite count."""
    return rate * xp.where(rate > 0, count.astype(np.float32), 0)


def _peak_flows(
    xp: ModuleType, spec: NetworkSpec, rates: Rates, busy: np.ndarray
) -> tuple[Values, Values]:
    """The most services that can end in each place in a unit of time, and a bound on any flow."""
    speeds = _by_queue(
        max(each.speeds) * max(each.server_speeds, default=1) * each.batch for each in spec.stations
    )
    service_bursts = [_burst(p.service) * max(p.service_schedule) for p in spec.places]
    arrival_bursts = [_burst(p.arrivals) * max(p.arrival_schedule) for p in spec.places]
    bursts = np.reshape(service_bursts, spec.shape).astype(np.float32)
    service = _times_largest_entry(xp, rates.service, [p.service for p in spec.places], rates.law)
    arrival = _times_largest_entry(xp, rates.arrival, [p.arrivals for p in spec.places], rates.law)
    served = _flow(xp, service, np.where(spec.live, busy, 0) * bursts * speeds)
    arriving = _flow(xp, arrival, np.reshape(arrival_bursts, spec.shape)).sum()
    for event in spec.events:
        fastest, origin = rates.event[np.array(event.rates)].max(), spec.event_places(event)[0]
        if origin == OUTSIDE:
            arriving += fastest * event.size
        elif event.type == "abandon":
            arriving += fastest * np.float32(
                np.inf if spec.most.flat[origin] >= UNLIMITED else spec.most.flat[origin]
            )
        else:
            is_origin = np.arange(busy.size).reshape(spec.shape) == origin
            served += _flow(xp, fastest, np.where(is_origin, busy, 0))
    # A service that takes no time, or that ends a hold, can follow any other event.
    any_flow = (served.sum() + arriving) * np.float32(1 + spec.moves.sum(axis=1).max())
    return xp.where(spec.instant | (spec.live & spec.does(HOLD)), any_flow, served), any_flow


def _refused_places(spec: NetworkSpec) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """For each rule, the places whose customers may follow it, and those that may make them."""
    senders, receivers = (
        {rule: np.zeros(spec.shape, bool) for rule in WHEN_FULL} for _ in range(2)
    )
    for origin, target, rule in spec.refusals:
        if origin != OUTSIDE:
            senders[rule].flat[origin] = True
        receivers[rule].flat[target] = True
    return senders, receivers


def _passes_at_once(spec: NetworkSpec) -> np.ndarray:
    """The places where no customer spends any time."""
    passes, classes = spec.instant | ~spec.live, spec.shape[1]
    ample = np.array([[min(station.servers) >= UNLIMITED] for station in spec.stations])
    never_off = np.array([[min(each.servers) > 0 and not each.breakdown] for each in spec.stations])
    passes &= (ample | passes.all(axis=1, keepdims=True)) & never_off
    for origin, _, rule in spec.refusals:
        passes[origin // classes] &= rule != HOLD
    return passes


def _times_largest_entry(
    xp: ModuleType, rates: Values, laws: list[Law | None], entries: Values
) -> Values:
    """The burst of a traced law counts each of its entries as 1, which this makes up for."""
    places = np.arange(len(laws)).reshape(rates.shape)
    for at, law in enumerate(laws):
        if law and law.is_traced:
            largest = entries[slots_of(law).clip(law.first_slot)].max()
            rates = xp.where(places == at, rates * largest, rates)
    return rates


def _burst(law: Law | None) -> float:
    """The highest rate at which a time of mean 1 can end."""
    if law and law.family == "modulated":
        return law.arrays[1].array.sum(axis=1).max()
    form = law.phases() if law else None
    return exit_rates(form[1]).max() if form else 1
