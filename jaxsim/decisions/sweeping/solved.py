"""The points of a sweep with exact values and derivatives."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.abilities import SolvesItself
from jaxsim.core.derivatives import Directions
from jaxsim.core.devices import in_float64
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Observable, metric_entry
from jaxsim.core.model import Model
from jaxsim.decisions.routes import EXACT
from jaxsim.decisions.sweeping.directions import Linearisation
from jaxsim.decisions.sweeping.plan import PointFigures, SweepPlan, stacked
from jaxsim.decisions.sweeping.request import SweepRequest
from jaxsim.estimates.intervals import exact_estimate
from jaxsim.exact.solve import Solution, solve, solve_near, solve_states
from jaxsim.gradients.series import resolve_metric

_Metrics = tuple[str | Observable, ...]


def solving_plan(request: SweepRequest, linear: Linearisation) -> SweepPlan:
    metrics = tuple(request.metrics.values())
    _labels(linear.models[0], metrics)  # refuses an unknown name now
    return SweepPlan(
        request=request,
        models=linear.models,
        evaluate=lambda index: _figures(linear.models[index], metrics, linear.directions[index]),
        smooth=linear.smooth,
        methods=(EXACT,),
    )


def _labels(model: Model, metrics: _Metrics) -> list[tuple[str, ...]]:
    with in_float64():
        return [() if callable(m) else resolve_metric(model, m, None).labels for m in metrics]


def _figures(model: Model, metrics: _Metrics, along: Directions | None) -> PointFigures:
    labels = _labels(model, metrics)
    with in_float64():
        solution = solve_states(model)  # on the host first, where a fault is reported plainly
        rows = [_means(model, solution, metrics)]
        if along:
            rows += _all_slopes(metrics, model, [_tangent(along, at) for at in range(along.count)])
    figures = []
    for of_metric in zip(*rows, strict=True):
        value, *derivatives = (exact_estimate(np.asarray(each)) for each in of_metric)
        figures.append(stacked(value, derivatives))
    return PointFigures(figures=figures, labels=labels, rung=EXACT)


def _tangent(along: Directions, at: int) -> Model:
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64)[at], along.tangents)


def _all_slopes(metrics: _Metrics, model: Model, tangents: list[Model]) -> list[list[Array]]:
    """One compilation serves every point, unless the model's states depend on its values."""
    try:
        return [_slopes(metrics, model, tangent) for tangent in tangents]
    except InputError:
        if not isinstance(model, SolvesItself):
            raise

    def means(at: Model) -> list[Array]:
        return _means(at, solve_near(model, at), metrics)

    slopes = jax.jit(lambda at, tangent: jax.jvp(means, (at,), (tangent,))[1])
    return [slopes(model, tangent) for tangent in tangents]


@partial(jax.jit, static_argnums=0)
def _slopes(metrics: _Metrics, model: Model, tangent: Model) -> list[Array]:
    return jax.jvp(lambda model: _means(model, solve(model), metrics), (model,), (tangent,))[1]


def _means(model: Model, solution: Solution, metrics: _Metrics) -> list[Array]:
    return [_mean(model, solution, metric) for metric in metrics]


def _mean(model: Model, solution: Solution, metric: str | Observable) -> Array:
    if isinstance(metric, str):
        name, entry = metric_entry(model.metrics(), metric)
        return solution[name].mean if entry is None else jnp.ravel(solution[name].mean)[entry]
    if solution.states is None:
        raise InputError("exact: a formula gives only the model's own metrics; name one of them")
    values = jnp.asarray(jax.vmap(metric)(solution.states), float)
    return jnp.tensordot(solution.probabilities, values, 1, precision="highest")
