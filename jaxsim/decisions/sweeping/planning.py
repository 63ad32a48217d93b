"""The route that a sweep takes: it solves, samples, or runs forwards."""

import dataclasses

import jax
import numpy as np

from jaxsim.core.abilities import KnowsItsFormula, ListedBySearch, Simulable, SimulatedAs
from jaxsim.core.errors import InputError, NoGradientError, located
from jaxsim.core.model import Model, checked_model, has_quick_sampler
from jaxsim.decisions.routes import EXACT, QUICK_SOLVE, solving_route
from jaxsim.decisions.sweeping.analysed import analysing_plan
from jaxsim.decisions.sweeping.differences import difference_intervals
from jaxsim.decisions.sweeping.directions import Build, linearise, report_refusals
from jaxsim.decisions.sweeping.plan import SweepPlan
from jaxsim.decisions.sweeping.request import Point, SweepRequest, in_words
from jaxsim.decisions.sweeping.sampled import sampling_plan
from jaxsim.decisions.sweeping.solved import solving_plan
from jaxsim.exact.solve import STATE_WORK
from jaxsim.models.chains.jumps.model import JumpProcess
from jaxsim.models.queueing.forms import cheapest_form
from jaxsim.times.request import time_request

_FEW_STATES = 5000


def plan_sweep(request: SweepRequest) -> SweepPlan:
    if request.exact and request.method:
        raise InputError("exact figures use no sampling method; leave out one of the two")

    def build(point: Point) -> Model:
        return _form_for(checked_model(request.model_at(point)), request)

    models = []
    for point in request.points:
        with located(in_words(point)):
            models.append(jax.tree.map(lambda leaf: np.asarray(leaf, float), build(point)))
    if _asks_for_times(request, models[0]):
        return analysing_plan(request, models, {})
    linear = linearise(request, build, models)
    exact = request.exact
    if exact is None:
        exact = not request.method and all(_solving_is_cheaper(m, request) for m in linear.models)
    if not (request.exact or request.method or all(map(has_quick_sampler, linear.models))):
        if request.gradient and request.exact is None:
            # With no sampler to compete, a longer solve is worth its exact derivatives.
            exact = bool(linear.smooth) and (exact or _are_solvable(linear.models))
        if not exact:
            return _forward_plan(request, build, models)
    report_refusals(request, linear.refusals)
    plan = (solving_plan if exact else sampling_plan)(request, linear)
    last = plan.models[-1]
    if isinstance(last, JumpProcess) and plan.methods[-1] in (EXACT, "solved"):
        return dataclasses.replace(plan, remark=last.truncation_remark)
    return plan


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
