"""What a sampler returns for derivatives, and the means to refuse one loudly."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.errors import InputError

T = TypeVar("T")

_DORMANT_SHARE = 1e-3


class Sensitive(NamedTuple):
    """A sample with what is needed to differentiate its law along some directions.

    The derivative of `E[f(state)]` is `E[f(state) * score] + E[f'(state) * motion]`.
    """

    state: Any
    score: Array  # [directions]: the derivative of the log-likelihood of the events used
    motion: Any = None  # like `state`, after a first axis of directions; None if it stays put


def undifferentiable(tree: T, message: str) -> T:
    """`tree`, except that differentiating through it raises where JAX would give zero."""

    @jax.custom_jvp
    def identity(tree: T) -> T:
        return tree

    @identity.defjvp
    def _refuse(primals: Any, tangents: Any) -> Any:
        raise InputError(message)

    return identity(tree)


def along(function: Any, model: Any, directions: Any) -> Any:
    """The derivative of `function(model)` along each direction, on a new first axis."""
    return jax.vmap(lambda direction: jax.jvp(function, (model,), (direction,))[1])(directions)


def is_dormant(rates: Array, largest: Array) -> Array:
    """Whether each rate is zero, or so small that the score would seldom see its event."""
    return rates <= _DORMANT_SHARE * largest


def frozen(values: Array, where: Array) -> Array:
    """`values`, with no derivative in some entries."""
    return jnp.where(where, jax.lax.stop_gradient(values), values)
