"""Where a served customer asks to go, and what it does if there is no room."""

import itertools
import math

from .admission import first_with_room
from .keys import by_class, repeated_names

ROUTINGS = {"probabilities", "round-robin", "shortest-queue", "least-work", "overflow", "fork"}


def are_common_routes(table):
    return not any(isinstance(value, dict | list | str) for value in table.values())


def read_routers(table, origin, network):
    """One router for each class, from a table with `routes`, `routing` and `when_full`."""
    classes = network.classes
    routes = by_class(table.get("routes"), classes, [], are_common_routes)
    routing = by_class(table.get("routing"), classes, "probabilities")
    when_full = by_class(table.get("when_full"), classes)
    return [
        Router(origin, kind, routes[kind], routing[kind], when_full[kind], network)
        for kind in range(len(classes))
    ]


class Router:
    """Of one class at one queue. A destination is a queue, and the class to be had there."""

    def __init__(self, origin, kind, routes, routing, when_full, network):
        if routing not in ROUTINGS:
            raise ValueError(f"unknown routing: {routing}")
        self.origin = origin
        self.routing = routing
        self.when_full = when_full
        self.rng = network.rng
        if routing != "probabilities":
            names = repeated_names(routes)
        elif isinstance(routes, dict):
            names = [name for name, chance in routes.items() if chance > 0]
            self.chances = [routes[name] for name in names]
        else:
            names = repeated_names(routes)
            self.chances = [1 / len(names) for _ in names]
        # Rounding must not let a customer slip out of a closed network.
        if routing == "probabilities" and sum(self.chances) > 1 - 1e-6:
            self.chances[-1] = math.inf
        self.destinations = []
        for name in names:
            queue, _, new_class = name.partition("/")
            new_kind = network.classes.index(new_class) if new_class else kind
            self.destinations.append((network.queue_named[queue], new_kind))
        self.turns = itertools.cycle(self.destinations)

    def choose(self, customer):
        """A tuple of destinations: none to leave the network, and several only at a fork."""
        if not self.destinations or self.routing == "fork":
            return tuple(self.destinations)
        if self.routing == "probabilities":
            draw = self.rng.random()
            for destination, chance in zip(self.destinations, self.chances, strict=True):
                draw -= chance
                if draw < 0:
                    return (destination,)
            return ()
        if self.routing == "round-robin":
            return (next(self.turns),)
        if self.routing == "overflow":
            return (first_with_room(self.origin, self.destinations),)
        if self.routing == "shortest-queue":
            loads = [queue.length - (queue is self.origin) for queue, _ in self.destinations]
        else:
            loads = [queue.work_per_server(customer) for queue, _ in self.destinations]
        least = min(loads) + self.origin.network.rounding
        tied = [d for d, load in zip(self.destinations, loads, strict=True) if load <= least]
        return (self.rng.choice(tied),)
