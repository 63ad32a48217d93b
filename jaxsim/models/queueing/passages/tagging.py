"""What a rule of a network of counts does to one tagged customer.

The customer has a place, and a position among those of its class there, from 1. Those in service
come first, and any of them is as likely as another to finish. All this works in NumPy and in JAX.
"""

import operator
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxsim.core.arrays import Values
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.counts.metrics import roles_of


def can_tag(layout: Layout) -> bool:
    """Counts do not say in what order several classes wait in one line."""
    in_order = np.array([station.discipline == "fifo" for station in layout.stations])
    return not np.any(in_order & layout.has_line & (np.count_nonzero(layout.visitors, axis=1) > 1))


def in_service(xp: ModuleType, layout: Layout, state: Values) -> Any:
    """For each place, the positions that are being served. Where all share, a position stays 1."""
    counts = state[..., : layout.visitors.size].reshape(*state.shape[:-1], *layout.visitors.shape)
    if not layout.classes:
        served = xp.minimum(counts, layout.working_servers[:, None])
    else:
        numerator, denominator = layout.service(
            xp, counts, np.arange(len(layout.names), dtype=np.int32)
        )
        served = numerator // denominator
    return xp.where(layout.shares[:, None], counts, served).reshape(*state.shape[:-1], -1)


def total(terms: Values) -> Any:
    """The sum over the terms, unrolled so that a CPU vectorises it over the lanes."""
    return reduce(operator.add, list(terms.astype(np.int32)))


class Marks(NamedTuple):
    """What each term does: `[rules, terms]`, or `[terms, lanes]` with a rule in each lane."""

    place: Any
    leaving: Any
    abandons: Any
    removes: Any
    loops: Any
    exits: Any
    shares: Any
    starts: Any  # how many customers at most begin their time in the system

    @staticmethod
    def of(layout: Layout) -> "Marks":
        roles = roles_of(layout)
        starts = roles.amount * (roles.exits if layout.groups else roles.aimed & roles.outside)
        place = np.where(roles.leaving | roles.entering, roles.rules.terms.place, -1)
        return Marks(
            place=place.astype(np.int32),
            leaving=roles.leaving,
            abandons=roles.abandoned,
            removes=roles.removed,
            loops=roles.loops,
            exits=roles.exits,
            shares=layout.shares[roles.queue],
            starts=starts.astype(np.int32),
        )


class FiredRule(NamedTuple):
    """A rule in one state. For each term: the customers taken and given, and its place's length
    and positions in service beforehand. Terms are on the first axis."""

    marks: Marks
    taken: Any
    given: Any
    length: Any
    serving: Any

    @staticmethod
    def of(
        xp: ModuleType, marks: Marks, fires: Any, changes: Any, length: Any, serving: Any
    ) -> "FiredRule":
        loops = (marks.loops & fires[None]).astype(np.int32)
        taken = xp.where(marks.leaving, loops - changes, 0)
        given = xp.where(marks.leaving | (marks.place < 0), loops, changes)
        return FiredRule(marks=marks, taken=taken, given=given, length=length, serving=serving)

    def last_positions(self) -> Any:
        """For each term, the position of the last customer that it gives."""
        same = self.marks.place[:, None] == self.marks.place[None]
        return self.length + total(same * (self.given - self.taken)[:, None])


class Fate(NamedTuple):
    """What one move may do to the tagged customer.

    Attributes:
        leaves: The chance that the move takes the tagged customer.
        advances: The chance that it takes `steps` customers who are ahead of it instead.
        served, finished, removed: If it is taken: whether by a service; whether that ends its time
            in the system; and whether by a negative customer.
    """

    leaves: Any
    advances: Any
    steps: Any
    served: Any
    finished: Any
    removed: Any


def fate_of(xp: ModuleType, move: FiredRule, place: Values, position: Values) -> Fate:
    marks = move.marks
    own = (move.marks.place == place[None]) & (move.taken > 0)
    taken, length, serving = (total(own * each) for each in (move.taken, move.length, move.serving))
    kinds = marks.abandons, marks.removes, marks.shares, marks.exits
    abandons, removes, shares, exits = (total(own & each) > 0 for each in kinds)
    # The customers are taken evenly from the positions `first` to `last`: those in service, or the
    # first few if a move takes several; those who wait; the last few; or under sharing, anyone.
    first = 1
    last = xp.where(taken > 1, taken, xp.maximum(serving, 1))
    first = xp.where(abandons, serving + 1, first)
    first = xp.where(removes, length - taken + 1, first)
    first = xp.where(shares, 1, first)
    last = xp.where(shares | abandons | removes, length, last)
    size = xp.maximum(last - first + 1, 1)
    each = 1 / size.astype(float if xp is np else np.float32)
    leaves = ((first <= position) & (position <= last)) * taken * each
    ahead = xp.where(
        taken > 1, (position > last) * size, xp.clip(position - first, 0, size) * taken
    )
    return Fate(
        leaves=leaves,
        advances=ahead * each,
        steps=taken,
        served=~(abandons | removes),
        finished=exits,
        removed=removes,
    )
