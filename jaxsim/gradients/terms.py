"""Each sample's contribution to the derivative of a mean, along given directions."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.abilities import MayKnowWeights
from jaxsim.core.arrays import FULL_PRECISION
from jaxsim.core.batching import one_model_at_a_time
from jaxsim.core.compiling import kernel
from jaxsim.core.derivatives import Directions, ScoredSample, directional_derivatives
from jaxsim.core.errors import NoGradientError
from jaxsim.core.metric import Observable
from jaxsim.core.model import Model
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Samples
from jaxsim.gradients import forced
from jaxsim.gradients.paired import PairedRuns, paired_runs
from jaxsim.gradients.series import Series, series_values
from jaxsim.jaxprs.dependence import has_threshold
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.chains.walks import WalkOptions
from jaxsim.models.hybrid.state import FLUID_FIELDS, HybridState
from jaxsim.sampling.walks import walk_options

# With fewer samples, each half says too little about which estimator is the more precise.
_FEWEST_COMPARED = 64


class Terms(NamedTuple):
    """The derivative of the mean of `values` is the mean of `slopes`."""

    values: Array  # [n, series, ...]
    slopes: Array  # [n, directions, series, ...]
    samples: Samples


def gradient_terms(
    root: Array,
    model: Model,
    directions: Directions,
    function: Series,
    constants: list[Array],
    samples: Samples,
    coupled: bool,
) -> Terms:
    """The terms of a function, whose own dependence on the parameters is the caller's to add.

    Where samples are `coupled`, ordinary rates get forced occurrences beside the score.
    """
    drawn: ScoredSample = samples.states
    series = partial(function, constants)
    if drawn.score is None:
        values = series_values(function, constants, drawn.state)
        runs = paired_runs(root, model, directions, constants, drawn.state, function=function)
        slopes = _by_pairs(model, directions, runs)
    else:
        values, slopes = _by_score(function, constants, drawn.state, drawn.score)
    has_weights = isinstance(model, MayKnowWeights) and model.stationary_weight()
    if isinstance(model, EventChain) and not has_weights:
        dormant, ordinary = forced.moving_rates(model, directions)
        small = (
            drawn.state[0].size <= forced.MAX_ENTRIES and directions.count <= forced.MAX_DIRECTIONS
        )
        compared = coupled and small and len(values) >= _FEWEST_COMPARED
        if compared or is_traced(dormant) or np.any(dormant):
            # The least horizon is the pilot's choice, and so does not depend on these samples.
            given = (
                jnp.stack([dormant, ordinary][: 1 + compared]),
                drawn.state,
                samples.horizon.min(),
            )
            slopes = _with_forced(
                root,
                model,
                constants,
                slopes,
                *given,
                function=function,
                walk=walk_options(model, model.prefers_jumps(), samples.stream),
            )
    if drawn.motion is not None:
        slopes += _pathwise(series, drawn.state, drawn.motion)
    return Terms(values, slopes, dataclasses.replace(samples, states=drawn.state))


@partial(jax.jit, static_argnums=0)
def _by_score(
    function: Series, constants: list[Array], states: object, score: Array
) -> tuple[Array, Array]:
    values, count = jax.vmap(partial(function, constants))(states), len(score)
    gaps, score = (each - each.mean(axis=0, keepdims=True) for each in (values, score))
    # Dividing by n - 1 makes up for the baseline being these samples' own mean.
    score = score.reshape(*score.shape, *[1] * (values.ndim - 1)) * (count / (count - 1))
    return values, score * gaps[:, None]


@jax.jit
def _by_pairs(model: Model, directions: Directions, runs: PairedRuns) -> Array:
    slopes = directional_derivatives(runs.weights, model, directions)
    return jnp.einsum("dnp,np...->nd...", slopes, runs.effects, precision=FULL_PRECISION)


@kernel("function", "walk")
def _with_forced(
    root: Array,
    chain: EventChain,
    constants: list[Array],
    by_score: Array,
    slopes: Array,
    states: Array,
    horizon: Array,
    *,
    function: Series,
    walk: WalkOptions,
) -> Array:
    """`slopes` holds those of the dormant rates, which the score misses, then any of the others."""

    @one_model_at_a_time
    def run(chain: EventChain, root: Array, constants: list[Array], *rest: Array) -> Array:
        slopes, states, horizon = rest

        def terms(given: tuple[Array, Array]) -> Array:
            series = partial(function, constants)
            return forced.forced_terms(root, chain, given[0], series, states, given[1], walk)

        counts = jnp.stack([1, forced.occurrences_for(chain, horizon)]).astype(jnp.int32)
        return lax.map(terms, (slopes, counts[: len(slopes)]))

    dormant, *ordinary = run(chain, root, constants, slopes, states, horizon)
    return dormant + (_more_precise(by_score, ordinary[0]) if ordinary else by_score)


def _more_precise(by_score: Array, by_forcing: Array) -> Array:
    """For each entry, the terms with less variance. Each half of the samples chooses for the other,
    which keeps the mean unbiased. Forced terms that never varied may have missed a rare effect."""
    spreads = [[terms[half::2].var(axis=0) for terms in (by_score, by_forcing)] for half in (1, 0)]
    forcing = jnp.stack([(forced > 0) & (forced < scored) for scored, forced in spreads])
    return jnp.where(forcing[np.arange(len(by_score)) % 2], by_forcing, by_score)


def _pathwise(series: Observable, states: HybridState | Array, motions: Any) -> Array:
    def real_part(state: HybridState | Array) -> object:
        if isinstance(state, HybridState):
            return {name: state[name] for name in FLUID_FIELDS}
        return state

    def slope(state: HybridState | Array, motion: HybridState | Array) -> Array:
        def of_real_part(part: Any) -> Array:
            return series(state.replace(**part) if isinstance(state, HybridState) else part)

        require_smooth_metric(of_real_part, real_part(state))
        return jax.jvp(of_real_part, (real_part(state),), (real_part(motion),))[1]

    return jax.vmap(jax.vmap(slope, in_axes=(None, 0)))(states, motions)


def require_smooth_metric(metric: Observable, state: object) -> None:
    if has_threshold(metric, state):
        raise NoGradientError(
            "the metric has a threshold in the fluid or the real state, which a derivative along "
            "the path misses unless it is smoothed, for instance with a sigmoid"
        )
