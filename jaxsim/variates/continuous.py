"""Draws by inversion, rejection, mixture and change of variables.

Each function returns `n` independent draws, of which draw `i` depends on the key and `i` alone.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim.core.callbacks import unless
from jaxsim.core.errors import InputError
from jaxsim.core.pytree import is_traced, pytree
from jaxsim.core.sampler import direct_samples
from jaxsim.core.validation import (
    check_rates,
    check_weights,
    function,
    listed,
    real_array,
    require,
    whole_number,
)
from jaxsim.variates.alias import alias_table
from jaxsim.variates.inversion import binary_tree
from jaxsim.variates.stream import Stream, root_of, stream_of
from jaxsim.variates.uniform import coin, first_accepted, jax_key, uniform

MAX_DRAWS = 1 << 30
MAX_POISSON_MEAN = 1e7
# A density that touches its bound may cross it by rounding alone.
_ROUNDING = 1e-5

#: One draw, or a batch of them: an array or a pytree.
Draw = TypeVar("Draw")

_streams_of = jax.jit(stream_of)


@pytree
class Accepted:
    """The result of a rejection method. Every leaf has one row per draw.

    Attributes:
        values: The accepted proposals.
        trials: How many proposals each took.
        accepted: False where `max_trials` came first. That row of `values` is no draw.
        violated: True where a proposal showed the bound to be wrong, which spoils every draw.
    """

    values: Any
    trials: Array
    accepted: Array
    violated: Array


def by_inversion(key: Array, quantile: Callable[[Array], Draw], n: int) -> Draw:
    """Draws by inverting a distribution function.

    Args:
        key, n: A JAX key, and the number of draws.
        quantile: Maps one uniform, which is never 0 or 1, to one draw.

    Returns:
        `quantile(U)`, with one row per draw.

    >>> by_inversion(jax.random.key(0), lambda u: u ** (-1 / 3), 5).shape  # a Pareto law
    (5,)
    """
    return change_of_variables(key, quantile, n, uniforms=1)


def change_of_variables(
    key: Array, transform: Callable[..., Draw], n: int, *, uniforms: int
) -> Draw:
    """Draws a function of several independent uniforms, none of them 0 or 1.

    Args:
        key, n: A JAX key, and the number of draws.
        transform: Maps the uniforms, one to an argument, to one draw.
        uniforms: How many it takes, up to 1,024.

    Returns:
        `transform(U1, U2, ...)`, with one row per draw.

    >>> change_of_variables(jax.random.key(0), jnp.add, 5, uniforms=2).shape  # a triangular law
    (5,)
    """
    slots = np.arange(whole_number("uniforms", uniforms, 1, 1024), dtype=np.uint32)
    return jax.vmap(lambda stream: transform(*uniform(*stream.bits(0, slots))))(_streams(key, n))


def exponential(key: Array, rate: ArrayLike, n: int) -> Array:
    """Exponential draws by inversion.

    Args:
        key, n: A JAX key, and the number of draws.
        rate: One positive number.

    Returns:
        `n` times. They are NaN if a traced rate is not positive.

    >>> exponential(jax.random.key(0), 2.0, 5).shape
    (5,)
    """
    if not is_traced(rate):
        rates = check_rates("rate", rate)
        require("rate", rates, rates > 0, "use a positive number")
    rate = jnp.asarray(rate, float)
    if rate.ndim:
        raise InputError("rate holds several numbers; give one, and vmap over rates and keys")
    return by_inversion(key, lambda u: -jnp.log(u) / jnp.where(rate > 0, rate, jnp.nan), n)


def box_muller(key: Array, n: int) -> Array:
    """Standard normal draws, from a random radius and a random angle.

    Args:
        key, n: A JAX key, and the number of pairs.

    Returns:
        `n` rows of two independent draws.

    >>> box_muller(jax.random.key(0), 5).shape
    (5, 2)
    """

    def pair(first: Array, second: Array) -> Array:
        angle = 2 * jnp.pi * second
        return jnp.sqrt(-2 * jnp.log(first)) * jnp.stack([jnp.cos(angle), jnp.sin(angle)])

    return change_of_variables(key, pair, n, uniforms=2)


def mixture(
    key: Array,
    weights: ArrayLike | Sequence[float],
    components: Sequence[Callable[[Array], Draw]],
    n: int,
    *,
    throw: bool = True,
) -> Draw:
    """Picks a component at random, then draws from it.

    Args:
        key, n: A JAX key, and the number of draws.
        weights: One for each component, of any common scale.
        components: Functions from a key to one draw. All must return the same shapes.
        throw: If False, invalid traced weights give NaN or an extreme integer, and do not raise.

    Returns:
        The draws, one to a row.

    >>> mixture(jax.random.key(0), [0, 1], [lambda key: 3, lambda key: 7], 2).tolist()
    [7, 7]
    """
    checked = not is_traced(weights)
    if checked:
        weights = check_weights("weights", weights)
        weights = weights / weights.max()
    weights = jnp.asarray(weights, float)
    components = listed("components", components)
    if weights.shape != (len(components),):
        raise InputError(f"weights has shape {weights.shape}; give one weight for each component")
    for index, component in enumerate(components):
        function(f"components[{index}]", component)
    table = alias_table(weights)

    def one(stream: Stream) -> Draw:
        drawn = [component(jax_key(stream, 1)) for component in components]
        layouts = [jax.tree.map(jnp.shape, x) for x in drawn]
        for index, shapes in enumerate(layouts):
            if shapes != layouts[0]:
                raise InputError(
                    f"components[{index}] has shape {shapes}; give {layouts[0]}, like the first"
                )
        choice = table.draw(stream, 0)
        return jax.tree.map(lambda *parts: jnp.stack(parts)[choice], *drawn)

    drawn = jax.vmap(one)(_streams(key, n))
    if checked:
        return drawn
    if not throw:
        return direct_samples(drawn, table.valid).states
    problem = "weights are negative, not finite or all zero; give at least one positive weight"
    return unless(~table.valid, problem, drawn)


def poisson(key: Array, mean: ArrayLike, n: int, *, max_mean: float = 1e4) -> Array:
    """Poisson draws by inversion.

    Args:
        key, n: A JAX key, and the number of draws.
        mean: One number from 0 to 1e7.
        max_mean: Sets the size of the table when `mean` is traced.

    Returns:
        `n` counts. They are -1 if a traced mean is negative or above `max_mean`.

    >>> poisson(jax.random.key(0), 3.5, 5).shape
    (5,)
    """
    name, most = ("max_mean", max_mean) if is_traced(mean) else ("mean", mean)
    limit = real_array(name, most)
    remedy = f"use a number from 0 to {MAX_POISSON_MEAN:g}"
    require(name, limit, (limit >= 0) & (limit <= MAX_POISSON_MEAN), remedy)
    if np.ndim(mean) or limit.ndim:
        raise InputError("mean holds several numbers; give one, and use vmap for several")
    # What lies further from the mode has under 1e-36 of its probability.
    reach = 1 << math.ceil(math.log2(13 * math.sqrt(limit) + 40))
    mean = lax.stop_gradient(jnp.asarray(mean, jnp.float32))
    drawn = _poisson(_streams(key, n), mean, jnp.arange(1, reach, dtype=jnp.float32))
    return jnp.where((mean >= 0) & (mean <= np.float32(limit)), drawn, -1)


def conditional(
    key: Array,
    propose: Callable[[Array], Draw],
    condition: Callable[[Draw], Array],
    n: int,
    *,
    max_trials: int = 10_000,
    throw: bool = True,
) -> Accepted:
    """Repeats a proposal until it meets a condition.

    Args:
        key, n: A JAX key, and the number of draws.
        propose: Maps a key to one proposal.
        condition: Whether a proposal is kept.
        max_trials, throw: Reaching this many trials raises, or with `throw=False` is reported.

    Returns:
        An `Accepted`: the draws, and the trials that each took.

    >>> conditional(jax.random.key(0), jax.random.bernoulli, lambda x: x, 2).values.tolist()
    [True, True]
    """
    return _accepted(key, propose, lambda x: jnp.where(condition(x), 1.0, 0), n, max_trials, throw)


def rejection(
    key: Array,
    propose: Callable[[Array], Draw],
    density: Callable[[Draw], Array],
    bound: Callable[[Draw], Array],
    n: int,
    *,
    max_trials: int = 10_000,
    throw: bool = True,
) -> Accepted:
    """Von Neumann's method: keeps `x = propose(key)` with probability `density(x) / bound(x)`.

    Args:
        key, n: A JAX key, and the number of draws.
        propose: Maps a key to one proposal.
        density: The density to draw from, up to a constant factor.
        bound: A multiple of the proposal's density that is nowhere below `density`.
        max_trials, throw: Reaching this many trials, or finding `density` above `bound`, raises,
            or with `throw=False` is reported.

    Returns:
        An `Accepted`: the draws, and the trials that each took.

    >>> rejection(jax.random.key(0), jax.random.uniform, lambda x: x, lambda x: 1, 2).values.shape
    (2,)
    """

    def chance(x: Draw) -> Array:
        height = density(x)
        return jnp.where(height == 0, 0, height / bound(x))

    return _accepted(key, propose, chance, n, max_trials, throw)


def _accepted(
    key: Array,
    propose: Callable[[Array], Draw],
    chance_of: Callable[[Draw], Array],
    n: int,
    max_trials: int,
    throw: bool,
) -> Accepted:
    most = whole_number("max_trials", max_trials, 1, 1 << 30)

    def one(stream: Stream) -> Accepted:
        def trial(number: Array) -> tuple[tuple[Draw, Array], Array]:
            value = propose(jax_key(stream, number))
            chance = chance_of(value)
            if chance.shape:
                raise InputError(f"the test of a proposal has shape {chance.shape}; give one value")
            violated = ~((chance >= 0) & (chance <= 1 + _ROUNDING))
            return (value, violated), violated | coin(stream, number, 1, chance)

        (value, violated), ended, trials = first_accepted(trial, most)
        return Accepted(values=value, trials=trials, accepted=ended & ~violated, violated=violated)

    result = jax.vmap(one)(_streams(key, n))
    if not throw:
        return result
    problem = (
        "the density is negative, NaN or above its bound at some proposal, so the draws would be "
        "biased; raise the bound, or pass throw=False and see values[violated]"
    )
    result = unless(result.violated.any(), problem, result)
    problem = f"no proposal was accepted in {most:,} trials; raise max_trials, or propose closer"
    return unless(~result.accepted.all(), problem, result)


@jax.jit
def _poisson(streams: Stream, mean: Array, steps: Array) -> Array:
    """Inverts a table that is built outwards from the mode, since `exp(-mean)` underflows."""
    mean = jnp.where((mean >= 0) & (mean <= MAX_POISSON_MEAN), mean, 0)
    mode = jnp.floor(mean)

    def running_products(ratios: Array, gaps: Array) -> Array:
        """`gaps` is `ratios - 1`, which is the more accurate of the two near 1."""
        logarithms = jnp.where(ratios > 0.5, jnp.log1p(gaps), jnp.log(ratios))
        return jnp.exp(jnp.cumsum(logarithms))

    above = running_products(mean / (mode + steps), (mean - mode - steps) / (mode + steps))
    counts = mode + 1 - steps
    below = running_products(jnp.where(counts > 0, counts / mean, 0), (counts - mean) / mean)
    tree = binary_tree(jnp.concatenate([below[::-1], jnp.ones(1, jnp.float32), above]))
    return jax.vmap(tree.draw)(streams)[0] + (mode.astype(jnp.int32) - len(steps))


def _streams(key: Array, n: int) -> Stream:
    indices = jnp.arange(whole_number("n", n, 1, MAX_DRAWS), dtype=jnp.uint32)
    return _streams_of(root_of(key), indices)
