"""From a question about a design to a confirmed answer."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import cast
from warnings import catch_warnings

from jax import Array

from jaxsim.core.errors import InputError, OversightWarning
from jaxsim.core.model import Model, checked_model
from jaxsim.core.parallel import is_transforming
from jaxsim.core.validation import function, positive_number
from jaxsim.decisions.optimising.evaluating import Evaluator, Round
from jaxsim.decisions.optimising.problem import checked_problem
from jaxsim.decisions.optimising.result import Candidate, Optimum
from jaxsim.decisions.optimising.search import Search
from jaxsim.decisions.optimising.selection import race, ranked
from jaxsim.decisions.optimising.trials import Trial
from jaxsim.decisions.routes import RUNGS
from jaxsim.estimates.summary import Summary, checked_confidence
from jaxsim.models.queueing.recipes import with_values
from jaxsim.simulation.steady import WORK
from jaxsim.times.request import Percentiles
from jaxsim.variates.stream import key_from_seed

Builder = Callable[[dict[str, float]], Model]
# The size of the last round, which confirms the choice.
_LEAST_CONFIRMING_SIZE, _MOST_CONFIRMING_SIZE = 8, 16


def optimise(
    key: Array | Model | Builder,
    model: Model | Builder | None = None,
    *,
    vary: Mapping[str, range | Sequence[float]],
    minimise: str | None = None,
    maximise: str | None = None,
    require: str | Sequence[str] = (),
    cost: Mapping[str, float] | None = None,
    budget: float | None = None,
    within: float | None = None,
    percentile: Percentiles = None,
    effort: float = 1.0,
    confidence: float = 0.95,
    progress: Callable[[str], object] | None = None,
) -> Optimum:
    """The best servers, capacities, customers or rates under constraints.

    Args:
        key: A JAX key. It may be left out, for that of seed 0.
        model: A model, or a function from a dict of the varied values to a model.
        vary: The least and the greatest value of each key, such as `"desk.servers"`, `"customers"`
            or `"theta"`. A `range` also says that it is a whole number.
        minimise, maximise: A metric with one entry, a varied key, or `"cost"`, which is minimised
            by default.
        require: Constraints, such as `"service_level>=0.8"`. Every entry must meet it.
        cost: The price of a unit of each varied key, and of any metric; by default 1 for each key.
        budget: The most that the varied keys may cost.
        within, percentile: As for `analyse`.
        effort: Multiplies the work allowed. At 1, that is about two minutes of one core.
        confidence: The level of the intervals.
        progress: Called now and then with a phrase on how far it has come.

    Returns:
        A `Summary` of the chosen `design`, with `feasible`, `runners_up`, `model` and `route`.

    >>> import jaxsim
    >>> agents = jaxsim.Queue("agents", arrival_rate=4, service_rate=0.4, servers=20)
    >>> jaxsim.optimise(
    ...     jaxsim.open_network([agents]),
    ...     vary={"agents.servers": (1, 30)},
    ...     require="service_level>=0.8",
    ...     within=1 / 3,
    ... ).design
    {'agents.servers': 13}
    """
    if model is None:
        key, model = key_from_seed(0), cast(Model, key)
    if is_transforming():
        raise InputError("optimise runs on the host; call it outside jit, vmap and grad")
    build = model if callable(model) else partial(with_values, checked_model(model))
    build = partial(_quietly, build)
    problem = checked_problem(build, vary, (minimise, maximise), cost, budget, require)
    work = WORK * positive_number("effort", effort)
    confidence = checked_confidence(confidence)
    report = function("progress", progress or (lambda text: None))
    evaluator = Evaluator(cast(Array, key), build, problem, within, percentile, report, effort)
    search = Search(evaluator, Round(number=0, size=1, confidence=confidence), 2 * work)
    how = search.run()
    found = ranked(search.found.values())
    if not found:
        raise InputError(
            f"no design in the ranges has figures: {next(iter(search.found.values())).note}"
        )
    rivals, last = race(evaluator, found, confidence, work / 2)
    size = min(max(last.size, _LEAST_CONFIRMING_SIZE), _MOST_CONFIRMING_SIZE)
    confirming = Round(number=last.number + 1, size=size, confidence=confidence)
    trials = [evaluator.trial(each.design, confirming) for each in rivals]
    if not trials[0].summary:
        raise InputError(f"the best design failed when it was run again: {trials[0].note}")
    warnings = []
    if search.is_cut_short:
        warnings.append("the work ran out before the search ended; raise effort (--effort)")
    return _optimum(
        evaluator,
        trials=[each for each in trials if each.summary],
        as_chosen=rivals[0],
        how=how,
        warnings=warnings,
        confidence=confidence,
    )


def _quietly(build: Builder, values: dict[str, float]) -> Model:
    """Builds a model without warnings, since a search tries designs that nobody would write."""
    with catch_warnings(action="ignore", category=OversightWarning):
        return build(values)


def _optimum(
    evaluator: Evaluator,
    trials: list[Trial],
    as_chosen: Trial,
    how: str,
    warnings: list[str],
    confidence: float,
) -> Optimum:
    """The result, from the confirming `trials`. `as_chosen` is the winner's trial in the race."""
    chosen = trials[0]
    level = 1 - (1 - confidence) / max(len(trials) - 1, 1)
    candidates = tuple(Candidate.of(each, chosen, level) for each in trials)
    rung = max((each.rung for each in trials), key=RUNGS.index)
    route = f"{rung}: {how}"
    if rung != "exact":
        route += ", then confirmed on fresh random numbers"
    feasible = not as_chosen.shortfall or chosen.meets is not False
    if chosen.meets is False:
        goals = " and ".join(
            str(c) for c in chosen.problem.constraints if chosen.slacks(c)[2].min() < 0
        )
        missed = f"on fresh random numbers it just misses {goals}; raise effort (--effort)"
        impossible = (
            f"no design that was tried meets {goals}, so the nearest is given; "
            "widen a range or a budget"
        )
        warnings.append(missed if feasible else impossible)
    if any(
        each.meets and each.behind_by and each.behind_by.high < 0 and chosen.meets
        for each in candidates
    ):
        warnings.append("on fresh random numbers a runner-up did better; raise effort (--effort)")
    if chosen.note:
        warnings.append(chosen.note)
    summary = cast(Summary, chosen.summary)
    return Optimum(
        estimates=summary.estimates,
        labels=summary.labels,
        count=summary.count,
        confidence=None if rung == "exact" else confidence,
        feasible=feasible,
        candidates=candidates,
        model=evaluator.model(chosen.design),
        rung=rung,
        route=route,
        warnings=tuple(warnings),
    )
