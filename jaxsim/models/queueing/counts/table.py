"""Everything that can happen in a network, in one form: guarded changes to a vector of counts.

The coordinates of a state are the customers of each class in each queue, then any servers' phases.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsim.models.queueing.spec.parts import MAX_TOUCHED, OUTSIDE, UNLIMITED

MAX_TERMS = MAX_TOUCHED

# A term's role. RESET, WHOLE and CANDIDATE affect the transition; the metrics need them all.
PHASE, RESET, SERVED, ABANDONED, REMOVED, ENTERS, WHOLE, CANDIDATE = range(8)
# A rule's pace: what its rate is multiplied by, in the queue of its first term.
FIXED, PER_SERVER, PER_WAITING = range(3)


class Term(NamedTuple):
    """A guard on one coordinate, and a change to it. Fields are numbers, or arrays of them.

    A rule fires if each term's coordinate is in `low..high`. Changes then stop at 0 and at `room`,
    with three exceptions. A RESET sets the coordinate to `change`. A WHOLE change is skipped if it
    does not fit. Of the CANDIDATE changes only one is made: that of least index among those with
    room, the first on a tie.
    """

    place: Any
    role: Any = PHASE
    change: Any = 0
    low: Any = 0
    high: Any = UNLIMITED
    offset: Any = 0  # a candidate's index is `ranks[offset + min(length, span)]`
    span: Any = 0
    room: Any = 0  # filled in when tabulated


def entry(queue: int, count: int, room: int, blocks: bool, whole: bool = False) -> Term:
    """The term for customers who enter a queue."""
    if blocks:
        return Term(queue, ENTERS, count, high=room - count)
    return Term(queue, WHOLE if whole else ENTERS, count)


class SumGuard(NamedTuple):
    """A weighted sum of coordinates must be at most `most`, as for a capacity shared by classes."""

    places: Any
    weights: Any
    most: Any


class Rule(NamedTuple):
    """One way for the state to change, at `share * (rates[plus] - rates[minus])` times its pace."""

    terms: tuple[Term, ...]
    plus: int
    minus: int = -1  # the last of the rates is 0
    share: float = 1.0
    pace: int = FIXED
    waits: bool = False  # whether it fires only if some candidate has room
    sums: tuple[SumGuard, ...] = ()
    merges: bool = False  # whether the customers that it takes become one


class RuleTable(NamedTuple):
    """Rules as columns. The first axis of each is the rule; the terms and sums have a second."""

    terms: Term
    sums: SumGuard
    plus: NDArray[np.int32]
    minus: NDArray[np.int32]
    share: NDArray[np.float64]
    pace: NDArray[np.int32]
    waits: NDArray[np.bool_]
    merges: NDArray[np.bool_]


def tabulate(rules: Sequence[Rule], highest: NDArray[np.int32]) -> RuleTable:
    """Rules with fewer terms or sums than others get ones that ask and change nothing."""
    width = max(len(rule.terms) for rule in rules)
    rows = [rule.terms + (Term(0),) * (width - len(rule.terms)) for rule in rules]
    # JAX remembers an array's converted type, so one that outlives a change of x64 must be 32-bit.
    terms = Term(*np.moveaxis(np.array(rows, np.int32), -1, 0))
    most = highest[terms.place]
    # Those who enter a queue may take the places of those whom the same rule takes from it.
    freed = sum(
        (terms.place == terms.place[:, [other]]) * np.minimum(terms.change[:, [other]], 0)
        for other in range(width)
    )
    room = np.where(terms.role == ENTERS, most - freed, most)
    terms = terms._replace(room=room, high=np.where(terms.high >= most, UNLIMITED, terms.high))

    guards = max(len(rule.sums) for rule in rules)
    addends = max((len(guard.places) for rule in rules for guard in rule.sums), default=0)
    sums = np.zeros((3, len(rules), guards, max(addends, 1)), np.int32)
    for row, rule in enumerate(rules if guards else ()):
        for column, (places, weights, limit) in enumerate(rule.sums):
            sums[:, row, column, : len(places)] = places, weights, [limit] * len(places)
    _, plus, minus, share, pace, waits, _, merges = zip(*rules, strict=True)
    rate = np.array(plus, np.int32), np.array(minus, np.int32), np.array(share)
    guard = SumGuard(sums[0], sums[1], sums[2, ..., 0])
    return RuleTable(
        terms, guard, *rate, np.array(pace, np.int32), np.array(waits), np.array(merges)
    )


class Moves(NamedTuple):
    """A table whose rules each move one customer, as the kernels for such networks read it."""

    origin: NDArray[np.int32]
    destination: NDArray[np.int32]
    need: NDArray[np.int32]  # the least that the origin must hold
    blocks: NDArray[np.bool_]


def as_moves(table: RuleTable) -> Moves:
    terms = table.terms
    leaves, enters = terms.role == SERVED, terms.role == ENTERS
    origin, destination = (np.where(end, terms.place, OUTSIDE).max(1) for end in (leaves, enters))
    return Moves(origin, destination, terms.low[:, 0], (terms.high < UNLIMITED).any(axis=1))


def monotone(table: RuleTable) -> NDArray[np.bool_]:
    """For each rule, whether it is certain to keep any two states in order.

    Across a lower guard, the higher state fires and the lower does not: nothing else may then fall,
    nor the guarded coordinate by more than 1. An upper guard is the mirror image.
    """
    terms = table.terms
    falls, rises = terms.change < 0, terms.change > 0
    others_fall, others_rise = (each.sum(axis=1, keepdims=True) > each for each in (falls, rises))
    faults = (terms.low > 0) & (others_fall | (terms.change < -1))
    faults |= (terms.high < UNLIMITED) & (others_rise | (terms.change > 1))
    faults |= (terms.role == RESET) | (terms.role == WHOLE) & (terms.change > 1)
    return np.asarray(~faults.any(axis=1) & ~table.sums.weights.any(axis=(1, 2)))
