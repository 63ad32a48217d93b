"""The exact solver on a million states, in one to six dimensions."""

import time
from collections.abc import Iterator

import jaxsim
from benchmarks.measure import Figure


def line(queues: int, capacity: int) -> jaxsim.Model:
    return jaxsim.open_network(
        [
            jaxsim.Queue(
                f"q{index}",
                capacity=capacity,
                arrival_rate=0.9 * (index == 0),
                service_rate=1.0,
                routes={f"q{index + 1}": 1.0} if index + 1 < queues else {},
            )
            for index in range(queues)
        ]
    )


def run() -> Iterator[Figure]:
    for queues, capacity in ((1, 999_999), (2, 999), (3, 99), (6, 9)):
        started = time.perf_counter()
        method = jaxsim.solve(line(queues, capacity)).method
        name = f"seconds for {queues} queues of capacity {capacity:,}"
        yield Figure(name, time.perf_counter() - started, method)
