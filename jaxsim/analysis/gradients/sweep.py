"""A metric and its derivative, with intervals, as one parameter runs over a range."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.analysis.drawing import (
    checked_model,
    checked_options,
    draw_all,
    draw_rows,
    plan_run,
    require_coalesced,
    sampler_sizes,
)
from jaxsim.analysis.gradients.expectation import MAX_MEAN_SAMPLES, one_state, resolve_metric
from jaxsim.analysis.gradients.terms import Differentiated, gradient_terms, series_of
from jaxsim.analysis.intervals import Estimate, Moments, mean_estimate, metric_estimate
from jaxsim.analysis.plots import sweep_figure
from jaxsim.analysis.summary import checked_confidence
from jaxsim.analysis.tables import sweep_table
from jaxsim.core.derivatives import along
from jaxsim.core.errors import InputError, located, shown
from jaxsim.core.model import Model, NoGradientError
from jaxsim.core.parallel import ordered_map
from jaxsim.core.pytree import same_structure
from jaxsim.core.text import Table
from jaxsim.core.validation import real_array, whole_number
from jaxsim.variates.stream import root_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_POINTS = 10_000


@dataclass(frozen=True, repr=False)
class Sweep:
    """One row per point. The points share their random numbers, so the curve is smooth.

    Attributes:
        parameter, metric: Their names.
        points: The parameter's values.
        value: The metric, with its interval.
        gradient: Its derivative in the parameter, with its interval; None if not asked for.
        labels: The names of a vector metric's entries.
    """

    parameter: str
    metric: str
    points: np.ndarray
    value: Estimate
    gradient: Estimate | None
    labels: tuple[str, ...]
    count: int
    confidence: float

    def plot(self) -> "Figure":
        """A Matplotlib figure of the value and the gradient, with their intervals as bands."""
        return sweep_figure(self)

    def table(self) -> Table:
        """The figures as text, ready to be laid out."""
        return sweep_table(self)

    def __repr__(self) -> str:
        return self.table().text()

    def _repr_html_(self) -> str:
        return self.table().html()


def sweep(
    key: Array,
    model: Model | Callable[[Any], Model],
    parameter: str,
    points: Sequence[float] | Any,
    metric: str | Callable[[Any], Array],
    n: int,
    *,
    gradient: bool = True,
    method: str | None = None,
    max_horizon: int | None = None,
    confidence: float = 0.95,
    on_point: Callable[[], Any] = lambda: None,
) -> Sweep:
    """Estimates a metric and its derivative at each point, with one compilation, on every core.

    Args:
        model: A model, or a function from the parameter's value to a model.
        parameter: A field such as `"theta"`, or a queue's rate such as `"web.service_rate"`. With
            a function for `model`, only a label.
        points: The parameter's values.
        metric: The name of one of the model's metrics, or a function of one state.
        n: Samples per point.
        gradient: Pass False for a parameter with no derivative, such as a capacity.
        on_point: Called as each point is finished.
    """
    points, confidence = real_array("points", points), checked_confidence(confidence)
    if points.ndim != 1 or not 1 <= len(points) <= MAX_POINTS:
        raise InputError(f"points must be a list of 1 to {MAX_POINTS:,} numbers")
    n, root = whole_number("n", n, 2, MAX_MEAN_SAMPLES), root_of(key)
    if not isinstance(parameter, str):
        raise InputError(f"parameter is {shown(parameter)}; pass a name")
    build = model if callable(model) else lambda x: checked_model(model).with_value(parameter, x)

    def prepare(point: float) -> tuple[Any, ...]:
        with located(f"{parameter} = {point:g}"):
            at_point = build(point)
            options = checked_options(at_point, method, max_horizon)
            at_point = jax.tree.map(lambda leaf: np.asarray(leaf, float), at_point)
            chosen = resolve_metric(at_point, metric, one_state(at_point, options.method))
            chosen = dataclasses.replace(chosen, censored=())  # a censored value shows as NaN
            target = _differentiated(build, point, at_point) if gradient else at_point
            sampler_sizes(target, options.method)  # refuses a model without gradients now
        return target, chosen, options

    def evaluate(task: tuple[Any, ...]) -> tuple[Estimate, Estimate | None]:
        target, chosen, options = task
        samples = draw_all(root, target, n, options)
        require_coalesced(samples.coalesced, samples.horizon)
        if not gradient:
            values = jax.vmap(series_of(chosen), out_axes=-1)(samples.states)
            return metric_estimate(Moments.of(*np.asarray(values)), chosen, confidence), None
        terms = gradient_terms(root, target, series_of(chosen), samples)
        direct = terms.direct[:, 0]
        if isinstance(metric, str):

            def explicit(model: Model) -> Array:
                return jax.vmap(series_of(resolve_metric(model, metric, None)))(
                    terms.samples.states
                )

            direct += along(explicit, target.model, target.directions)[0]
        drawn, own = (np.moveaxis(np.asarray(x, float), 0, -1) for x in (terms.values, direct))
        value = metric_estimate(Moments.of(*drawn), chosen, confidence)
        return value, _slope(drawn, np.asarray(terms.score[:, 0]), own, confidence)

    tasks = [prepare(point) for point in points.tolist()]
    first, _, options = tasks[-1]
    rows = max(n, sampler_sizes(first, options.method).pilots)
    # This compiles once, where each thread would compile for itself.
    plan, span = plan_run(root, first, rows, options), (np.uint32(0), np.int32(0))
    draw_rows(root, first, plan, *span, rows=rows, options=options)
    results = []
    for result in ordered_map(evaluate, tasks):
        results.append(result)
        on_point()
    values, slopes = zip(*results, strict=True)
    name = metric if isinstance(metric, str) else getattr(metric, "__name__", "metric")
    stacked = _stack(values), _stack(slopes) if gradient else None
    return Sweep(parameter, name, points, *stacked, tasks[0][1].labels, n, confidence)


def _differentiated(build: Callable[[Any], Model], point: float, model: Model) -> Differentiated:
    try:
        direction = jax.jvp(build, (point,), (1.0,))[1]
    except (InputError, TypeError):
        direction = _difference(build, point, model)
    if not same_structure(direction, model):
        direction = _difference(build, point, model)
    steps = jax.tree.leaves_with_path(direction)
    return Differentiated(
        model=jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model),
        directions=jax.tree.map(lambda leaf: jnp.asarray(leaf, float)[None], direction),
        pathwise=any(path[0].name in model.flow_fields and np.any(step) for path, step in steps),
    )


def _difference(build: Callable[[Any], Model], point: float, model: Model) -> Model:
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
        linear -= (
            growth * (deviations[0] - ratio * deviations[1]) + slope * deviations[1]
        ) / means[1]
        return mean_estimate(Moments.of(linear), level)


def _stack(estimates: Sequence[Estimate]) -> Estimate:
    return Estimate(
        *(np.array([getattr(e, part) for e in estimates]) for part in ("mean", "low", "high"))
    )
