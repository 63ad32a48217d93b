"""Each sample's contribution to the derivative of a mean, along given directions."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.arrays import Values
from jaxsim.core.derivatives import Directions, ScoredSample
from jaxsim.core.errors import NoGradientError
from jaxsim.core.metric import Observable
from jaxsim.core.model import Model
from jaxsim.core.sampler import Samples
from jaxsim.core.thresholds import has_threshold
from jaxsim.gradients.dormant import dormant_terms
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.hybrid.state import FLUID_FIELDS, HybridState


class Terms(NamedTuple):
    """The derivative of the mean of `values` is `cov(values, score) + mean(direct)`."""

    values: Array  # [n, series, ...]
    score: Array  # [n, directions]
    direct: Array  # [n, directions, series, ...]
    samples: Samples


def gradient_terms(
    root: Array, model: Model, directions: Directions, series: Observable, samples: Samples
) -> Terms:
    """The terms of `series`, whose own dependence on the parameters is the caller's to add."""
    drawn: ScoredSample = samples.states
    values = jax.vmap(series)(drawn.state)
    direct = jnp.zeros((*drawn.score.shape, *values.shape[1:]))
    if drawn.motion is not None:
        direct += _pathwise(series, drawn.state, drawn.motion)
    if isinstance(model, EventChain):
        direct += dormant_terms(root, model, directions, series, drawn.state)
    return Terms(values, drawn.score, direct, dataclasses.replace(samples, states=drawn.state))


def _pathwise(series: Observable, states: HybridState, motions: HybridState) -> Array:
    def of_fluid(state: HybridState, fluid: dict[str, Values]) -> Array:
        return series(state.replace(**fluid))

    def slope(state: HybridState, motion: HybridState) -> Array:
        fluid, moving = ({name: part[name] for name in FLUID_FIELDS} for part in (state, motion))
        if has_threshold(lambda fluid: of_fluid(state, fluid), fluid):
            raise NoGradientError(
                "the metric has a threshold in the fluid, which a derivative along the path misses "
                "unless it is smoothed, for instance with a sigmoid"
            )
        return jax.jvp(lambda fluid: of_fluid(state, fluid), (fluid,), (moving,))[1]

    return jax.vmap(jax.vmap(slope, in_axes=(None, 0)))(states, motions)
