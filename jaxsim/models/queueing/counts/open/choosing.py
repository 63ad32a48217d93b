"""The methods that can sample an open network, cheapest first.

The order comes from counted work. Where rates are traced, it comes from the layout alone.
"""

import re

import numpy as np

from jaxsim.core.errors import BeyondCountsError, shown
from jaxsim.core.model import Method
from jaxsim.core.pytree import is_traced
from jaxsim.models.chains.coupled import with_solved
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.open.dominated import dominated_method
from jaxsim.models.queueing.counts.open.jackson import product_form_method
from jaxsim.models.queueing.counts.open.jump_chain import jump_chain_method
from jaxsim.models.queueing.counts.open.loads import Loads
from jaxsim.models.queueing.counts.open.unbounded import UnboundedNetwork, unbounded_network
from jaxsim.models.queueing.counts.packed import Packing
from jaxsim.models.queueing.spec.parts import UNLIMITED

# About the nanoseconds that a CPU core takes for an event on a few words, and on a larger state.
_PACKED_COST, _INDEXED_COST = 1, 8
# The same for a jump of the unbounded network, and for each of its edges.
_JUMP_COST, _EDGE_COST = 3, 0.5
# Beyond this, a jump costs more than the events that it stands for.
_MOST_EDGES = 400
_JUMPS = "follows the jumps of the network without capacities, which bounds this one"


def unbounded_methods(network: CountedNetwork) -> list[Method]:
    layout = network.layout
    unbounded = unbounded_network(network.layout)
    reason = "no queue has a capacity, so the law is a product and needs no coupling"
    if losing := [station.name for station in layout.stations if station.capacity]:
        reason = f"queue {shown(losing[0])} loses customers"
    elif not unbounded.exact:
        reason = "where a customer goes depends on the length of its queue"
    product = product_form_method(network, unbounded, unbounded.exact and not losing, reason)
    jumps = jump_chain_method(network, unbounded, (True, _JUMPS))
    capped = unbounded_network(layout, True)
    fault: str | None = "it needs plain service by a finite number of servers"
    if len(capped.edges) == network.tables.first_further and np.all(capped.steady_from < UNLIMITED):
        fault = _instability(network, capped) if capped.plain.all() else fault
    dominated = dominated_method(network, fault)
    if len(unbounded.edges) > _MOST_EDGES and np.array_equal(unbounded.servers, capped.servers):
        return [product, dominated, jumps]
    return [product, jumps, dominated]


def bounded_methods(network: CountedNetwork, coupled: list[Method]) -> list[Method]:
    """The methods for a network whose queues all have capacities, cheapest first.

    `coupled` are those that follow the network's own events, in that order too.
    """
    unbounded = unbounded_network(network.layout)
    horizon = network.guessed_horizon()
    fault = unbounded.obstacle
    if not fault and (unstable := _instability(network, unbounded)):
        fault = "without capacities, " + re.split("[;,] ", unstable)[0]
    jumps = jump_chain_method(network, unbounded, (not fault, fault or _JUMPS))
    methods = [*coupled, jumps]
    if not (fault or is_traced(network)):
        loads = Loads(network, unbounded)
        horizon = network.total_event_rate() * loads.forgetting_times(from_full=True).sum()
        packs = Packing(network.layout.highest).fits
        by_events = horizon * (_PACKED_COST if packs else _INDEXED_COST)
        count = loads.edge_flows.sum() * loads.forgetting_times(from_full=False).sum()
        by_jumps = count * (_JUMP_COST + _EDGE_COST * len(unbounded.edges))
        if by_jumps < by_events or not coupled[0].fits:
            methods = [jumps, *coupled]
            horizon = by_jumps / _PACKED_COST
    hard = len(network.layout.highest) == 1 or not (coupled[0].fits or methods[0] is jumps)
    return with_solved(network, methods, np.inf if hard else horizon)


def check_stability(network: CountedNetwork) -> None:
    """Refuses a network with an unbounded queue, unless a stable Jackson network bounds it."""
    layout = network.layout
    unbounded = unbounded_network(network.layout)
    if unbounded.obstacle:
        name = shown(layout.names[int(np.argmax(layout.highest))])
        remedy = f"no bound is valid while queue {name} is unbounded; set a capacity"
        raise BeyondCountsError(f"{unbounded.obstacle}, so {remedy}")
    if fault := _instability(network, unbounded):
        raise BeyondCountsError(fault)


def _instability(network: CountedNetwork, unbounded: UnboundedNetwork) -> str | None:
    return None if is_traced(network) else Loads(network, unbounded).instability()
