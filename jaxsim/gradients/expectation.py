"""A stationary mean as a differentiable function of the model."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsim.core.arrays import FULL_PRECISION
from jaxsim.core.derivatives import Directions, undifferentiable
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Observable
from jaxsim.core.model import Model, checked_model, choose_method
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Options, Samples
from jaxsim.core.validation import whole_number
from jaxsim.gradients.series import Series
from jaxsim.gradients.terms import gradient_terms
from jaxsim.models.queueing.forms import cheapest_form
from jaxsim.sampling.compiled import checked_options, draw_all, guard, sampler_sizes
from jaxsim.sampling.kernels import settled_options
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
    stream: int | None = None,
) -> Array:
    """The mean of a metric over `n` exact samples, under `jit`, `vmap`, `grad` and `jacfwd`.

    Its derivative is an unbiased estimate of the stationary mean's: along the path in parameters
    of a flow, and in rates of events by the score or by forced occurrences, whichever is the more
    precise. `jaxsim.sweep` gives both with intervals.

    Args:
        key, model, n, method, max_horizon, kernel, stream: As for `sample`.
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
    if isinstance(metric, str) and method is None:
        model = cheapest_form(checked_model(model))
    options = checked_options(model, method, max_horizon, kernel=kernel, stream=stream)
    n = whole_number("n", n, 1, MAX_MEAN_SAMPLES)
    model = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf, float), model)
    series, constants = Series.of(model, metric, sampler_sizes(model, options.method).state)
    means = _means(_Request(series, n, options, method, throw), root_of(key), model, constants)
    return means[0] / means[1] if len(means) > 1 else means[0]


class _Request(NamedTuple):
    series: Series
    n: int
    options: Options
    named_method: str | None
    throw: bool

    def draw(
        self, root: Array, model: Model, directions: Directions | None = None
    ) -> tuple[Samples, bool]:
        """The samples, and whether they were coupled. Under `grad` alone the rates have values
        here, which may show a cheaper default."""
        method = (
            self.options.method
            if is_traced(model)
            else choose_method(checked_model(model), self.named_method, directions).name
        )
        options = settled_options(
            model, dataclasses.replace(self.options, method=method), directions
        )
        coupled = bool(sampler_sizes(model, method, directions).pilots)
        return draw_all(root, model, self.n, options, 0, directions), coupled

    def vetted(self, result: Array, samples: Samples) -> Array:
        if self.throw:
            return guard(result, samples)
        return jnp.where(samples.coalesced.all(), result, jnp.nan)


@partial(jax.jit, static_argnums=0)
def _average(series: Series, constants: list[Array], states: object) -> Array:
    return jax.vmap(partial(series, constants))(states).mean(axis=0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _means(request: _Request, root: Array, model: Model, constants: list[Array]) -> Array:
    samples = request.draw(root, model)[0]
    return request.vetted(_average(request.series, constants, samples.states), samples)


@partial(_means.defjvp, symbolic_zeros=True)
def _means_and_slope(request: _Request, primals: Any, tangents: Any) -> tuple[Array, Array]:
    root, (model, constants) = primals[0], undifferentiable(primals[1:], _SECOND_ORDER)
    steps = [step for step in jax.tree.leaves(tangents[1]) if _moves(step)]
    if steps:
        if request.n < 2:
            raise InputError("n is 1; a gradient needs at least 2 samples")
        directions = _along_each_entry(model, tangents[1])
        model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)
        drawn = request.draw(root, model, directions)
        terms = gradient_terms(root, model, directions, request.series, constants, *drawn)
        samples, direction = terms.samples, jnp.concatenate([step.ravel() for step in steps])
        jacobian = request.vetted(terms.slopes.mean(axis=0), samples)
        slope = jnp.tensordot(direction, jacobian, 1, precision=FULL_PRECISION)
    else:
        samples, slope = request.draw(root, model)[0], jnp.zeros(())
    moving = {index: step for index, step in enumerate(tangents[2]) if _moves(step)}

    def average(changed: dict[int, Array]) -> Array:
        current = [changed.get(index, value) for index, value in enumerate(constants)]
        return _average(request.series, current, samples.states)

    means, own = jax.jvp(average, ({index: constants[index] for index in moving},), (moving,))
    return request.vetted(means, samples), (slope + own) * request.vetted(jnp.ones(()), samples)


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
