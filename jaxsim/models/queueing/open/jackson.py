"""Jackson's network: an open one without capacities, whose queues are independent at one time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse, special
from scipy.sparse import csgraph

from jaxsim.core.arrays import Values
from jaxsim.core.derivatives import (
    Directions,
    ScoredSample,
    directional_derivatives,
    frozen,
    is_dormant,
)
from jaxsim.core.errors import InputError, shown
from jaxsim.core.model import Method
from jaxsim.core.pytree import single_precision
from jaxsim.models.laws.birth_death import weights_from_ratios
from jaxsim.models.queueing.layout import Layout
from jaxsim.models.queueing.lowering import tables_of
from jaxsim.models.queueing.metrics import unblocked_means
from jaxsim.models.queueing.network import Network
from jaxsim.models.queueing.table import OUTSIDE, UNLIMITED
from jaxsim.models.queueing.traffic import visit_ratios
from jaxsim.variates.alias import SLOTS, Level, alias_tables
from jaxsim.variates.direct import Direct
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import unit_exponential

MAX_QUEUES = 512
MAX_LOAD = 0.9999


def check_structure(layout: Layout) -> None:
    """Refuses what the Jackson network does not dominate, or cannot be uniformised."""
    name = shown(layout.names[int(np.argmax(layout.highest))])
    remedy = f"no bound is valid while queue {name} is unbounded; set a capacity"
    for origin, destination, _ in layout.routes:
        stuck = destination not in (OUTSIDE, origin) and layout.binds[destination]
        if stuck and layout.stations[origin].blocks:
            raise InputError(f"queue {shown(layout.names[origin])} blocks, so {remedy}")
    if (tables := tables_of(layout)).event_counts[tables.first_further :].any():
        raise InputError(f"event: with further events, {remedy}")
    if len(layout.names) > MAX_QUEUES:
        raise InputError(f"queue: with over {MAX_QUEUES} of them, {remedy}")
    for queue in np.flatnonzero(layout.working_servers == UNLIMITED):
        raise InputError(
            f'queue {shown(layout.names[queue])}: servers = "inf" needs a capacity; set a large one'
        )


def check_stability(network: Network) -> None:
    """Refuses a network whose dominating one has no steady state, naming the overloaded queue."""
    layout, count = network.layout, len(network.layout.names)
    routing = np.zeros((count + 1, count + 1))
    routing[tuple(layout.route_table[:2])] = network.route_probability
    serving = routing * np.append(np.asarray(network.service_rate) > 0, 0)[:, None]
    leaving = csgraph.breadth_first_order(sparse.csr_array(serving.T), count, True, False)
    for queue in np.setdiff1d(np.arange(count), leaving):
        raise InputError(
            f"queue {shown(layout.names[queue])} is unstable: its customers never leave, so its "
            "load is infinite; give it a service_rate and a route out, or set every capacity"
        )
    arrivals = network.flow_rates(np)[:count].astype(float)
    flow = np.linalg.solve(np.eye(count) - routing[:count, :count].T, arrivals)
    load = flow / np.asarray(network.service_rate) / layout.working_servers
    if load.max() > MAX_LOAD:
        unbounded = layout.highest == UNLIMITED
        worst = int(np.argmax(load * unbounded if np.any(load[unbounded] > MAX_LOAD) else load))
        subject = f"queue {shown(layout.names[worst])} has load {load[worst]:.6g}"
        if unbounded[worst]:
            losses = "" if unbounded.all() else " before any losses"
            raise InputError(
                f"{subject}{losses}, which is unstable; "
                f"bring it to at most {MAX_LOAD}, or set a capacity"
            )
        raise InputError(
            f"{subject}, so no bound is valid for the unbounded queues; set a capacity on each"
        )


def offered(network: Network) -> tuple[Array, Array]:
    """The mean busy servers at each queue, and the customers per unit of time along each flow."""
    layout, count = network.layout, len(network.layout.names)
    origin, destination, _ = layout.route_table
    flows = network.flow_rates()[: count + len(origin)]
    largest = jnp.max(flows * (network.tables.event_counts[: len(flows)] > 0))
    arrivals, rates = jnp.split(frozen(flows, is_dormant(flows, largest)), [count])
    routing = jnp.zeros((count + 1, count + 1), arrivals.dtype).at[0, 1:].set(arrivals)
    # Busy servers balance just as the time spent in the states of a chain with these rates does.
    busy = visit_ratios(routing.at[origin + 1, destination + 1].add(rates))[1:]
    return busy, jnp.concatenate([arrivals, busy[origin] * rates])


class Marginals:
    """The independent M/M/c laws of the queues at one time."""

    def __init__(self, network: Network) -> None:
        self.servers = network.layout.working_servers
        busy, flows = offered(network := single_precision(network))
        self.load = busy / self.servers.astype(np.float32)
        length = np.arange(1, self.servers.max() + 1, dtype=np.float32)
        # The weights of 0 to c - 1 customers, then of all the rest.
        tail = jnp.where(length[None] == self.servers[:, None], 1 - self.load[:, None], 1)
        ratio = busy[:, None] / length[None] / tail
        ratio = jnp.where(length[None] <= self.servers[:, None], ratio, 0)
        self.tables = alias_tables(weights_from_ratios(ratio))
        # Traced rates are unchecked. Where customers cannot leave, less flows out than in.
        inflow = flows[: len(busy)].sum()
        outflow = jnp.sum(flows[len(busy) :] * (network.layout.route_table[1] == OUTSIDE))
        balanced = abs(outflow - inflow) <= 1e-4 * inflow
        sensible = jnp.all(jnp.concatenate(jax.tree.leaves(network)) >= 0) & balanced
        stable = jnp.all((self.load < 1) & (network.service_rate > 0))
        self.valid = sensible & self.tables.valid & stable

    def draw(self, stream: Stream) -> Array:
        """One state. It uses time 0 of a stream of its own."""
        own = stream.child(0, 2 * SLOTS)

        def length(levels: tuple[Level, ...], queue: Array, servers: Values, load: Array) -> Array:
            head = self.tables._replace(levels=levels).draw(own, queue)
            waiting = unit_exponential(own.bits(queue, SLOTS), jnp.float32) / -jnp.log(load)
            return head + (head == servers) * waiting.astype(jnp.int32)

        queues = jnp.arange(len(self.servers), dtype=jnp.int32)
        return jax.vmap(length)(self.tables.levels, queues, self.servers, self.load)


def product_form_method(network: Network, fits: bool, reason: str) -> Method:
    def sampler() -> Direct:
        marginals = Marginals(network)
        return Direct(marginals.draw, marginals.valid)

    def gradient_sampler(directions: Directions) -> Direct:
        marginals = Marginals(network)
        slopes = directional_derivatives(log_busy, network, directions)

        def scored(stream: Stream) -> ScoredSample:
            return ScoredSample(state := marginals.draw(stream), jnp.sum(slopes * state[None], 1))

        return Direct(scored, marginals.valid)

    return Method("product-form", fits, reason, sampler=sampler, gradient_sampler=gradient_sampler)


def log_busy(network: Network) -> Array:
    """What each customer in a queue adds to the log of a Jackson state's weight."""
    busy = offered(network)[0]
    return jnp.log(jnp.where(busy > 0, busy, 1))


def exact_means(network: Network) -> dict[str, ArrayLike]:
    """The metrics when no queue has a capacity, from Erlang's C formula."""
    busy, servers = np.asarray(offered(network)[0]), network.layout.working_servers
    load = busy / servers
    last = np.exp(special.xlogy(servers, busy) - busy - special.gammaln(servers + 1)) / (1 - load)
    length = busy + last / (last + special.pdtr(servers - 1, busy)) * load / (1 - load)
    return unblocked_means(network.layout, length[:, None], busy[:, None], network.service_rate)
