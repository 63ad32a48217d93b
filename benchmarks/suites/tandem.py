"""Open networks: the tandem beside its C baseline, and the command around it."""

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
    command_cost,
    nanoseconds_per_event,
)


def random_network() -> jaxsim.Model:
    """Ten queues with one to four servers, each routing to four others."""
    random = np.random.default_rng(0)
    return jaxsim.open_network(
        [
            jaxsim.Queue(
                f"q{index}",
                capacity=20,
                servers=int(random.integers(1, 5)),
                arrival_rate=0.3,
                service_rate=1.0,
                routes={f"q{other}": 0.2 for other in random.choice(10, 4, replace=False)},
            )
            for index in range(10)
        ]
    )


def run() -> Iterator[Figure]:
    path = WORKLOADS / "tandem.toml"
    tandem = jaxsim.load(path)
    started = time.perf_counter()
    jaxsim.estimate(jax.random.key(0), tandem, 1000)
    yield Figure("seconds to compile", time.perf_counter() - started, "one core", at_most=5)

    yield from beside_c("tandem", tandem, 1 << 17, baseline_rate("tandem", 40_000), 1.25)

    line, mesh = (
        nanoseconds_per_event(model, 1 << 16, method="monotone")
        for model in (tandem, random_network())
    )
    detail = f"{mesh:.2f} and {line:.2f} ns"
    yield Figure("cost of an event, random network / tandem", mesh / line, detail, at_most=3)

    one, two = (command_cost("sample", path, "-n", 3_000_000, cores=cores)[0] for cores in (1, 2))
    detail = f"{one:.1f} and {two:.1f} s for 3e6 samples, start-up included"
    yield Figure("whole command, two cores / one", one / two, detail, at_least=1.7)

    wall, peak = command_cost("sample", path, "-n", 1_000_000)
    yield Figure("peak GB for 1e6 samples", peak, f"the command took {wall:.1f} s", at_most=1)
