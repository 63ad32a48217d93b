"""What a sampler returns for derivatives, and the means to refuse one loudly."""

from collections.abc import Callable
from enum import Enum
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.arrays import Tree
from jaxsim.core.errors import InputError
from jaxsim.core.parallel import is_transforming
from jaxsim.core.pytree import is_traced, pytree, static

T = TypeVar("T")
_DORMANT_SHARE = 1e-3


@pytree
class Directions:
    """Changes to a model's parameters, along which derivatives are wanted.

    Attributes:
        tangents: Like the model, after a first axis of directions.
        pathwise: Whether some direction changes how a fluid flows.
    """

    tangents: Any
    pathwise: bool = static(default=False)

    @property
    def count(self) -> int:
        return len(jax.tree.leaves(self.tangents)[0])


class Summed(Enum):
    """How a method's derivative is made from plain samples, in any number of parameters at once."""

    LAW = "from the law that it solves for"
    WEIGHTS = "as the covariance with the derivative of the log weight"
    EVENTS = "by the score, from the counts of the events behind each sample"
    PAIRS = "by paired runs from each sample"


class ScoredSample(NamedTuple, Generic[T]):
    """A sample with what is needed to differentiate its law along some directions.

    The derivative of `E[f(state)]` is `E[f(state) * score] + E[f'(state) * motion]`. With neither,
    it is left to paired runs from the sample.
    """

    state: T
    score: Array | None  # [directions]: the derivative of a log-likelihood
    motion: T | None = None  # the state's own derivative, after a first axis of directions


def directional_derivatives(function: Callable[[T], Tree], model: T, along: Directions) -> Tree:
    """The derivative of `function(model)` along each direction, on a new first axis."""
    return jax.vmap(lambda tangent: jax.jvp(function, (model,), (tangent,))[1])(along.tangents)


def undifferentiable(tree: T, message: str) -> T:
    """`tree`, except that differentiating through it raises where JAX would give zero."""

    @jax.custom_jvp
    def identity(tree: T) -> T:
        return tree

    @identity.defjvp
    def _refuse(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
        raise InputError(message)

    return identity(tree)


def refuse_derivatives_in_closures(function: Callable[..., object], *arguments: object) -> None:
    """A model's derivative follows its leaves, and would miss a value that one of its functions
    closes over."""
    if is_transforming():
        undifferentiable(
            [value for value in jax.make_jaxpr(function)(*arguments).consts if is_traced(value)],
            "a function of the model closes over a value that is being differentiated; pass that "
            "value in parameters, or give expectation the metric as a function",
        )


def is_dormant(rates: Array, largest: Array) -> Array:
    """Whether each rate is zero, or so small that the score would seldom see its event."""
    return rates <= _DORMANT_SHARE * largest


def frozen(values: Array, where: Array) -> Array:
    """`values`, with no derivative in some entries."""
    return jnp.where(where, jax.lax.stop_gradient(values), values)
