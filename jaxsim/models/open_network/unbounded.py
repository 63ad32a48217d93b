"""Unbounded queues, by the dominating Jackson network (Busic, Durand, Gaujal and Perronnin).

With every capacity made infinite, the same events keep at least as many customers in each queue.
That network's state at time 0 has a product form, and its past is that of the reversed one. The
real network then runs from empty and from the dominating state, on events that explain that past.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse, special
from scipy.sparse import csgraph

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.score import Scored, log_shares
from jaxsim.core.derivatives import along, frozen, is_dormant
from jaxsim.core.errors import InputError, shown
from jaxsim.core.pytree import single_precision
from jaxsim.models.birth_death import weights_from_ratios
from jaxsim.models.open_network.layout import Layout
from jaxsim.models.open_network.terms import UNLIMITED
from jaxsim.models.open_network.transition import move
from jaxsim.models.queues import OUTSIDE
from jaxsim.models.traffic import visit_ratios
from jaxsim.variates.alias import SLOTS, alias_table, alias_tables
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform_index, unit_exponential

MAX_QUEUES = 512
MAX_LOAD = 0.9999


def check_structure(layout: Layout) -> None:
    """Refuses what the Jackson network does not dominate, or cannot be uniformised."""
    name = shown(layout.names[int(np.argmax(layout.highest))])
    remedy = f"no bound is valid while queue {name} is unbounded; set a capacity"
    origin, destination = layout.route_ends
    finite = (
        (destination != OUTSIDE)
        & (destination != origin)
        & (layout.highest[destination] < UNLIMITED)
    )
    if np.any(blockers := finite & np.array(layout.blocks)[origin]):
        raise InputError(
            f"queue {shown(layout.names[origin[np.argmax(blockers)]])} blocks, so {remedy}"
        )
    if layout.events:
        raise InputError(f"event: with further events, {remedy}")
    if len(layout.names) > MAX_QUEUES:
        raise InputError(f"queue: with over {MAX_QUEUES} of them, {remedy}")
    for queue in np.flatnonzero(layout.working_servers == UNLIMITED):
        raise InputError(
            f'queue {shown(layout.names[queue])}: servers = "inf" needs a capacity; set a large one'
        )


def check_stability(network: Any) -> None:
    """Refuses a network whose dominating one has no steady state, naming the overloaded queue."""
    layout, count = network.layout, len(network.layout.names)
    routing = np.zeros((count + 1, count + 1))
    routing[layout.route_ends] = network.route_probability
    serving = routing * np.append(np.asarray(network.service_rate) > 0, 0)[:, None]
    leaving = csgraph.breadth_first_order(sparse.csr_array(serving.T), count, True, False)
    for queue in np.setdiff1d(np.arange(count), leaving):
        raise InputError(
            f"queue {shown(layout.names[queue])} is unstable: its customers never leave, so its "
            "load is infinite; give it a service_rate and a route out, or set every capacity"
        )
    flow = np.linalg.solve(
        np.eye(count) - routing[:count, :count].T, np.asarray(network.arrival_rate, float)
    )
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


def offered(network: Any) -> tuple[Array, Array]:
    """The mean busy servers at each queue, and the customers per unit of time along each flow."""
    layout, count = network.layout, len(network.layout.names)
    origin, destination = layout.route_ends
    arrivals = jnp.asarray(network.arrival_rate)
    rates = jnp.asarray(network.service_rate)[origin] * network.route_probability
    largest = network.event_rates().max()
    arrivals, rates = (frozen(flows, is_dormant(flows, largest)) for flows in (arrivals, rates))
    routing = jnp.zeros((count + 1, count + 1), arrivals.dtype).at[0, 1:].set(arrivals)
    # Busy servers balance just as the time spent in the states of a chain with these rates does.
    busy = visit_ratios(routing.at[origin + 1, destination + 1].add(rates))[1:]
    return busy, jnp.concatenate([arrivals, busy[origin] * rates])


class Marginals:
    """The independent M/M/c laws of the queues at one time."""

    def __init__(self, network: Any) -> None:
        self.servers = network.layout.working_servers
        busy, flows = offered(network := single_precision(network))
        self.load = busy / self.servers.astype(np.float32)
        length = np.arange(1, self.servers.max() + 1, dtype=np.float32)
        # The weights of 0 to c - 1 customers, then of all the rest.
        ratio = (
            busy[:, None]
            / length[None]
            / jnp.where(length[None] == self.servers[:, None], 1 - self.load[:, None], 1)
        )
        ratio = jnp.where(length[None] <= self.servers[:, None], ratio, 0)
        self.tables = alias_tables(weights_from_ratios(ratio))
        # Traced rates are unchecked. Where customers cannot leave, less flows out than in.
        inflow = network.arrival_rate.sum()
        outflow = jnp.sum(flows[len(busy) :] * (network.layout.route_ends[1] == OUTSIDE))
        sensible = jnp.all(jnp.concatenate(jax.tree.leaves(network)) >= 0) & (
            abs(outflow - inflow) <= 1e-4 * inflow
        )
        stable = jnp.all((self.load < 1) & (network.service_rate > 0))
        self.valid = sensible & self.tables.valid & stable

    def draw(self, stream: Stream) -> Array:
        """One state. It uses time 0 of a stream of its own."""
        own = stream.child(0, 2 * SLOTS)

        def length(levels: Any, queue: Array, servers: Array, load: Array) -> Array:
            head = self.tables._replace(levels=levels).draw(own, queue)
            waiting = unit_exponential(own.bits(queue, SLOTS), jnp.float32) / -jnp.log(load)
            return head + (head == servers) * waiting.astype(jnp.int32)

        queues = jnp.arange(len(self.servers), dtype=jnp.int32)
        return jax.vmap(length)(self.tables.levels, queues, self.servers, self.load)


class _Step(NamedTuple):
    origin: Array
    destination: Array
    need: Array
    reversed: Array
    present: Array  # the dominating state if this is the last event, else zeros


class Dominated(Bound):
    """The monotone pair under a dominating path.

    Each flow of customers is reversed once per server of its destination. If that server is idle
    the reversed event does nothing, and the forward one was that same idle server's.
    """

    block = 64
    indexed = True
    pilot_forwards = False
    lanes = 128
    max_horizon = 1 << 21

    def __init__(self, network: Any) -> None:
        self.network, self.layout, self.marginals = network, network.layout, Marginals(network)
        queues = np.arange(len(self.layout.names), dtype=np.int32)
        origin = np.concatenate([0 * queues + OUTSIDE, self.layout.route_ends[0]])
        destination = np.concatenate([queues, self.layout.route_ends[1]])
        self.servers = np.append(self.layout.working_servers, 1).astype(np.int32)  # OUTSIDE is last
        copies = self.servers[destination] * (origin != destination)
        self.flow = np.repeat(np.arange(len(copies)), copies)
        self.origin, self.destination = origin[self.flow], destination[self.flow]
        self.server = (
            np.arange(len(self.flow)) - (np.cumsum(copies) - copies)[self.flow] + 1
        ).astype(np.int32)
        self.table = alias_table(self._reversed_rates(single_precision(network)))

    def _reversed_rates(self, network: Any) -> Array:
        busy, flows = offered(network)
        busy = jnp.append(busy, jnp.ones(1, busy.dtype))[self.destination]
        return flows[self.flow] / jnp.where(busy > 0, busy, 1)

    def scored(self, directions: Any) -> Bound:
        """With the score of the reversed events and, up to a constant, of the state at time 0."""
        scores = along(
            lambda model: log_shares(self._reversed_rates(model)), self.network, directions
        ).T
        slopes = along(log_busy, self.network, directions)

        def score(step: _Step) -> Array:
            return scores[step.reversed] + jnp.sum(slopes * step.present[None], axis=1)

        return Scored(self, score, len(slopes))

    def valid(self) -> Array:
        return self.table.valid & self.marginals.valid

    def present(self, stream: Stream) -> Array:
        return self.marginals.draw(stream)

    def retreat(self, stream: Stream, time: Array, after: Array) -> tuple[Array, _Step]:
        event = self.table.draw(stream, time)
        origin, destination, server = (
            jnp.asarray(column)[event] for column in (self.origin, self.destination, self.server)
        )
        happened = (destination == OUTSIDE) | (after[destination] >= server)
        changes = (
            jnp.stack([origin != OUTSIDE, destination != OUTSIDE])
            * happened
            * jnp.array([1, -1], jnp.int32)
        )
        before = after.at[jnp.stack([origin, destination])].add(changes)
        working = jnp.clip(before[origin], 1, jnp.asarray(self.servers)[origin])
        need = (origin != OUTSIDE) * (1 + uniform_index(stream.bits(time, SLOTS), working))
        # An idle server of the dominating network is idle in the real one, so nothing moves.
        return before, _Step(
            origin, destination, jnp.where(happened, need, UNLIMITED), event, after * (time == 0)
        )

    def widest(self, path: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(path), jnp.minimum(path, self.layout.highest)

    def step(self, bound: tuple[Array, Array], event: _Step) -> tuple[Array, Array]:
        lower, upper = (
            move(self.layout, state, event.origin, event.destination, event.need, False)
            for state in bound
        )
        return lower, upper

    def coalesced(self, bound: tuple[Array, Array]) -> Array:
        return jnp.all(bound[0] == bound[1])

    def corners(self, bound: tuple[Array, Array]) -> tuple[Array, Array]:
        return bound

    def state(self, bound: tuple[Array, Array]) -> Array:
        return bound[0]


def log_busy(network: Any) -> Array:
    """What each customer in a queue adds to the log of a Jackson state's weight."""
    busy = offered(network)[0]
    return jnp.log(jnp.where(busy > 0, busy, 1))


def jackson_means(network: Any) -> dict[str, Any]:
    """The metrics when no queue has a capacity, from Erlang's C formula."""
    busy, servers = np.asarray(offered(network)[0]), network.layout.working_servers
    load, throughput = busy / servers, busy * network.service_rate
    last = np.exp(special.xlogy(servers, busy) - busy - special.gammaln(servers + 1)) / (1 - load)
    length = busy + last / (last + special.pdtr(servers - 1, busy)) * load / (1 - load)
    with np.errstate(all="ignore"):
        means = {"queue_length": length, "utilisation": load, "throughput": throughput}
        never = {"loss_probability": 0 * load, "blocking_probability": 0 * load}
        return means | {"response_time": length / throughput} | never
