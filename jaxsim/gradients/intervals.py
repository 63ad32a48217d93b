"""A stationary mean and its derivative in one parameter, each with an interval."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.derivatives import Directions, directional_derivatives
from jaxsim.core.errors import InputError, NoGradientError
from jaxsim.core.metric import Metric, series_of
from jaxsim.core.model import Model
from jaxsim.core.pytree import same_structure
from jaxsim.core.sampler import Samples, require_coalesced
from jaxsim.estimates.intervals import Estimate, Moments, mean_estimate, metric_estimate
from jaxsim.gradients.expectation import resolve_metric
from jaxsim.gradients.terms import gradient_terms


def value_and_slope(
    root: Array,
    model: Model,
    direction: Directions | None,
    metric: Metric,
    name: str | None,
    samples: Samples,
    confidence: float,
) -> tuple[Estimate, Estimate | None]:
    """From samples drawn along `direction`, if any. A metric of the model's own has a `name`, and
    may itself depend on the parameter."""
    require_coalesced(samples.coalesced, samples.horizon)
    if direction is None:
        values = jax.vmap(series_of(metric), out_axes=-1)(samples.states)
        return metric_estimate(Moments.of(*np.asarray(values)), metric, confidence), None
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)
    terms = gradient_terms(root, model, direction, series_of(metric), samples)
    direct = terms.direct[:, 0]
    if name:

        def explicit(model: Model) -> Array:
            return jax.vmap(series_of(resolve_metric(model, name, None)))(terms.samples.states)

        direct += directional_derivatives(explicit, model, direction)[0]
    drawn, own = (np.moveaxis(np.asarray(part, float), 0, -1) for part in (terms.values, direct))
    value = metric_estimate(Moments.of(*drawn), metric, confidence)
    return value, _slope(drawn, np.asarray(terms.score[:, 0]), own, confidence)


def direction_of(build: Callable[[float], Model], point: float, model: Model) -> Directions:
    """How the leaves of `model`, which is `build(point)`, change with the parameter."""
    try:
        tangent = jax.jvp(build, (point,), (1.0,))[1]
    except (InputError, TypeError):
        tangent = _difference(build, point, model)
    if not same_structure(tangent, model):
        tangent = _difference(build, point, model)
    steps = jax.tree.leaves_with_path(tangent)
    return Directions(
        tangents=jax.tree.map(lambda leaf: jnp.asarray(leaf, float)[None], tangent),
        pathwise=any(path[0].name in model.flow_fields and np.any(step) for path, step in steps),
    )


def _difference(build: Callable[[float], Model], point: float, model: Model) -> Model:
    """The direction when `build` cannot be traced. A file's values enter the leaves linearly."""
    ends = {point: model}
    for nearby in point + 1e-5 * (abs(point) or 1) * np.array([-1, 1]):
        try:
            other = build(float(nearby))
        except InputError:
            continue
        if same_structure(other, model):
            ends[nearby] = other
    if len(ends) == 1:
        raise NoGradientError("it has no derivative here, as it sets the model's structure")
    low, high = min(ends), max(ends)
    return jax.tree.map(lambda a, b: np.subtract(b, a) / (high - low), ends[low], ends[high])


def _slope(values: np.ndarray, score: np.ndarray, direct: np.ndarray, level: float) -> Estimate:
    """From series with samples last. A ratio's terms carry the error of its denominator too."""
    count, means = values.shape[-1], values.mean(axis=-1, keepdims=True)
    deviations = values - means
    terms = deviations * (score - score.mean()) * (count / (count - 1)) + direct
    if len(values) == 1:
        return mean_estimate(Moments.of(terms[0]), level)
    with np.errstate(all="ignore"):
        ratio, growth = means[0] / means[1], terms[1].mean(axis=-1, keepdims=True) / means[1]
        linear = (terms[0] - ratio * terms[1]) / means[1]
        slope = linear.mean(axis=-1, keepdims=True)
        shift = growth * (deviations[0] - ratio * deviations[1]) + slope * deviations[1]
        linear -= shift / means[1]
        return mean_estimate(Moments.of(linear), level)
