"""From a user's queues and events to an open network."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from jaxsim.core.errors import InputError, unknown
from jaxsim.core.pytree import Constant, is_traced
from jaxsim.core.validation import listed, positive_number, whole_number
from jaxsim.models.open_network import unbounded
from jaxsim.models.open_network.events import Event, Library
from jaxsim.models.open_network.layout import MAX_MOVES, Layout
from jaxsim.models.open_network.network import OpenNetwork
from jaxsim.models.open_network.terms import UNLIMITED
from jaxsim.models.queues import (
    MAX_CAPACITY,
    Queue,
    in_queue,
    leaf,
    queue_indices,
    resolve_routes,
    server_count,
)


def open_network(queues: Sequence[Queue], events: Sequence[Event] = ()) -> OpenNetwork:
    """An open network from its queues and any further events. Rates may be traced.

    >>> network = open_network(
    ...     [Queue("near", capacity=4, service_rate=1), Queue("far", capacity=9, service_rate=0.5)],
    ...     [Event("route", 1.2, to=["near", "far"])],
    ... )
    >>> network.describe()
    'open network of 2 queues'
    """
    indices = queue_indices(queues)
    capacity, servers, routes = [], [], {}
    for origin, queue in enumerate(queues):
        with in_queue(queue.name):
            queue.refuse("an open network", but=[key for key in vars(queue) if key != "discipline"])
            if queue.when_full not in (None, "lose", "block"):
                raise unknown("when_full value", queue.when_full, ("lose", "block"))
            for key in ("arrival_rate", "service_rate"):
                if not is_traced(rate := getattr(queue, key)):
                    positive_number(key, rate, or_zero=True)
            stated = queue.capacity
            capacity.append(
                UNLIMITED if stated is None else whole_number("capacity", stated, 1, MAX_CAPACITY)
            )
            servers.append(server_count(queue.servers))
            for destination, probability in resolve_routes(queue.routes, indices).items():
                routes[origin, destination] = probability
    working = [min(count or room, room) for count, room in zip(servers, capacity, strict=True)]
    library = Library(indices, capacity, working)
    for position, event in enumerate(listed("events", events), 1):
        library.add(event, position)
    layout = Layout(
        names=tuple(indices),
        capacity=tuple(capacity),
        servers=tuple(servers),
        blocks=tuple(queue.when_full == "block" for queue in queues),
        routes=tuple(routes),
        events=tuple(library.events),
        labels=tuple(library.labels),
        rate_names=tuple(library.rate_names),
        ranks=Constant.of(np.array(library.ranks, np.int32)),
        phases=tuple(library.phases.items()),
    )
    network = OpenNetwork(
        arrival_rate=leaf([queue.arrival_rate for queue in queues]),
        service_rate=leaf([queue.service_rate for queue in queues]),
        route_probability=leaf(list(routes.values())),
        event_rate=leaf(library.rates),
        layout=_checked(layout),
    )
    if not is_traced(network):
        network.validate()
    return network


@lru_cache(maxsize=16)
def _checked(layout: Layout) -> Layout:
    """Equal layouts come back as one object, so that its tables are built only once."""
    if layout.unbounded:
        unbounded.check_structure(layout)
    if (moves := layout.copies.sum(dtype=np.int64)) > MAX_MOVES:
        raise InputError(
            f"servers times routes gives {moves:,} events, over the limit of {MAX_MOVES:,}; "
            "use fewer servers or routes"
        )
    return layout
