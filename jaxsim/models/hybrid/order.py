"""Searches a user's hybrid dynamics, at random, for a jump or a drift that breaks the order."""

from typing import Any

import jax
import numpy as np

from jaxsim.cftp.checker import Counterexample
from jaxsim.models.hybrid.rules import HybridRules

_ENTRIES = 1 << 16


def find_disorder(rules: HybridRules, parameters: Any, across_modes: bool) -> Counterexample | None:
    """Compares states in order: in any modes that are in order, or else in the same mode."""
    random = np.random.default_rng(0)
    (mode_low, mode_high), (low, high) = rules.modes, rules.fluids
    trials = max(256, _ENTRIES // (mode_low.size + low.size))
    modes = np.sort(random.integers(mode_low, mode_high + 1, (2, trials, *mode_low.shape)), axis=0)
    modes = (modes if across_modes else modes[[0, 0]]).astype(np.int32)
    # Half the entries are tied, since it is where two fluids touch that a drift can cross them.
    place = np.sort(random.uniform(-0.1, 1.1, (2, trials, *low.shape)).clip(0, 1), axis=0)
    tied = random.random(place.shape[1:]) < 0.5
    fluids = low + (high - low) * np.where(tied, place[0], place)
    events = random.integers(rules.events, size=trials, dtype=np.int32)

    def outcomes(mode: Any, fluid: Any, event: Any) -> Any:
        return *rules.image(mode, fluid, event, parameters), rules.speed(mode, fluid, parameters)

    both = jax.jit(jax.vmap(jax.vmap(outcomes), in_axes=(0, 0, None)))
    new_modes, new_fluids, speeds = map(np.asarray, both(modes, fluids, events))
    escapes = ((new_modes < mode_low) | (new_modes > mode_high)).any(axis=0)
    swapped = new_modes[0] > new_modes[1] if across_modes else new_modes[0] != new_modes[1]
    faults = {
        "leaves the modes": escapes,
        "is not monotone" if across_modes else "picks a mode by the fluid": swapped,
        "swaps two fluids": new_fluids[0] > new_fluids[1] + 1e-5 * (high - low),
        "drift": tied & (speeds[0] > speeds[1] + 1e-5 * np.abs(speeds).max(axis=0)),
    }
    for problem, flags in faults.items():
        if (rows := np.flatnonzero(flags.reshape(trials, -1).any(axis=1))).size:
            row = rows[0]

            def named(modes: Any, fluids: Any, row: int = row) -> dict[str, Any]:
                sides = enumerate(("lower", "upper"))
                return {name: np.append(modes[at, row], fluids[at, row]) for at, name in sides}

            if problem == "drift":
                crossing = "the drift takes a lower fluid above an upper one (mode, speed)"
                return Counterexample(crossing, None, named(modes, fluids), named(modes, speeds))
            states, images = named(modes, fluids), named(new_modes, new_fluids)
            return Counterexample(problem, int(events[row]), states, images)
    return None
