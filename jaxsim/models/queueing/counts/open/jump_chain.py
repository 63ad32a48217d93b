"""Coupling under the jump chain of the unbounded network, whose cost depends on neither the
capacities nor the spread of the rates.

The unbounded network's state at time 0 has Jackson's law, and its past is the jump chain of its
time reversal. Read forwards, each jump is made by one of the servers then busy, or one of the
customers then waiting, chosen uniformly. Whatever does nothing to that state does nothing to one
below it, so these jumps are all that the real network sees. It runs on them from empty and from the
unbounded network's state.
"""

from functools import partial
from operator import attrgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.bounds import Pair
from jaxsim.cftp.kernel import BlockKernel, Tuning, single_lane
from jaxsim.cftp.past import Past
from jaxsim.cftp.score import scored_kernel
from jaxsim.core.derivatives import Directions, directional_derivatives
from jaxsim.core.pytree import single_precision
from jaxsim.models.chains.coupled import CoupledMethod, Verdict, coupled_method
from jaxsim.models.queueing.counts.narrow import queue_mask
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.open.jackson import Marginals
from jaxsim.models.queueing.counts.open.unbounded import Speeds, UnboundedNetwork
from jaxsim.models.queueing.counts.table import FIXED, PER_SERVER, PER_WAITING
from jaxsim.models.queueing.spec.parts import OUTSIDE
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import is_first, uniform, uniform_index
from jaxsim.variates.weighted import choose_weighted, fine_uniforms

_TUNING = Tuning(
    block=64, lanes=256, samples_per_lane=64, max_horizon=1 << 20, pilot_forwards=False
)
# The slots of a jump: 0 to 2 choose its edge and its server, and the others its pace.
_WAITING_SLOT, _LISTED_SLOT = 3, 4


class _Jump(NamedTuple):
    origin: Array
    destination: Array  # in the network, where a customer who abandons leaves
    need: Array  # the least that the origin must hold
    score: Array | None = None


class _JumpRates(NamedTuple):
    edges: Array  # of each reversed edge, at a speed of 1 in its destination
    speeds: Speeds


def _rates(network: CountedNetwork, unbounded: UnboundedNetwork) -> _JumpRates:
    busy, flows, speeds = unbounded.offered(network)
    busy = jnp.append(busy, jnp.ones(1, busy.dtype))[unbounded.destination]
    moves = np.flatnonzero(unbounded.origin != unbounded.destination)
    return _JumpRates(edges=(flows / jnp.where(busy > 0, busy, 1))[moves], speeds=speeds)


class _UnboundedJumps(Past[Array, _Jump]):
    """Draws the jumps of the unbounded network, backwards from time 0.

    With `directions`, each jump carries the derivatives of the log of its chance.
    """

    def __init__(
        self, network: CountedNetwork, unbounded: UnboundedNetwork, directions: Directions | None
    ) -> None:
        self.unbounded = unbounded
        self.marginals = Marginals(network, unbounded)
        self.valid = self.marginals.valid
        self.rates = _rates(single_precision(network), unbounded)
        # With the rarest edges first, each keeps its relative precision.
        self.order = jnp.argsort(self.rates.edges, stable=True)
        moves = unbounded.origin != unbounded.destination
        ends = np.stack([unbounded.origin, unbounded.destination])[:, moves]
        self.origin, self.destination = jnp.asarray(ends)[:, self.order]
        self.both_ends = (self.origin + 1) << 16 | (self.destination + 1)
        self.rates = self.rates._replace(edges=self.rates.edges[self.order])
        self.directions = directions
        if directions:

            def ordered(network: CountedNetwork) -> _JumpRates:
                rates = _rates(network, unbounded)
                return rates._replace(edges=rates.edges[self.order])

            self.precise_rates = ordered(network)
            self.slopes = directional_derivatives(ordered, network, directions)
            self.score_at_zero = self.marginals.scores(network, directions)

    def path_at_zero(self, stream: Stream) -> Array:
        return self.marginals.draw(stream)

    def step_back(self, stream: Stream, time: Array, after: Array) -> tuple[Array, _Jump]:
        before, jump = self.block(single_lane(stream), time[None, None], after[None])
        return before[0], jax.tree.map(lambda leaf: leaf[0, 0], jump)

    def block(self, streams: Stream, times: Array, after: Array) -> tuple[Array, _Jump]:
        points, spare = fine_uniforms(streams, times)
        before, (ends, lengths, states) = self._walk_back(after.T, points)
        origin = (ends >> 16) - 1
        destination = (ends & 0xFFFF) - 1
        pace = self._pace(streams, times, origin, lengths)
        onward = pace == jnp.asarray(self.unbounded.routed)[origin] if pace is not None else True
        need = jnp.where(origin == OUTSIDE, 0, self._need(origin, lengths, pace, spare))
        destination = jnp.where(onward | (origin == OUTSIDE), destination, OUTSIDE)
        jump = _Jump(origin=origin, destination=destination, need=need)
        if self.directions:
            jump = jump._replace(score=self._scores(times, jump, pace, *states))
        return before.T, jump

    def _weights(self, rates: _JumpRates, state: Array) -> Array:
        """The rate of each reversed edge, `[edges, lanes]`, in states `[queues, lanes]`."""
        speed = jnp.pad(
            self.unbounded.speed(jnp, rates.speeds, state), ((0, 1), (0, 0)), constant_values=1
        )
        return rates.edges[:, None] * speed[self.destination]

    def _walk_back(self, after: Array, points: Array) -> tuple[Array, tuple]:
        def step(after: Array, point: Array) -> tuple[Array, tuple]:
            ends, edge = choose_weighted(self._weights(self.rates, after), point, self.both_ends)
            origin, destination = (ends >> 16) - 1, (ends & 0xFFFF) - 1
            leaves, enters = (
                queue_mask(after[:, None], end)[:, 0] for end in (origin, destination)
            )
            before = after + (enters - leaves)
            kept = (after, edge) if self.directions else None
            return before, (ends, jnp.bitwise_or.reduce(before & leaves, axis=0), kept)

        return lax.scan(step, after, points, reverse=True)

    def _pace(self, streams: Stream, times: Array, origin: Array, lengths: Array) -> Array | None:
        """Whether each jump was a server's, a waiting customer's, or at a listed rate."""
        if self.unbounded.plain.all():
            return None
        parts = self.unbounded.speed_parts(jnp, self.rates.speeds, origin, lengths)
        listed, serving, waiting = (jnp.broadcast_to(part, origin.shape) for part in parts)
        pace = jnp.full_like(origin, PER_SERVER)
        if self.unbounded.list_length:
            by_list = is_first(streams.bits_by_lane(times, _LISTED_SLOT), listed, serving)
            pace = jnp.where(by_list & (listed > 0), FIXED, pace)
        if self.unbounded.abandons.any():
            words = streams.bits_by_lane(times, _WAITING_SLOT)
            pace = jnp.where(
                is_first(words, waiting, listed + serving) & (waiting > 0), PER_WAITING, pace
            )
        return pace

    def _need(self, origin: Array, lengths: Array, pace: Array | None, word: Array) -> Array:
        unbounded = self.unbounded
        words = (word, 0 * word)
        serving = jnp.minimum(lengths, jnp.asarray(unbounded.servers)[origin])
        if pace is None:
            return 1 + uniform_index(words, serving)
        waits = pace == PER_WAITING
        need = (
            1 + waits * serving + uniform_index(words, jnp.where(waits, lengths - serving, serving))
        )
        if not unbounded.list_length:
            return need
        listed = jnp.asarray(self.rates.speeds.listed)
        last = jnp.minimum(lengths, unbounded.list_length)
        point = uniform(word, dtype=jnp.float32) * listed[origin, last]
        below = 0 * lengths
        for bit in reversed(range(unbounded.list_length.bit_length())):
            tried = jnp.minimum(below + (1 << bit), last)
            below = jnp.where(listed[origin, tried] <= point, tried, below)
        return jnp.where(pace == FIXED, below + 1, need)

    def _scores(
        self, times: Array, jump: _Jump, pace: Array | None, after: Array, edge: Array
    ) -> Array:
        """Each jump's score, `[block, lanes, directions]`. The last adds that of the state at 0."""
        unbounded = self.unbounded

        def log_chances(rates: _JumpRates) -> Array:
            weights = jax.vmap(partial(self._weights, rates))(after)
            chance = jnp.take_along_axis(weights, edge[:, None], axis=1)[:, 0] / weights.sum(axis=1)
            if pace is None:
                return jnp.log(chance)
            origin = jump.origin
            need = jump.need
            speeds = rates.speeds
            length = jnp.take_along_axis(after, origin.clip(0)[:, None], axis=1)[:, 0] + 1
            place = jnp.minimum(need, unbounded.list_length)
            rise = speeds.listed[origin, place] - speeds.listed[origin, place - 1]
            own = jnp.choose(
                pace, [rise, speeds.per_server[origin], speeds.per_waiting[origin]], mode="clip"
            )
            share = own / sum(unbounded.speed_parts(jnp, speeds, origin, length))
            return jnp.log(chance * jnp.where(origin == OUTSIDE, 1, share))

        def along(slopes: _JumpRates) -> Array:
            return jax.jvp(log_chances, (self.precise_rates,), (slopes,))[1]

        def with_state_at_zero() -> Array:
            at_zero = jax.vmap(self.score_at_zero, 1)(after[-1])
            return scores + (times == 0)[..., None] * at_zero[None]

        scores = jax.vmap(along, out_axes=-1)(self.slopes)
        return lax.cond(jnp.any(times == 0), with_state_at_zero, lambda: scores)


class _PairBelowUnbounded(Bound[Array, _Jump, Array]):
    """The lower and the upper state, `[queues, 2]`."""

    steps_all_lanes = True

    def __init__(self, room: np.ndarray) -> None:
        self.room = room

    def widest(self, path: Array) -> Array:
        return jnp.stack([0 * path, jnp.minimum(path, self.room)], axis=1)

    def step(self, bound: Array, event: _Jump) -> Array:
        leaves, enters = (queue_mask(bound, end) for end in (event.origin, event.destination))
        fires = jnp.bitwise_or.reduce(bound & leaves, axis=0) >= event.need[None]
        moved = jnp.minimum(bound + (leaves - enters), self.room[:, None, None])
        return jnp.where(fires[None], moved, bound)

    def coalesced(self, bound: Array) -> Array:
        return jnp.all(bound[:, 0] == bound[:, 1])

    def corners(self, bound: Array) -> Pair:
        return bound[:, 0], bound[:, 1]

    def state(self, bound: Array) -> Array:
        return bound[:, 0]


def jump_chain_method(
    network: CountedNetwork, unbounded: UnboundedNetwork, verdict: Verdict
) -> CoupledMethod:
    def kernel(directions: Directions | None = None) -> BlockKernel:
        pair = _PairBelowUnbounded(network.layout.room)
        return BlockKernel(_UnboundedJumps(network, unbounded, directions), pair, _TUNING)

    def scored(directions: Directions) -> BlockKernel:
        return scored_kernel(kernel(directions), attrgetter("score"), directions.count)

    return coupled_method("jump-chain", verdict, kernel, scored)
