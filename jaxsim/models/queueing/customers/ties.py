"""Whether events of a network can fall at the same instant, and how close counts as the same."""

from types import ModuleType

import numpy as np

from jaxsim.core.arrays import Values
from jaxsim.models.queueing.general.design import Design
from jaxsim.models.queueing.general.laws import Law

# Clocks are in float32 and are run down a step at a time, which loses about this share of them.
_ROUNDING = 1e-5
# The tolerance stays below this share of every mean time, so that it changes no figure.
_NEGLIGIBLE = 1e-3


def may_tie(design: Design) -> bool:
    """If not, the simulator need not put simultaneous events in order."""
    if design.instant.any() or design.forks or any(each.batch > 1 for each in design.stations):
        return True
    fixed_clocks = int(design.periods > 1)
    for queue, station in enumerate(design.stations):
        places = design.at(queue)
        at_once = 2 if station.discipline.shares else min(max(station.servers), 2)
        fixed_clocks += at_once * any(_is_fixed(place.service) for place in places)
        fixed_clocks += sum(_is_fixed(p.arrivals) + _is_fixed(p.patience) for p in places)
    return fixed_clocks >= 2


def has_timetable(design: Design) -> bool:
    """Whether two clocks tick at fixed intervals for ever, and so must keep in step."""
    sources = sum(_is_regular(place.arrivals) for place in design.places)
    return sources + (design.periods > 1) >= 2


def tolerance(xp: ModuleType, design: Design, rates: tuple[Values, ...], tick: float) -> Values:
    """`rates` are those of arrivals, services and abandonment, and `tick` is of any schedule."""
    keys, rate = ("arrivals", "service", "patience"), xp.stack(rates).ravel()
    fixed = [_is_fixed(getattr(place, key)) for key in keys for place in design.places]
    return _tolerance(xp, design, rate * np.array(fixed), rate.max(), tick)


def timetable_tolerance(xp: ModuleType, design: Design, arrivals: Values, tick: float) -> Values:
    """For the timetable's clocks alone. It is wider, as quick random events do not limit it."""
    regular = arrivals.ravel() * np.array([_is_regular(place.arrivals) for place in design.places])
    return _tolerance(xp, design, regular, xp.maximum(regular.max(), 1e-30), tick)


def _tolerance(
    xp: ModuleType, design: Design, fixed_rates: Values, fastest: Values, tick: float
) -> Values:
    longest = xp.max(1 / xp.where(fixed_rates > 0, fixed_rates, np.inf))
    shortest = 1 / fastest
    if design.periods > 1:
        longest, shortest = xp.maximum(longest, tick), xp.minimum(shortest, tick)
    return xp.asarray(xp.minimum(_ROUNDING * longest, _NEGLIGIBLE * shortest), np.float32)


def _is_regular(law: Law | None) -> bool:
    return law is not None and law.family == "deterministic"


def _is_fixed(law: Law | None) -> bool:
    """Whether it gives some time with a chance above 0."""
    if law is None:
        return False
    return law.family in ("deterministic", "values") or law == Law("uniform", 0)
