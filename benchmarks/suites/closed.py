"""Closed networks: the ring beside its C baseline and LINE, and how a step's cost grows."""

import resource
import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxsim
from benchmarks.measure import (
    WORKLOADS,
    Figure,
    baseline_rate,
    beside_c,
    sampling_rate,
)

LARGE = [((20, 100, 10), (1,), 200), ((20, 100, 10), (1, 3), 20), ((10, 50, 20), (1, 3), 20)]
GROWTH = [(8, 24, 6), (16, 48, 6), (8, 48, 12), (8, 96, 24), (8, 96, 48)]


def ring(
    queues: int, customers: int, capacity: int | None, hops: tuple[int, ...] = (1, 3)
) -> jaxsim.Model:
    def station(index: int) -> jaxsim.Queue:
        routes = {f"q{(index + hop) % queues}": 1 / len(hops) for hop in hops}
        return jaxsim.Queue(f"q{index}", capacity=capacity, service_rate=1, routes=routes)

    return jaxsim.closed_network([station(index) for index in range(queues)], customers)


def line_rate(n: int = 20) -> float:
    from line_solver.api.pfqn import pfqn_cftp

    started = time.perf_counter()
    pfqn_cftp(np.ones(10), 50, np.ones(10), n)
    return n / (time.perf_counter() - started)


def run() -> Iterator[Figure]:
    small = jaxsim.load(WORKLOADS / "closed_ring.toml")
    yield from beside_c("ring", small, 16_384, baseline_rate("closed_ring", 4000), 3)

    for sizes, hops, target in LARGE:
        model = ring(*sizes, hops)
        ours, method = sampling_rate(model, 1024, repeats=1), jaxsim.check(model).method
        theirs = sampling_rate(model, 64, repeats=1, method="diagram")
        name = "K, M, C = {}, {}, {}; hops {}: {} / diagram".format(*sizes, hops, method)
        yield Figure(name, ours / theirs, f"{ours:,.0f} and {theirs:.2f} a second", at_least=target)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    yield Figure("peak GB so far", peak, at_most=2)

    theirs, equal = line_rate(), ring(10, 50, None)
    for method, n, target in (("product-form", 1 << 18, 1000), ("diagram", 64, None)):
        ours = sampling_rate(equal, n, repeats=1, method=method)
        detail = f"{ours:,.0f} and {theirs:.1f} a second"
        yield Figure(
            f"10 queues, 50 customers: {method} / LINE", ours / theirs, detail, at_least=target
        )

    for sizes in GROWTH:
        model = ring(*sizes)
        # Hardly anything coalesces this soon, so each sample takes 256 steps.
        zone, diagram = (
            1e9 / 256 / sampling_rate(model, 2048, 1, method=method, max_horizon=256, throw=False)
            for method in ("zones", "diagram")
        )
        horizon = np.median(jaxsim.sample(jax.random.key(0), model, 64, method="zones").horizon)
        detail = f"{diagram:,.0f} for a diagram; median horizon {horizon:,.0f}"
        yield Figure("ns a zone's step: K = {}, M = {}, C = {}".format(*sizes), zone, detail)
