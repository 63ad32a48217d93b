"""Draws by inversion, rejection, mixture and change of variables.

Each function returns `n` independent draws, of which draw `i` depends on the key and `i` alone.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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


def by_inversion(key: Array, quantile: Callable[[Array], Any], n: int) -> Any:
    """`quantile(U)`, for uniforms that are never 0 or 1.

    >>> import jax
    >>> by_inversion(jax.random.key(0), lambda u: u ** (-1 / 3), 5).shape  # a Pareto law
    (5,)
    """
    return change_of_variables(key, quantile, n, uniforms=1)


def change_of_variables(key: Array, transform: Callable[..., Any], n: int, *, uniforms: int) -> Any:
    """`transform(U1, U2, ...)` of that many independent uniforms, none of them 0 or 1."""
    slots = np.arange(whole_number("uniforms", uniforms, 1, 1024), dtype=np.uint32)
    return jax.vmap(lambda stream: transform(*uniform(*stream.bits(0, slots))))(_streams(key, n))


def exponential(key: Array, rate: Any, n: int) -> Array:
    """Exponential draws by inversion. A traced rate that is not positive gives NaN."""
    if not is_traced(rate):
        rates = check_rates("rate", rate)
        require("rate", rates, rates > 0, "use a positive number")
    if (rate := jnp.asarray(rate, float)).ndim:
        raise InputError("rate holds several numbers; give one, and vmap over rates and keys")
    return by_inversion(key, lambda u: -jnp.log(u) / jnp.where(rate > 0, rate, jnp.nan), n)


def box_muller(key: Array, n: int) -> Array:
    """`n` pairs of independent standard normal draws, from a radius and an angle."""

    def pair(first: Array, second: Array) -> Array:
        angle = 2 * jnp.pi * second
        return jnp.sqrt(-2 * jnp.log(first)) * jnp.stack([jnp.cos(angle), jnp.sin(angle)])

    return change_of_variables(key, pair, n, uniforms=2)


def mixture(
    key: Array,
    weights: Any,
    components: Sequence[Callable[[Array], Any]],
    n: int,
    *,
    throw: bool = True,
) -> Any:
    """Picks a component by `weights`, then draws `component(key)`.

    The components must return the same shapes. Traced weights that make no sense raise, or
    with `throw=False` give NaN, or the extreme value of an integer type.
    """
    checked = not is_traced(weights)
    if checked:
        weights = check_weights("weights", weights)
        weights = weights / weights.max()
    weights, components = jnp.asarray(weights, float), listed("components", components)
    if weights.shape != (len(components),):
        raise InputError(f"weights has shape {weights.shape}; give one weight for each component")
    for index, component in enumerate(components):
        function(f"components[{index}]", component)
    table = alias_table(weights)

    def one(stream: Stream) -> Any:
        drawn = [component(jax_key(stream, 1)) for component in components]
        for index, shapes in enumerate(layouts := [jax.tree.map(jnp.shape, x) for x in drawn]):
            if shapes != layouts[0]:
                raise InputError(
                    f"components[{index}] has shape {shapes}; give {layouts[0]}, like the first"
                )
        choice = table.draw(stream, 0)
        return jax.tree.map(lambda *parts: jnp.stack(parts)[choice], *drawn)

    drawn = jax.vmap(one)(_streams(key, n))
    problem = "weights are negative, not finite or all zero; give at least one positive weight"
    if checked:
        return drawn
    return (
        unless(~table.valid, problem, drawn) if throw else direct_samples(drawn, table.valid).states
    )


def poisson(key: Array, mean: Any, n: int, *, max_mean: float = 1e4) -> Array:
    """Poisson draws by inversion, for a mean of up to 1e7.

    The table is built outwards from the mode, since `exp(-mean)` underflows. A traced mean cannot
    size it, so `max_mean` does, and a traced mean that is negative or above it gives -1.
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
    propose: Callable[[Array], Any],
    condition: Callable[[Any], Array],
    n: int,
    *,
    max_trials: int = 10_000,
    throw: bool = True,
) -> Accepted:
    """Draws of `propose(key)` given that `condition` holds, by repeating until it does.

    A draw that reaches `max_trials` raises, or with `throw=False` is marked in `accepted`.
    """
    return _accepted(key, propose, lambda x: jnp.where(condition(x), 1.0, 0), n, max_trials, throw)


def rejection(
    key: Array,
    propose: Callable[[Array], Any],
    density: Callable[[Any], Array],
    bound: Callable[[Any], Array],
    n: int,
    *,
    max_trials: int = 10_000,
    throw: bool = True,
) -> Accepted:
    """Von Neumann's method: keeps `x = propose(key)` with probability `density(x) / bound(x)`.

    `bound` is a multiple of the proposal's density that is nowhere below `density`. A proposal at
    which it is raises, or with `throw=False` is marked in `violated`.
    """

    def chance(x: Any) -> Array:
        height = density(x)
        return jnp.where(height == 0, 0, height / bound(x))

    return _accepted(key, propose, chance, n, max_trials, throw)


def _accepted(
    key: Array,
    propose: Callable[[Array], Any],
    chance_of: Callable[[Any], Array],
    n: int,
    max_trials: int,
    throw: bool,
) -> Accepted:
    most = whole_number("max_trials", max_trials, 1, 1 << 30)

    def one(stream: Stream) -> Accepted:
        def trial(number: Array) -> tuple[tuple[Any, Array], Array]:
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
    result = unless(
        result.violated.any(),
        "the density is negative, NaN or above its bound at some proposal, so the draws would be "
        "biased; raise the bound, or pass throw=False and see values[violated]",
        result,
    )
    problem = f"no proposal was accepted in {most:,} trials; raise max_trials, or propose closer"
    return unless(~result.accepted.all(), problem, result)


@jax.jit
def _poisson(streams: Stream, mean: Array, steps: Array) -> Array:
    mean = jnp.where((mean >= 0) & (mean <= MAX_POISSON_MEAN), mean, 0)
    mode = jnp.floor(mean)

    def falling(ratios: Array, gaps: Array) -> Array:
        """Running products of ratios. Near 1, a ratio's gap from 1 has more digits than it has."""
        logarithms = jnp.where(ratios > 0.5, jnp.log1p(gaps), jnp.log(ratios))
        return jnp.exp(jnp.cumsum(logarithms))

    above = falling(mean / (mode + steps), (mean - mode - steps) / (mode + steps))
    counts = mode + 1 - steps
    below = falling(jnp.where(counts > 0, counts / mean, 0), (counts - mean) / mean)
    tree = binary_tree(jnp.concatenate([below[::-1], jnp.ones(1, jnp.float32), above]))
    return jax.vmap(tree.draw)(streams)[0] + (mode.astype(jnp.int32) - len(steps))


def _streams(key: Array, n: int) -> Stream:
    indices = jnp.arange(whole_number("n", n, 1, MAX_DRAWS), dtype=jnp.uint32)
    return _streams_of(root_of(key), indices)
