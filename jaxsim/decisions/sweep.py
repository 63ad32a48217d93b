"""A metric and its derivative, with intervals, as one parameter runs over a range."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.abilities import KnowsItsFormula, ListedBySearch
from jaxsim.core.derivatives import Directions
from jaxsim.core.errors import InputError, NoGradientError, located, shown
from jaxsim.core.metric import Observable, labelled_entry
from jaxsim.core.model import Model, checked_model, choose_method, has_quick_sampler
from jaxsim.core.parallel import ordered_map
from jaxsim.core.sampler import Options
from jaxsim.core.validation import real_array, whole_number
from jaxsim.decisions.analyse import analyse
from jaxsim.decisions.exact_slopes import exact_value_and_slope
from jaxsim.decisions.routes import QUICK_SOLVE, RUNGS, solving_route
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.summary import checked_confidence
from jaxsim.estimates.sweeps import Sweep
from jaxsim.exact.solve import STATE_WORK, solve
from jaxsim.gradients.expectation import MAX_MEAN_SAMPLES
from jaxsim.gradients.intervals import linearised, value_and_slope
from jaxsim.gradients.series import Series, resolve_metric
from jaxsim.models.chains.jumps.model import JumpProcess
from jaxsim.models.queueing.forms import cheapest_form
from jaxsim.models.queueing.recipes import with_values
from jaxsim.sampling.compiled import checked_options, draw_all, draw_rows, sampler_sizes
from jaxsim.sampling.forecast import watched_plan
from jaxsim.sampling.kernels import settled_options
from jaxsim.times.request import Percentiles, named_percentiles, time_request
from jaxsim.variates.stream import root_of, wanted_stream

MAX_POINTS = 10_000
_FEW_STATES, _POINT_EFFORT = 5000, 0.2
#: The value at a point, and any derivative.
_Figures = tuple[Estimate, Estimate | None]


class _Question(NamedTuple):
    key: Array
    parameter: str
    points: np.ndarray
    metric: str | Observable
    n: int
    confidence: float
    on_point: Callable[[], object]
    within: float | None
    percentile: Percentiles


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
    exact: bool | None = None,
    within: float | None = None,
    percentile: Percentiles = None,
    stream: int | None = None,
) -> Sweep:
    """Estimates a metric and its derivative at each point, with one compilation, on every core.

    Args:
        key, method, max_horizon, kernel, stream: As for `sample`. Every point uses the same key.
        model: A model, or a function from the parameter's value to a model.
        parameter: A field such as `"theta"`, or a queue's rate such as `"web.service_rate"`; or
            a queue's `servers` or `capacity`. With a function for `model`, only a label.
        points: The parameter's values.
        metric: The name of one of the model's metrics, or a function of one state.
        n: Samples per point.
        gradient: Pass False for a parameter with no derivative, such as a capacity.
        exact: Whether to solve for the values and derivatives instead of sampling. By default it
            does if no method is named, and there is a formula or the states are few: no more than
            `n`, or 5,000.
        within, percentile: As for `analyse`. Their metrics have values and no derivative.
        confidence: The level of the intervals.
        on_point: Called as each point is finished.

    Returns:
        A printable result with `points`, `exact`, `plot()`, and the estimates `value` and
        `gradient`, which have one row per point.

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
    stream = wanted_stream(stream, method)
    if not isinstance(parameter, str):
        raise InputError(f"parameter is {shown(parameter)}; pass a name")

    def build(point: float) -> Model:
        built = (
            model(point)
            if callable(model)
            else with_values(checked_model(model), {parameter: point})
        )
        return _form_for(checked_model(built), metric, method)

    def prepare(point: float) -> tuple[Model, Directions | None]:
        with located(f"{parameter} = {point:g}"):
            at_point = jax.tree.map(lambda leaf: np.asarray(leaf, float), build(point))
            return linearised(build, point, at_point) if gradient else (at_point, None)

    if exact and method:
        raise InputError("exact figures use no sampling method; leave out one of the two")
    with located(f"{parameter} = {points[0]:g}"):
        first = build(points[0].item())
    question = _Question(
        key=key,
        parameter=parameter,
        points=points,
        metric=metric,
        n=n,
        confidence=confidence,
        on_point=on_point,
        within=within,
        percentile=percentile,
    )
    times = time_request(
        first, within, percentile, [metric] if isinstance(metric, str) else []
    ).metrics
    if any(f"{metric}.".startswith(f"{name}.") for name in times):
        gradient = False
        return _by_analysing(
            question, [prepare(point)[0] for point in points.tolist()], bool(exact)
        )
    models = [prepare(point) for point in points.tolist()]
    if exact is None:
        exact = not method and all(_solving_is_cheaper(each, metric, n) for each, _ in models)
    if not (exact or method) and not all(has_quick_sampler(each) for each, _ in models):
        if gradient:
            raise NoGradientError(
                "it has no sampler with gradients, and forward runs have no derivative"
            )
        return _by_analysing(question, [each for each, _ in models], False)
    evaluations: list[Callable[[], _Figures]] = []
    streams: set[int] = set()
    for point, (at_point, direction) in zip(points.tolist(), models, strict=True):
        with located(f"{parameter} = {point:g}"):
            if exact:
                evaluations.append(partial(exact_value_and_slope, at_point, metric, direction))
            else:
                name = choose_method(at_point, method, direction).name
                options = checked_options(at_point, name, max_horizon, kernel=kernel, stream=stream)
                options = settled_options(at_point, options, direction)
                streams.add(options.stream)
                evaluations.append(
                    _by_sampling(root, at_point, direction, metric, n, options, confidence)
                )
    results = []
    if not exact:
        _announce(root, at_point, direction, n, options, len(points))
    for result in ordered_map(lambda evaluate: evaluate(), evaluations):
        results.append(result)
        on_point()
    value, slope = jax.tree.map(lambda *rows: np.array(rows), *results)
    name = metric if isinstance(metric, str) else getattr(metric, "__name__", "metric")
    labels = resolve_metric(at_point, metric, None).labels if isinstance(metric, str) else ()
    count, used = None if exact else n, max(streams, default=None)
    found = Sweep(parameter, name, points, value, slope, labels, count, confidence, stream=used)
    is_listed = exact or options.method == "solved"
    if is_listed and isinstance(at_point, JumpProcess):
        return dataclasses.replace(found, remark=at_point.truncation_remark())
    return found


def _form_for(model: Model, metric: str | Observable, method: str | None) -> Model:
    """A function of the state, or a named method, needs the model's own states."""
    if method or not isinstance(metric, str):
        return model
    form = cheapest_form(model)
    return model if _has_smooth_formula(model) and not _has_smooth_formula(form) else form


def _has_smooth_formula(model: Model) -> bool:
    return isinstance(model, KnowsItsFormula) and model.has_formula()


def _solving_is_cheaper(model: Model, metric: str | Observable, n: int) -> bool:
    """Solving takes about as long for a state as sampling does for a sample. Listing takes longer,
    but a model that needs it would be sampled from that list, if at all."""
    if isinstance(metric, str) and _has_smooth_formula(model):
        return True
    budget = min(max(n, _FEW_STATES) * STATE_WORK, QUICK_SOLVE)
    return not solving_route(
        model, QUICK_SOLVE if isinstance(model, ListedBySearch | JumpProcess) else budget
    ).refusal


def _by_analysing(question: _Question, models: list[Model], exactly: bool) -> Sweep:
    """Each point is analysed to the precision that `n` samples of a usual spread would give."""
    key, parameter, points, metric, n, confidence, on_point, *_ = question
    if not isinstance(metric, str):
        raise InputError(
            "metric is a function, but forward runs give only the model's own; name one"
        )
    rows, rungs, goal = [], [], {metric: f"{200 / np.sqrt(n)}%"}
    for point, model in zip(points, models, strict=True):
        with located(f"{parameter} = {point:g}"):
            levels = named_percentiles(question.percentile, [metric])
            asked: dict = {"within": question.within, "percentile": levels}
            found = (
                solve(model, **asked)
                if exactly
                else analyse(
                    key, model, precision=goal, confidence=confidence, effort=_POINT_EFFORT, **asked
                )
            )
            if found.notes and not any(f"{metric}.".startswith(f"{name}.") for name in found):
                raise InputError(found.notes[-1])
            name, entry = labelled_entry(found.labels, metric)
        for text in getattr(found, "warnings", ()):
            warnings.warn(f"{parameter} = {point:g}: {text}", stacklevel=3)
        rows.append(found[metric])
        rungs.append(getattr(found, "rung", "exact"))
        on_point()
    value, worst = jax.tree.map(lambda *each: np.array(each), *rows), max(rungs, key=RUNGS.index)
    labels, count = found.labels[name] * (entry is None), None if worst == "exact" else n
    return Sweep(
        parameter, metric, points, value, None, labels, count, confidence, worst == "warmed up"
    )


def _by_sampling(
    root: Array,
    model: Model,
    direction: Directions | None,
    metric: str | Observable,
    n: int,
    options: Options,
    confidence: float,
) -> Callable[[], _Figures]:
    """Whatever can be refused is refused now, before any point is sampled."""
    state = sampler_sizes(model, options.method).state
    # A censored value shows as NaN.
    chosen = dataclasses.replace(resolve_metric(model, metric, state), censored=())
    coupled = bool(sampler_sizes(model, options.method, direction).pilots)
    function = Series.of(model, metric, state)

    def evaluate() -> _Figures:
        samples = draw_all(root, model, n, options, directions=direction)
        return value_and_slope(
            root, model, direction, chosen, function, samples, coupled, confidence
        )

    return evaluate


def _announce(
    root: Array, model: Model, direction: Directions | None, n: int, options: Options, points: int
) -> None:
    """Warns of a long sweep, and compiles the kernel once, rather than in every thread."""
    rows = max(n, sampler_sizes(model, options.method, direction).pilots)
    plan = watched_plan(root, model, rows, options, n * points, directions=direction)[0]
    draw_rows(root, model, direction, plan, np.uint32(0), np.int32(0), rows=rows, options=options)
