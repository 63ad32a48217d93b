"""The two exact samplers of the Squirrel cache."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsim.cftp.bounds import Pair
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.core.derivatives import Directions
from jaxsim.core.pytree import single_precision
from jaxsim.models.hybrid import cache
from jaxsim.models.hybrid.bracket import TUNING, Bracket, Stay, Stays, bracket_kernel
from jaxsim.models.hybrid.cache import Cache
from jaxsim.variates.alias import SLOTS, alias_table
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import is_first, uniform_index, unit_exponential


def parameters_valid(model: Cache) -> Array:
    """What `validate` checks, for traced parameters."""
    positive = jnp.stack([model.files, model.join_rate, model.leave_rate, model.request_rate])
    in_range = jnp.all(positive > 0) & (model.theta >= 0) & (model.alpha > 0)
    return in_range & jnp.isfinite(positive.sum() + model.theta + model.alpha)


class _CacheBracket(Bracket[Cache]):
    mode_name = "nodes"

    def __init__(self, model: Cache, directions: Directions | None = None) -> None:
        super().__init__(model, directions)
        _, self.typical, self.slowest = cache.relaxation(self.model)
        self.relative_rounding = cache.rounding_factor(self.model)
        can_close = self.epsilon >= cache.finest_epsilon(self.model)
        self.valid = parameters_valid(self.model) & can_close

    def drift(self, model: Cache, mode: Array, fluid: Array) -> Array:
        return cache.drift(model, mode, fluid)

    def confine(self, model: Cache, fluid: Array) -> Array:
        return jnp.clip(fluid, 0, model.files)

    def tolerance(self, fluids: Array, stay: Stay) -> Array:
        """A small part of what the stay takes off the bracket's width, so the bracket closes."""
        wide = 0.02 * (fluids[1] - fluids[0]) * jnp.minimum(self.slowest * stay.duration, 1)
        contraction = jnp.clip(self.typical * stay.duration, 1e-6, 1)
        noise = 2 * jnp.finfo(fluids.dtype).eps * fluids[1]
        return jnp.maximum(wide, jnp.maximum(0.1 * self.epsilon, noise) * contraction)

    def rounding(self, high: Array) -> Array:
        return self.relative_rounding * high


class _Path(NamedTuple):
    nodes: Array
    wait: Array  # backwards to the previous jump; 0 if that is yet to be drawn
    jumps: Array


class NodePath(Stays[_Path, Cache]):
    """Draws the nodes at time 0 and grows their one path backwards, which reversibility allows.

    Starting a stationary count at the horizon and running it forwards, as Theorem 5 of the paper
    reads, is biased: each doubling then sees another path, and stopping favours some of them.

    Long stays are cut to what one integration step covers, so that lanes keep in step. The cuts
    use no random bits, so every theta sees the same path.
    """

    def __init__(self, bracket: _CacheBracket) -> None:
        self.model, self.valid = bracket.model, bracket.valid
        self.longest = cache.STRIDE / bracket.typical
        self.table = alias_table(cache.node_weights(self.model))

    def path_at_zero(self, stream: Stream) -> _Path:
        return _Path(self.table.draw(stream, 0), jnp.zeros(()), jnp.int32(0))

    def step_back(self, stream: Stream, time: Array, after: _Path) -> tuple[_Path, Stay]:
        joins, leaves = _rates(self.model, after.nodes)
        drawn = unit_exponential(stream.bits(after.jumps, SLOTS)) / (joins + leaves)
        wait = jnp.where(after.wait > 0, after.wait, drawn)
        duration = jnp.minimum(wait, self.longest)
        jumps = duration == wait
        # The choice is in float32 throughout, so that x64 does not change the path.
        rates = _rates(single_precision(self.model), after.nodes)
        up = is_first(stream.bits(after.jumps, SLOTS + 1), *rates)
        before = after.nodes + jumps * jnp.where(up, 1, -1).astype(jnp.int32)
        stay = Stay((before, after.nodes), duration, time)
        return _Path(before, wait - duration, after.jumps + jumps), stay

    def log_likelihood(self, model: Cache, stay: Stay) -> Array:
        before, after = stay.mark
        jump = jnp.where(before > after, model.join_rate, model.leave_rate)
        online = model.join_rate / (model.join_rate + model.leave_rate)
        offline = model.leave_rate / (model.join_rate + model.leave_rate)
        at_zero = after * jnp.log(online) + (model.max_nodes - after) * jnp.log(offline)
        waiting = sum(_rates(model, after)) * stay.duration
        return (before != after) * jnp.log(jump) - waiting + (stay.time == 0) * at_zero


def _rates(model: Cache, nodes: Array) -> tuple[Array, Array]:
    return model.join_rate * (model.max_nodes - nodes), model.leave_rate * nodes


class FluidsOnPath(_CacheBracket):
    """An empty and a full cache along one path of the nodes."""

    def starts(self, model: Cache, path: _Path) -> tuple[Array, Array]:
        return jnp.stack([path.nodes] * 2), jnp.stack([0 * model.files, model.files])

    def jump(self, model: Cache, modes: Array, fluids: Array, mark: Pair) -> tuple[Array, Array]:
        before, after = mark
        lost = (after < before) / jnp.maximum(before, 1).astype(float)
        return jnp.stack([after] * 2), fluids - fluids * lost


class RankedJumps(Stays[None, Cache]):
    """An event is a join or a departure, and a rank. A departure happens in the states with more
    nodes than the rank, and a join in those with more absent nodes than the rank."""

    def __init__(self, bracket: _CacheBracket) -> None:
        self.model, self.valid = bracket.model, bracket.valid

    def event(self, stream: Stream, time: Array) -> Stay:
        model = self.model
        joins = is_first(stream.bits(time, 0), *jnp.array([model.join_rate, model.leave_rate]))
        rank = uniform_index(stream.bits(time, 1), model.max_nodes)
        return Stay((joins, rank), unit_exponential(stream.bits(time, 2)) / jump_rate(model), time)

    def log_likelihood(self, model: Cache, stay: Stay) -> Array:
        rate = jnp.where(stay.mark[0], model.join_rate, model.leave_rate)
        return jnp.log(rate) - jump_rate(model) * stay.duration


class Envelopes(_CacheBracket):
    """Algorithm 2 of the paper: a lower and an upper envelope of the nodes and the fluid."""

    def starts(self, model: Cache, path: None) -> tuple[Array, Array]:
        return jnp.array([0, model.max_nodes], jnp.int32), jnp.stack([0 * model.files, model.files])

    def jump(self, model: Cache, modes: Array, fluids: Array, mark: Pair) -> tuple[Array, Array]:
        joins, rank = mark
        departs = ~joins & (modes > rank)
        # The lower level falls if any state loses a node, by the most that one can lose; the upper
        # one only if all do, by the least.
        lost = departs[::-1] / jnp.maximum(modes, rank + 1).astype(float)
        return modes + (joins & (model.max_nodes - modes > rank)) - departs, fluids - fluids * lost


def jump_rate(model: Cache) -> Array | float:
    """Of the ranked jumps."""
    return model.max_nodes * (model.join_rate + model.leave_rate)


def nodes_first_kernel(model: Cache, directions: Directions | None = None) -> BlockKernel:
    bracket = FluidsOnPath(model, directions)
    tuning = replace(TUNING, max_horizon=1 << 19)
    return bracket_kernel(NodePath(bracket), bracket, tuning)


def envelope_kernel(model: Cache, directions: Directions | None = None) -> BlockKernel:
    bracket = Envelopes(model, directions)
    return bracket_kernel(RankedJumps(bracket), bracket, TUNING)
