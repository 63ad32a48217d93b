"""What a general network must avoid whatever its rates, and where its closed classes start."""

import numpy as np
from scipy.sparse import csgraph

from jaxsim.core.errors import InputError, shown
from jaxsim.models.queueing.general.design import BLOCK, Design
from jaxsim.models.queueing.general.keys import MAX_PERIODS
from jaxsim.models.queueing.queues import in_queue
from jaxsim.models.queueing.table import OUTSIDE, UNLIMITED


def check_design(design: Design) -> None:
    count = design.shape[1]
    if design.periods > MAX_PERIODS:
        raise InputError(
            f"the schedules repeat together only after {design.periods:,} periods, over the limit "
            f"of {MAX_PERIODS:,}; give them one length"
        )
    for origin, _, rule in design.refusals:
        if rule == BLOCK and design.instant.flat[origin]:
            with in_queue(design.names[origin // count]):
                raise InputError('a service of no time cannot be repeated; use when_full = "hold"')
    for members in trapping_sets(design):
        if design.instant.flat[members].all():
            with in_queue(design.names[members[0] // count]):
                raise InputError(
                    "customers go round from here in no time; give some service a time"
                )
    for at, station in enumerate(design.stations):
        places = design.at(at)
        with in_queue(station.name):
            if station.region != OUTSIDE and (
                station.join or any(p.routing == "fork" for p in places)
            ):
                raise InputError("a fork or a join cannot be in a region; leave it out")
            if station.join and any(place.limit < UNLIMITED for place in places):
                raise InputError("a join must have room for every copy; remove its capacity")
    for at, place in enumerate(design.places):
        if place.routing == "fork":
            with in_queue(design.names[at // count]):
                _check_copies_fit(design, at)
    for kind in np.flatnonzero(design.closed).tolist() if design.forks else ():
        _check_joined(design, kind)
    initial_counts(design)


def trapping_sets(design: Design) -> list[np.ndarray]:
    """The sets of places that no route leaves."""
    count, labels = csgraph.connected_components(design.moves, connection="strong")
    origins, targets = design.moves.nonzero()
    ends = [not place.service or OUTSIDE in dict(place.routes) for place in design.places]
    left = {*labels[origins[labels[origins] != labels[targets]]], *labels[ends]}
    return [np.flatnonzero(labels == label) for label in range(count) if label not in left]


def _check_copies_fit(design: Design, fork: int) -> None:
    counts = np.zeros(design.shape, int)
    for target in design.gated_copies(fork):
        queue, limits = target // design.shape[1], design.places[target]
        if counts[queue].sum() >= limits.admitted_below or counts.flat[target] >= limits.limit:
            raise InputError(
                f"its copies never all fit in queue {shown(design.names[queue])}; raise that "
                'capacity, or use when_full = "wait"'
            )
        counts.flat[target] += 1


def _check_joined(design: Design, kind: int) -> None:
    """Copies that came round to their fork again would multiply without end."""
    joins = np.repeat([station.join for station in design.stations], design.shape[1])
    unjoined = design.moves.multiply(~joins[None]).tocsr()
    unjoined.eliminate_zeros()
    labels = csgraph.connected_components(unjoined, connection="strong")[1]
    for at in range(kind, len(design.places), design.shape[1]):
        if design.places[at].routing == "fork" and (
            np.sum(labels == labels[at]) > 1 or unjoined[at, at]
        ):
            with in_queue(design.names[at // design.shape[1]]):
                raise InputError("its copies can come back unjoined; set join = true on their way")


def initial_counts(design: Design) -> np.ndarray:
    """Closed classes start at their reference queue, and those who do not fit further along."""
    counts, classes = np.zeros(design.shape, np.int32), design.shape[1]
    for kind, customers in enumerate(design.customers):
        if not customers:
            continue
        start = design.references[kind] * classes + kind
        for place in csgraph.breadth_first_order(design.moves, start)[0]:
            placed = min(customers, free_room(design, counts, place))
            counts.flat[place] += placed
            if not (customers := customers - placed) or design.places[place].routing == "fork":
                break
        if customers:
            name = f" of class {shown(design.classes[kind])}" if design.classes else ""
            raise InputError(
                f"customers: there is no room for {customers:,}{name}; raise a capacity"
            )
    return counts


def free_room(design: Design, counts: np.ndarray, place: int) -> int:
    """How many more customers a place can take."""
    (queue, kind), limits = divmod(place, design.shape[1]), design.places[place]
    room = [
        limits.admitted_below - counts[queue].sum(),
        limits.class_capacity - counts[queue, kind],
    ]
    if (region := design.stations[queue].region) != OUTSIDE:
        inside = counts[[station.region == region for station in design.stations]].sum(axis=0)
        capacity, by_class, _ = design.regions[region]
        room += [capacity - inside.sum(), by_class[kind] - inside[kind]]
    return max(0, int(min(room)))
