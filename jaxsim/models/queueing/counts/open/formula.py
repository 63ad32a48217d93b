"""The exact metrics of an open network that is a Jackson network as it stands."""

import numpy as np
from scipy import special

from jaxsim.models.queueing.counts.metrics import unblocked_means
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.open.jackson import WINDOW
from jaxsim.models.queueing.counts.open.loads import Loads
from jaxsim.models.queueing.counts.table import FIXED, PER_WAITING
from jaxsim.models.queueing.spec.parts import UNLIMITED

#: The mass that a law may lose when its tail is cut.
NEGLIGIBLE = 1e-15


def exact_means(network: CountedNetwork, loads: Loads) -> dict[str, np.ndarray]:
    """The metrics, from each queue's birth-and-death law, whose tail is geometric or negligible."""
    unbounded = loads.unbounded
    rules = network.tables.rules
    length = np.zeros(len(unbounded.servers))
    serving = loads.busy.copy()
    paces = np.zeros(len(rules.pace))
    origin = rules.terms.place[:, 0]
    lined = np.zeros(len(length))
    for queue, steady in enumerate(unbounded.steady_from.tolist()):
        lengths, chances = _law(loads, queue, steady)
        load = loads.load[queue] * (steady < UNLIMITED)
        length[queue] = chances @ lengths + chances[-1] * load / (1 - load)
        serving[queue] = chances @ np.minimum(lengths, unbounded.servers[queue])
        beyond = load * (lengths[-1] <= unbounded.servers[queue])
        lined[queue] = chances @ (lengths > unbounded.servers[queue]) + chances[-1] * beyond
        own = np.flatnonzero(origin == queue)
        reached = np.append(np.cumsum(chances[::-1])[::-1], 0)
        paces[own] = reached[np.searchsorted(lengths, rules.terms.low[own, 0])]
    customers = np.where(rules.pace == PER_WAITING, (length - serving)[origin], serving[origin])
    servers = unbounded.servers[origin]
    rates = network.rates_of(rules, np)
    in_line = np.choose(
        rules.pace, [np.minimum(paces, lined[origin]), servers * lined[origin], customers]
    )
    return unblocked_means(
        network.layout,
        lengths=length[:, None],
        busy=serving[:, None],
        flows=np.where(rules.pace == FIXED, paces, customers) * rates,
        in_line=in_line * rates,
    )


def length_law(loads: Loads, queue: int) -> tuple[np.ndarray, np.ndarray]:
    """A queue's lengths and their chances, as far as those count."""
    steady = int(loads.unbounded.steady_from[queue])
    lengths, chances = _law(loads, queue, steady)
    if steady < UNLIMITED and (load := loads.load[queue]):
        more = np.arange(int(np.log(NEGLIGIBLE) / np.log(load)) + 1)
        chances = np.append(chances[:-1], chances[-1] * (1 - load) * load**more)
    return lengths[0] + np.arange(len(chances)), chances


def _law(loads: Loads, queue: int, steady: int) -> tuple[np.ndarray, np.ndarray]:
    """Lengths and their chances. The last stands for all the lengths from there on."""
    unbounded = loads.unbounded
    last = steady if steady < UNLIMITED else loads.mode[queue] + WINDOW
    lengths = np.arange(last + 1)
    speed = np.asarray(sum(unbounded.speed_parts(np, loads.speeds, np.array([queue]), lengths[1:])))
    first = np.count_nonzero(speed == 0)  # a queue never falls below the lengths that are served
    with np.errstate(divide="ignore"):
        logs = np.append(0, np.cumsum(np.log(loads.busy[queue] / speed[first:])))
    logs[-1] -= np.log1p(-loads.load[queue]) * (steady < UNLIMITED)
    return lengths[first:], special.softmax(logs)
