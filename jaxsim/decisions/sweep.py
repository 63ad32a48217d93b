"""A metric and its derivative, with intervals, as one parameter runs over a range."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.derivatives import Directions
from jaxsim.core.errors import InputError, located, shown
from jaxsim.core.metric import Metric, Observable
from jaxsim.core.model import Model, checked_model
from jaxsim.core.parallel import ordered_map
from jaxsim.core.sampler import Options
from jaxsim.core.validation import real_array, whole_number
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.summary import checked_confidence
from jaxsim.estimates.sweeps import Sweep
from jaxsim.gradients.expectation import MAX_MEAN_SAMPLES, resolve_metric
from jaxsim.gradients.intervals import direction_of, value_and_slope
from jaxsim.sampling.compiled import checked_options, draw_all, draw_rows, plan_run, sampler_sizes
from jaxsim.sampling.kernels import settle_kernel
from jaxsim.variates.stream import root_of

MAX_POINTS = 10_000


class _Point(NamedTuple):
    model: Model
    direction: Directions | None
    metric: Metric
    options: Options


def sweep(
    key: Array,
    model: Model | Callable[[float], Model],
    parameter: str,
    points: Sequence[float] | ArrayLike,
    metric: str | Observable,
    n: int,
    *,
    gradient: bool = True,
    method: str | None = None,
    max_horizon: int | None = None,
    confidence: float = 0.95,
    on_point: Callable[[], object] = lambda: None,
    kernel: str = "auto",
) -> Sweep:
    """Estimates a metric and its derivative at each point, with one compilation, on every core.

    Args:
        key, method, max_horizon, kernel: As for `sample`. Every point uses the same key.
        model: A model, or a function from the parameter's value to a model.
        parameter: A field such as `"theta"`, or a queue's rate such as `"web.service_rate"`. With
            a function for `model`, only a label.
        points: The parameter's values.
        metric: The name of one of the model's metrics, or a function of one state.
        n: Samples per point.
        gradient: Pass False for a parameter with no derivative, such as a capacity.
        confidence: The level of the intervals.
        on_point: Called as each point is finished.

    Returns:
        A printable result with `points`, `plot()`, and the estimates `value` and `gradient`, which
        have one row per point.

    >>> import jax, jaxsim
    >>> queue = jaxsim.Queue("desk", capacity=5, arrival_rate=0.8, service_rate=1)
    >>> model, rates = jaxsim.open_network([queue]), [1, 2]
    >>> curve = jaxsim.sweep(
    ...     jax.random.key(0), model, "desk.service_rate", rates, "queue_length.desk", 1000
    ... )
    >>> curve.value.mean.round(), curve.gradient.mean < 0
    (array([2., 1.]), array([ True,  True]))
    """
    points, confidence = real_array("points", points), checked_confidence(confidence)
    if points.ndim != 1 or not 1 <= len(points) <= MAX_POINTS:
        raise InputError(f"points must be a list of 1 to {MAX_POINTS:,} numbers")
    n, root = whole_number("n", n, 2, MAX_MEAN_SAMPLES), root_of(key)
    if not isinstance(parameter, str):
        raise InputError(f"parameter is {shown(parameter)}; pass a name")
    build = model if callable(model) else lambda x: checked_model(model).with_value(parameter, x)

    def prepare(point: float) -> _Point:
        with located(f"{parameter} = {point:g}"):
            options = checked_options(at_point := build(point), method, max_horizon, kernel=kernel)
            at_point = jax.tree.map(lambda leaf: np.asarray(leaf, float), at_point)
            chosen = resolve_metric(at_point, metric, sampler_sizes(at_point, options.method).state)
            direction = direction_of(build, point, at_point) if gradient else None
            sampler_sizes(at_point, options.method, direction)  # refuses now if it has no gradient
        options = settle_kernel(at_point, options, direction)
        # A censored value shows as NaN.
        return _Point(at_point, direction, dataclasses.replace(chosen, censored=()), options)

    def evaluate(point: _Point) -> tuple[Estimate, Estimate | None]:
        samples = draw_all(root, point.model, n, point.options, directions=point.direction)
        named = metric if isinstance(metric, str) else None
        return value_and_slope(root, *point[:3], named, samples, confidence)

    tasks = [prepare(point) for point in points.tolist()]
    last, direction, _, options = tasks[-1]
    rows = max(n, sampler_sizes(last, options.method, direction).pilots)
    # Drawing no samples compiles the kernel once, rather than in every thread.
    plan, span = plan_run(root, last, rows, options, direction), (np.uint32(0), np.int32(0))
    draw_rows(root, last, direction, plan, *span, rows=rows, options=options)
    results = []
    for result in ordered_map(evaluate, tasks):
        results.append(result)
        on_point()
    value, slope = jax.tree.map(lambda *rows: np.array(rows), *results)
    name = metric if isinstance(metric, str) else getattr(metric, "__name__", "metric")
    return Sweep(parameter, name, points, value, slope, tasks[0].metric.labels, n, confidence)
