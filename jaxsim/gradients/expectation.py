"""A stationary mean as a differentiable function of the model."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import FULL_PRECISION
from jaxsim.core.derivatives import Directions, Summed, undifferentiable
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Observable
from jaxsim.core.model import Method, Model, checked_model, choose_method
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Options, Samples
from jaxsim.core.validation import whole_number
from jaxsim.gradients import forced
from jaxsim.gradients.moving import MovingLeaves, moves
from jaxsim.gradients.series import Series, series_values
from jaxsim.gradients.summed import surrogate
from jaxsim.gradients.terms import gradient_terms
from jaxsim.models.queueing.forms import cheapest_form, gradient_form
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

    Its derivative is an unbiased estimate of the stationary mean's, by the best of the methods in
    the manual's page on gradients that fits the model. `jaxsim.sweep` gives it with an interval.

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
        model = gradient_form(cheapest_form(checked_model(model)))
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

    def method(self, model: Model, directions: Directions | None = None) -> Method:
        """Under `grad` alone the rates have values here, which may show a cheaper default."""
        if is_traced(model):
            return choose_method(model, self.options.method)
        return choose_method(checked_model(model), self.named_method, directions)

    def draw(
        self, root: Array, model: Model, method: Method, directions: Directions | None = None
    ) -> Samples:
        options = dataclasses.replace(self.options, method=method.name)
        options = settled_options(model, options, directions)
        return draw_all(root, model, self.n, options, 0, directions)

    def vetted(self, result: Array, samples: Samples) -> Array:
        if self.throw:
            return guard(result, samples)
        return jnp.where(samples.coalesced.all(), result, jnp.nan)


@partial(jax.jit, static_argnums=0)
def _average(series: Series, constants: list[Array], states: object) -> Array:
    return series_values(series, constants, states).mean(axis=0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _means(request: _Request, root: Array, model: Model, constants: list[Array]) -> Array:
    samples = request.draw(root, model, request.method(model))
    return request.vetted(_average(request.series, constants, samples.states), samples)


@partial(_means.defjvp, symbolic_zeros=True)
def _means_and_slope(request: _Request, primals: Any, tangents: Any) -> tuple[Array, Array]:
    root, (model, constants) = primals[0], undifferentiable(primals[1:], _SECOND_ORDER)
    leaves = MovingLeaves.of(tangents[1])
    if leaves.count(model):
        if request.n < 2:
            raise InputError("n is 1; a gradient needs at least 2 samples")
        samples, slope = _law_slope(request, root, model, constants, leaves, tangents[1])
    else:
        samples, slope = request.draw(root, model, request.method(model)), jnp.zeros(())
    moving = {index: step for index, step in enumerate(tangents[2]) if moves(step)}

    def average(changed: dict[int, Array]) -> Array:
        current = [changed.get(index, value) for index, value in enumerate(constants)]
        return _average(request.series, current, samples.states)

    means, own = jax.jvp(average, ({index: constants[index] for index in moving},), (moving,))
    return request.vetted(means, samples), (slope + own) * request.vetted(jnp.ones(()), samples)


_SECOND_ORDER = "jaxsim.expectation has first derivatives only; difference them for a second one"


def _law_slope(
    request: _Request,
    root: Array,
    model: Model,
    constants: list[Array],
    leaves: MovingLeaves,
    tangent: Model,
) -> tuple[Samples, Array]:
    """The samples, and how the mean changes along `tangent` through their law."""
    count, change, direction = (
        leaves.count(model),
        leaves.vector(tangent),
        leaves.any_direction(model),
    )
    method = request.method(model, direction)
    if count > MAX_DIRECTIONS and not method.summed:
        method = _summing_method(model, request.named_method, count)
    # With few rates, forced occurrences are tried beside the score, and are often more precise.
    is_compared = method.summed is Summed.EVENTS and count <= forced.MAX_DIRECTIONS
    if method.summed and not is_compared:
        samples, function = request.draw(root, model, method), (request.series, constants)
        total = surrogate(method.summed, root, model, direction, function, samples)

        def total_at(vector: Array) -> Array:
            return total(leaves.with_vector(model, vector))

        return samples, jax.jvp(total_at, (leaves.vector(model),), (change,))[1]

    directions = leaves.each_entry(model)
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)
    samples = request.draw(root, model, method, directions)
    coupled = bool(sampler_sizes(model, method.name, directions).pilots)
    terms = gradient_terms(root, model, directions, request.series, constants, samples, coupled)
    jacobian = request.vetted(terms.slopes.mean(axis=0), terms.samples)
    return terms.samples, jnp.tensordot(change, jacobian, 1, precision=FULL_PRECISION)


def _summing_method(model: Model, named: str | None, count: int) -> Method:
    for method in model.methods():
        if method.fits and method.summed and not named:
            return method
    raise InputError(
        f"the gradient is in {count:,} parameters, over the limit of {MAX_DIRECTIONS:,} for this "
        "method; use jaxsim.sweep for the derivative in a few of them"
    )
