"""Refuses closed networks that have no single, live steady state."""

import itertools
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.constants import without_tangents
from jaxsim.core.errors import BeyondCountsError, InputError, shown
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import is_traced
from jaxsim.models.chains.rate_matrix import rate_matrix, recurrent_class
from jaxsim.models.queueing.counts.closed import product_form
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.spec.inputs import in_queue

#: The states times events up to which a deadlock is looked for among all states.
MAX_SEARCHED = 20_000_000


def check_routes(network: CountedNetwork) -> None:
    """Every queue can reach every other that shares its customers."""
    layout = network.layout
    rates = np.reshape(np.asarray(network.service_rate), layout.visitors.shape)
    for queue, name in enumerate(layout.names):
        with in_queue(name):
            own = rates[queue][layout.visitors[queue] > 0]
            if _mixes_classes_in_order(layout, queue) and np.ptp(own):
                raise _no_product_form("its classes' service_rate differs")
    routes, syncs = np.split(network.flow_rates(np) > 0, [len(layout.routes)])
    links = list(itertools.compress(layout.routes, routes))
    for sync in itertools.compress(layout.further, syncs):
        pairs = itertools.product(sync.terms, repeat=2)
        links += [(a.place, b.place, 0) for a, b in pairs if a.change < 0 < b.change]
    if not links:
        raise InputError("every rate is 0; give each queue a positive service_rate")
    for queues, customers in layout.groups:
        for index in np.flatnonzero(customers).tolist():
            members = [queue for queue in queues if layout.visitors[queue, index]]
            own = [link[:2] for link in links if link[2] == index]
            _check_connected(layout, members, own, index)


def check_fifo_order(layout: Layout) -> None:
    """Counts alone cannot tell who is first, but in a product form they have the sharing law."""
    for queue, name in enumerate(layout.names):
        if _mixes_classes_in_order(layout, queue) and (reason := product_form.obstacle(layout)):
            with in_queue(name):
                raise _no_product_form(reason)


def check_traced_rates(layout: Layout, service_rates: list[ArrayLike]) -> None:
    """Refuses those that part the classes of a FIFO queue, wherever that shows without a run."""
    classes = layout.visitors.shape[1]
    for queue, name in enumerate(layout.names):
        own = [service_rates[queue * classes + at] for at in np.flatnonzero(layout.visitors[queue])]
        if not (_mixes_classes_in_order(layout, queue) and is_traced(own)):
            continue
        values = without_tangents(own)
        differ = not is_traced(values) and np.ptp(np.array(values)) > 0
        if differ or not all(map(is_traced, own)):
            with in_queue(name):
                raise _no_product_form("its classes' service_rate differs")


def _mixes_classes_in_order(layout: Layout, queue: int) -> bool:
    is_fifo = layout.stations[queue].discipline == "fifo"
    return is_fifo and bool(np.count_nonzero(layout.visitors[queue]) > 1)


def _no_product_form(reason: str) -> BeyondCountsError:
    return BeyondCountsError(
        f'discipline "fifo" between classes needs a product form, but {reason}; '
        'use "random" (processor sharing) or "priority"'
    )


def _check_connected(
    layout: Layout, members: list[int], links: list[tuple[int, int]], kind: int
) -> None:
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


def check_recurrence(network: CountedNetwork) -> None:
    """One class with a free place cannot deadlock, and nor can classes that never block. Anything
    else is settled by listing the states, if they are few enough."""
    layout = network.layout
    uncertain = layout.further or (layout.classes and layout.binds.any())
    if uncertain and network.state_count() * int(network.tables.event_counts.sum()) <= MAX_SEARCHED:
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
