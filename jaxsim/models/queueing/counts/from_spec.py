"""Goes between a normalised description and the network of counts that means the same."""

from dataclasses import replace

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.models.queueing.counts.closed.building import CLOSED_COUNTS, closed_counts
from jaxsim.models.queueing.counts.layout import CountedQueue
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.open.building import OPEN_COUNTS, open_counts
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.laws import EXPONENTIAL
from jaxsim.models.queueing.spec.parsing import Described
from jaxsim.models.queueing.spec.parts import (
    BLOCK,
    OUTSIDE,
    UNLIMITED,
    Discipline,
    Place,
    Rates,
    Station,
)

_DISCIPLINES = {
    "fifo": Discipline(),
    "delay": Discipline(),
    "random": Discipline(shares="customers"),
    "priority": Discipline(preempts=True),
    "longest": Discipline("longest"),
}


def counts_for(
    spec: NetworkSpec, rates: Rates, one_rate: tuple[bool, ...]
) -> CountedNetwork | None:
    """None if counts cannot follow it. `one_rate` is as a `GeneralNetwork` has it."""
    is_closed = spec.closed.all()
    if (CLOSED_COUNTS if is_closed else OPEN_COUNTS).refusal(spec):
        return None
    if spec.classes and not is_closed:  # the counts of an open network have no axis for a class
        return None
    stations = tuple(map(_as_delay, spec.stations))
    in_order = [station.discipline == Discipline() for station in stations]
    if any(mixes and not is_same for mixes, is_same in zip(in_order, one_rate, strict=True)):
        return None
    lists = Rates(*(list(each.ravel()) for each in rates))
    described = Described(replace(spec, stations=stations), lists)
    try:
        return closed_counts(described) if is_closed else open_counts(described)
    except InputError:
        return None


def _as_delay(station: Station) -> Station:
    is_ample = station.servers == (UNLIMITED,) and station.discipline == Discipline()
    return station._replace(discipline=Discipline("delay")) if is_ample else station


def has_only_counts(network: CountedNetwork) -> bool:
    """Whether its state says all that a list of its customers would."""
    layout = network.layout
    in_order = np.array([queue.discipline not in ("random", "delay") for queue in layout.stations])
    mixed = np.count_nonzero(layout.visitors, axis=1) > 1
    return not (layout.phases or np.any(in_order & mixed))


def description_of(network: CountedNetwork) -> Described:
    """As it might have been written, with the rates that it has now. They cannot be traced."""
    layout, (queues, classes) = network.layout, network.layout.visitors.shape
    if not layout.groups:
        arrivals = np.ravel(network.arrival_rate)  # type: ignore[attr-defined]
    elif layout.further or len(layout.groups) > 1:
        raise InputError("it has syncs or groups, which only counts can follow")
    else:
        arrivals = np.zeros(queues * classes)
    services = np.ravel(network.service_rate)
    routes: list[list[tuple[int, float]]] = [[] for _ in services]
    for (origin, to, kind), chance in zip(
        layout.routes, np.ravel(network.route_probability), strict=True
    ):
        routes[origin * classes + kind].append((max(to * classes + kind, OUTSIDE), float(chance)))
    places = [
        Place(
            service=EXPONENTIAL if services[at] else None,
            arrivals=EXPONENTIAL if arrivals[at] else None,
            routes=tuple(routes[at]) or ((OUTSIDE, 1.0),),
            admitted_below=queue.capacity or UNLIMITED,
            when_full=BLOCK if queue.blocks else None,
            rank=at % classes if queue.discipline == "priority" else 0,
        )
        for at, queue in enumerate(each for each in layout.stations for _ in range(classes))
    ]
    spec = NetworkSpec(
        stations=tuple(map(_station, layout.stations)),
        places=tuple(places),
        classes=layout.classes,
        customers=layout.groups[0].customers if layout.groups else (None,),
        references=(OUTSIDE,) * classes,
        events=layout.events,
    )
    rates = Rates(
        arrival=arrivals.tolist(),
        service=services.tolist(),
        abandon=[0.0] * len(places),
        event=np.ravel(getattr(network, "event_rate", [])).tolist(),
        failure=[],
        repair=[],
        law=[],
        route=[],
    )
    return Described(spec, rates, same_service=(False,) * queues)


def _station(queue: CountedQueue) -> Station:
    servers = (queue.servers or UNLIMITED,)
    return Station(name=queue.name, servers=servers, discipline=_DISCIPLINES[queue.discipline])
