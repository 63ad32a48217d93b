"""Metrics over time from a given start: exact on a small chain, and otherwise simulated."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse

from jaxsim.core.abilities import Listable, SolvesItself
from jaxsim.core.callbacks import unless
from jaxsim.core.constants import without_tangents
from jaxsim.core.derivatives import undifferentiable
from jaxsim.core.devices import in_float64
from jaxsim.core.errors import InputError
from jaxsim.core.frames import by_label
from jaxsim.core.model import Model, checked_model
from jaxsim.core.parallel import is_transforming, ordered_map, outside_traces
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Samples
from jaxsim.core.validation import function, listed, real_array, whole_number
from jaxsim.decisions.routes import QUICK_SOLVE
from jaxsim.decisions.transient_plan import USUAL_TRAJECTORIES, TrajectoryPlan, plan_trajectories
from jaxsim.decisions.transient_slopes import (
    TimeCourse,
    counts_steps,
    named_slopes,
    simulated_estimates,
    solved_means,
    traced_moves,
)
from jaxsim.estimates.intervals import Estimate, exact_estimate
from jaxsim.estimates.summary import Tally, checked_confidence, labels_of, metric_ranges, tally
from jaxsim.estimates.sweeps import Sweep, Sweeps
from jaxsim.exact import transient as exact_laws
from jaxsim.exact.solve import means_under, solving_work
from jaxsim.models.chains.jumps.model import JumpProcess
from jaxsim.models.chains.rate_matrix import check_size, matrix_of_moves, rate_matrix
from jaxsim.models.queueing.forms import counts_form
from jaxsim.simulation.in_time import states_in_time
from jaxsim.simulation.paths import forward_model, simulable
from jaxsim.variates.stream import root_of

MAX_TIMES, MAX_TRAJECTORIES = 1000, 1 << 26


def transient(
    key: Array,
    model: Model,
    times: Sequence[float] | ArrayLike,
    n: int | None = None,
    *,
    start: object = None,
    exact: bool | None = None,
    confidence: float = 0.95,
    gradient: str | Sequence[str] = (),
    progress: Callable[[str], object] | None = None,
) -> Sweeps:
    """The model's metrics at each of `times`, for a system that is in `start` at time 0.

    It works under `jit`, `vmap`, `grad` and `jacfwd`. Derivatives are exact where the figures are,
    and otherwise unbiased.

    Args:
        key: A JAX key.
        model: One that moves in time.
        times: From 0 up, in the model's unit of time. For a Markov chain they count steps.
        n: Independent trajectories, where the figures are not exact. By default 10,000, or with
            a warning as many as take about a minute of one core.
        start: A state; by default the model's own, such as an empty network.
        exact: Whether to solve for the law at each time; by default, if that takes seconds.
        confidence: The level of each interval.
        gradient: Parameters, named as for `sweep`, whose derivatives are wanted with intervals.
        progress: Called now and then with a phrase on how far it has come.

    Returns:
        For each metric's name, a printable curve with `points`, `value`, `exact`, `plot()`, and
        `gradient[parameter]` for each of those.

    >>> import jax, jaxsim
    >>> desk = jaxsim.open_network([jaxsim.Queue("a", capacity=1, arrival_rate=1, service_rate=1)])
    >>> curves = jaxsim.transient(jax.random.key(0), desk, [0, 0.5, 10])
    >>> curves["queue_length"].value.mean.ravel().round(3)
    array([0.   , 0.316, 0.5  ])
    """
    as_given = forward_model(checked_model(model))
    confidence = checked_confidence(confidence)
    model = forward_model(counts_form(model))
    space = simulable(model).state_space()
    times = real_array("times", times)
    n = None if n is None else whole_number("n", n, 2, MAX_TRAJECTORIES)
    report = function("progress", progress or (lambda text: None))
    if times.ndim != 1 or not 1 <= len(times) <= MAX_TIMES:
        raise InputError(f"times must be a list of 1 to {MAX_TIMES:,} numbers")
    if not np.all(np.isfinite(times) & (np.diff(times, prepend=0) >= 0)):
        raise InputError("times must be finite, from 0 up, and in order; sort them")
    if start is None:
        state = simulable(as_given).state_space().initial
    else:
        state = space.read(by_label("start", start, model.columns()))
    if is_traced(state):
        problem = "start is outside the state space; give one of its states"
        state = unless(jnp.logical_not(space.contains(state)), problem, state)
        state = undifferentiable(state, "transient has no derivative in its start")
    names = [gradient] if isinstance(gradient, str) else listed("gradient", gradient)
    course = TimeCourse(root_of(key), state, times, n or USUAL_TRAJECTORIES, confidence)
    if is_transforming() and names:
        raise InputError("gradient gives intervals, on the host; leave it out under jit and grad")
    if is_transforming():
        curves, is_exact = _traced(model, course, exact)
    elif exact is not False and (rows := _solved(model, state, times, bool(exact))):
        curves, is_exact = _stacked(rows), True
    else:
        plan = plan_trajectories(model, state, times, n)
        course = course._replace(n=plan.total)
        tallies = _simulated(model, course, plan, report)
        rows = [each.summary(model, confidence).estimates for each in tallies]
        curves, is_exact = _stacked(rows), False
    slopes = named_slopes(model, names, course, is_exact) if names else {}
    labels, count = labels_of(metric_ranges(model)), None if is_exact else course.n
    return Sweeps(
        (
            name,
            Sweep(
                parameter="time",
                metric=name,
                points=times,
                value=curves[name],
                gradient=slopes.get(name),
                labels=labels[name],
                count=count,
                confidence=confidence,
            ),
        )
        for name in labels
        if name != "period_queue_length"
    )


def _stacked(rows: Sequence[Mapping[str, Estimate]]) -> dict[str, Estimate]:
    return jax.tree.map(lambda *each: np.array(each), *rows)


def _traced(
    model: Model, course: TimeCourse, exact: bool | None
) -> tuple[dict[str, Estimate], bool]:
    """The same choice as on the host, as far as it can be made without the rates."""
    if exact is False or not _may_solve(model, bool(exact)):
        return simulated_estimates(model, course), False
    if not is_traced((model, course.start)):
        rows = outside_traces(lambda: _solved(model, course.start, course.times, bool(exact)))
        return (_stacked(rows), True) if rows else (simulated_estimates(model, course), False)
    moves = traced_moves(model)
    if moves and not exact:
        known = without_tangents(moves.rates)
        is_listed = is_traced(course.start) or _is_start(moves.states, course.start).any()
        matrix = None if is_traced(known) else matrix_of_moves(moves.targets, np.asarray(known))
        work = 0 if matrix is None else exact_laws.transient_work(matrix, course.times[-1])
        moves = moves if is_listed and work <= exact_laws.USUAL_WORK else None
    if moves:
        means = solved_means(model, moves, course)
        return {name: Estimate(mean, mean, mean) for name, mean in means.items()}, True
    if exact:
        raise InputError("exact: its states cannot be listed while it is traced; leave it out")
    return simulated_estimates(model, course), False


def _may_solve(model: Model, required: bool) -> bool:
    if isinstance(model, SolvesItself):
        return True
    if not isinstance(model, Listable):
        if required:
            raise InputError(f"exact: this {model.describe()} has no states to list; leave it out")
        return False
    if required:
        check_size(model)
    return required or solving_work(model) <= QUICK_SOLVE


def _is_start(states: np.ndarray, start: object) -> np.ndarray:
    return np.all(states == np.asarray(start), axis=tuple(range(1, states.ndim)))


def _solved(
    model: Model, state: object, times: np.ndarray, required: bool
) -> list[dict[str, Estimate]] | None:
    """The exact means at each time. Where they cannot be had: None, or if `required` an error."""
    if not _may_solve(model, required):
        return None
    with in_float64():
        states, rates = _listed_moves(model) or (np.asarray(state)[None], None)
        is_start = _is_start(states, state)
        if rates is None or not is_start.any():
            if required:
                raise InputError(
                    "exact: the states that its start reaches cannot be listed; leave it out"
                )
            return None
        most_work = exact_laws.MAX_WORK if required else exact_laws.USUAL_WORK
        if exact_laws.transient_work(rates, times[-1]) > most_work:
            if required:
                raise InputError(exact_laws.TOO_LONG)
            return None
        laws = exact_laws.laws_in_time(rates, int(np.argmax(is_start)), times, counts_steps(model))
        means = means_under(model, states, laws.T)
    return [
        {name: exact_estimate(mean[..., at]) for name, mean in means.items()}
        for at in range(len(times))
    ]


def _listed_moves(model: Model) -> tuple[np.ndarray, sparse.csr_array] | None:
    if isinstance(model, SolvesItself):
        return model.listed_moves()
    assert isinstance(model, Listable)
    return (states := model.states()), rate_matrix(model, states)


def _simulated(
    model: Model, course: TimeCourse, plan: TrajectoryPlan, report: Callable[[str], object]
) -> list[Tally]:
    """A tally of independent trajectories at each time."""
    root, state, times, n, lanes = course.root, course.start, course.times, plan.total, plan.lanes

    def run(first: int) -> list[Tally]:
        indices = np.arange(first, first + lanes, dtype=np.uint32)
        kept = min(lanes, n - first)
        states = jax.device_get(states_in_time(root, model, state, indices, times))
        if isinstance(model, JumpProcess):
            model.check_states(states[-1])
        flags: dict = {"horizon": np.zeros(kept, np.int32), "coalesced": np.ones(kept, bool)}
        each = (
            jax.tree.map(lambda leaf, at=at: leaf[at, :kept], states) for at in range(len(times))
        )
        return [tally(model, Samples(states=now, **flags), lanes) for now in each]

    report(plan.status(0))
    totals = run(0)
    report(plan.status(lanes))
    for done, parts in enumerate(ordered_map(run, range(lanes, n, lanes)), 2):
        report(plan.status(done * lanes))
        totals = [total + part for total, part in zip(totals, parts, strict=True)]
    return totals
