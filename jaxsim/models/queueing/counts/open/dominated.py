"""Unbounded queues, by the dominating Jackson network (Busic, Durand, Gaujal and Perronnin).

With every capacity made infinite, the same events keep at least as many customers in each queue.
That network's state at time 0 has a product form, and its past is that of the reversed one. The
real network then runs from empty and from the dominating state, on events that explain that past.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bounds import MonotonePair, Pair
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.past import Past
from jaxsim.cftp.score import log_shares, scored_kernel
from jaxsim.core.derivatives import Directions, directional_derivatives
from jaxsim.core.pytree import single_precision
from jaxsim.models.chains.coupled import CoupledMethod, coupled_method
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.open.jackson import Marginals
from jaxsim.models.queueing.counts.open.unbounded import unbounded_network
from jaxsim.models.queueing.counts.transition import Transition
from jaxsim.models.queueing.spec.parts import OUTSIDE, UNLIMITED
from jaxsim.variates.alias import SLOTS, alias_table
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform_index

_TUNING = Tuning(block=64, lanes=128, max_horizon=1 << 21, pilot_forwards=False, lanes_first=True)


class _Step(NamedTuple):
    rule: Array
    need: Array  # the least that the rule's origin must hold
    reversed: Array  # the event that was drawn
    after: Array  # the dominating state
    last: Array  # whether this is the last event before time 0


class _ReversedNetwork(Past[Array, _Step]):
    """Each flow of customers is reversed once per server of its destination. If that server is
    idle the reversed event does nothing, and the forward one was that same idle server's."""

    def __init__(self, network: CountedNetwork) -> None:
        layout = network.layout
        self.unbounded = unbounded_network(network.layout, True)
        self.marginals = Marginals(network, self.unbounded)
        queues = np.arange(len(layout.names), dtype=np.int32)
        origin = np.concatenate([0 * queues + OUTSIDE, layout.route_table[0]])
        destination = np.concatenate([queues, layout.route_table[1]])
        self.servers = np.append(layout.working_servers, 1).astype(np.int32)  # OUTSIDE is last
        copies = self.servers[destination] * (origin != destination)
        self.rule = np.repeat(np.arange(len(copies), dtype=np.int32), copies)
        self.origin = origin[self.rule]
        self.destination = destination[self.rule]
        first_copy = (np.cumsum(copies) - copies)[self.rule]
        self.server = (np.arange(len(self.rule)) - first_copy + 1).astype(np.int32)
        self.table = alias_table(self.rates(single_precision(network)))
        self.valid = self.table.valid & self.marginals.valid

    def rates(self, network: CountedNetwork) -> Array:
        busy, flows, _ = self.unbounded.offered(network)
        busy = jnp.append(busy, jnp.ones(1, busy.dtype))[self.destination]
        return flows[self.rule] / jnp.where(busy > 0, busy, 1)

    def path_at_zero(self, stream: Stream) -> Array:
        return self.marginals.draw(stream)

    def step_back(self, stream: Stream, time: Array, after: Array) -> tuple[Array, _Step]:
        event = self.table.draw(stream, time)
        columns = self.origin, self.destination, self.server, self.rule
        origin, destination, server, rule = (jnp.asarray(column)[event] for column in columns)
        happened = (destination == OUTSIDE) | (after[destination] >= server)
        ends = jnp.stack([origin, destination])
        before = after.at[ends].add((ends != OUTSIDE) * happened * jnp.array([1, -1], jnp.int32))
        working = jnp.clip(before[origin], 1, jnp.asarray(self.servers)[origin])
        need = (origin != OUTSIDE) * (1 + uniform_index(stream.bits(time, SLOTS), working))
        # An idle server of the dominating network is idle in the real one, so nothing moves.
        need = jnp.where(happened, need, UNLIMITED)
        return before, _Step(rule=rule, need=need, reversed=event, after=after, last=time == 0)


class _PairBelowPath(MonotonePair[_Step]):
    def __init__(self, network: CountedNetwork) -> None:
        layout = network.layout
        transition = Transition(network.tables.rules, layout.ranks.array)

        def move(state: Array, step: _Step) -> Array:
            row = transition.row(step.rule)
            origin, *others = row.terms
            terms = [origin._replace(low=step.need), *others]
            return transition.step(state, row._replace(terms=terms))

        super().__init__(move, 0 * layout.highest, layout.highest)

    def widest(self, path: Array) -> Pair:  # type: ignore[override]
        return jnp.zeros_like(path), jnp.minimum(path, self.highest)


def dominated_method(network: CountedNetwork, obstacle: str | None) -> CoupledMethod:
    def kernel() -> BlockKernel:
        return BlockKernel(_ReversedNetwork(network), _PairBelowPath(network), _TUNING)

    def scored(directions: Directions) -> BlockKernel:
        """A kernel that scores the reversed events and, up to a constant, the state at time 0."""
        plain = kernel()
        past = cast(_ReversedNetwork, plain.past)
        scores = directional_derivatives(lambda m: log_shares(past.rates(m)), network, directions).T
        at_zero = past.marginals.scores(network, directions)

        def score(step: _Step) -> Array:
            return scores[step.reversed] + jnp.where(step.last, at_zero(step.after), 0)

        return scored_kernel(plain, score, directions.count)

    reason = (
        obstacle or "follows every event of the network without capacities, which bounds this one"
    )
    return coupled_method("dominated", (not obstacle, reason), kernel, scored)
