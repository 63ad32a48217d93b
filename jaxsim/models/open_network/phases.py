"""Phase-type service: the server's phase is one more coordinate of the state.

The next customer's first phase is drawn when a service ends, and waits there while the queue is
empty, so an arrival need not know whether it starts a service.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.core.validation import check_rates, real_array, require
from jaxsim.models.open_network.terms import PHASE, SERVED, UNLIMITED, Elementary, Term
from jaxsim.models.phase_type.checking import from_matrix
from jaxsim.models.queues import OUTSIDE, resolve_routes

MAX_PHASES = 64


def phase_events(
    library: Any, event: Any, queue: int, targets: dict[int, int], rate: int
) -> Iterator[Elementary]:
    """Changes of phase, and ends of service. The event's own rate scales them all."""
    if library.servers[queue] != 1 or queue in library.phases:
        raise InputError("origin must have one server and one phase_service")
    if targets and event.routes is not None:
        raise InputError("to and routes both say where customers go; keep one")
    initial, jumps, exits = _law(event)
    routes = dict.fromkeys(targets, 1.0) or resolve_routes(event.routes or {}, library.indices)
    if any(library.capacity[other] == UNLIMITED for other in routes if other != OUTSIDE):
        raise InputError("routes: no bound is valid for an unbounded destination; set a capacity")
    place, blocks = len(library.capacity) + len(library.phases), event.when_full == "block"
    library.phases[queue] = tuple(initial.tolist())
    busy, leaving = Term(queue, low=1), Term(queue, SERVED, -1, 1)

    def phase(old: int, new: int) -> Term:
        return Term(place, PHASE, new - old, old, old)

    for old, new in np.argwhere(jumps).tolist():
        yield Elementary((busy, phase(old, new)), rate, share=float(jumps[old, new]))
    for old, new in np.argwhere(np.outer(exits, initial)).tolist():
        for destination, probability in routes.items():
            endings: list[tuple[Term, ...]] = [
                (leaving,) if destination == OUTSIDE else (leaving._replace(change=0),)
            ]
            if destination not in (OUTSIDE, queue):
                stuck = busy, Term(destination, low=library.capacity[destination])
                endings = [(leaving, library.entry(destination, 1, blocks))] + [stuck] * blocks
            share = float(exits[old] * initial[new] * probability)
            yield from (
                Elementary((*terms, phase(old, new)), rate, share=share) for terms in endings
            )


def _law(event: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The law of the first phase, the rates between phases, and the rates of ending."""
    coxian, general = ((getattr(event, key) is not None) for key in ("stages", "generator"))
    if coxian == general or (event.initial if coxian else event.onward) is not None:
        raise InputError("give either stages and onward (a Coxian law), or generator and initial")
    if coxian:
        rates = np.ravel(check_rates("stages", event.stages))
        onward = (
            np.ones(len(rates))[1:] if event.onward is None else check_rates("onward", event.onward)
        )
        if not 1 <= len(rates) <= MAX_PHASES or onward.shape != (len(rates) - 1,):
            raise InputError(
                f"stages must hold 1 to {MAX_PHASES} rates, and onward one number fewer"
            )
        require("onward", onward, onward <= 1, "use a probability")
        generator = np.diag(rates[:-1] * onward, 1) - np.diag(rates)
    else:
        generator = real_array("generator", event.generator)
        if generator.ndim != 2 or not 1 <= len(generator) == generator.shape[1] <= MAX_PHASES:
            raise InputError(f"generator must be a square matrix of 1 to {MAX_PHASES} rows")
    first = np.eye(len(generator))[0] if event.initial is None else event.initial
    law = from_matrix(first, generator)
    if law.initial.sum() < 1 - 1e-12:
        raise InputError("initial must sum to 1, since a service cannot take no time")
    rates = -np.diag(law.generator)
    exits = np.where(law.exits > 1e-12 * rates, law.exits, 0)
    return law.initial, law.generator + np.diag(rates), exits
