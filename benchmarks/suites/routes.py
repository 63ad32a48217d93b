"""Every route that claims to fit a random network, against the reference simulator of the tests.

It takes about two hours, nearly all of it compiling.
"""

from collections import Counter
from collections.abc import Iterator

import jax

from benchmarks.measure import Figure
from tests.reference.random_networks import random_network
from tests.routes import compare

SEEDS = 520


def run() -> Iterator[Figure]:
    compared, wrong, routes = 0, [], Counter[str]()
    for seed in range(SEEDS):
        found = compare(random_network(seed))
        compared += bool(found.routes)
        routes.update(found.routes)
        wrong += [f"seed {seed}, {text}" for text in found.disagreements[:1]]
        if seed % 8 == 0:
            jax.clear_caches()
    counts = ", ".join(f"{name} {count}" for name, count in routes.most_common())
    yield Figure("networks compared", compared, counts, at_least=500)
    yield Figure("networks on which some route disagrees", len(wrong), "; ".join(wrong), at_most=0)
