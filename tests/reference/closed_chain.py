"""The chain of docs/closed-networks.md."""

from collections import defaultdict
from itertools import product

import numpy as np
from scipy.linalg import null_space

from tests.reference.stationary import (
    Solution,
    counts,
    law_and_flows,
    queue_metrics,
    ratio,
    servers,
)


def in_service(queue, present):
    """How many servers work for each class, given how many of each are present."""
    total, limit = present.sum(), servers(queue)
    match queue.get("discipline", "random"):
        case "priority":
            ahead = np.cumsum(present) - present
            return np.clip(limit - ahead, 0, present)
        case "longest":
            return np.minimum(present, limit) * (np.arange(len(present)) == present.argmax())
        case "random" | "fifo" | "delay":
            return present * min(total, limit) / max(total, 1)


class ClosedChain:
    """A state is queues by classes, flattened. Without named classes there is one, `None`."""

    def __init__(self, table):
        self.queues = table["queue"]
        self.names = [queue["name"] for queue in self.queues]
        self.capacity = np.array([queue.get("capacity", np.inf) for queue in self.queues])
        customers = table.get("customers")
        self.classes = list(customers) if isinstance(customers, dict) else [None]
        self.shape = len(self.queues), len(self.classes)
        self.syncs = [
            (sync["rate"], self.column(sync["take"]), self.column(sync["give"]))
            for sync in table.get("sync", [])
        ]
        # A population is a class, the queues that it may be in, and its size.
        if isinstance(customers, dict):
            populations = [
                (c, [q for q in range(len(self.queues)) if self.routes(q, c)], size)
                for c, size in enumerate(customers.values())
            ]
        else:
            groups = table.get("group", [{"queues": self.names, "customers": customers}])
            populations = [
                (0, [self.names.index(name) for name in group["queues"]], group["customers"])
                for group in groups
            ]
        states = map(sum, product(*(self.placings(*population) for population in populations)))
        states = [state for state in states if self.fits(state)]
        if self.syncs:
            balances, start = self.balances(), self.filled_in_order(populations)
            states = [state for state in states if np.allclose(balances @ (state - start), 0)]
        self.states = [tuple(state.ravel()) for state in states]

    def column(self, places):
        return np.array([[counts(places).get(name, 0)] for name in self.names])

    def one(self, q, c):
        state = np.zeros(self.shape, int)
        state[q, c] = 1
        return state

    def fits(self, state):
        return np.all(state.sum(1) <= self.capacity)

    def routes(self, q, c):
        routes = self.queues[q].get("routes", {})
        if any(isinstance(value, dict) for value in routes.values()):
            routes = routes.get(self.classes[c], {})
        return {self.names.index(name): chance for name, chance in routes.items()}

    def service_rate(self, q, c):
        rate = self.queues[q].get("service_rate", 0)
        return rate.get(self.classes[c], 0) if isinstance(rate, dict) else rate

    def placings(self, c, queues, size):
        return [
            sum(count * self.one(q, c) for q, count in zip(queues, split, strict=True))
            for split in product(range(size + 1), repeat=len(queues))
            if sum(split) == size
        ]

    def balances(self):
        """The linear combinations of lengths that no route or sync changes."""
        changes = [give - take for _, take, give in self.syncs]
        for q in range(len(self.queues)):
            changes += [self.one(to, 0) - self.one(q, 0) for to in self.routes(q, 0)]
        return null_space(np.hstack(changes).T).T

    def filled_in_order(self, populations):
        state = np.zeros(self.shape, int)
        for c, queues, size in populations:
            for q in queues:
                state[q, c] = min(size, self.capacity[q])
                size -= state[q, c]
        return state

    def moves(self, flat):
        state = np.reshape(flat, self.shape)
        for q, c in zip(*np.nonzero(state), strict=True):
            rate = self.service_rate(q, c) * in_service(self.queues[q], state[q])[c]
            for to, chance in self.routes(q, c).items():
                after = state - self.one(q, c) + self.one(to, c)
                if self.fits(after):
                    yield rate * chance, tuple(after.ravel()), [("completed", (q, c), 1)]
                else:
                    yield rate * chance, flat, [("blocked", (q, c), 1)]
        for rate, take, give in self.syncs:
            if np.any(state < take):
                continue
            if self.fits(after := state - take + give):
                yield rate, tuple(after.ravel()), [("completed", ..., take)]
            else:
                yield rate, flat, [("blocked", ..., take)]

    def solve(self):
        law, flows = law_and_flows(self.states, self.moves, self.shape)
        states = np.reshape(self.states, (-1, *self.shape))
        totals = defaultdict(lambda: np.zeros(len(self.queues)))
        totals.update({tally: flow.sum(1) for tally, flow in flows.items()})
        busy = [
            [in_service(*pair).sum() for pair in zip(self.queues, state, strict=True)]
            for state in states
        ]
        metrics = queue_metrics(self.queues, states.sum(2), np.array(busy), law, totals)
        if self.classes == [None]:
            return Solution(states[..., 0], law, metrics)
        lengths = np.tensordot(law, states, 1)
        metrics["class_queue_length"] = lengths
        metrics["class_throughput"] = flows["completed"]
        metrics["class_response_time"] = ratio(lengths, flows["completed"])
        return Solution(states, law, metrics)
