"""Refuses closed networks that have no single, live steady state."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.errors import InputError, shown
from jaxsim.core.parallel import outside_traces
from jaxsim.core.validation import check_rates, real_array
from jaxsim.models.closed_network import product_form
from jaxsim.models.closed_network.layout import Layout
from jaxsim.models.generator import rate_matrix, recurrent_class
from jaxsim.models.queues import in_queue

#: The states times events up to which a deadlock is looked for among all states.
MAX_SEARCHED = 20_000_000


def check_rates_and_routes(network: Any) -> None:
    """The rates make sense, and every queue can reach every other that shares its customers."""
    layout: Layout = network.layout
    origin, _, kind = layout.route_table
    shapes = {"service_rate": layout.state_shape, "route_probability": origin.shape}
    for key, shape in (shapes | {"sync_rate": (len(layout.syncs),)}).items():
        if real_array(key, getattr(network, key)).shape != shape:
            raise InputError(f"{key} must keep the shape {shape}")
    rates = np.reshape(np.asarray(network.service_rate), layout.visitors.shape)
    for queue, name in enumerate(layout.names):
        with in_queue(name):
            check_rates("service_rate", np.asarray(network.service_rate)[queue])
            _check_fifo(layout, queue, rates[queue][layout.visitors[queue] > 0])
    probability = check_rates("route_probability", network.route_probability)
    totals = np.zeros(rates.shape)
    np.add.at(totals, (origin, kind), probability)
    if not np.allclose(totals[origin, kind], 1):
        raise InputError("route_probability must sum to 1 from each queue, for each class")
    active = rates[origin, kind] * probability > 0
    links = [(a, b, k) for (a, b, k), on in zip(layout.routes, active, strict=True) if on]
    for (takes, gives), rate in zip(
        layout.syncs, check_rates("sync_rate", network.sync_rate), strict=True
    ):
        links += [(a, b, 0) for a, _ in takes for b, _ in gives if rate > 0]
    if not links:
        raise InputError("every rate is 0; give each queue a positive service_rate")
    for queues, customers in layout.groups:
        for index in np.flatnonzero(customers).tolist():
            members = [queue for queue in queues if layout.visitors[queue, index]]
            _check_connected(
                layout, members, [link[:2] for link in links if link[2] == index], index
            )


def _check_fifo(layout: Layout, queue: int, rates: np.ndarray) -> None:
    """Counts alone cannot tell who is first, but in a product form they have the sharing law."""
    if layout.disciplines[queue] == "fifo" and len(rates) > 1:
        reason = (
            "its classes' service_rate differs" if np.ptp(rates) else product_form.obstacle(layout)
        )
        if reason:
            raise InputError(
                f'discipline "fifo" between classes needs a product form, but {reason}; '
                'use "random" (processor sharing) or "priority"'
            )


def _check_connected(layout: Layout, members: list[int], links: list[Any], kind: int) -> None:
    ends = np.array(links, int).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(links)), tuple(ends)), shape=(len(layout.names),) * 2)
    for forwards, edges in ((True, graph), (False, graph.T)):
        reached = csgraph.breadth_first_order(edges, members[0], return_predecessors=False)
        if len(missed := np.setdiff1d(members, reached)):
            pair = [shown(layout.names[queue]) for queue in (members[0], missed[0])]
            start, end = pair if forwards else pair[::-1]
            who = f"class {shown(layout.classes[kind])}" if layout.classes else "a customer"
            raise InputError(
                f"routes: the network is not strongly connected, as {who} cannot get from queue "
                f"{start} to queue {end}; add a route, or make some rate positive"
            )


def check_recurrence(network: Any) -> None:
    """One class with a free place cannot deadlock, and nor can classes that never block. Anything
    else is settled by listing the states, if they are few enough."""
    layout: Layout = network.layout
    uncertain = layout.syncs or (layout.classes and layout.binds.any())
    if uncertain and layout.state_count * len(layout.events.flow) <= MAX_SEARCHED:
        leaves, structure = jax.tree.flatten(network)
        signs = tuple(((np.asarray(leaf) > 0).tobytes(), np.shape(leaf)) for leaf in leaves)
        _search(structure, signs)


@lru_cache(maxsize=64)
def _search(structure: Any, signs: tuple[tuple[bytes, tuple[int, ...]], ...]) -> None:
    """Only which rates are positive matters, so one search serves a whole sweep."""
    leaves = [np.frombuffer(data, bool).reshape(shape).astype(float) for data, shape in signs]
    network = jax.tree.unflatten(structure, leaves)
    states = network.states()
    rates = outside_traces(lambda: rate_matrix(network, states))
    if len(states) > 1 and len(frozen := np.flatnonzero(np.diff(rates.indptr) == 0)):
        raise InputError(
            f"the network can deadlock, in state {shown(states[frozen[0]].tolist(), 200)}; "
            "raise a capacity, or change the customers or the routes"
        )
    recurrent_class(rates, states)
