"""The chain of docs/classes-and-laws.md for single servers in a row that hold, with any laws of
phase type.

A state is the phase of the arrivals, and for each queue its length, the phase of its service (None
before it begins, or HELD), and the law and phase of its server's cycle of breakdowns.
"""

import math

import numpy as np
from scipy import optimize

from tests.reference.stationary import stationary_law

HELD = -1


def moments(initial, generator):
    """The mean and the scv."""
    inverse = np.linalg.inv(-generator)
    mean = initial @ inverse.sum(axis=1)
    return mean, 2 * initial @ (inverse @ inverse).sum(axis=1) / mean**2 - 1


def coxian(stages, onward):
    stages = np.array(stages, float)
    return np.eye(len(stages))[0], np.diag(stages[:-1] * onward, 1) - np.diag(stages)


def fitted(mean, scv):
    """Two exponentials with equal shares of the mean, or an Erlang law that may skip its end."""
    count = math.ceil(1 / scv)

    def law(chance):
        if scv > 1:
            chances = np.array([chance, 1 - chance]) / 2 + [0, 0.5]
            return chances, -np.diag(chances)
        return coxian(np.ones(count), [*[1] * (count - 2), chance])

    chance = optimize.brentq(lambda at: moments(*law(at))[1] - scv, 1e-6, 1, xtol=1e-15)
    initial, generator = law(chance)
    return initial, generator * moments(initial, generator)[0] / mean


def phases(law):
    """The initial vector and the generator."""
    if "scv" in law:
        return fitted(law["mean"], law["scv"])
    if "mean" in law:
        count = law.get("phases", 1)
        return coxian([count / law["mean"]] * count, np.ones(count - 1))
    if "stages" in law:
        return coxian(law["stages"], law["onward"])
    if "probabilities" in law:
        return np.array(law["probabilities"]), -np.diag(law["rates"])
    return np.array(law["initial"]), np.array(law["generator"])


def arrival_rates(queue):
    """From phase to phase, without an arrival and with one."""
    if "arrival_rate" in queue:
        return np.zeros((1, 1)), np.array([[queue["arrival_rate"]]])
    if (law := queue["arrivals"]).get("law") == "modulated":
        return np.array(law["generator"]), np.diag(law["rates"])
    initial, generator = phases(law)
    return generator, np.outer(-generator.sum(axis=1), initial)


def changed(line, at, queue):
    return (*line[:at], queue, *line[at + 1 :])


class PhaseLine:
    def __init__(self, queues):
        self.queues, self.arrivals = queues, arrival_rates(queues[0])
        self.services = [phases(queue["service"]) for queue in queues]
        self.cycles = [
            {key: phases(law) for key, law in queue.get("breakdown", {}).items()}
            for queue in queues
        ]

    def has_room(self, line, at):
        return line[at][0] < self.queues[at]["capacity"]

    def sent_on(self, line, at):
        line = changed(line, at, (line[at][0] - 1, None, line[at][2]))
        return changed(line, at + 1, (line[at + 1][0] + 1, *line[at + 1][1:]))

    def settled(self, line):
        """Each way that held customers move on and services begin, with its chance."""
        for at, (length, phase, server) in enumerate(line):
            if phase == HELD and self.has_room(line, at + 1):
                return self.settled(self.sent_on(line, at))
            if length and phase is None and server[0] == "up":
                return [
                    (chance * later, after)
                    for first, chance in enumerate(self.services[at][0])
                    for later, after in self.settled(changed(line, at, (length, first, server)))
                ]
        return [(1, line)]

    def queue_moves(self, line, at):
        (length, phase, server), queue = line[at], self.queues[at]
        if "patience" in queue:
            waiting = length - (phase is not None)
            yield waiting / queue["patience"]["mean"], (length - 1, phase, server)
        if cycle := self.cycles[at]:
            key, other = server[0], "repair" if server[0] == "up" else "up"
            row = cycle[key][1][server[1]]
            for new, rate in enumerate(row):
                yield rate, (length, phase, (key, new))
            for new, chance in enumerate(cycle[other][0]):
                yield -row.sum() * chance, (length, phase, (other, new))
        if phase not in (None, HELD) and server[0] == "up":
            row, onward = self.services[at][1][phase], sum(queue.get("routes", {}).values())
            for new, rate in enumerate(row):
                yield rate, (length, new, server)
            yield -row.sum() * onward, (length, HELD, server)
            yield -row.sum() * (1 - onward), (length - 1, None, server)

    def moves(self, stream, line):
        entered = changed(line, 0, (line[0][0] + self.has_room(line, 0), *line[0][1:]))
        for rates, after in zip(self.arrivals, (line, entered), strict=True):
            for new, rate in enumerate(rates[stream]):
                yield rate, new, after
        for at in range(len(line)):
            for rate, queue in self.queue_moves(line, at):
                yield rate, stream, changed(line, at, queue)

    def means(self):
        """The length of each queue, and then the throughput of the last."""
        states, links = [(0, ((0, None, ("up", 0)),) * len(self.queues))], []
        rows = {states[0]: 0}
        for row, state in enumerate(states):
            for rate, stream, line in self.moves(*state):
                for chance, after in self.settled(line) if rate > 1e-12 else ():
                    if chance:
                        states += [(stream, after)] * ((stream, after) not in rows)
                        to = rows.setdefault((stream, after), len(rows))
                        links.append((row, to, rate * chance))
        rates = np.zeros((len(states),) * 2)
        for row, to, rate in links:
            rates[row, to] += rate
        ends = -self.services[-1][1].sum(axis=1)

        def figures(line):
            _, phase, server = line[-1]
            flow = ends[phase] if phase is not None and server[0] == "up" else 0
            return [*(queue[0] for queue in line), flow]

        return stationary_law(rates) @ [figures(line) for _, line in states]


def line_slope(queues_at, point, step=1e-5):
    """The derivative of those means, where `queues_at` gives the queues from one number."""
    low, high = (PhaseLine(queues_at(point + shift)).means() for shift in (-step, step))
    return (high - low) / (2 * step)
