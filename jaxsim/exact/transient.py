"""The exact law of a small chain at given times."""

import numpy as np
from scipy import sparse, special

#: The moves of all states, times the events until the last time.
MAX_WORK = 1 << 31


def transient_work(rates: sparse.csr_array, duration: float) -> float:
    return (rates.nnz + 2000) * (rates.sum(axis=1).max() * duration + 1)


def laws_in_time(
    rates: sparse.csr_array, start: int, times: np.ndarray, in_steps: bool
) -> np.ndarray:
    """`[times, states]`, by uniformisation. With `in_steps`, `rates` are a step's chances."""
    leaving = rates.sum(axis=1)
    rate = 1.0 if in_steps else max(leaving.max(), 1e-300)
    step = (rates / rate + sparse.diags_array((1 - leaving / rate).clip(0))).T.tocsr()
    law, laws = np.eye(1, len(leaving), start)[0], []
    for gap in np.diff(np.floor(times) if in_steps else times, prepend=0):
        counts = np.arange(gap + 1 if in_steps else rate * gap + 9 * np.sqrt(rate * gap) + 30)
        chances, power, law = (
            counts == gap
            if in_steps
            else np.exp(
                special.xlogy(counts, rate * gap) - rate * gap - special.gammaln(counts + 1)
            ),
            law,
            0 * law,
        )
        for chance in chances:
            law, power = law + chance * power, step @ power
        laws.append(law := law / law.sum())
    return np.array(laws)
