"""Whether events of a network can fall at the same instant, and how close counts as the same."""

from types import ModuleType

import numpy as np

from jaxsim.core.arrays import Values
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.laws import Law
from jaxsim.models.queueing.spec.parts import Rates

# Clocks are in float32 and are run down a step at a time, which loses about this share of them.
_ROUNDING = 1e-5
# The tolerance stays below this share of every mean time, so that it changes no figure.
_NEGLIGIBLE = 1e-3


def may_tie(spec: NetworkSpec) -> bool:
    """If not, the simulator need not put simultaneous events in order."""
    if spec.instant.any() or spec.forks or any(each.batch > 1 for each in spec.stations):
        return True
    fixed_clocks = int(spec.periods > 1)
    for queue, station in enumerate(spec.stations):
        places = spec.at(queue)
        at_once = 2 if station.discipline.shares else min(max(station.servers), 2)
        fixed_clocks += at_once * any(_is_fixed(place.service) for place in places)
        fixed_clocks += at_once * any(map(_is_fixed, station.breakdown or ()))
        fixed_clocks += sum(_is_fixed(p.arrivals) + _is_fixed(p.patience) for p in places)
    return fixed_clocks >= 2


def has_timetable(spec: NetworkSpec) -> bool:
    """Whether two clocks tick at fixed intervals for ever, and so must keep in step."""
    sources = sum(_is_regular(place.arrivals) for place in spec.places)
    return sources + (spec.periods > 1) >= 2


def tolerance(xp: ModuleType, spec: NetworkSpec, rates: Rates, tick: float) -> Values:
    """`tick` is that of any schedule."""
    laws = [getattr(p, key) for key in ("arrivals", "service", "patience") for p in spec.places]
    for key in ("up", "repair") if spec.breaks_down else ():
        laws += [each.breakdown and getattr(each.breakdown, key) for each in spec.stations]
    parts = rates.arrival, rates.service, rates.abandon, rates.failure, rates.repair
    rate = xp.concatenate([part.ravel() for part in parts])
    fastest = xp.append(rate, rates.event).max()
    return _tolerance(xp, spec, rate * np.array(list(map(_is_fixed, laws))), fastest, tick)


def timetable_tolerance(xp: ModuleType, spec: NetworkSpec, rates: Rates, tick: float) -> Values:
    """For the timetable's clocks alone. It is wider, as quick random events do not limit it."""
    is_regular = np.array([_is_regular(place.arrivals) for place in spec.places])
    regular = rates.arrival.ravel() * is_regular
    return _tolerance(xp, spec, regular, xp.maximum(regular.max(), 1e-30), tick)


def _tolerance(
    xp: ModuleType, spec: NetworkSpec, fixed_rates: Values, fastest: Values, tick: float
) -> Values:
    longest = xp.max(1 / xp.where(fixed_rates > 0, fixed_rates, np.inf))
    shortest = 1 / fastest
    if spec.periods > 1:
        longest, shortest = xp.maximum(longest, tick), xp.minimum(shortest, tick)
    return xp.asarray(xp.minimum(_ROUNDING * longest, _NEGLIGIBLE * shortest), np.float32)


def _is_regular(law: Law | None) -> bool:
    return law is not None and law.family == "deterministic"


def _is_fixed(law: Law | None) -> bool:
    """Whether it gives some time with a chance above 0."""
    if law is None:
        return False
    return law.family in ("deterministic", "values") or law == Law("uniform", 0)
