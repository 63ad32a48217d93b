"""Open networks: the tandem beside its C baseline, and the command around it."""

from collections.abc import Iterator

import numpy as np

import jaxsim
from benchmarks.measure import (
    RELEASE,
    WORKLOADS,
    Figure,
    baseline_rate,
    beside_c,
    command_cost,
    in_fresh_process,
    sampling_rate,
)


def random_network(count: int) -> jaxsim.Model:
    """Queues with one to four servers, each routing to three, of which some block."""
    random = np.random.default_rng(count)

    def queue(index: int) -> jaxsim.Queue:
        servers, others = int(random.integers(1, 5)), random.choice(count, 3, replace=False)
        return jaxsim.Queue(
            f"q{index}",
            capacity=int(random.integers(10, 31)),
            servers=servers,
            arrival_rate=0.3,
            service_rate=random.uniform(1, 1.6) / servers,
            routes={f"q{other}": 0.25 for other in others},
            when_full="block" if random.random() < 0.4 else "lose",
        )

    return jaxsim.open_network(list(map(queue, range(count))))


def random_rate(count: int) -> float:
    return sampling_rate(random_network(count), 1 << 16, repeats=2)


def run() -> Iterator[Figure]:
    path = WORKLOADS / "tandem.toml"
    tandem = jaxsim.load(path)
    yield from beside_c("tandem", tandem, 1 << 18, baseline_rate("tandem", 20_000), 6)
    ours, theirs = sampling_rate(tandem, 1 << 18), baseline_rate("tandem_simd", 200_000)
    detail = f"{ours:,.0f} and {theirs:,.0f} a second"
    yield Figure("tandem: rate / C vectorised by hand", ours / theirs, detail, at_least=0.8)
    for name, options in ("stream 1", {"stream": 1}), ("portable", {"kernel": "portable"}):
        yield Figure(f"tandem: samples a second, {name}", sampling_rate(tandem, 1 << 15, **options))

    for count in (4, 6, 8, 10, 12):
        ours, theirs = (in_fresh_process(random_rate, count, old=old) for old in (False, True))
        name, detail = f"{count} random queues", f"{ours:,.0f} and {theirs:,.0f} a second"
        yield Figure(f"{name}: rate / {RELEASE}'s", ours / theirs, detail, at_least=3)

    one, two = (command_cost("sample", path, "-n", 10_000_000, cores=cores)[0] for cores in (1, 2))
    detail = f"{one:.1f} and {two:.1f} s for 1e7 samples, start-up included"
    yield Figure("whole command, two cores / one", one / two, detail, at_least=1.7)

    wall, peak = command_cost("sample", path, "-n", 1_000_000)
    yield Figure("peak GB for 1e6 samples", peak, f"the command took {wall:.1f} s", at_most=1)
