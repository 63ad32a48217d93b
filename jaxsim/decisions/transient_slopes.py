"""Metrics over time under `jit`, `vmap` and `grad`, and their derivatives in named parameters."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.abilities import Listable, ListedMoves, SolvesItself
from jaxsim.core.arrays import FULL_PRECISION
from jaxsim.core.batching import one_model_at_a_time
from jaxsim.core.callbacks import on_host, unless
from jaxsim.core.derivatives import undifferentiable
from jaxsim.core.devices import in_float64
from jaxsim.core.dynamics import BlockDynamics
from jaxsim.core.errors import InputError, NoGradientError, located
from jaxsim.core.metric import Metric
from jaxsim.core.model import Model
from jaxsim.estimates.intervals import Estimate, Moments, exact_estimate, metric_estimate
from jaxsim.estimates.summary import metric_ranges
from jaxsim.exact.adjoint import ratio_or_nan, traced_means
from jaxsim.exact.transient import traced_laws_in_time
from jaxsim.gradients.in_time import all_series, group_slopes, require_slopes_in_time
from jaxsim.gradients.intervals import slope_estimate
from jaxsim.gradients.moving import MovingLeaves
from jaxsim.models.chains.adjoint import structure_of
from jaxsim.models.chains.markov_chain import MarkovChain
from jaxsim.models.chains.parameters import as_arrays
from jaxsim.simulation.in_time import states_in_time
from jaxsim.simulation.paths import simulable

#: The most numbers that a traced call holds at once.
MAX_ENTRIES = 1 << 28
# An interval comes from the spread between groups of runs, each of which has its own baseline.
_GROUPS, _SMALLEST_GROUP, _LANES = 1024, 8, 256
_FIRST_ONLY = "jaxsim.transient has first derivatives only; difference them for a second one"


class TimeCourse(NamedTuple):
    """What is asked of a model: its metrics at `times`, from `n` runs if they are simulated."""

    root: Array
    start: Any
    times: np.ndarray
    n: int
    confidence: float


def counts_steps(model: Model) -> bool:
    return isinstance(model, MarkovChain | SolvesItself) and not model.continuous


def traced_moves(model: Model) -> ListedMoves | None:
    if isinstance(model, SolvesItself):
        return model.traced_moves()
    assert isinstance(model, Listable)
    states, targets, _ = structure_of(model)
    return ListedMoves(states, targets, _rates_in(model, states))


@jax.jit
def _rates_in(model: Listable, states: Array) -> Array:
    return jax.vmap(model.moves)(states)[1]


@jax.jit
def _means_under(model: Model, states: Array, laws: Array) -> dict[str, Array]:
    return jax.vmap(partial(traced_means, model, states))(laws)  # type: ignore[arg-type]


def solved_means(model: Model, moves: ListedMoves, course: TimeCourse) -> dict[str, Array]:
    """Each is `[times, ...]`."""
    is_start = jax.vmap(partial(jnp.array_equal, course.start))(moves.states)
    problem = "start is not among the listed states; give one of them, or pass exact=False"
    first_law = unless(~is_start.any(), problem, is_start.astype(float))
    laws = traced_laws_in_time(moves, first_law, course.times, counts_steps(model))
    return _means_under(model, moves.states, laws)


def simulated_estimates(model: Model, course: TimeCourse) -> dict[str, Estimate]:
    """The limits come from the host, and move with the mean under `grad`."""
    if isinstance(simulable(model).dynamics(), BlockDynamics):
        raise InputError(
            "the simulator of customers is driven from the host; call transient outside jit, vmap "
            "and grad"
        )
    shapes = jax.tree.leaves(jax.eval_shape(all_series, model, course.start))
    entries = sum(np.size(leaf) for leaf in (*jax.tree.leaves(course.start), *shapes))
    _require_room(course.n * len(course.times) * entries, "lower n, or read fewer times")

    @one_model_at_a_time
    def run(model: Model, root: Array, start: object) -> object:
        indices = jnp.arange(course.n, dtype=jnp.uint32)
        return states_in_time(root, model, start, indices, course.times)

    is_valid = simulable(model).dynamics().parameters_valid()
    problem = "a parameter is negative or not finite; call outside jit and vmap to see which"
    model = unless(jnp.logical_not(is_valid), problem, model)
    states = run(lax.stop_gradient(as_arrays(model)), course.root, course.start)
    values = _series_in_time(model, states)
    changes = _change_of_law(course.n, course.root, as_arrays(model), course.start, course.times)

    def limits(metric: Metric, values: np.ndarray) -> np.ndarray:
        moments = (Moments.of(*np.moveaxis(now, 0, -1)) for now in values)
        found = [metric_estimate(each, metric, course.confidence) for each in moments]
        return np.array([[each.low for each in found], [each.high for each in found]])

    def estimate(name: str, metric: Metric) -> Estimate:
        sums = values[name].mean(axis=1) + changes[name]
        mean = sums[:, 0] if metric.per is None else ratio_or_nan(sums[:, 0], sums[:, 1])
        given = lax.stop_gradient((as_arrays(metric), values[name]))
        ends = on_host(limits, jnp.zeros((2, *mean.shape)), *given, throw=False)
        return Estimate(mean, *(mean + lax.stop_gradient(end - mean) for end in ends))

    return {name: estimate(name, metric) for name, metric in metric_ranges(model).items()}


@jax.jit
def _series_in_time(model: Model, states: object) -> dict[str, Array]:
    return jax.vmap(jax.vmap(partial(all_series, model)))(states)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _change_of_law(n: int, root: Array, model: Model, start: object, times: Array) -> dict:
    """Zeros, whose derivative is that of the means through the law of the states."""
    shapes = jax.eval_shape(all_series, model, start)
    # Under `vmap` they must be batched whenever their derivative is, so they depend on every input.
    inputs = jax.tree.leaves((root, model, start, times))
    zero = 0.0 * sum(jnp.any(leaf != 0) for leaf in inputs)
    return {name: jnp.zeros((len(times), *each.shape)) + zero for name, each in shapes.items()}


@partial(_change_of_law.defjvp, symbolic_zeros=True)
def _change_and_slope(n: int, primals: tuple, tangents: tuple) -> tuple[dict, dict]:
    root, model, start, times = primals
    model, leaves = undifferentiable(model, _FIRST_ONLY), MovingLeaves.of(tangents[1])
    require_slopes_in_time(model)
    zeros, groups = _change_of_law(n, root, model, start, times), max(1, n // _LANES)
    held = leaves.count(model) * (sum(map(np.size, zeros.values())) * groups + _LANES * len(times))
    _require_room(held, "lower n, read fewer times, or differentiate in fewer parameters")
    sizes = {"leaves": leaves, "groups": groups, "size": -(-n // groups)}
    slopes = group_slopes(root, model, start, times, None, **sizes)[1]  # type: ignore[arg-type]
    along = partial(jnp.tensordot, leaves.vector(tangents[1]), axes=1, precision=FULL_PRECISION)
    return zeros, {name: along(each.mean(axis=0)) for name, each in slopes.items()}


def named_slopes(
    model: Model, names: Sequence[str], course: TimeCourse, exactly: bool
) -> dict[str, dict[str, Estimate]]:
    """For each metric, its derivative in each of the named parameters."""
    if exactly:
        with in_float64():
            found = [_exact_slopes(model, _tangent(model, name), course) for name in names]
    else:
        found = _simulated_slopes(model, [_tangent(model, name) for name in names], course)
    return {
        metric: {name: slopes[metric] for name, slopes in zip(names, found, strict=True)}
        for metric in found[0]
    }


def _tangent(model: Model, name: str) -> Model:
    """A named number is put into the leaves as it is, so any value shows where."""
    with located("gradient"):
        tangent = jax.jvp(partial(model.with_value, name), (1.0,), (1.0,))[1]
        new, old = (list(map(np.shape, jax.tree.leaves(each))) for each in (tangent, model))
        if new != old:
            raise InputError(f"{name} is an array; use jax.grad for derivatives in its entries")
    return tangent


def _exact_slopes(model: Model, tangent: Model, course: TimeCourse) -> dict[str, Estimate]:
    def means(at: Model) -> dict[str, Array]:
        if not (moves := traced_moves(at)):
            raise NoGradientError("its states change with its parameters; pass exact=False")
        return solved_means(at, moves, course)

    slopes = jax.jvp(means, (as_arrays(model),), (as_arrays(tangent),))[1]
    return {name: exact_estimate(slope) for name, slope in slopes.items()}


def _simulated_slopes(
    model: Model, tangents: list[Model], course: TimeCourse
) -> list[dict[str, Estimate]]:
    require_slopes_in_time(model)
    if course.n < 2 * _SMALLEST_GROUP:
        raise InputError(f"n is {course.n}; a gradient needs at least {2 * _SMALLEST_GROUP} runs")
    by_leaf = zip(*map(jax.tree.leaves, tangents), strict=True)
    leaves = MovingLeaves(tuple(bool(np.any(steps)) for steps in by_leaf))
    along = jnp.stack([leaves.vector(tangent) for tangent in tangents])
    entries = sum(map(np.size, jax.eval_shape(all_series, model, course.start).values()))
    in_a_group = len(along) * len(course.times) * entries
    groups = min(_GROUPS, course.n // _SMALLEST_GROUP, max(64, (1 << 24) // in_a_group))
    _require_room(groups * in_a_group, "read fewer times")
    given = course.root, as_arrays(model), course.start, jnp.asarray(course.times), along
    means, slopes = group_slopes(*given, leaves=leaves, groups=groups, size=-(-course.n // groups))

    def groups_last(figures: Array) -> np.ndarray:
        return np.moveaxis(np.asarray(figures, float), (0, 2), (-1, 0))

    return [
        {
            name: slope_estimate(
                groups_last(means[name]), groups_last(each[:, at]), course.confidence
            )
            for name, each in slopes.items()
        }
        for at in range(len(tangents))
    ]


def _require_room(entries: int, remedy: str) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(f"it would hold {entries:,} numbers, over {MAX_ENTRIES:,}; {remedy}")
