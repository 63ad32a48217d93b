"""A metric's exact value, and its exact derivative along a direction, for sweeps."""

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
from jaxsim.estimates.intervals import Estimate, exact_estimate
from jaxsim.exact.solve import Solution, solve, solve_near, solve_states
from jaxsim.gradients.series import resolve_metric


def exact_value_and_slope(
    model: Model, metric: str | Observable, direction: Directions | None
) -> tuple[Estimate, Estimate | None]:
    with in_float64():
        if isinstance(metric, str) or not callable(metric):
            resolve_metric(model, metric, None)
        solution = solve_states(model)  # on the host first, where a fault is reported plainly
        value = exact_estimate(np.asarray(_mean(model, solution, metric)))
        if direction is None:
            return value, None
        tangent = jax.tree.map(lambda leaf: np.asarray(leaf[0], np.float64), direction.tangents)
        slope = _own_slope if isinstance(model, SolvesItself) else _slope
        return value, exact_estimate(np.asarray(slope(metric, model, tangent)))


def _own_slope(metric: str | Observable, model: Model, tangent: Model) -> Array:
    """The model is a constant here, since its states depend on its values."""

    def mean(at: Model) -> Array:
        return _mean(at, solve_near(model, at), metric)

    return jax.jit(lambda at: jax.jvp(mean, (at,), (tangent,))[1])(model)


@partial(jax.jit, static_argnums=0)
def _slope(metric: str | Observable, model: Model, tangent: Model) -> Array:
    return jax.jvp(lambda model: _mean(model, solve(model), metric), (model,), (tangent,))[1]


def _mean(model: Model, solution: Solution, metric: str | Observable) -> Array:
    if isinstance(metric, str):
        name, entry = metric_entry(model.metrics(), metric)
        return solution[name].mean if entry is None else jnp.ravel(solution[name].mean)[entry]
    if solution.states is None:
        raise InputError("exact: a formula gives only the model's own metrics; name one of them")
    values = jnp.asarray(jax.vmap(metric)(solution.states), float)
    return jnp.tensordot(solution.probabilities, values, 1, precision="highest")
