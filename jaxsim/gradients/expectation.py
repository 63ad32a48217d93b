"""A stationary mean as a differentiable function of the model."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr

from jaxsim.core.arrays import FULL_PRECISION
from jaxsim.core.derivatives import Directions, undifferentiable
from jaxsim.core.errors import InputError, shown
from jaxsim.core.metric import Metric, Observable, metric_entry, series_of, user_metric
from jaxsim.core.model import Model
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Options, Samples
from jaxsim.core.validation import whole_number
from jaxsim.gradients.terms import gradient_terms
from jaxsim.sampling.compiled import checked_options, draw_all, guard, sampler_sizes
from jaxsim.sampling.kernels import settle_kernel
from jaxsim.variates.stream import root_of

MAX_MEAN_SAMPLES = 1 << 26
MAX_DIRECTIONS = 4096


def expectation(
    key: Array,
    model: Model,
    metric: str | Observable,
    n: int,
    *,
    method: str | None = None,
    max_horizon: int | None = None,
    throw: bool = True,
    kernel: str = "auto",
) -> Array:
    """The mean of a metric over `n` exact samples, under `jit`, `vmap`, `grad` and `jacfwd`.

    Its derivative is an unbiased estimate of the stationary mean's: along the path in parameters
    of a flow, and by the score method in rates of events. `jaxsim.sweep` gives both with
    intervals.

    Args:
        key, model, n, method, max_horizon, kernel: As for `sample`.
        metric: A metric's name, one entry as in `"queue_length.web"`, or a function of one state.
        throw: Whether a sample that does not coalesce raises, or makes the result NaN.

    Returns:
        The mean, in the shape of the metric.

    >>> import jax, jaxsim
    >>> def length(rate):
    ...     queue = jaxsim.Queue("desk", capacity=5, arrival_rate=rate, service_rate=1)
    ...     network = jaxsim.open_network([queue])
    ...     return jaxsim.expectation(jax.random.key(0), network, "queue_length", 20_000)[0]
    >>> print(jax.grad(length)(0.8).round())
    3.0
    """
    options = checked_options(model, method, max_horizon, kernel=kernel)
    n = whole_number("n", n, 1, MAX_MEAN_SAMPLES)
    state = sampler_sizes(model, options.method).state
    # Whatever the metric closes over becomes an argument, so that it can be differentiated too.
    traced = jax.make_jaxpr(series_of(resolve_metric(model, metric, state)))(state)
    model = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf, float), model)
    means = _means(traced.jaxpr, n, options, throw, root_of(key), model, list(traced.consts))
    return means[0] / means[1] if len(means) > 1 else means[0]


def resolve_metric(model: Model, metric: str | Observable, state: object) -> Metric:
    """The metric that a name or a function stands for."""
    if callable(metric):
        return user_metric(metric, state)
    if not isinstance(metric, str):
        raise InputError(f"metric is {shown(metric)}; pass a name or a function of the state")
    metrics = model.metrics()
    name, entry = metric_entry(metrics, metric)
    if entry is None:
        return metrics[name]
    whole = metrics[name]

    def part(value: Observable) -> Observable:
        return lambda state: value(state).ravel()[entry]

    ranged = jax.tree.map(lambda end: jnp.ravel(jnp.asarray(end))[entry % jnp.size(end)], whole)
    return dataclasses.replace(
        ranged, value=part(whole.value), per=whole.per and part(whole.per), labels=()
    )


def _evaluate(jaxpr: Jaxpr, constants: list[Array], state: object) -> Array:
    return jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(state))[0]


def _average(jaxpr: Jaxpr, constants: list[Array], states: object) -> Array:
    return jax.vmap(partial(_evaluate, jaxpr, constants))(states).mean(axis=0)


def _vetted(result: Array, samples: Samples, throw: bool) -> Array:
    if throw:
        return guard(result, samples)
    return jnp.where(samples.coalesced.all(), result, jnp.nan)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def _means(
    jaxpr: Jaxpr,
    n: int,
    options: Options,
    throw: bool,
    root: Array,
    model: Model,
    constants: list[Array],
) -> Array:
    samples = draw_all(root, model, n, settle_kernel(model, options))
    return _vetted(_average(jaxpr, constants, samples.states), samples, throw)


@partial(_means.defjvp, symbolic_zeros=True)
def _means_and_slope(
    jaxpr: Jaxpr, n: int, options: Options, throw: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    root, (model, constants) = primals[0], undifferentiable(primals[1:], _SECOND_ORDER)
    if not is_traced(model):
        checked_options(model, options.method, None)
    steps = [step for step in jax.tree.leaves(tangents[1]) if _moves(step)]
    if steps:
        if n < 2:
            raise InputError("n is 1; a gradient needs at least 2 samples")
        directions = _along_each_entry(model, tangents[1])
        model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)
        series, options = (
            partial(_evaluate, jaxpr, constants),
            settle_kernel(model, options, directions),
        )
        terms = gradient_terms(
            root, model, directions, series, draw_all(root, model, n, options, 0, directions)
        )
        samples, centred = terms.samples, terms.values - terms.values.mean(axis=0, keepdims=True)
        # Dividing by n - 1 makes up for the baseline being these samples' own mean.
        covariance = jnp.tensordot(terms.score, centred, (0, 0), precision=FULL_PRECISION) / (n - 1)
        jacobian = _vetted(covariance + terms.direct.mean(axis=0), samples, throw)
        direction = jnp.concatenate([step.ravel() for step in steps])
        slope = jnp.tensordot(direction, jacobian, 1, precision=FULL_PRECISION)
    else:
        samples, slope = draw_all(root, model, n, settle_kernel(model, options)), jnp.zeros(())
    moving = {index: step for index, step in enumerate(tangents[2]) if _moves(step)}

    def average(changed: dict[int, Array]) -> Array:
        current = [changed.get(index, value) for index, value in enumerate(constants)]
        return _average(jaxpr, current, samples.states)

    means, own = jax.jvp(average, ({index: constants[index] for index in moving},), (moving,))
    return _vetted(means, samples, throw), (slope + own) * _vetted(jnp.ones(()), samples, throw)


_SECOND_ORDER = "jaxsim.expectation has first derivatives only; difference them for a second one"


def _moves(tangent: Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _along_each_entry(model: Model, tangent: Model) -> Directions:
    """One direction for each entry of each leaf that is being differentiated."""
    steps, structure = jax.tree.flatten_with_path(tangent)
    count = sum(step.size for _, step in steps if _moves(step))
    if count > MAX_DIRECTIONS:
        raise InputError(
            f"the gradient is in {count:,} parameters, over the limit of {MAX_DIRECTIONS:,}; "
            "use jaxsim.sweep for the derivative in one of them"
        )
    directions, used = [], 0
    for _, step in steps:
        basis = jnp.eye(count, step.size, -used) if _moves(step) else jnp.zeros((count, step.size))
        directions.append(basis.reshape(count, *step.shape))
        used += step.size * _moves(step)
    pathwise = any(path[0].name in model.flow_fields and _moves(step) for path, step in steps)
    return Directions(tangents=jax.tree.unflatten(structure, directions), pathwise=pathwise)
