"""Phase-type service: the server's phase is one more coordinate of the state.

The next customer's first phase is drawn when a service ends, and waits there while the queue is
empty, so an arrival need not know whether it starts a service.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxsim.models.queueing.counts.table import PHASE, SERVED, Rule, Term, entry
from jaxsim.models.queueing.spec.laws import exit_rates
from jaxsim.models.queueing.spec.parts import BLOCK, OUTSIDE, EventSpec, PhaseService


def phase_rules(
    event: EventSpec, law: PhaseService, place: int, capacity: Sequence[int]
) -> Iterator[Rule]:
    """Changes of the phase at `place`, and ends of service. The event's rate scales them all."""
    queue, (rate,), blocks = event.origin, event.rates, event.when_full == BLOCK
    initial, generator = law.initial.array, law.generator.array
    jumps, exits = generator - np.diag(np.diag(generator)), exit_rates(generator)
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
    for old, new in np.argwhere(np.outer(exits, initial)).tolist():
        for destination, probability in law.routes:
            share = float(exits[old] * initial[new] * probability)
            for terms in endings(destination):
                yield Rule((*terms, phase(old, new)), rate, share=share)
