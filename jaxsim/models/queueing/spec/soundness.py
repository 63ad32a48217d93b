"""What a general network must avoid whatever its rates, and where its closed classes start."""

import numpy as np
from scipy.sparse import csgraph

from jaxsim.core.errors import InputError, shown
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.inputs import in_queue
from jaxsim.models.queueing.spec.keys import MAX_PERIODS
from jaxsim.models.queueing.spec.parts import BLOCK, LOSE, OUTSIDE, UNLIMITED, WAIT


def check_spec(spec: NetworkSpec) -> None:
    """Of a normalised one."""
    count = spec.shape[1]
    if spec.periods > MAX_PERIODS:
        raise InputError(
            f"the schedules repeat together only after {spec.periods:,} periods, over the limit "
            f"of {MAX_PERIODS:,}; give them one length"
        )
    for origin, target, rule in spec.refusals:
        if rule == BLOCK and spec.instant.flat[origin] and spec.rule(origin, target) == BLOCK:
            with in_queue(spec.names[origin // count]):
                raise InputError('a service of no time cannot be repeated; use when_full = "hold"')
    for members in trapping_sets(spec):
        if spec.instant.flat[members].all():
            with in_queue(spec.names[members[0] // count]):
                raise InputError(
                    "customers go round from here in no time; give some service a time"
                )
    for at, station in enumerate(spec.stations):
        places = spec.at(at)
        with in_queue(station.name):
            if station.region != OUTSIDE and (
                station.join or any(p.routing == "fork" for p in places)
            ):
                raise InputError("a fork or a join cannot be in a region; leave it out")
            if station.join and any(place.limit < UNLIMITED for place in places):
                raise InputError("a join must have room for every copy; remove its capacity")
            if station.handover:
                _check_handover(spec, at)
    for at, place in enumerate(spec.places):
        if place.routing == "fork":
            with in_queue(spec.names[at // count]):
                _check_copies_fit(spec, at)
        if place.routing == "fastest_service":
            _check_whole_services(spec, [target // count for target, _ in place.routes])
    for kind in np.flatnonzero(spec.closed).tolist() if spec.forks else ():
        _check_joined(spec, kind)
    initial_counts(spec)


def trapping_sets(spec: NetworkSpec) -> list[np.ndarray]:
    """The sets of places that no route leaves."""
    count, labels = csgraph.connected_components(spec.moves, connection="strong")
    origins, targets = spec.moves.nonzero()
    ends = [not place.service or OUTSIDE in dict(place.routes) for place in spec.places]
    left = {*labels[origins[labels[origins] != labels[targets]]], *labels[ends]}
    return [np.flatnonzero(labels == label) for label in range(count) if label not in left]


def _check_handover(spec: NetworkSpec, queue: int) -> None:
    """Any departure lets in the first who waits, so one limit must be all that keeps them out."""
    count, places = spec.shape[1], spec.at(queue)
    waiting = [
        (origin, rule)
        for origin, target, rule in spec.refusals
        if target // count == queue and rule != LOSE
    ]
    limits = {limit for place in places for limit in (place.admitted_below, place.limit)}
    by_class = len(limits) > 1 or any(place.class_capacity < UNLIMITED for place in places)
    forks = [rule for at, rule in waiting if at != OUTSIDE and spec.places[at].routing == "fork"]
    clashes = {
        "a region": spec.stations[queue].region != OUTSIDE,
        "events": spec.events,
        "a fork that waits for room in it": set(forks) - {WAIT},
        "limits by class, unless those who find it full are lost": waiting and by_class,
    }
    for what in filter(clashes.get, clashes):
        raise InputError(f"handover cannot be combined with {what}; remove one of them")


def _check_whole_services(spec: NetworkSpec, queues: list[int]) -> None:
    """Routing by the last service takes its length to be the time that was drawn for it."""
    for queue in queues:
        station, rule = spec.stations[queue], spec.stations[queue].discipline
        scheduled = any(len(place.service_schedule) > 1 for place in spec.at(queue))
        has_speeds = station.speeds != (1,) or station.server_speeds or scheduled
        if has_speeds or rule.shares or rule.preempts or station.breakdown or station.batch > 1:
            with in_queue(station.name):
                raise InputError(
                    'routing "fastest-service" cannot choose a queue that shares, interrupts, '
                    "breaks down, serves batches or has speeds; use another routing"
                )


def _check_copies_fit(spec: NetworkSpec, fork: int) -> None:
    counts = np.zeros(spec.shape, int)
    for target in spec.gated_copies(fork):
        queue, limits = target // spec.shape[1], spec.places[target]
        if counts[queue].sum() >= limits.admitted_below or counts.flat[target] >= limits.limit:
            raise InputError(
                f"its copies never all fit in queue {shown(spec.names[queue])}; raise that "
                'capacity, or use when_full = "wait"'
            )
        counts.flat[target] += 1


def _check_joined(spec: NetworkSpec, kind: int) -> None:
    """Copies that came round to their fork again would multiply without end."""
    joins = np.repeat([station.join for station in spec.stations], spec.shape[1])
    unjoined = spec.moves.multiply(~joins[None]).tocsr()
    unjoined.eliminate_zeros()
    labels = csgraph.connected_components(unjoined, connection="strong")[1]
    for at in range(kind, len(spec.places), spec.shape[1]):
        if spec.places[at].routing == "fork" and (
            np.sum(labels == labels[at]) > 1 or unjoined[at, at]
        ):
            with in_queue(spec.names[at // spec.shape[1]]):
                raise InputError("its copies can come back unjoined; set join = true on their way")


def initial_counts(spec: NetworkSpec) -> np.ndarray:
    """Closed classes start at their reference queue, and those who do not fit further along."""
    counts, classes = np.zeros(spec.shape, np.int32), spec.shape[1]
    for kind, customers in enumerate(spec.customers):
        if not customers:
            continue
        start = spec.references[kind] * classes + kind
        for place in csgraph.breadth_first_order(spec.links, start)[0]:
            placed = min(customers, free_room(spec, counts, place))
            counts.flat[place] += placed
            if not (customers := customers - placed) or spec.places[place].routing == "fork":
                break
        if customers:
            name = f" of class {shown(spec.classes[kind])}" if spec.classes else ""
            raise InputError(
                f"customers: there is no room for {customers:,}{name}; raise a capacity"
            )
    return counts


def free_room(spec: NetworkSpec, counts: np.ndarray, place: int) -> int:
    """How many more customers a place can take."""
    (queue, kind), limits = divmod(place, spec.shape[1]), spec.places[place]
    room = [
        limits.admitted_below - counts[queue].sum(),
        limits.class_capacity - counts[queue, kind],
    ]
    if (region := spec.stations[queue].region) != OUTSIDE:
        inside = counts[[station.region == region for station in spec.stations]].sum(axis=0)
        limit = spec.regions[region]
        room += [limit.capacity - inside.sum(), limit.class_capacity[kind] - inside[kind]]
    return max(0, int(min(room)))
