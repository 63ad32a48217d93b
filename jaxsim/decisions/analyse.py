"""The front door: a model's figures by the best route that is affordable."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxsim.core.abilities import Simulable, SimulatedAs
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model, checked_model
from jaxsim.core.parallel import is_transforming
from jaxsim.core.text import counted
from jaxsim.core.validation import function, positive_number
from jaxsim.estimates.summary import Summary, checked_confidence, labels_of, metric_ranges
from jaxsim.exact.solve import affordable_solution, any_formula
from jaxsim.models.chains.coupled import EventChain
from jaxsim.sampling.chunks import Run
from jaxsim.sampling.compiled import MAX_SAMPLES, checked_options
from jaxsim.sampling.job import Job
from jaxsim.sampling.kernels import settle_kernel
from jaxsim.sampling.precision import Goal, any_goals, tally_to_precision
from jaxsim.sampling.sample import sample
from jaxsim.simulation.averages import GROWING, without_upper_limits
from jaxsim.simulation.paths import entries_of, forward_model, may_grow, simulable
from jaxsim.simulation.schedule import Schedule
from jaxsim.simulation.starts import repeated
from jaxsim.simulation.stretches import AbandonedError, Runner
from jaxsim.simulation.strides import stride_for
from jaxsim.simulation.to_precision import averages_to_precision
from jaxsim.simulation.warming import START_WORK, WARM_UP_WORK, checked_warm_up, too_dear
from jaxsim.variates.stream import key_from_seed, root_of

#: The most work at an effort of 1: under a minute of a CPU core.
_WORK = 1 << 35
_PATHS, _FEW_PATHS, _ACCELERATOR_PATHS, _LARGE_STATE = 256, 64, 4096, 4096
# Of a sampler without a pilot, in its usual batches.
_MOST_BATCHES = 100


@dataclass(frozen=True, repr=False)
class Analysis(Summary):
    """A `Summary` that says how it was found.

    Attributes:
        rung: "exact", "unbiased" or "warmed up".
        route: That and the route, in one line.
        precision_reached: Whether every interval is as narrow as was asked.
        warnings: Any precision that was missed, with that reached, and any doubt about a warm-up.
    """

    rung: str = field(kw_only=True)
    route: str = field(kw_only=True)
    precision_reached: bool = field(default=True, kw_only=True)
    warnings: tuple[str, ...] = field(default=(), kw_only=True)

    def __repr__(self) -> str:
        warnings = (f"warning: {text}" for text in self.warnings)
        return "\n".join([self.route, "", super().__repr__(), *warnings])


@dataclass(frozen=True)
class _Question:
    key: Array
    root: Array
    model: Model
    goals: list[Goal]
    effort: float
    confidence: float
    progress: Callable[[str], object]


def analyse(
    key: Array | Model,
    model: Model | None = None,
    *,
    precision: Mapping[str, float | str] | float | str | None = None,
    effort: float = 1.0,
    confidence: float = 0.95,
    progress: Callable[[str], object] | None = None,
) -> Analysis:
    """The model's metrics by the best affordable route: a formula or an exact solve; perfect
    samples, or forward runs from perfect starts; or else forward runs after a checked warm-up.

    Args:
        key: A JAX key. It may be left out, for that of seed 0.
        model: Any model. It cannot be traced.
        precision: Half-widths to reach, as for `estimate`, or one for every metric. By default 1%
            of each metric's largest entry, or 0.002 for a probability; twice that where
            individual customers must be simulated.
        effort: Multiplies the work after which it gives up on the precision. At 1, that is under
            a minute of one core.
        confidence: The level of the intervals.
        progress: Called now and then with a phrase on how far it has come.

    Returns:
        A `Summary` that also has `route`, `rung`, `precision_reached` and `warnings`.

    >>> import jaxsim
    >>> desk = jaxsim.open_network([jaxsim.Queue("a", arrival_rate=1, service_rate=2)])
    >>> result = jaxsim.analyse(desk)
    >>> result.route, result["queue_length"].mean.round(9)
    ('exact: product form (Jackson)', array([1.]))
    """
    if model is None:
        key, model = key_from_seed(0), cast(Model, key)
    if is_transforming():
        raise InputError(
            "analyse runs on the host; under jit, vmap or grad use solve or expectation"
        )
    model, report = checked_model(model), function("progress", progress or (lambda text: None))
    numbers = positive_number("effort", effort), checked_confidence(confidence)
    # A model with a formula may be too large to run forwards.
    moving = (
        forward_model(model) if isinstance(model, SimulatedAs) and not any_formula(model) else model
    )
    # A step of the simulator of customers costs many of a chain's.
    goals = any_goals(moving, "2%" if precision is None and moving is not model else precision)
    if solved := _exactly(model, quickly=True):
        return solved
    question = _Question(cast(Array, key), root_of(key), moving, goals, *numbers, report)
    result = _estimated(question)
    if not result.precision_reached and (solved := _exactly(model, quickly=False)):
        return solved
    missed = (goal.shortfall(result) for goal in question.goals if not result.precision_reached)
    notes = [f"{text}; raise effort (--effort), or ask for less" for text in missed if text]
    return replace(result, warnings=(*result.warnings, *notes))


def _exactly(model: Model, quickly: bool) -> Analysis | None:
    if not (found := affordable_solution(model, quickly)):
        return None
    size = "" if found.states is None else f"solved on {counted(len(found.states), 'state')}, "
    return Analysis(
        found.estimates, found.labels, rung="exact", route=f"exact: {size}{found.method}"
    )


def _estimated(question: _Question) -> Analysis:
    model = question.model
    if isinstance(model, Simulable) and not any(method.fits for method in model.methods()):
        return _by_walking(question, "it has no perfect start")
    options = settle_kernel(model, checked_options(model, None, None))
    run = Run(question.root, model, options, MAX_SAMPLES)
    if run.sizes.pilots and isinstance(model, Simulable):
        question.progress("trying perfect samples")
        obstacle = too_dear(question.root, model, START_WORK * question.effort)
        if obstacle or isinstance(model, EventChain):
            return _by_walking(question, obstacle)
    return _by_sampling(question, run)


def _by_sampling(question: _Question, run: Run) -> Analysis:
    most, drawn = _MOST_BATCHES * question.model.default_samples(), [0]
    if run.sizes.pilots and (forecast := run.planned()[1]):
        most = int(_WORK / (forecast.horizon * run.sizes.event_work))

    def on_chunk(chunk: object) -> None:
        drawn[0] += len(jax.tree.leaves(chunk)[0])
        question.progress(counted(drawn[0], "sample"))

    most = int(np.clip(most * question.effort, 64, MAX_SAMPLES // 2))
    job = Job(
        run if run.sizes.pilots else replace(run, expected=most // _MOST_BATCHES), on_chunk=on_chunk
    )
    total, level, met = tally_to_precision(job, question.goals, 0, most, question.confidence)
    found, route = (
        total.summary(run.model, level),
        f"{total.count:,} perfect samples by {run.options.method}",
    )
    figures = found.estimates, found.labels, total.count, question.confidence
    return Analysis(*figures, rung="unbiased", route=f"unbiased: {route}", precision_reached=met)


def _by_walking(question: _Question, obstacle: str | None) -> Analysis:
    """`obstacle` is why the runs cannot begin at perfect samples, if they cannot."""
    model, entries, steps = question.model, entries_of(question.model), [0]
    paths = _PATHS if jax.default_backend() == "cpu" else _ACCELERATOR_PATHS
    paths = _FEW_PATHS if obstacle or entries > _LARGE_STATE else paths
    origin, stride = "initial" if obstacle else "perfect", stride_for(model, math.inf, math.inf)
    schedule = Schedule("replication", origin, paths, 0, 0, entries, stride)
    aims, warnings = (question.goals, _WORK * question.effort, question.confidence), []

    def on_steps(count: int) -> None:
        steps[0] += count
        question.progress(counted(steps[0], "event"))

    try:
        if obstacle:
            question.progress("checking a warm-up")
            warm_up = checked_warm_up(
                question.root, model, schedule, WARM_UP_WORK * question.effort
            )
            schedule = replace(schedule, warm_up=warm_up.steps)
            starts = repeated(simulable(model).state_space().initial, paths)
            warnings += [warm_up.doubt] * (not warm_up.settled)
        else:
            starts = sample(question.key, model, paths).states
        found = averages_to_precision(
            Runner(question.root, model, starts, schedule), *aims, on_steps
        )
    except AbandonedError:
        raise InputError(simulable(model).dynamics().failure) from None
    rung, runs = "unbiased", f"{paths:,} forward runs of {found.length:,} events"
    route = f"{runs} from perfect starts"
    if obstacle:
        rung, route = "warmed up", f"{runs}, each after {schedule.warm_up:,} more, as {obstacle}"
    metrics = jax.device_get(metric_ranges(model))
    if warnings and may_grow(model):
        found = found._replace(estimates=without_upper_limits(metrics, found.estimates), met=False)
        warnings.append(GROWING)
    figures = found.estimates, labels_of(metrics), paths, question.confidence
    result = Analysis(*figures, rung=rung, route=f"{rung}: {route}", precision_reached=found.met)
    return replace(result, warnings=tuple(warnings))
