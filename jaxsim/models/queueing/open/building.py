"""From a user's queues and events to an open network."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxsim.core.errors import unknown
from jaxsim.core.pytree import Constant, is_traced
from jaxsim.core.validation import listed, positive_number
from jaxsim.models.queueing.events import Event, EventCompiler, needs_more_than_counts
from jaxsim.models.queueing.general.building import by_counts_if_possible, general_network
from jaxsim.models.queueing.general.design import WHEN_FULL
from jaxsim.models.queueing.general.network import GeneralNetwork
from jaxsim.models.queueing.layout import Layout, Station
from jaxsim.models.queueing.lowering import tables_of
from jaxsim.models.queueing.open.choosing import check_stability
from jaxsim.models.queueing.open.network import OpenNetwork
from jaxsim.models.queueing.oversights import warn_of_oversights
from jaxsim.models.queueing.queues import (
    Queue,
    Region,
    in_queue,
    leaf,
    queue_indices,
    resolve_routes,
)
from jaxsim.models.queueing.recipes import with_recipe


def open_network(
    queues: Sequence[Queue],
    events: Sequence[Event] = (),
    *,
    customers: Mapping[str, int] | None = None,
    classes: Sequence[str] = (),
    reference: str | Mapping[str, str] | None = None,
    regions: Sequence[Region] = (),
    period: float | None = None,
) -> OpenNetwork | GeneralNetwork:
    """An open network from its queues and any further events. Rates may be traced.

    Args:
        queues: Each with its arrivals, its service and its routes.
        events: Overflow, abandonment, forks, joins and the like.
        customers: The number in each closed class, for a mixed network.
        classes: Their order, if it is not that in which they are first listed.
        reference: The queue at which each closed class starts, and counts its cycles.
        regions: Sets of queues that share a limit.
        period: How long each entry of a schedule lasts; 1 by default.

    Returns:
        The model. A state is the queue lengths, then the phase of any phase-type server.

    >>> network = open_network(
    ...     [Queue("near", capacity=4, service_rate=1), Queue("far", capacity=9, service_rate=0.5)],
    ...     [Event("route", 1.2, to=["near", "far"])],
    ... )
    >>> network.describe()
    'open network of 2 queues'
    """
    names = queue_indices(queues)
    options: dict = {"classes": classes, "reference": reference, "regions": regions}
    needs_more = customers is not None or period is not None or any(map(bool, options.values()))
    needs_more |= any(queue.needs_more_than_counts(names, closed=False) for queue in queues)
    network = by_counts_if_possible(
        needs_more or any(map(needs_more_than_counts, listed("events", events))),
        lambda: _by_counts(queues, events),
        lambda: general_network(queues, events, customers, period=period, **options),
    )
    warn_of_oversights(network, queues)
    given = {"customers": customers, "period": period}
    return with_recipe(network, open_network, queues, events, **given, **options)


def _by_counts(queues: Sequence[Queue], events: Sequence[Event]) -> OpenNetwork:
    indices, stations, routes = queue_indices(queues), [], {}
    for origin, queue in enumerate(queues):
        with in_queue(queue.name):
            stations.append(_station(queue))
            for destination, probability in resolve_routes(queue.routes, indices).items():
                routes[origin, destination, 0] = probability
    plain = Layout(tuple(stations), tuple(routes))
    compiler = EventCompiler(indices, plain)
    for position, event in enumerate(listed("events", events), 1):
        compiler.add(event, position)
    unserved = [not is_traced(q.service_rate) and q.service_rate == 0 for q in queues]
    layout = Layout(
        plain.stations,
        plain.routes,
        further=tuple(compiler.rules),
        rate_names=tuple(compiler.rate_names),
        labels=tuple(compiler.labels),
        ranks=Constant.of(np.array(compiler.ranks, np.int32)),
        phases=tuple(s._replace(only_service=bool(unserved[s.queue])) for s in compiler.phases),
    )
    network = OpenNetwork(
        arrival_rate=leaf([queue.arrival_rate for queue in queues]),
        service_rate=leaf([queue.service_rate for queue in queues]),
        route_probability=leaf(list(routes.values())),
        event_rate=leaf(compiler.rates),
        # Equal layouts come back as one object, which compares quickly.
        layout=tables_of(layout).layout,
    )
    if not is_traced(network):
        network.validate()
    elif layout.unbounded:
        check_stability(network)
    return network


def _station(queue: Queue) -> Station:
    if queue.when_full not in (None, "lose", "block"):
        raise unknown("when_full value", queue.when_full, WHEN_FULL)
    for key in ("arrival_rate", "service_rate"):
        if not is_traced(rate := getattr(queue, key)):
            positive_number(key, rate, or_zero=True)
    return queue.station()
