"""Which metrics a general network reports, and how large their readings can be."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Values
from jaxsim.core.metric import Metric
from jaxsim.models.queueing.figures import Reading, Report, metric_names
from jaxsim.models.queueing.general.design import BLOCK, HOLD, LOSE, WAIT, Design
from jaxsim.models.queueing.general.laws import EXPONENTIAL, Law, exit_rates
from jaxsim.models.queueing.table import OUTSIDE, UNLIMITED


def report_of(design: Design) -> Report:
    impatient = any(place.patience for place in design.places)
    lost_inside = any(origin != OUTSIDE and rule == LOSE for origin, _, rule in design.refusals)
    names = metric_names(
        bool(design.classes),
        blocking_probability=design.does(BLOCK) or design.does(HOLD),
        abandonment_probability=impatient,
        held_length=design.does(HOLD),
        outside_length=design.does(WAIT),
        system_response_time=not (impatient or lost_inside),  # or Little's law does not give it
    )
    servers = [np.mean(s.servers) if max(s.servers) < UNLIMITED else 1 for s in design.stations]
    chains = tuple(design.chains.tolist())
    return Report(
        metrics=names,
        queues=design.names,
        classes=design.classes,
        servers=np.array(servers, np.float32),
        chains=chains,
        has_joins=design.forks and any(station.join for station in design.stations),
    )


def metrics_of(
    design: Design, read: Callable, *rates: Array, by_departures: bool = False
) -> dict[str, Metric]:
    """Of single states, which `read` reads as for `Report.of`. An entry that is the same in all of
    them gets that as its whole range, or an interval would allow for rare other values. Arrivals
    are not the same where they are read `by_departures`."""
    metrics = report_of(design).of(read, peaks_of(design, *rates), room_of(design))
    poisson = np.reshape([p.arrivals in (None, EXPONENTIAL) for p in design.places], design.shape)
    all_join = np.array([[station.joining == (1,)] for station in design.stations])
    from_outside = (design.moves.sum(axis=0) == 0).reshape(design.shape)
    steady = poisson & all_join & from_outside & (not by_departures)
    keeps_class = design.closed & (np.bincount(design.chains)[design.chains] == 1)
    customers = np.array([count or 0 for count in design.customers], np.float32)
    constants = {
        "arrival_rate": (steady.all(axis=1), rates[0].sum(axis=1)),
        "class_arrival_rate": (steady, rates[0]),
        "system_length": (design.closed.all(), customers.sum()),
        "class_system_length": (keeps_class, customers),
    }
    for name, (where, value) in constants.items():
        if name in metrics and where.any():
            low, high = (jnp.where(where, value, end) for end in (0, metrics[name].high))
            metrics[name] = replace(metrics[name], low=low, high=high)
    return metrics


def counts_cycles(design: Design) -> np.ndarray:
    """The places where a service ends a cycle of a closed class."""
    return np.arange(design.shape[0])[:, None] == np.array(design.references)


def room_of(design: Design) -> Reading:
    """The most customers and busy servers of each queue."""
    room = np.where(design.room < UNLIMITED, design.room, np.inf).astype(np.float32)
    servers = np.array(
        [max(s.servers) if max(s.servers) < UNLIMITED else np.inf for s in design.stations],
        np.float32,
    )
    room[_passes_at_once(design).all(axis=1)] = 0
    return Reading(present=room, busy=np.minimum(servers, room))


def peaks_of(
    design: Design, arrival_rate: Values, service_rate: Values, abandon_rate: Values
) -> Reading:
    """Bounds on each reading, which keep an interval valid where a flow is rare."""

    xp = np if isinstance(service_rate, np.ndarray) else jnp

    def times(rate: Values, count: np.ndarray) -> Values:
        return rate * xp.where(rate > 0, count.astype(np.float32), 0)

    def table(values: list) -> np.ndarray:
        return np.reshape(values, design.shape).astype(np.float32)

    room, live = room_of(design), design.live
    present = np.where(design.most < UNLIMITED, design.most, np.inf).astype(np.float32)
    present[_passes_at_once(design)] = 0
    busy = np.minimum(present, room.busy[:, None])
    speeds = [max(s.speeds) * max(s.server_speeds, default=1) * s.batch for s in design.stations]
    bursts = table([_burst(p.service) * max(p.service_schedule) for p in design.places])
    served = times(
        service_rate,
        np.where(live, busy, 0) * np.where(live, bursts, 1) * np.array(speeds)[:, None],
    )
    arriving = times(
        arrival_rate, table([_burst(p.arrivals) * max(p.arrival_schedule) for p in design.places])
    )
    # A service that takes no time, or that ends a hold, can follow any other event.
    anything = (served.sum() + arriving.sum()) * np.float32(1 + design.moves.sum(axis=1).max())
    served = xp.where(design.instant | (live & design.does(HOLD)), anything, served)
    refused = {rule: np.zeros((2, *design.shape), bool) for rule in (LOSE, BLOCK, HOLD, WAIT)}
    for origin, target, rule in design.refusals:
        refused[rule][0].flat[origin] |= origin != OUTSIDE
        refused[rule][1].flat[target] = True
    coming = xp.where(live, anything, 0)
    joins = np.array([[station.join] for station in design.stations])
    shares = np.array([[bool(station.discipline.shares)] for station in design.stations])
    waits = np.array(
        [
            min(s.servers) < n and not s.discipline.shares
            for s, n in zip(design.stations, design.room, strict=True)
        ]
    )
    return Reading(
        present=present,
        busy=busy,
        waiting=np.where(waits[:, None], present, 0),
        holding=np.where(refused[HOLD][0], np.where(shares, present, busy), 0),
        outside=np.where(refused[WAIT][1], np.float32(np.inf), 0),
        jobs=np.where(live, np.float32(np.inf), 0),
        completed=served,
        repeated=xp.where(refused[BLOCK][0], served, 0),
        held=xp.where(refused[HOLD][0], served, 0),
        abandoned=times(abandon_rate, present),
        entered=coming,
        delayed=xp.where(waits[:, None], coming, 0),
        lost=xp.where(refused[LOSE][1], coming, 0),
        finished=served,
        unjoined=np.where(live & joins, np.float32(np.inf), 0),
    )


def _passes_at_once(design: Design) -> np.ndarray:
    """The places where no customer spends any time."""
    passes, classes = design.instant | ~design.live, design.shape[1]
    ample = np.array([[min(station.servers) >= UNLIMITED] for station in design.stations])
    never_off = np.array([[min(station.servers) > 0] for station in design.stations])
    passes &= (ample | passes.all(axis=1, keepdims=True)) & never_off
    for origin, _, rule in design.refusals:
        passes[origin // classes] &= rule != HOLD
    return passes


def _burst(law: Law | None) -> float:
    """The highest rate at which a time of mean 1 can end."""
    if law and law.family == "modulated":
        return law.arrays[1].array.sum(axis=1).max()
    form = law.phases() if law else None
    return exit_rates(form[1]).max() if form else 1
