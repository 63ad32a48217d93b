"""The stationary law of a listed chain, and the metrics that all networks have."""

from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components


class ReducibleError(Exception):
    """The chain has no single stationary law."""


class Solution(NamedTuple):
    states: np.ndarray
    probabilities: np.ndarray
    #: A ratio whose denominator is 0 is NaN: the manual gives it no value.
    metrics: dict


def stationary_law(rates):
    """GTH elimination on the one recurrent class. It never subtracts, so small values are right."""
    count, label = connected_components(rates > 0, connection="strong")
    closed = [c for c in range(count) if not rates[label == c][:, label != c].any()]
    if len(closed) != 1:
        raise ReducibleError(f"{len(closed)} recurrent classes")
    recurrent = label == closed[0]
    a = rates[recurrent][:, recurrent]
    for k in range(len(a) - 1, 0, -1):
        a[:k, k] /= a[k, :k].sum()
        a[:k, :k] += np.outer(a[:k, k], a[k, :k])
    weights = np.ones(len(a))
    for k in range(1, len(a)):
        weights[k] = weights[:k] @ a[:k, k]
    law = np.zeros(len(rates))
    law[recurrent] = weights / weights.sum()
    return law


def law_and_flows(states, moves, shape):
    """The law, and how often each tally is counted per unit of time, as an array of `shape`.

    `moves(state)` yields a rate, the next state, and a list of (tally, position, amount).
    """
    row = {state: i for i, state in enumerate(states)}
    listed = [(row[state], *move) for state in states for move in moves(state) if move[0] > 0]
    rates = np.zeros((len(states), len(states)))
    for i, rate, after, _ in listed:
        rates[i, row[after]] += rate
    law = stationary_law(rates)
    flows = defaultdict(lambda: np.zeros(shape))
    for i, rate, _, tallies in listed:
        for tally, position, amount in tallies:
            flows[tally][position] += law[i] * rate * amount
    return law, flows


def ratio(top, bottom):
    return top / np.where(bottom > 0, bottom, np.nan)


def servers(queue):
    unlimited = queue.get("servers") == "inf" or queue.get("discipline") == "delay"
    return np.inf if unlimited else queue.get("servers", 1)


def queue_metrics(queues, lengths, busy, law, flows):
    limit = np.array([servers(queue) for queue in queues])
    departures = flows["completed"] + flows["abandoned"] + flows["removed"]
    return {
        "queue_length": law @ lengths,
        "utilisation": law @ busy / np.where(np.isinf(limit), 1, limit),
        "throughput": flows["completed"],
        "response_time": ratio(law @ lengths, departures),
        "loss_probability": ratio(flows["lost"], flows["offered"]),
        "blocking_probability": ratio(flows["blocked"], flows["blocked"] + flows["completed"]),
        "abandonment_probability": ratio(flows["abandoned"], departures),
    }


def counts(places):
    """A name, a list of names or a table of counts, as a table of counts."""
    if isinstance(places, dict):
        return places
    return {name: listed(places).count(name) for name in listed(places)}


def listed(value):
    return value if isinstance(value, list) else [value]


def exact_remainder(probabilities):
    """What is left of 1, without the rounding that would invent a way out."""
    return float(1 - sum(decimal(p) for p in probabilities))


def decimal(number):
    """The number as it is written in a file."""
    return Fraction(str(number))
