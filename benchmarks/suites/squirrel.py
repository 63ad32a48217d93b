"""The Squirrel cache beside its C baseline; gradients; sweeps; the paper's coupling times."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxsim
from benchmarks.measure import (
    WORKLOADS,
    Figure,
    baseline_rate,
    beside_c,
    command_cost,
    seconds,
)

KEY = jax.random.key(0)


def gradient_cost(cache: jaxsim.Model, n: int = 8192) -> float:
    def hit(theta: float) -> jax.Array:
        return jaxsim.expectation(KEY, cache.replace(theta=theta), "hit_probability", n)

    return seconds(lambda: jax.grad(hit)(1e-2)) / seconds(lambda: hit(1e-2))


def run() -> Iterator[Figure]:
    jax.config.update("jax_enable_x64", True)
    path = WORKLOADS / "squirrel.toml"
    theirs = baseline_rate("squirrel", 10_000)
    for integrator, target in (("odeint", 4), ("rk4", 4)):
        cache = jaxsim.load(path, {"integrator": integrator})
        yield from beside_c(integrator, cache, 16_384, theirs, target)
        yield Figure(
            f"{integrator}: cost of a gradient / a value", gradient_cost(cache), at_most=2.5
        )

    sweep = "--param theta --log 1e-7 10 --points 33 --metric hit_probability -n 1000"
    wall, _ = command_cost("sweep", path, *sweep.split())
    yield Figure("seconds for the 33-point sweep with gradients", wall, "two cores", at_most=12)
    grid = "--param theta --log 1e-7 10 --param alpha --linear 0.1 0.9 --points 16"
    wall, _ = command_cost("sweep", path, *grid.split(), "--metric", "hit_probability", "-n", 200)
    yield Figure("seconds for the 16 by 16 grid with gradients", wall, "two cores", at_most=30)

    changes = {"max_nodes": 5000, "theta": 1e-4, "request_rate": 1e-3}
    large = jaxsim.load(path, changes)
    for method, paper in (("envelope", 65_536), ("nodes-first", 32_768)):
        horizon = np.asarray(jaxsim.sample(KEY, large, 64, method=method).horizon)
        yield Figure(
            f"section 7.1, {method}: median horizon", np.median(horizon), f"paper: {paper:,}"
        )
