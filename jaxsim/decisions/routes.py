"""The one planner: the routes to a model's figures, best first, and why any does not fit.

`check` prints them. The other commands take the first that fits their own budget. Work is counted
and never timed, so the plan is the same on every machine.
"""

import math
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from jax import Array

from jaxsim.core.abilities import (
    Formula,
    Listable,
    ListedBySearch,
    Simulable,
    SimulatedAs,
    SolvesItself,
)
from jaxsim.core.model import Model, has_quick_sampler
from jaxsim.exact.solve import Solution, any_formula, formula_solution, solve_states, solving_work
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.queueing.forms import cheapest_form, forward_chain
from jaxsim.sampling.compiled import checked_options, sampler_sizes
from jaxsim.simulation.warming import START_WORK, cost_refusal

RUNGS = EXACT, UNBIASED, WARMED_UP = "exact", "unbiased", "warmed up"
#: About the nanoseconds of a solve that is worth doing straight away: a few seconds.
QUICK_SOLVE = 4e9
NO_PERFECT_START = "it has no perfect start"


class Way(Enum):
    FORMULA = "a formula"
    SOLVE = "solving for the law of its states"
    SAMPLES = "perfect samples"
    PERFECT_RUNS = "forward runs from perfect starts"
    WARMED_RUNS = "forward runs after a checked warm-up"


class Route(NamedTuple):
    """
    Attributes:
        model: The form of the model that it works on.
        refusal: Why it does not fit, if it does not.
        work: About the nanoseconds of a solve.
        formula: The figures, if it is by a formula that fits.
    """

    way: Way
    model: Model
    refusal: str | None = None
    work: float = 0
    formula: Formula | None = None

    @property
    def rung(self) -> str:
        if self.way in (Way.FORMULA, Way.SOLVE):
            return EXACT
        return WARMED_UP if self.way == Way.WARMED_RUNS else UNBIASED

    def solution(self) -> Solution:
        """Of an exact one that fits."""
        if self.formula:
            return formula_solution(self.model, self.formula)
        return solve_states(self.model)


def routes(root: Array, model: Model, effort: float = 1) -> Iterator[Route]:
    """Each is worked out only when it is reached, which for the later ones takes a pilot."""
    model = cheapest_form(model)
    yield from exact_routes(model, QUICK_SOLVE)
    yield from estimating_routes(root, model, effort)


def first_fitting(candidates: Iterator[Route]) -> Route | None:
    return next((route for route in candidates if not route.refusal), None)


def exact_routes(model: Model, budget: float) -> Iterator[Route]:
    formula = any_formula(model)
    yield Route(Way.FORMULA, model, None if formula else "it has no formula", formula=formula)
    yield solving_route(model, budget)


def solving_route(model: Model, budget: float) -> Route:
    if not isinstance(model, Listable | SolvesItself):
        return Route(Way.SOLVE, model, "it has no states to list")
    work = model.solving_work() if isinstance(model, SolvesItself) else solving_work(model)
    refusal = None
    if budget < work < math.inf:
        refusal = "its states would take long to list and solve"
    elif isinstance(model, SolvesItself):
        refusal = model.solving_obstacle()
    elif isinstance(model, ListedBySearch):
        refusal = model.listing_obstacle()
    elif work == math.inf:
        refusal = "its states are too many to solve"
    return Route(Way.SOLVE, model, refusal, work)


def estimating_routes(
    root: Array, model: Model, effort: float, timed: bool = False
) -> Iterator[Route]:
    """The last always fits. Where they are `timed`, runs of a simulator log their customers."""
    if isinstance(model, SimulatedAs):
        found = None if timed else forward_chain(model, START_WORK * effort)
        if not found:
            yield Route(Way.PERFECT_RUNS, model, NO_PERFECT_START)
        else:
            refusal = found.refusal or start_refusal(root, found.chain, effort)
            yield Route(Way.PERFECT_RUNS, found.chain, refusal)
        yield Route(Way.WARMED_RUNS, model)
    elif not isinstance(model, Simulable) or draws_directly(model):
        yield Route(Way.SAMPLES, model)
    else:
        way = Way.PERFECT_RUNS if isinstance(model, EventChain) else Way.SAMPLES
        yield Route(way, model, start_refusal(root, model, effort))
        yield Route(Way.WARMED_RUNS, model)


def draws_directly(model: Model) -> bool:
    """Whether its samples need no coupling."""
    if not has_quick_sampler(model):
        return False
    return not sampler_sizes(model, checked_options(model, None, None).method).pilots


def start_refusal(root: Array, model: Model, effort: float) -> str | None:
    """Why forward runs cannot afford to begin in perfect samples, if they cannot."""
    if not has_quick_sampler(model):
        return NO_PERFECT_START
    return cost_refusal(root, model, START_WORK * effort)
