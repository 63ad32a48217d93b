"""The numbers of a law with phases as one table, so that they can be leaves of a network.

A phase-type law has a row for each phase, with its rates of moving to each other phase and then of
ending. A last row has the chances of starting in each. Modulated arrivals have a row for each
phase, with its rates of moving without an arrival, and then with one.
"""

from functools import lru_cache
from types import ModuleType
from typing import Any, cast

import numpy as np

from jaxsim.core.arrays import Values
from jaxsim.core.pytree import Constant
from jaxsim.models.queueing.spec.laws import Law, Matrices, exit_rates

#: The row of the chances of starting, and the column of the rates of ending.
START = END = -1


def table_of(law: Law) -> np.ndarray:
    if law.family == "modulated":
        return np.hstack([law.arrays[0].array.clip(0), law.arrays[1].array])
    initial, generator = cast(Matrices, law.phases())
    moves = np.column_stack([generator.clip(0), exit_rates(generator)])
    return np.vstack([moves, np.append(initial, 0)])


def is_modulated(table: Values) -> bool:
    return table.shape[0] != table.shape[1]


def mean_of(xp: ModuleType, table: Values) -> Any:
    """The mean time, or the mean gap between arrivals."""
    count = len(table)
    if not is_modulated(table):
        leaving = xp.diag(table[:START].sum(axis=1)) - table[:START, :END]
        remaining = xp.linalg.solve(leaving, xp.ones(count - 1, table.dtype))
        return xp.sum(table[START, :END] * remaining)
    moves = xp.where(np.eye(count, dtype=bool), 0, table[:, :count] + table[:, count:])
    generator = moves - xp.diag(moves.sum(axis=1))
    # Adding one number to every entry makes the shares of the phases sum to 1.
    scale = moves.sum() + (count == 1)
    shares = xp.linalg.solve(generator.T + scale, scale * xp.ones(count, table.dtype))
    return 1 / xp.sum(shares * table[:, count:].sum(axis=1))


def stored_law(table: Values, may_be_used: np.ndarray, entries: list[Any]) -> Law:
    """The law as a description holds it. The numbers that may not be 0 are added to `entries`."""
    law = _law_of(may_be_used.astype(float))._replace(first_slot=len(entries))
    entries.extend(table[may_be_used])
    return law


def with_entries(law: Law, entries: Values) -> Law:
    """The plain law, from the values of a network's entries."""
    if not law.is_traced:
        return law
    slots = slots_of(law)
    return _law_of(np.where(slots >= 0, np.asarray(entries, float)[slots], 0))


@lru_cache(maxsize=1024)
def slots_of(law: Law) -> np.ndarray:
    """For each cell of a traced law's table, its position in `Rates.law`, or -1."""
    is_used = table_of(law) > 0
    return np.where(is_used, law.first_slot + is_used.cumsum().reshape(is_used.shape) - 1, -1)


def slots_at(law: Law | None, *cells: tuple[int, int]) -> tuple[int, ...]:
    """The positions of these cells, or none unless the law is traced."""
    return tuple(int(slots_of(law)[cell]) for cell in cells) if law and law.is_traced else ()


def arrival_slots(law: Law | None, old: int, new: int, comes: bool) -> tuple[int, ...]:
    """Those whose product is the rate at which a stream of arrivals makes this change of phase."""
    if not comes:
        return slots_at(law, (old, new))
    if law and law.family == "modulated":
        return slots_at(law, (old, law.arrays[0].shape[0] + new))
    return slots_at(law, (old, END), (START, new))


def _law_of(table: np.ndarray) -> Law:
    if is_modulated(table):
        hidden, arriving = np.hsplit(table, 2)
        family, arrays = "modulated", (hidden - np.diag(table.sum(axis=1)), arriving)
    else:
        generator = table[:START, :END] - np.diag(table[:START].sum(axis=1))
        family, arrays = "phases", (table[START, :END], generator)
    return Law(family, arrays=tuple(map(Constant.of, arrays)))
