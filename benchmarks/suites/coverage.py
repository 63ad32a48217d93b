"""How often the 95% intervals of `analyse` hold the truth, with its rule for stopping."""

from collections.abc import Iterator

import jax

import jaxsim
from benchmarks.measure import Figure

RUNS = 1000
#: Service rates along a line, with arrivals at 1. Next to nobody is lost, so the truth is known.
LINES = {"light": (4, 3, 5), "heavy": (1.12, 2, 1.3), "stiff": (2, 5000, 1.5)}


def line(rates: tuple[float, ...]) -> jaxsim.Model:
    def queue(index: int) -> jaxsim.Queue:
        routes = {f"q{index + 1}": 1} if index + 1 < len(rates) else {}
        own = {"arrival_rate": float(index == 0), "service_rate": rates[index]}
        return jaxsim.Queue(f"q{index}", capacity=255, routes=routes, **own)

    return jaxsim.open_network(list(map(queue, range(len(rates)))))


def run() -> Iterator[Figure]:
    for name, rates in LINES.items():
        model, truth, hits = line(rates), 1 / (rates[0] - 1), 0
        for key in jax.random.split(jax.random.key(1), RUNS):
            found = jaxsim.analyse(key, model, precision={"queue_length.q0": "5%"})["queue_length"]
            hits += found.low[0] <= truth <= found.high[0]
        yield Figure(
            f"{name}: % covered in {RUNS:,} runs", 100 * hits / RUNS, at_least=93, at_most=97
        )
