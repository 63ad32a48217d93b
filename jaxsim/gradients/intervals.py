"""A stationary mean and its derivatives in some parameters, each with an interval."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxsim.core.derivatives import Directions
from jaxsim.core.errors import InputError, NoGradientError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Model, checked_model
from jaxsim.core.pytree import same_structure
from jaxsim.core.sampler import Samples, require_coalesced
from jaxsim.estimates.intervals import (
    Estimate,
    Moments,
    mean_estimate,
    metric_estimate,
    plain_estimate,
)
from jaxsim.gradients.series import Series, series_values
from jaxsim.gradients.terms import gradient_terms

_LARGEST_SHARE = 0.1
SETS_STRUCTURE = "it has no derivative here, as it sets the model's structure"


def value_and_slopes(
    root: Array,
    model: Model,
    direction: Directions | None,
    metric: Metric,
    function: tuple[Series, list[Array]],
    samples: Samples,
    coupled: bool,
    confidence: float,
) -> tuple[Estimate, list[Estimate]]:
    """From samples drawn along `direction`, if any. A metric of the model's own may itself depend
    on the parameter."""
    require_coalesced(samples.coalesced, samples.horizon)
    series, constants = function
    if direction is None:
        values = np.moveaxis(np.asarray(series_values(series, constants, samples.states)), 0, -1)
        return metric_estimate(Moments.of(*values), metric, confidence), []
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)
    terms = gradient_terms(root, model, direction, series, constants, samples, coupled)
    slopes = terms.slopes
    if series.name:
        tangents = jax.tree.leaves(direction.tangents)
        slopes += _own_slopes(series, constants, tangents, terms.samples.states)
    drawn, own = (np.moveaxis(np.asarray(part, float), 0, -1) for part in (terms.values, slopes))
    value = metric_estimate(Moments.of(*drawn), metric, confidence)
    return value, [slope_estimate(drawn, each, confidence) for each in own]


@partial(jax.jit, static_argnums=0)
def _own_slopes(
    series: Series, constants: list[Array], tangents: list[Array], states: object
) -> Array:
    values_at = partial(series_values, series, states=states)

    def along(tangent: list[Array]) -> Array:
        return jax.jvp(values_at, (constants,), (tangent,))[1]

    return jax.vmap(along, out_axes=1)(tangents)


def linearised(
    build: Callable[[float], Model], point: float, model: Model
) -> tuple[Model, Directions]:
    """`model` is `build(point)`. This gives it, and how its leaves change with the parameter. If
    the parameter is in the leaves only when it is traced, it gives the model in that form."""

    def attempt(value: float) -> Model | None:
        """An error that passes through JAX takes milliseconds to have its traceback filtered."""
        with suppress(InputError, TypeError):
            return build(value)
        return None

    traced, tangent = jax.jvp(attempt, (point,), (1.0,))
    if not same_structure(tangent, model):
        try:
            tangent = _difference(build, point, model)
        except NoGradientError:
            if traced is None:
                raise
            model = checked_model(jax.tree.map(lambda leaf: np.asarray(leaf, float), traced))
    tangent = jax.tree.map(lambda leaf: np.asarray(leaf, float)[None], tangent)
    steps = jax.tree.leaves_with_path(tangent)
    if not any(np.any(step) for _, step in steps):  # as when `build` rounds it to a count
        others = nearby_models(build, point, 1).values()
        if not all(same_structure(other, model) for other in others):
            raise NoGradientError(SETS_STRUCTURE)
    return model, Directions(
        tangents=tangent,
        pathwise=any(path[0].name in model.flow_fields and np.any(step) for path, step in steps),
    )


def nearby_models(build: Callable[[float], Model], point: float, step: float) -> dict[float, Model]:
    """Those a step below and above the point, where they are valid."""
    models = {}
    for nearby in float(point - step), float(point + step):
        with suppress(InputError):
            models[nearby] = build(nearby)
    return models


def _difference(build: Callable[[float], Model], point: float, model: Model) -> Model:
    """The direction when `build` cannot be traced. A file's values enter the leaves linearly."""
    others = nearby_models(build, point, 1e-5 * (abs(point) or 1))
    ends = {at: other for at, other in others.items() if same_structure(other, model)}
    if not ends:
        raise NoGradientError(SETS_STRUCTURE)
    ends[point] = model
    low, high = min(ends), max(ends)
    return jax.tree.map(lambda a, b: np.subtract(b, a) / (high - low), ends[low], ends[high])


def slope_estimate(values: np.ndarray, terms: np.ndarray, level: float) -> Estimate:
    """From series with samples last. A ratio's terms carry the error of its denominator too."""
    means = values.mean(axis=-1, keepdims=True)
    deviations = values - means
    if len(values) == 1:
        return _mean_of_terms(terms[0], level)
    with np.errstate(all="ignore"):
        ratio, growth = means[0] / means[1], terms[1].mean(axis=-1, keepdims=True) / means[1]
        linear = (terms[0] - ratio * terms[1]) / means[1]
        slope = linear.mean(axis=-1, keepdims=True)
        shift = growth * (deviations[0] - ratio * deviations[1]) + slope * deviations[1]
        linear -= shift / means[1]
        return _mean_of_terms(linear, level)


def _mean_of_terms(terms: np.ndarray, level: float) -> Estimate:
    """Student's interval, unless a few terms make most of the scatter. Then one that allows for a
    larger term not yet seen."""
    moments = Moments.of(terms)
    mean, scatter, count = moments.mean[0], moments.scatter[0, 0], moments.count
    half = special.stdtrit(count - 1, (1 + level) / 2) * np.sqrt(scatter / count / (count - 1))
    furthest = np.maximum(moments.most[0] - mean, mean - moments.least[0])
    is_even, cautious = furthest**2 < _LARGEST_SHARE * scatter, mean_estimate(moments, level)
    return plain_estimate(
        mean,
        np.where(is_even, mean - half, cautious.low),
        np.where(is_even, mean + half, cautious.high),
    )
