"""Phase-type service: the server's phase is one more coordinate of the state.

The next customer's first phase is drawn when a service ends, and waits there while the queue is
empty, so an arrival need not know whether it starts a service.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.core.validation import check_rates, real_array, require
from jaxsim.models.laws.phase_type.checking import from_matrix
from jaxsim.models.laws.phase_type.representation import Representation
from jaxsim.models.queueing.table import OUTSIDE, PHASE, SERVED, Rule, Term, entry

MAX_PHASES = 64


def phase_rules(
    law: Representation,
    queue: int,
    place: int,
    routes: Mapping[int, float],
    capacity: Sequence[int],
    blocks: bool,
    rate: int,
) -> Iterator[Rule]:
    """Changes of the phase at `place`, and ends of service. The event's `rate` scales them all."""
    speeds = -np.diag(law.generator)
    jumps = law.generator + np.diag(speeds)
    exits = np.where(law.exits > 1e-12 * speeds, law.exits, 0)
    busy, leaving = Term(queue, low=1), Term(queue, SERVED, -1, 1)

    def phase(old: int, new: int) -> Term:
        return Term(place, PHASE, new - old, old, old)

    def endings(destination: int) -> list[tuple[Term, ...]]:
        if destination in (OUTSIDE, queue):
            return [(leaving if destination == OUTSIDE else leaving._replace(change=0),)]
        served_again = busy, Term(destination, low=capacity[destination])
        moved = leaving, entry(destination, 1, capacity[destination], blocks)
        return [moved, served_again] if blocks else [moved]

    for old, new in np.argwhere(jumps).tolist():
        yield Rule((busy, phase(old, new)), rate, share=float(jumps[old, new]))
    for old, new in np.argwhere(np.outer(exits, law.initial)).tolist():
        for destination, probability in routes.items():
            share = float(exits[old] * law.initial[new] * probability)
            for terms in endings(destination):
                yield Rule((*terms, phase(old, new)), rate, share=share)


def phase_law(initial: object, generator: object, stages: object, onward: object) -> Representation:
    """The law that an event's keys give: a Coxian one, or any other by its matrix."""
    coxian = stages is not None
    if coxian == (generator is not None) or (initial if coxian else onward) is not None:
        raise InputError("give either stages and onward (a Coxian law), or generator and initial")
    if coxian:
        rates = np.ravel(check_rates("stages", stages))
        going_on = np.ones(len(rates))[1:] if onward is None else check_rates("onward", onward)
        if not 1 <= len(rates) <= MAX_PHASES or going_on.shape != (len(rates) - 1,):
            raise InputError(
                f"stages must hold 1 to {MAX_PHASES} rates, and onward one number fewer"
            )
        require("stages", rates, rates > 0, "use a number above 0")
        require("onward", going_on, going_on <= 1, "use a probability")
        generator = np.diag(rates[:-1] * going_on, 1) - np.diag(rates)
    matrix = real_array("generator", generator)
    if matrix.ndim != 2 or not 1 <= len(matrix) == matrix.shape[1] <= MAX_PHASES:
        raise InputError(f"generator must be a square matrix of 1 to {MAX_PHASES} rows")
    law = from_matrix(np.eye(len(matrix))[0] if initial is None else initial, matrix)
    if law.initial.sum() < 1 - 1e-12:
        raise InputError("initial must sum to 1, since a service cannot take no time")
    return law
