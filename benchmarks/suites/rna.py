"""The bistable hairpin: whole foldings on the table of its moves, and its exact solution."""

import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxsim
from benchmarks.measure import WORKLOADS, Figure

#: Kinfold is not on PyPI. This is its rate on one core of the machine that set the target.
KINFOLD_JUMPS = 6e6


def run() -> Iterator[Figure]:
    model, key, n = jaxsim.load(WORKLOADS / "bistable_hairpin.toml"), jax.random.key(0), 1024
    started = time.perf_counter()
    exact = jaxsim.solve(model)["hitting_time"].mean
    yield Figure("seconds to list and solve 56,026 structures", time.perf_counter() - started)

    jaxsim.sample(key, model, 1)  # compiles for the same number of rows
    started = time.perf_counter()
    samples = jaxsim.sample(key, model, n)
    rate = np.sum(np.asarray(samples.horizon), dtype=float) / (time.perf_counter() - started)
    found = jaxsim.summary(model, samples)["hitting_time"]
    detail = f"mean time {found.low:.3g} to {found.high:.3g}, exactly {exact:.3g}"
    yield Figure(f"jumps a second, over {n:,} foldings", rate, detail)
    detail = f"against a recorded {KINFOLD_JUMPS:,.0f} a second"
    yield Figure("jumps / Kinfold", rate / KINFOLD_JUMPS, detail, at_least=5)
