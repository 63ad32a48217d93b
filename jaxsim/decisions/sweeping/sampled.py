"""The points of a sweep from perfect samples. One draw serves every metric and derivative."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxsim.core.derivatives import Directions
from jaxsim.core.errors import located
from jaxsim.core.model import Model, choose_method
from jaxsim.core.sampler import Options
from jaxsim.decisions.routes import UNBIASED
from jaxsim.decisions.sweeping.directions import Linearisation
from jaxsim.decisions.sweeping.plan import PointFigures, SweepPlan, stacked
from jaxsim.decisions.sweeping.request import SweepRequest, in_words
from jaxsim.gradients.intervals import value_and_slopes
from jaxsim.gradients.series import Series, resolve_metric
from jaxsim.sampling.compiled import checked_options, draw_all, draw_rows, sampler_sizes
from jaxsim.sampling.forecast import watched_plan
from jaxsim.sampling.kernels import settled_options
from jaxsim.variates.stream import root_of


def sampling_plan(request: SweepRequest, linear: Linearisation) -> SweepPlan:
    root, n = root_of(request.key), request.n
    options, evaluations = [], []
    for point, model, along in zip(request.points, linear.models, linear.directions, strict=True):
        with located(in_words(point)):
            options.append(_options(request, model, along))
            evaluations.append(_evaluation(request, root, model, along, options[-1]))

    def announce(points: int) -> None:
        """Warns of a long sweep, and compiles the kernel once, rather than in every thread."""
        model, along, last = linear.models[-1], linear.directions[-1], options[-1]
        rows = max(n, sampler_sizes(model, last.method, along).pilots)
        plan = watched_plan(root, model, rows, last, n * points, directions=along)[0]
        draw_rows(root, model, along, plan, np.uint32(0), np.int32(0), rows=rows, options=last)

    return SweepPlan(
        request=request,
        models=linear.models,
        evaluate=lambda index: evaluations[index](),
        smooth=linear.smooth,
        methods=tuple(dict.fromkeys(each.method for each in options)),
        stream=max(each.stream for each in options),
        prepare=announce,
    )


def _options(request: SweepRequest, model: Model, along: Directions | None) -> Options:
    name = choose_method(model, request.method, along).name
    options = checked_options(
        model, name, request.max_horizon, kernel=request.kernel, stream=request.stream
    )
    return settled_options(model, options, along)


def _evaluation(
    request: SweepRequest, root: Array, model: Model, along: Directions | None, options: Options
) -> Callable[[], PointFigures]:
    state = sampler_sizes(model, options.method).state
    # A censored value shows as NaN.
    metrics = [
        dataclasses.replace(resolve_metric(model, each, state), censored=())
        for each in request.metrics.values()
    ]
    coupled = bool(sampler_sizes(model, options.method, along).pilots)
    functions = [Series.of(model, each, state) for each in request.metrics.values()]

    def evaluate() -> PointFigures:
        samples = draw_all(root, model, request.n, options, directions=along)
        found = [
            value_and_slopes(
                root, model, along, metric, function, samples, coupled, request.confidence
            )
            for metric, function in zip(metrics, functions, strict=True)
        ]
        return PointFigures(
            figures=[stacked(*each) for each in found],
            labels=[metric.labels for metric in metrics],
            rung=UNBIASED,
        )

    return evaluate
