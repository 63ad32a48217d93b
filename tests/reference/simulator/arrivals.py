"""Streams of arrivals from outside."""

import math

from .keys import as_list, by_class, entry_in_cycle
from .laws import is_law, read_law


class RenewalStream:
    """The first arrival comes one whole gap after time 0."""

    def __init__(self, queue, kind, law):
        self.queue, self.kind, self.law = queue, kind, law
        self.due = law.draw()

    def draw_next(self):
        self.due = self.queue.network.now + self.law.draw()

    def begin_period(self):
        pass


class PoissonStream:
    def __init__(self, queue, kind, rates):
        self.queue, self.kind, self.rates = queue, kind, rates
        self.draw_next()

    def draw_next(self):
        network = self.queue.network
        rate = entry_in_cycle(self.rates, network.period)
        self.due = network.now + network.rng.expovariate(rate) if rate else math.inf

    def begin_period(self):
        """The gap has no memory, so it may be drawn again at the new rate."""
        self.draw_next()


def read_streams(table, queue):
    """In the order of the classes."""
    network = queue.network
    rates = by_class(table.get("arrival_rate"), network.classes)
    laws = by_class(table.get("arrivals"), network.classes, None, is_law)
    streams = []
    for kind, (rate, law) in enumerate(zip(rates, laws, strict=True)):
        if law:
            streams.append(RenewalStream(queue, kind, read_law(law, network.rng)))
        if rate:
            streams.append(PoissonStream(queue, kind, as_list(rate)))
    return streams
