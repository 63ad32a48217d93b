"""Mean value analysis of two closed classes, in memory that grows with their sum alone.

An arrival finds what the network would hold on average without it. So the means at each total of
customers follow from those at one fewer, for all the ways to split that total at once.
"""

from typing import NamedTuple

import numpy as np

# With fewer splits of the customers, a table of every queue's law is small.
_FEWEST_SPLITS = 1 << 16
#: Queues times splits: about a minute of a CPU core.
MAX_WORK = 1 << 32


class MeanValues(NamedTuple):
    """
    Attributes:
        lengths: `[queues, classes]`.
        throughputs: For each class, the number that its demands are multiplied by to give work.
        delay_chances: `[queues, classes]`: that an arrival finds no free server.
    """

    lengths: np.ndarray
    throughputs: np.ndarray
    delay_chances: np.ndarray


def suits_mean_values(totals: np.ndarray, servers: np.ndarray, room: np.ndarray) -> bool:
    """Two large classes, at queues that have one server or enough for all."""
    splits = np.prod(totals + 1.0)
    is_in_range = len(totals) == 2 and _FEWEST_SPLITS < splits <= MAX_WORK / len(room)
    return bool(is_in_range and np.all((servers == 1) | (servers >= room)))


def mean_values(demands: np.ndarray, is_ample: np.ndarray, totals: np.ndarray) -> MeanValues:
    """`demands` is `[queues, classes]`. A queue that `is_ample` makes nobody wait."""
    first, second = totals.tolist()
    counts = np.arange(first + 1.0)
    lined = demands * ~is_ample[:, None]
    # Column `n + 1` has the queues' lengths with `n` of the first class, at the last total.
    seen = np.zeros((len(demands), first + 2))
    rates = np.zeros((2, first + 2))
    for total in range(1, first + second):
        low, high = max(0, total - second), min(first, total) + 1
        own = counts[low:high], total - counts[low:high]
        lengths = 0
        for kind in range(2):
            times = lined[:, kind, None] * seen[:, low + kind : high + kind]
            times += demands[:, kind, None]
            rates[kind, low + 1 : high + 1] = rate = own[kind] / times.sum(axis=0)
            times *= rate
            lengths += times
        seen[:, low + 1 : high + 1] = lengths
    times = demands + lined * seen[:, first:]
    throughputs = totals / times.sum(axis=0)
    return MeanValues(times * throughputs, throughputs, lined @ rates[:, first:])
