"""Chooses among the best designs of a search, whose own figures flatter whichever won it.

They race on fresh random numbers, in rounds that double in length. A design is dropped once it
certainly misses a constraint, or is certainly worse than one that certainly meets them all. The
chance of error is shared among the rounds and the rivals.
"""

from collections.abc import Iterable

from jaxsim.decisions.optimising.continuous import best_rates
from jaxsim.decisions.optimising.evaluating import Evaluator, Round
from jaxsim.decisions.optimising.trials import Trial

_RIVALS = 6
# Further rivals, which look better than the leader but may miss a constraint.
_DOUBTFUL = 2
_ROUNDS = 8
_RUNNERS_UP = 2
# The size of the round in which the continuous variables are optimised again.
_RATES_SIZE = 8


def ranked(trials: Iterable[Trial]) -> list[Trial]:
    return sorted((each for each in trials if each.summary), key=lambda each: each.rank)


def race(
    evaluator: Evaluator, found: list[Trial], confidence: float, work: float
) -> tuple[list[Trial], Round]:
    """The chosen design and its runners-up, from `found` in order of rank; and the last round."""
    doubtful = [each for each in found if each.meets is None and each.loss < found[0].loss]
    safe = [each for each in found if each.meets][:1]
    rivals = list(
        {each.design: each for each in found[:_RIVALS] + doubtful[:_DOUBTFUL] + safe}.values()
    )
    level = 1 - (1 - confidence) / (_ROUNDS * len(rivals))
    limit = evaluator.work + work
    within = Round(number=0, size=1, confidence=level)
    dropped: list[Trial] = []
    if _any_estimated(rivals) and not all(each.whole for each in evaluator.problem.variables):
        # Longer runs also move the best rates.
        within = Round(number=1, size=_RATES_SIZE, confidence=level)
        leaders = rivals[: 1 + _RUNNERS_UP]
        refined = ranked(best_rates(evaluator, each.design, within, scan=False) for each in leaders)
        rivals = refined or rivals
    while within.number < _ROUNDS and _any_estimated(rivals) and len(rivals) > 1:
        within = Round(number=within.number + 1, size=2 * within.size, confidence=level)
        before = evaluator.work
        rivals = ranked(evaluator.trial(each.design, within) for each in rivals) or rivals
        beaten = [each for each in rivals[1:] if _is_beaten(each, rivals, level)]
        cost = (evaluator.work - before) / len(rivals)
        rivals = [each for each in rivals if all(each is not other for other in beaten)]
        dropped = beaten + dropped
        if evaluator.work + 2 * cost * len(rivals) > limit:
            break
    others = sorted([*rivals[1:], *dropped], key=lambda each: each.shortfall > 0)[:_RUNNERS_UP]
    # The nearest that would be better if it met the constraints shows what they cost.
    missing = [
        each
        for each in ranked([*rivals, *dropped]) + found
        if each.shortfall and each.loss < rivals[0].loss
    ]
    kept = [rivals[0], *others]
    if not rivals[0].shortfall:
        kept += missing[:1]
    first_of_each: dict[tuple[float, ...], Trial] = {}
    for trial in kept:
        first_of_each.setdefault(_whole_part(trial), trial)
    return list(first_of_each.values()), within


def _any_estimated(trials: list[Trial]) -> bool:
    return any(each.rung != "exact" for each in trials)


def _whole_part(trial: Trial) -> tuple[float, ...]:
    return tuple(
        value
        for each, value in zip(trial.problem.variables, trial.design, strict=True)
        if each.whole
    )


def _is_beaten(trial: Trial, rivals: list[Trial], level: float) -> bool:
    return trial.meets is False or any(
        other.meets and other.lead_over(trial, level).low > 0 for other in rivals
    )
