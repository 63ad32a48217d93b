"""One run: a warm-up, and then batches of equal time."""

import math
import random

from .clock import Clock
from .figures import Batches, all_figures, share_within
from .reading import read_network

WARM_UP = 0.1  # as a share of the events that are measured
STUCK = 0.1  # a customer who cannot move for this share of the run is taken to be deadlocked


class Run:
    """`figures[name]` is (mean, error, hits): a metric, its standard error, and the number of
    occurrences behind it. A share's hits are those of its rarer outcome.

    The axes come in the order class, period, queue, with those that do not apply left out. So
    `class_queue_length` is [class, queue], and `period_queue_length` is [period, queue]. `classes`
    and `queues` name the entries. The figures of a run that `grew` or `deadlocked` mean nothing.
    """

    def __init__(self, clock, batches, within):
        network = clock.network
        self.queues = [queue.name for queue in network.queues]
        self.classes = network.classes
        self.grew = clock.grew
        self.deadlocked = clock.stalled or is_stuck(network)
        self.batches = batches
        self.figures = all_figures(batches, network, within)

    def share_within(self, name, queue, limit):
        """The share of times that are at most `limit`. `queue` is an index, or None end to end."""
        return share_within(self.batches, name, queue, limit)


def simulate(table, events=200_000, seed=0, within=None, batches=40):
    """Run the network of a model file's table for about so many events, after a warm-up."""
    network = read_network(table, random.Random(seed))
    clock = Clock(network)
    clock.run(events=events * WARM_UP)
    # The warm-up shows how much time the events take.
    start = network.now
    duration = start / WARM_UP / batches
    if network.period_length:
        cycle = network.period_length * network.periods
        start = math.ceil(start / cycle) * cycle
        duration = math.ceil(duration / cycle) * cycle
        clock.run(until=start)
    tallies = []
    for batch in range(batches):
        tallies.append(network.begin_batch())
        clock.run(until=start + (batch + 1) * duration)
    network.begin_batch()  # which closes the last
    return Run(clock, Batches(tallies, duration), within)


def is_stuck(network):
    """Part of a network can deadlock while the rest goes on, so look for long standstills."""
    long_ago = network.now * (1 - STUCK)
    for queue in network.queues:
        present = queue.line + queue.serving + queue.held
        if queue.last_departure < long_ago and any(c.entered < long_ago for c in present):
            return True
        if any(customer.entered < network.now / 2 for customer in present):
            return True  # it is passed over for good
        if queue.last_move_elsewhere < long_ago < queue.last_repeat:
            return True
        if queue.last_departure < long_ago and queue.length > len(present):
            return True  # copies whose job never becomes whole
    return any(origin and line[0].since < long_ago for (origin, _), line in network.blocked.items())
