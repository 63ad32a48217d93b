"""The time to a mean, and to its gradient, at a given precision."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxsim
from benchmarks import line_simulator
from benchmarks.measure import WORKLOADS, Figure, baseline_figures, seconds

KEY = jax.random.key(0)


def line(queues: int) -> jaxsim.Model:
    def queue(index: int) -> jaxsim.Queue:
        routes = {f"q{index + 1}": 1} if index + 1 < queues else {}
        rates = {"arrival_rate": 0.8 * (index == 0), "service_rate": 1}
        return jaxsim.Queue(f"q{index}", capacity=20, routes=routes, **rates)

    return jaxsim.open_network(list(map(queue, range(queues))))


def half_width(estimate: jaxsim.Estimate) -> np.ndarray:
    return (estimate.high - estimate.low) / 2


def run() -> Iterator[Figure]:
    tandem, plain = (
        jaxsim.load(WORKLOADS / "tandem.toml"),
        min(baseline_figures("tandem_forward", 2000)),
    )

    def simulated(steps: int, seed: int = 0) -> jaxsim.Estimate:
        key = jax.random.key(seed)
        return jaxsim.simulate(key, tandem, steps, method="replication", stream=2)["queue_length"]

    # One run's width is itself uncertain by a tenth, so several give the steps that are needed.
    variance = np.mean([half_width(simulated(10**8, seed))[4] ** 2 for seed in range(12)])
    steps = int(10**8 * variance / 0.01**2)
    walking = seconds(lambda: simulated(steps), 2)
    detail = f"{walking:.2f} and {plain:.2f} s; {1e9 * walking / steps:.1f} ns an event"
    yield Figure("mean to 0.01: simulate / C", walking / plain, detail, at_most=1)

    def analysed(seed: int) -> object:
        return jaxsim.analyse(jax.random.key(seed), tandem, precision={"queue_length.q5": 0.01})

    whole = np.mean([seconds(lambda seed=seed: analysed(seed), 1) for seed in range(4)])
    yield Figure("mean to 0.01: analyse / C", whole / plain, f"{whole:.2f} s", at_most=1 / 3)

    def slope() -> jaxsim.Estimate:
        return jaxsim.sweep(KEY, tandem, "q5.service_rate", [1], "queue_length.q5", 16_384).gradient

    needed = seconds(slope, 2) * float(half_width(slope())[0] / 0.1) ** 2
    yield Figure("gradient to 0.1 / C's mean", needed / plain, f"{needed:.2f} s", at_most=5)
    paired = min(baseline_figures("tandem_difference", 1000))
    yield Figure(
        "gradient to 0.1 / C's difference", needed / paired, f"{paired:.2f} s", at_most=0.5
    )

    def event_cost(model: jaxsim.Model) -> float:
        options = {"method": "replication", "start": "initial", "warm_up": 0, "stream": 2}
        return 10 * seconds(lambda: jaxsim.simulate(KEY, model, 10**8, **options).steps, 2)

    short, long = event_cost(line(10)), event_cost(line(100))
    detail = f"{long:.1f} and {short:.1f} ns"
    yield Figure("an event: 100 queues / 10", long / short, detail)

    services = steps * 10 * 0.79 / 10.8  # the share of events that end a service
    theirs = services * line_simulator.run_ldes(line_simulator.tandem(), 10**7)[0] / 10**7
    yield Figure("mean to 0.01: LINE / analyse", theirs / whole, f"{theirs:.0f} s", at_least=30)
