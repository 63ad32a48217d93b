"""How many draws of a law it takes before its longest times have shown themselves."""

import math
from functools import lru_cache

import numpy as np
from scipy import linalg, special

from jaxsim.models.queueing.spec.laws import Law

# Any run makes more draws than this.
_FEW = 1000


@lru_cache(maxsize=256)
def draws_to_see(law: Law, power: int, unseen: float) -> float:
    """After so many, times beyond the longest drawn hold a share `unseen` of the moment of this
    power. It is 0 for a light tail, and infinite if the moment is."""
    with np.errstate(all="ignore"):
        draws = float(1 / np.float64(_chance_beyond(law, power, unseen)))
    return draws if draws > _FEW else 0


def _chance_beyond(law: Law, power: int, unseen: float) -> float:
    shape = law.shape
    match law.family:
        case "pareto":
            return max(unseen ** (shape / (shape - power)), 1e-300) if shape > power else 0
        case "lognormal":
            return special.ndtr(special.ndtri(unseen) - power * shape)
        case "weibull":
            return math.exp(-special.gammainccinv(1 + power / shape, unseen))
        case "gamma":
            return special.gammaincc(shape, special.gammainccinv(shape + power, unseen))
        case "phases":
            return _of_phases(law.arrays[0].array, law.arrays[1].array, power, unseen)
        case "values":
            longest_first = np.sort(law.arrays[0].array)[::-1] ** power
            skipped = np.searchsorted(np.cumsum(longest_first), unseen * longest_first.sum())
            return (skipped + 1) / len(longest_first)
    return 1


def _of_phases(initial: np.ndarray, generator: np.ndarray, power: int, unseen: float) -> float:
    """Tries ever longer times, each 1.2 times the last."""
    means = np.linalg.solve(-generator, np.ones(len(initial)))
    squares = 2 * np.linalg.solve(-generator, means)
    whole, time = initial @ (means if power == 1 else squares), 1.0
    while True:
        phases = initial @ linalg.expm(generator * time)
        beyond = time + means if power == 1 else time**2 + 2 * time * means + squares
        if not phases @ beyond > unseen * whole:
            return phases.sum()
        time *= 1.2
