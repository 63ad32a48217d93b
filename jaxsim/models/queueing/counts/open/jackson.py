"""Jackson's network: an open one without capacities, whose queues are independent at one time."""

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Values
from jaxsim.core.derivatives import Directions, ScoredSample, directional_derivatives
from jaxsim.core.model import Method
from jaxsim.core.pytree import single_precision
from jaxsim.models.laws.birth_death import weights_from_ratios
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.open.unbounded import UnboundedNetwork
from jaxsim.models.queueing.spec.parts import OUTSIDE, UNLIMITED
from jaxsim.variates.alias import SLOTS, Level, alias_tables
from jaxsim.variates.direct import Direct
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import unit_exponential

#: Where a speed grows without end, the lengths that are tabulated around the likeliest.
WINDOW = 8191
_NEGLIGIBLE = 1e-36


def first_length(xp: ModuleType, passes: Callable[[Values], Values], queues: int) -> Values:
    """For each queue, the least length from 1 that passes a test which all greater ones pass."""

    def halve(bit: Values | int, failing: Values) -> Values:
        tried = failing + (1 << (28 - bit))
        return xp.where(passes(tried), failing, tried).astype(np.int32)

    failing = xp.zeros(queues, np.int32)
    if xp is jnp:
        return lax.fori_loop(0, 29, halve, failing) + 1
    for bit in range(29):
        failing = halve(bit, failing)
    return failing + 1


class Marginals:
    """The independent laws of the unbounded network's queues at one time.

    Each has a table of the lengths `start` to `start + last`, whose last entry stands for all the
    lengths from there on. Those are geometric where the speed is steady, and negligible otherwise.
    """

    def __init__(self, network: CountedNetwork, unbounded: UnboundedNetwork) -> None:
        self.unbounded = unbounded
        grows = unbounded.steady_from == UNLIMITED
        network = single_precision(network)
        busy, flows, speeds = unbounded.offered(network)
        self.last = np.where(grows, WINDOW, unbounded.steady_from).astype(np.int32)
        self.start = 0 * unbounded.servers
        if grows.any():
            mode = first_length(jnp, lambda n: unbounded.speed(jnp, speeds, n) >= busy, len(busy))
            self.start = grows * jnp.maximum(mode - 1 - WINDOW // 2, 0)
        self.load = busy / unbounded.speed(jnp, speeds, self.start + self.last)
        self.steps = np.arange(1, self.last.max() + 1, dtype=np.int32)[None]
        tail = jnp.where(self.steps == self.last[:, None], 1 - self.load[:, None], 1)
        ratio = (
            busy[:, None] / unbounded.speed(jnp, speeds, self.start[:, None] + self.steps) / tail
        )
        self.weights = weights_from_ratios(jnp.where(self.steps <= self.last[:, None], ratio, 0))
        self.tables = alias_tables(self.weights)
        # Traced rates are unchecked. Where customers cannot leave, less flows out than in.
        inflow, outflow = (
            jnp.sum(flows * (end == OUTSIDE)) for end in (unbounded.origin, unbounded.destination)
        )
        balanced = abs(outflow - inflow) <= 1e-4 * inflow
        sensible = jnp.all(jnp.concatenate(jax.tree.leaves(network)) >= 0) & balanced
        ends = self.weights[:, 0] * (self.start > 0) + self.weights[np.arange(len(busy)), self.last]
        stable = (self.load < 1) & (unbounded.unit(jnp, network.unit_rates()) > 0)
        self.valid = sensible & self.tables.valid & jnp.all(stable & (grows * ends <= _NEGLIGIBLE))

    def draw(self, stream: Stream) -> Array:
        """One state. It uses time 0 of a stream of its own."""
        own = stream.child(0, 2 * SLOTS)

        def length(levels: tuple[Level, ...], queue: Array, last: Values, load: Array) -> Array:
            head = self.tables._replace(levels=levels).draw(own, queue)
            waiting = unit_exponential(own.bits(queue, SLOTS), jnp.float32) / -jnp.log(load)
            return head + (head == last) * waiting.astype(jnp.int32)

        queues = jnp.arange(len(self.last), dtype=jnp.int32)
        return jax.vmap(length)(self.tables.levels, queues, self.last, self.load) + self.start

    def scores(self, network: CountedNetwork, directions: Directions) -> Callable[[Array], Array]:
        """The derivatives of the log of a state's probability, up to a constant."""
        unbounded = self.unbounded
        likeliest = jnp.argmax(self.weights, axis=1)[:, None]

        def log_ratios(network: CountedNetwork) -> Array:
            busy, _, speeds = unbounded.offered(network)
            speed = unbounded.speed(jnp, speeds, self.start[:, None] + self.steps)
            log_busy = jnp.log(jnp.where(busy > 0, busy, 1))[:, None]
            return log_busy - jnp.log(jnp.where(speed > 0, speed, 1))

        slopes = directional_derivatives(log_ratios, network, directions)
        above = jnp.cumsum(slopes * (self.steps > likeliest)[None], axis=2)
        below = lax.cumsum(slopes * (self.steps <= likeliest)[None], axis=2, reverse=True)
        sums = jnp.pad(above, ((0, 0), (0, 0), (1, 0))) - jnp.pad(below, ((0, 0), (0, 0), (0, 1)))
        queues = np.arange(len(self.last))

        def score(state: Array) -> Array:
            head = jnp.clip(state - self.start, 0, self.last)
            beyond = (state - self.start - head)[None] * slopes[:, queues, self.last - 1]
            return jnp.sum(sums[:, queues, head] + beyond, axis=1)

        return score


def product_form_method(
    network: CountedNetwork, unbounded: UnboundedNetwork, fits: bool, reason: str
) -> Method:
    def sampler() -> Direct:
        marginals = Marginals(network, unbounded)
        return Direct(marginals.draw, marginals.valid)

    def gradient_sampler(directions: Directions) -> Direct:
        marginals = Marginals(network, unbounded)
        score = marginals.scores(network, directions)

        def scored(stream: Stream) -> ScoredSample:
            state = marginals.draw(stream)
            return ScoredSample(state, score(state))

        return Direct(scored, marginals.valid)

    return Method("product-form", fits, reason, sampler=sampler, gradient_sampler=gradient_sampler)
