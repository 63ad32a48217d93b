"""The fluid equations of the Squirrel cache (Gaujal, Perronnin and Bertin 2006)."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg

from jaxsim.core.pytree import is_traced, pytree, static
from jaxsim.models.hybrid.settings import default_epsilon
from jaxsim.models.laws.birth_death import weights_from_ratios

#: The relaxation, as rate times duration, that one integration step can cover.
STRIDE = 0.2
LEAST_ALPHA = 0.01
_NEWTON_STEPS = 40


@pytree
class Cache:
    """The parameters of `jaxsim.squirrel`."""

    files: Array | float
    join_rate: Array | float
    leave_rate: Array | float
    request_rate: Array | float
    theta: Array | float
    alpha: Array | float
    max_nodes: int = static()
    given_epsilon: float | None = static()
    integrator: str = static()

    @property
    def epsilon(self) -> Array | float:
        """The widest accepted bracket. If it was left out, it is traced when the parameters are."""
        if self.given_epsilon is not None:
            return self.given_epsilon
        if is_traced(self):
            return default_epsilon(finest_epsilon(self))
        return float(default_epsilon(finest_epsilon(self), np))


def hit_probability(cache: Cache, fluid: Array, xp: ModuleType = jnp) -> Array:
    """`(fluid / files) ** alpha`. Its slope is infinite at 0, where it is taken to be flat."""
    positive = xp.maximum(fluid, 0) != 0  # not a comparison, which would count as a threshold
    share = fluid * (1 / cache.files)  # so that the one division is made outside the loops
    power = xp.exp(cache.alpha * xp.log(xp.where(positive, share, 1)))
    return xp.where(positive, power, 0)


def drift(cache: Cache, nodes: Array, fluid: Array) -> Array:
    """Misses add files, and files expire."""
    return cache.request_rate * nodes * (1 - hit_probability(cache, fluid)) - cache.theta * fluid


def asymptote(cache: Cache, nodes: Array | int, xp: ModuleType = jnp) -> Array:
    """The root of the drift, by Newton's method in `u = log(fluid / files)`.

    There the equation is `exp(alpha u) + k exp(u) = 1`: convex and increasing, so the steps
    descend to the root from any point above it.
    """
    load = cache.theta * cache.files / (cache.request_rate * xp.maximum(nodes, 1))

    def improve(_: int, level: Array) -> Array:
        hits, expired = xp.exp(cache.alpha * level), load * xp.exp(level)
        return level - (hits + expired - 1) / (cache.alpha * hits + expired)

    level = -xp.log(xp.maximum(load, 1))
    if xp is jnp:
        level = lax.fori_loop(0, _NEWTON_STEPS, improve, level)
    else:
        for step in range(_NEWTON_STEPS):
            level = improve(step, level)
    return xp.where(nodes > 0, cache.files * xp.exp(level), 0)


def relaxation(cache: Cache, xp: ModuleType = jnp) -> tuple[Array, Array, Array]:
    """At the mean number of nodes: the rate of jumps, and the typical and the slowest rate at which
    two fluid levels approach each other."""
    nodes = cache.max_nodes * cache.join_rate / (cache.join_rate + cache.leave_rate)
    level = asymptote(cache, xp.maximum(nodes, 1), xp)
    pull = cache.alpha * cache.request_rate * nodes
    typical = pull * hit_probability(cache, level, xp) / xp.where(level > 0, level, 1)
    slowest = xp.where(cache.alpha <= 1, pull / cache.files, 0)
    always = cache.theta + cache.leave_rate
    return xp.asarray(2 * nodes * cache.leave_rate), always + typical, always + slowest


def rounding_factor(cache: Cache, xp: ModuleType = jnp) -> Array:
    """Relative rounding error of a side: a random walk over the stays that it remembers."""
    jumps, typical, _ = relaxation(cache, xp)
    return _rounding_of(1 / STRIDE + jumps / typical, xp)


def _rounding_of(stays: Array | float, xp: ModuleType) -> Array:
    return float(jnp.finfo(jnp.result_type(float)).eps) * xp.sqrt(stays) / 2


def finest_epsilon(cache: Cache) -> Array:
    """The narrowest bracket that JAX's default precision can deliver. Where the parameters have
    values it is worked out in NumPy, so that a refusal waits for no compilation."""
    xp = jnp if is_traced(cache) else np
    cache = jax.tree.map(lambda leaf: xp.asarray(leaf, float), cache)
    return 4 * rounding_factor(cache, xp) * asymptote(cache, cache.max_nodes, xp)


def finest_at_best(cache: Cache) -> float:
    """A lower limit on `finest_epsilon`, whatever values the traced parameters will have."""
    if is_traced((cache.files, cache.request_rate, cache.theta)):
        return 0  # the fluid may be as low as one likes
    # The fluid rests lower for a lower alpha, and the rates of the nodes only add to the rounding.
    lowest = jax.tree.map(lambda leaf: LEAST_ALPHA if is_traced(leaf) else float(leaf), cache)
    return float(4 * _rounding_of(1 / STRIDE, np) * asymptote(lowest, cache.max_nodes, np))


def node_weights(cache: Cache) -> Array:
    """The binomial law of the nodes."""
    below = jnp.arange(cache.max_nodes, dtype=jnp.float32)
    odds = jnp.asarray(cache.join_rate, jnp.float32) / jnp.asarray(cache.leave_rate, jnp.float32)
    return weights_from_ratios((cache.max_nodes - below) / (below + 1) * odds)


def linear_mean_fluid(cache: Cache) -> float:
    """The exact mean for alpha = 1, from the balance equations of `E[fluid; nodes = k]`."""
    from scipy import stats  # it would add a third of a second to every start

    nodes = np.arange(cache.max_nodes + 1)
    joins, leaves = cache.join_rate * nodes[::-1], cache.leave_rate * nodes
    online = cache.join_rate / (cache.join_rate + cache.leave_rate)
    law = stats.binom.pmf(nodes, cache.max_nodes, online)
    decay = cache.request_rate * nodes / cache.files + cache.theta + joins + leaves
    bands = np.stack([-np.roll(leaves, 1), decay, -joins])
    return float(linalg.solve_banded((1, 1), bands, cache.request_rate * nodes * law).sum())
