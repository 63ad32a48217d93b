"""Each sample's contribution to the derivative of a mean, along given directions."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.analysis.gradients.dormant import dormant_terms
from jaxsim.core.derivatives import Sensitive
from jaxsim.core.metric import Metric
from jaxsim.core.model import EventChain, Method, Model, NoGradientError
from jaxsim.core.pytree import pytree, static
from jaxsim.core.sampler import Sampler, Samples
from jaxsim.core.thresholds import has_threshold

#: A metric's value on one state, stacked on its denominator if it has one.
Series = Callable[[Any], Array]


@pytree
class Differentiated(Model):
    """A model together with directions in its parameters. Its samples are `Sensitive`."""

    kind: ClassVar[str] = "differentiated"

    model: Model
    directions: Any  # like `model`, after a first axis of directions
    pathwise: bool = static()  # whether some direction moves a fluid

    @property
    def integer_kernel(self) -> bool:  # type: ignore[override]
        return self.model.integer_kernel

    def describe(self) -> str:
        return self.model.describe()

    def validate(self) -> None:
        self.model.validate()

    def methods(self) -> list[Method]:
        return self.model.methods()

    def sampler(self, method: str) -> Sampler:
        return self.model.gradient_sampler(method, self.directions, self.pathwise)

    def metrics(self) -> dict[str, Metric]:
        return self.model.metrics()


class Terms(NamedTuple):
    """The derivative of the mean of `values` is `cov(values, score) + mean(direct)`."""

    values: Array  # [n, series, ...]
    score: Array  # [n, directions]
    direct: Array  # [n, directions, series, ...]
    samples: Samples


def series_of(metric: Metric) -> Series:
    """The metric's one or two series, as floats."""
    parts = [part for part in (metric.value, metric.per) if part]
    return lambda state: jnp.stack([jnp.asarray(part(state), float) for part in parts])


def gradient_terms(root: Array, target: Differentiated, series: Series, samples: Samples) -> Terms:
    """The terms of `series`, whose own dependence on the parameters is the caller's to add."""
    drawn: Sensitive = samples.states
    values = jax.vmap(series)(drawn.state)
    direct = jnp.zeros((*drawn.score.shape, *values.shape[1:]))
    if drawn.motion is not None:
        direct += _pathwise(series, drawn)
    if isinstance(target.model, EventChain):
        direct += dormant_terms(root, target.model, target.directions, series, drawn.state)
    return Terms(values, drawn.score, direct, dataclasses.replace(samples, states=drawn.state))


def _pathwise(series: Series, drawn: Sensitive) -> Array:
    def of_fluid(state: Any, fluid: dict[str, Array]) -> Array:
        return series(state.replace(**fluid))

    def slope(state: Any, motion: Any) -> Array:
        moving = {name: value for name, value in vars(motion).items() if value is not None}
        fluid = {name: getattr(state, name) for name in moving}
        if has_threshold(lambda fluid: of_fluid(state, fluid), fluid):
            raise NoGradientError(
                "the metric has a threshold in the fluid, which a derivative along the path misses "
                "unless it is smoothed, for instance with a sigmoid"
            )
        return jax.jvp(lambda fluid: of_fluid(state, fluid), (fluid,), (moving,))[1]

    return jax.vmap(jax.vmap(slope, in_axes=(None, 0)))(drawn.state, drawn.motion)
