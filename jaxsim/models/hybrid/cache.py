"""The fluid equations of the Squirrel cache (Gaujal, Perronnin and Bertin 2006)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg

from jaxsim.core.pytree import pytree, static
from jaxsim.models.laws.birth_death import weights_from_ratios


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
    epsilon: float = static()
    integrator: str = static()


def hit_probability(cache: Cache, fluid: Array) -> Array:
    """`(fluid / files) ** alpha`. Its slope is infinite at 0, where it is taken to be flat."""
    positive = jnp.maximum(fluid, 0) != 0  # not a comparison, which would count as a threshold
    share = fluid * (1 / cache.files)  # so that the one division is made outside the loops
    power = jnp.exp(cache.alpha * jnp.log(jnp.where(positive, share, 1)))
    return jnp.where(positive, power, 0)


def drift(cache: Cache, nodes: Array, fluid: Array) -> Array:
    """Misses add files, and files expire."""
    return cache.request_rate * nodes * (1 - hit_probability(cache, fluid)) - cache.theta * fluid


def asymptote(cache: Cache, nodes: Array) -> Array:
    """The root of the drift, by Newton's method in `u = log(fluid / files)`.

    There the equation is `exp(alpha u) + k exp(u) = 1`: convex and increasing, so the steps
    descend to the root from any point above it.
    """
    load = cache.theta * cache.files / (cache.request_rate * jnp.maximum(nodes, 1))

    def improve(_: int, level: Array) -> Array:
        hits, expired = jnp.exp(cache.alpha * level), load * jnp.exp(level)
        return level - (hits + expired - 1) / (cache.alpha * hits + expired)

    level = lax.fori_loop(0, 40, improve, -jnp.log(jnp.maximum(load, 1)))
    return jnp.where(nodes > 0, cache.files * jnp.exp(level), 0)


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
