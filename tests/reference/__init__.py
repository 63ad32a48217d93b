"""Queueing networks as plain Markov chains, written from the manual and sharing no code with
jaxsim. The input is a model file's table, as `tomllib` gives it.
"""

import copy

from tests.reference.closed_chain import ClosedChain
from tests.reference.open_chain import OpenChain


def chain(table):
    return {"open_network": OpenChain, "closed_network": ClosedChain}[table["kind"]](table)


def solve(table):
    return chain(table).solve()


def gradient(table, path, metric, step=1e-5):
    """A metric's derivative in the rate at `path`, such as `("queue", 0, "service_rate")`.

    The difference is of second order, and one-sided so that it holds at a rate of 0 too. The
    solver's relative accuracy leaves an error of about 1e-9.
    """

    def value(shift):
        shifted = entry = copy.deepcopy(table)
        for key in path[:-1]:
            entry = entry[key]
        entry[path[-1]] = entry.get(path[-1], 0) + shift
        return solve(shifted).metrics[metric]

    return (-3 * value(0) + 4 * value(step) - value(2 * step)) / (2 * step)
