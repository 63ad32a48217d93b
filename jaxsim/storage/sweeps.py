"""`sweep`: it checks its arguments, and runs their plan, with a run folder if one is named."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.errors import InputError, shown
from jaxsim.core.metric import Observable
from jaxsim.core.model import Model, checked_model
from jaxsim.core.parallel import is_transforming
from jaxsim.core.validation import function, whole_number
from jaxsim.decisions.sweeping.plan import PointFigures, SweepPlan
from jaxsim.decisions.sweeping.planning import plan_sweep
from jaxsim.decisions.sweeping.request import Point, SweepRequest, checked_axes, checked_metrics
from jaxsim.estimates.summary import checked_confidence
from jaxsim.estimates.sweeps import Sweep, Sweeps
from jaxsim.gradients.expectation import MAX_MEAN_SAMPLES
from jaxsim.models.queueing.recipes import with_values
from jaxsim.storage.sweep_folder import SweepFolder
from jaxsim.times.request import Percentiles
from jaxsim.variates.stream import root_of, wanted_stream

_Values = Sequence[float] | ArrayLike
_Metric = str | Observable


def sweep(
    key: Array,
    model: Model | Callable[..., Model],
    parameter: str | Mapping[str, _Values],
    points: _Values | None = None,
    metric: _Metric | Sequence[_Metric] | Mapping[str, _Metric] | None = None,
    n: int = 1000,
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
    progress: Callable[[str], object] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Any:
    """Estimates a metric and its derivatives at each point, with one compilation, on every core.

    Args:
        key, method, max_horizon, kernel, stream: As for `sample`. Every point uses the same key.
        model: A model, or a function from the parameter's value to a model. For a grid, the
            function takes each value by keyword.
        parameter: A field such as `"theta"`, or a queue's rate such as `"web.service_rate"`; or
            a queue's `servers` or `capacity`. With a function for `model`, only a label. For a
            grid, a mapping from several such names to their values.
        points: The parameter's values. A grid leaves them out.
        metric: The name of one of the model's metrics, or a function of one state. For several
            from the same samples, a list of those, or a mapping from names to them.
        n: Samples per point.
        gradient: Pass False if no parameter has a derivative, as a capacity has none. Where only
            forward runs fit, it is a finite difference, and `basis` says so.
        exact: Whether to solve for the values and derivatives instead of sampling. By default it
            does if no method is named, and there is a formula or the states are few: no more than
            `n`, or 5,000.
        within, percentile: As for `analyse`. A sweep with one of their metrics has no derivatives.
        confidence: The level of the intervals.
        on_point: Called as each point is finished.
        progress: Called then too, with a phrase on how far it has come.
        out: A run folder, which keeps each finished point. The same call resumes from it.

    Returns:
        A printable result with `points`, `exact`, `plot()`, `to_pandas()`, `to_xarray()`, and the
        estimates `value` and `gradient`, which have an axis for each parameter. For a grid,
        `points` and `gradient` map each parameter's name to its own. For several metrics, a
        mapping from each name to such a result, with the same three methods.

    >>> import jax, jaxsim
    >>> queue = jaxsim.Queue("desk", capacity=5, arrival_rate=0.8, service_rate=1)
    >>> model, rates = jaxsim.open_network([queue]), [1, 2]
    >>> curve = jaxsim.sweep(
    ...     jax.random.key(0), model, "desk.service_rate", rates, "queue_length.desk", 1000
    ... )
    >>> curve.value.mean.round(), curve.gradient.mean < 0
    (array([2., 1.]), array([ True,  True]))
    """
    if is_transforming():
        raise InputError("sweep runs on the host; under jit, vmap or grad use expectation or solve")
    root_of(key)
    axes, is_curve = checked_axes(parameter, points), isinstance(parameter, str)
    request = SweepRequest(
        key=key,
        model_at=_builder(model, list(axes), is_curve),
        axes=axes,
        metrics=checked_metrics(metric),
        n=whole_number("n", n, 2, MAX_MEAN_SAMPLES),
        gradient=gradient,
        method=method,
        max_horizon=max_horizon,
        confidence=checked_confidence(confidence),
        kernel=kernel,
        exact=exact,
        within=within,
        percentile=percentile,
        stream=wanted_stream(stream, method),
    )
    if out is not None and not (isinstance(out, str | os.PathLike) and str(out).strip()):
        raise InputError(f"out is {shown(out)}; give the path of a folder")
    report = function("progress", progress or (lambda text: None))

    def on_finished(count: int) -> None:
        on_point()
        report(f"{count:,} of {len(request.points):,} points")

    found = _run(plan_sweep(request), None if out is None else Path(out), on_finished)
    if is_curve:
        found = Sweeps((name, _as_curve(each)) for name, each in found.items())
    return found if isinstance(metric, list | tuple | Mapping) else next(iter(found.values()))


def _builder(
    model: Model | Callable[..., Model], names: list[str], is_curve: bool
) -> Callable[[Point], Model]:
    if not callable(model):
        return lambda point: with_values(checked_model(model), point)
    if is_curve:
        return lambda point: model(*point.values())
    try:
        inspect.signature(model).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise InputError(
            f"model is a function that cannot take {shown(names)} as keywords ({error}); name "
            "the grid's parameters after its arguments"
        ) from None
    return lambda point: model(**point)


def _run(plan: SweepPlan, path: Path | None, on_finished: Callable[[int], None]) -> Sweeps:
    folder = SweepFolder(path, plan) if path else None
    stored = folder.finished() if folder else {}
    counts = iter(range(1, len(plan.models) + 1))
    for _ in stored:
        on_finished(next(counts))

    def on_point(index: int, figures: PointFigures) -> None:
        if folder:
            folder.save(index, figures)
        on_finished(next(counts))

    found = plan.run(stored, on_point)
    if folder:
        folder.finish()
    return found


def _as_curve(grid: Sweep) -> Sweep:
    ((name, points),) = grid.axes.items()
    return dataclasses.replace(grid, parameter=name, points=points, gradient=grid.slopes.get(name))
