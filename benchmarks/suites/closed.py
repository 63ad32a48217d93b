"""Closed networks: the ring beside its C baseline and LINE, and how a step's cost grows."""

import resource
import time
from collections.abc import Iterator

import numpy as np

import jaxsim
from benchmarks.measure import (
    WORKLOADS,
    Figure,
    baseline_rate,
    sampling_rate,
)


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
    ours = sampling_rate(jaxsim.load(WORKLOADS / "closed_ring.toml"), 16_384)
    theirs = baseline_rate("closed_ring", 4000)
    yield Figure("rate / C", ours / theirs, f"{ours:,.0f} and {theirs:,.0f} a second", at_least=1)

    rate = sampling_rate(ring(20, 100, 10, hops=(1,)), 64, repeats=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    yield Figure(
        "peak GB, 20 queues and 100 customers", peak, f"{rate:.1f} samples a second", at_most=2
    )

    theirs, equal = line_rate(), ring(10, 50, None)
    for method, n, target in (("product-form", 1 << 18, 1000), ("diagram", 64, None)):
        ours = sampling_rate(equal, n, repeats=1, method=method)
        detail = f"{ours:,.0f} and {theirs:.1f} a second"
        yield Figure(
            f"10 queues, 50 customers: {method} / LINE", ours / theirs, detail, at_least=target
        )

    # Hardly anything coalesces this soon, so each sample takes 256 steps.
    for sizes in (
        (8, 24, 6),
        (16, 24, 6),
        (32, 24, 6),
        (8, 48, 12),
        (8, 96, 24),
        (8, 192, 48),
        (8, 192, 192),
    ):
        cost = 1e9 / (
            256
            * sampling_rate(ring(*sizes), 4096, 1, method="diagram", max_horizon=256, throw=False)
        )
        yield Figure("ns a step: K = {}, M = {}, C = {}".format(*sizes), cost)
