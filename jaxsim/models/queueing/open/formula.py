"""The exact metrics of an open network that is its own unbounded twin."""

import numpy as np
from jax.typing import ArrayLike
from scipy import special

from jaxsim.models.queueing.metrics import unblocked_means
from jaxsim.models.queueing.network import Network
from jaxsim.models.queueing.open.jackson import WINDOW
from jaxsim.models.queueing.open.loads import Loads
from jaxsim.models.queueing.table import FIXED, PER_WAITING, UNLIMITED


def exact_means(network: Network, loads: Loads) -> dict[str, ArrayLike]:
    """Each queue is a birth-and-death chain, whose tail is geometric or negligible."""
    twin, rules = loads.twin, network.tables.rules
    length, serving, paces = (
        np.zeros(len(twin.servers)),
        loads.busy.copy(),
        np.zeros(len(rules.pace)),
    )
    origin = rules.terms.place[:, 0]
    for queue, steady in enumerate(twin.steady_from.tolist()):
        lengths, chances = _law(loads, queue, steady)
        load = loads.load[queue] * (steady < UNLIMITED)
        length[queue] = chances @ lengths + chances[-1] * load / (1 - load)
        serving[queue] = chances @ np.minimum(lengths, twin.servers[queue])
        own = np.flatnonzero(origin == queue)
        reached = np.append(np.cumsum(chances[::-1])[::-1], 0)
        paces[own] = reached[np.searchsorted(lengths, rules.terms.low[own, 0])]
    customers = np.where(rules.pace == PER_WAITING, (length - serving)[origin], serving[origin])
    paces = np.where(rules.pace == FIXED, paces, customers)
    flows = paces * network.rates_of(rules, np)
    return unblocked_means(network.layout, length[:, None], serving[:, None], flows)


def _law(loads: Loads, queue: int, steady: int) -> tuple[np.ndarray, np.ndarray]:
    """Lengths and their chances. The last stands for all the lengths from there on."""
    twin, last = loads.twin, steady if steady < UNLIMITED else loads.mode[queue] + WINDOW
    lengths = np.arange(last + 1)
    speed = np.asarray(sum(twin.speed_parts(np, loads.speeds, np.array([queue]), lengths[1:])))
    first = np.count_nonzero(speed == 0)  # a queue never falls below the lengths that are served
    with np.errstate(divide="ignore"):
        logs = np.append(0, np.cumsum(np.log(loads.busy[queue] / speed[first:])))
    logs[-1] -= np.log1p(-loads.load[queue]) * (steady < UNLIMITED)
    return lengths[first:], special.softmax(logs)
