"""The route that a sweep takes: it solves, samples, or runs forwards."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jaxsim.core.abilities import (
    KnowsItsFormula,
    ListedBySearch,
    Simulable,
    SimulatedAs,
    epsilon_of,
)
from jaxsim.core.errors import InputError, NoGradientError, located
from jaxsim.core.model import Model, checked_model, has_quick_sampler
from jaxsim.decisions.routes import EXACT, QUICK_SOLVE, solving_route
from jaxsim.decisions.sweeping.analysed import analysing_plan
from jaxsim.decisions.sweeping.differences import difference_intervals
from jaxsim.decisions.sweeping.directions import Build, Linearisation, linearise, report_refusals
from jaxsim.decisions.sweeping.plan import SweepPlan
from jaxsim.decisions.sweeping.request import Point, SweepRequest, in_words
from jaxsim.decisions.sweeping.sampled import sampling_plan
from jaxsim.decisions.sweeping.solved import solving_plan
from jaxsim.exact.solve import STATE_WORK
from jaxsim.models.chains.jumps.model import JumpProcess
from jaxsim.models.queueing.forms import cheapest_form, forward_chain, gradient_form, metric_set_of
from jaxsim.models.queueing.shapes import with_shapes_as_leaves
from jaxsim.simulation.warming import START_WORK
from jaxsim.times.request import time_request

_FEW_STATES = 5000


def plan_sweep(request: SweepRequest) -> SweepPlan:
    if request.exact and request.method:
        raise InputError("exact figures use no sampling method; leave out one of the two")

    def build(point: Point) -> Model:
        return _form_for(checked_model(request.model_at(point)), request)

    models = _models_of(request, build)
    if _asks_for_times(request, models[0]):
        return analysing_plan(request, models, {})
    smooth_build, linear = _smoothest_form(request, build, models)
    exact = request.exact
    if exact is None:
        exact = not request.method and all(_solving_is_cheaper(m, request) for m in linear.models)
    if not (request.exact or request.method or all(map(has_quick_sampler, linear.models))):
        if request.gradient and request.exact is None:
            # With no sampler to compete, a longer solve is worth its exact derivatives.
            exact = bool(linear.smooth) and (exact or _are_solvable(linear.models))
        if not (exact or (linear.smooth and all(map(_is_quick_tandem, linear.models)))):
            return _forward_plan(request, build, models)
        if not (exact or _reads_states(request)):
            linear = _linearised_as(gradient_form, request, smooth_build)[1]
    report_refusals(request, linear.refusals)
    plan = (solving_plan if exact else sampling_plan)(request, linear)
    last = plan.models[-1]
    if isinstance(last, JumpProcess) and plan.methods[-1] in (EXACT, "solved"):
        return dataclasses.replace(plan, remark=last.truncation_remark)
    if not exact and (width := epsilon_of(last, plan.methods[-1])):
        widest = max(float(epsilon_of(model) or width) for model in plan.models)
        return dataclasses.replace(plan, remark=lambda: f"with an epsilon of {widest:g}")
    return plan


def _smoothest_form(
    request: SweepRequest, build: Build, models: list[Model]
) -> tuple[Build, Linearisation]:
    """A file's routes, shapes of laws and rates of one class may set a network's structure. They
    have derivatives in another form of it, whose states may differ."""
    best = build, linearise(request, build, models)
    if request.method or _reads_states(request) or not metric_set_of(models[0]):
        return best
    names = {metric.partition(".")[0] for metric in request.named_metrics}
    for by_class in False, True:
        form = partial(with_shapes_as_leaves, by_class=by_class)
        reported = metric_set_of(form(models[0])) if best[1].refusals else None
        if reported and names <= reported.labels().keys():
            other = _linearised_as(form, request, build)
            best = max(best, other, key=lambda each: len(each[1].smooth))
    return best


def _linearised_as(
    form: Callable[[Model], Model], request: SweepRequest, build: Build
) -> tuple[Build, Linearisation]:
    def in_form(point: Point) -> Model:
        return form(build(point))

    return in_form, linearise(request, in_form, _models_of(request, in_form))


def _models_of(request: SweepRequest, build: Build) -> list[Model]:
    models = []
    for point in request.points:
        with located(in_words(point)):
            models.append(jax.tree.map(lambda leaf: np.asarray(leaf, float), build(point)))
    return models


def _is_quick_tandem(model: Model) -> bool:
    found = forward_chain(model, START_WORK)
    return bool(found and not found.refusal)


def _forward_plan(request: SweepRequest, build: Build, models: list[Model]) -> SweepPlan:
    if not request.gradient:
        return analysing_plan(request, models, {})
    if not isinstance(models[0], Simulable | SimulatedAs):
        raise NoGradientError("it has no sampler with gradients, and no forward runs")
    return analysing_plan(request, models, difference_intervals(request, build, models))


def _asks_for_times(request: SweepRequest, model: Model) -> bool:
    named = request.named_metrics
    times = time_request(model, request.within, request.percentile, named).metrics
    return any(f"{metric}.".startswith(f"{name}.") for metric in named for name in times)


def _form_for(model: Model, request: SweepRequest) -> Model:
    """A function of the state, or a named method, needs the model's own states."""
    if request.method or _reads_states(request):
        return model
    form = cheapest_form(model)
    return model if _has_smooth_formula(model) and not _has_smooth_formula(form) else form


def _reads_states(request: SweepRequest) -> bool:
    return any(map(callable, request.metrics.values()))


def _has_smooth_formula(model: Model) -> bool:
    return isinstance(model, KnowsItsFormula) and model.has_formula()


def _are_solvable(models: list[Model]) -> bool:
    return not any(solving_route(model, QUICK_SOLVE).refusal for model in models)


def _solving_is_cheaper(model: Model, request: SweepRequest) -> bool:
    """Solving takes about as long for a state as sampling does for a sample. Listing takes longer,
    but a model that needs it would be sampled from that list, if at all."""
    if not _reads_states(request) and _has_smooth_formula(model):
        return True
    budget = min(max(request.n, _FEW_STATES) * STATE_WORK, QUICK_SOLVE)
    return not solving_route(
        model, QUICK_SOLVE if isinstance(model, ListedBySearch | JumpProcess) else budget
    ).refusal
