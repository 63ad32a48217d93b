"""Discrete and phase-type draws, beside SciPy and Ciw."""

from collections.abc import Iterator

import ciw
import numpy as np
from scipy.stats.sampling import DiscreteAliasUrn

import jaxsim
from benchmarks.measure import WORKLOADS, Figure, sampling_rate, seconds

_DRAWS = 10_000_000


def ciw_rate(law: jaxsim.Model, n: int) -> float:
    """Draws a second from Ciw's `PhaseType`, which takes the absorbing state as one more row."""
    rates = np.column_stack([law.generator, -law.generator.sum(axis=1).round(12)])
    peer = ciw.dists.PhaseType([*law.initial, 0.0], np.pad(rates, ((0, 1), (0, 0))).tolist())
    return n / seconds(lambda: [peer.sample() for _ in range(n)])


def run() -> Iterator[Figure]:
    weights = np.random.default_rng(0).random(1000)
    urn = DiscreteAliasUrn(weights, random_state=np.random.default_rng(0))
    discrete = jaxsim.discrete(weights)
    ours, theirs = sampling_rate(discrete, _DRAWS, 5), _DRAWS / seconds(lambda: urn.rvs(_DRAWS), 5)
    detail = f"{1e9 / ours:.1f} and {1e9 / theirs:.1f} ns a draw"
    yield Figure("alias rate / SciPy, 1,000 outcomes", ours / theirs, detail, at_least=2)
    for method in ("binary", "huffman", "linear", "rejection"):
        cost = 1e9 / sampling_rate(discrete, 1 << 18, method=method)
        yield Figure(f"ns a draw by {method}, 1,000 outcomes", cost)

    law = jaxsim.load(WORKLOADS / "phase_type.toml")
    best, play = sampling_rate(law, 1 << 22), sampling_rate(law, 1 << 19, method="play")
    detail = f"{1e9 / best:.1f} and {1e9 / play:.0f} ns a draw"
    yield Figure("phase-type rate, default / play", best / play, detail, at_least=8)
    theirs = ciw_rate(law, 2000)
    detail = f"{best:,.0f} and {theirs:,.0f} a second"
    yield Figure("phase-type rate, default / Ciw", best / theirs, detail, at_least=100)
    for method in ("neuts-pagano", "monocyclic"):
        yield Figure(f"ns a draw by {method}", 1e9 / sampling_rate(law, 1 << 19, method=method))
