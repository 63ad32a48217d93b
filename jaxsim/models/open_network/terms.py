"""Every event of the library in one form: guards on a few coordinates, and changes to them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

#: The capacity of an unbounded queue, and the end of a guard that has none.
UNLIMITED = 1 << 30
MAX_TERMS = 64

# What a term's change means. Only CANDIDATE and WHOLE affect the transition; the metrics need all.
PHASE, SERVED, ABANDONED, REMOVED, ENTERS, WHOLE, CANDIDATE = range(7)


class Term(NamedTuple):
    """An event fires if each term's coordinate is in `low..high`. The changes then stop at 0 and
    at the capacity, except that a WHOLE one is skipped if it does not fit, and of the CANDIDATE
    ones only that of least index among those with room is made, the first on a tie."""

    place: Any
    role: Any = PHASE
    change: Any = 0
    low: Any = 0
    high: Any = UNLIMITED
    offset: Any = 0  # a candidate's index is `ranks[offset + min(length, span)]`
    span: Any = 0
    room: Any = 0  # filled in when tabulated


class Elementary(NamedTuple):
    """One event of the uniformised chain, at rate `share * (rates[plus] - rates[minus])`."""

    terms: tuple[Term, ...]
    plus: int
    minus: int = -1  # the last of the rates is 0
    share: float = 1.0
    blocks: bool = False  # whether it waits for some candidate to have room


class Table(NamedTuple):
    """Elementary events as columns: `[events]`, or `[events, terms]` for the terms' fields."""

    terms: Term
    plus: np.ndarray
    minus: np.ndarray
    share: np.ndarray
    blocks: np.ndarray


def tabulate(events: Sequence[Elementary], highest: np.ndarray) -> Table:
    """Spare terms ask for nothing and change nothing."""
    width = max(len(event.terms) for event in events)
    rows = [event.terms + (Term(0),) * (width - len(event.terms)) for event in events]
    terms = Term(*np.moveaxis(np.array(rows, np.int32), -1, 0))
    room = highest[terms.place]
    terms = terms._replace(room=room, high=np.where(terms.high >= room, UNLIMITED, terms.high))
    # JAX remembers an array's converted type, so one that outlives a change of x64 must be 32-bit.
    _, plus, minus, share, blocks = zip(*events, strict=True)
    return Table(
        terms,
        np.array(plus, np.int32),
        np.array(minus, np.int32),
        np.array(share),
        np.array(blocks),
    )


def monotone(table: Table) -> np.ndarray:
    """For each event, whether it is certain to keep any two states in order.

    Across a lower guard, the higher state fires and the lower does not: nothing else may then fall,
    nor the guarded coordinate by more than 1. An upper guard is the mirror image.
    """
    terms = table.terms
    falls, rises = terms.change < 0, terms.change > 0
    others_fall, others_rise = (
        flags.sum(axis=1, keepdims=True) > flags for flags in (falls, rises)
    )
    faults = (terms.low > 0) & (others_fall | (terms.change < -1))
    faults |= (terms.high < UNLIMITED) & (others_rise | (terms.change > 1))
    faults |= (terms.role == WHOLE) & (terms.change > 1)
    return np.asarray(~faults.any(axis=1))
