"""The simulator of individual customers, beside LINE's native simulator and Ciw."""

import math
import time
from collections.abc import Iterator

import ciw
import jax
import numpy as np

import jaxsim
from benchmarks import line_simulator
from benchmarks.measure import WORKLOADS, Figure, sampling_rate, seconds

MEANS, ARRIVAL_RATE = (0.7, 1.0, 1.3), 0.25


def stations(count: int = 5, scale: int = 1) -> jaxsim.Model:
    """First-come queues in a line, with `scale` times the arrivals and the servers."""
    laws = {str(mean): {"law": "lognormal", "mean": mean, "scv": 1} for mean in MEANS}

    def queue(index: int) -> jaxsim.Queue:
        arrivals = dict.fromkeys(laws, ARRIVAL_RATE * scale * (index == 0))
        routes = [f"q{index + 1}"] * (index + 1 < count)
        return jaxsim.Queue(
            f"q{index}", servers=scale, arrival_rate=arrivals, service=laws, routes=routes
        )

    return jaxsim.open_network(list(map(queue, range(count))))


def holding_line(count: int) -> jaxsim.Model:
    """Exponential machines with four places each, which keep a part until the next has room."""

    def machine(index: int) -> jaxsim.Queue:
        onward = {"routes": [f"m{index + 1}"], "when_full": "hold"} if index + 1 < count else {}
        rates = {"arrival_rate": 0.7 * (index == 0), "service_rate": 1}
        return jaxsim.Queue(f"m{index}", capacity=4, **rates, **onward)

    return jaxsim.open_network(list(map(machine, range(count))))


def ours(model: jaxsim.Model, steps: int = 1 << 23) -> tuple[float, jaxsim.Summary]:
    """Services a second. Every other step is an arrival, or the release of a held customer."""

    def run() -> jaxsim.Summary:
        return jaxsim.simulate(jax.random.key(0), model, steps, method="replication", warm_up=2048)

    result, taken = run(), seconds(run, 2) * steps / (steps + 64 * 2048)
    services = result["throughput"].mean
    others = np.sum(model.arrival_rate)
    others += (
        services @ result["blocking_probability"].mean if "blocking_probability" in result else 0
    )
    return steps * services.sum() / (services.sum() + others) / taken, result


def by_ciw(network: object, duration: float) -> tuple[float, np.ndarray, np.ndarray]:
    """Services a second, and each queue's mean response time with its standard error."""
    ciw.seed(0)
    simulation, started = ciw.Simulation(network), time.perf_counter()
    simulation.simulate_until_max_time(duration)
    taken, served = time.perf_counter() - started, simulation.get_all_records(only=["service"])
    batches = []
    for node in sorted({record.node for record in served}):
        stays = sorted(
            (r.arrival_date, r.exit_date - r.arrival_date) for r in served if r.node == node
        )
        batches.append([batch[:, 1].mean() for batch in np.array_split(np.array(stays), 21)[1:]])
    return len(served) / taken, np.mean(batches, axis=1), np.std(batches, axis=1, ddof=1) / 20**0.5


def ciw_networks() -> list[object]:
    onward, sigma = np.eye(5, k=1).tolist(), math.log(2) ** 0.5
    five = ciw.create_network(
        arrival_distributions={
            str(m): [ciw.dists.Exponential(ARRIVAL_RATE), *[None] * 4] for m in MEANS
        },
        service_distributions={
            str(m): [ciw.dists.Lognormal(math.log(m / 2**0.5), sigma)] * 5 for m in MEANS
        },
        routing={str(mean): onward for mean in MEANS},
        number_of_servers=[1] * 5,
    )
    line = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(5), *[None] * 5],
        service_distributions=[ciw.dists.Gamma(3, 1 / rate) for rate in (3, 3, 3, 2.7, 3, 3)],
        routing=np.eye(6, k=1).tolist(),
        number_of_servers=[1] * 6,
        queue_capacities=[2, *[6] * 5],
    )
    return [five, line]


def growth() -> Iterator[Figure]:
    small = ours(stations(), 1 << 25)[0]
    for name, model in ("100 queues", stations(100)), ("1,000 customers", stations(scale=270)):
        rate, result = ours(model, 1 << 25)
        detail = f"{result['queue_length'].mean.sum():.0f} customers, {rate:,.0f} a second"
        yield Figure(
            f"cost of a service with {name} / five queues", small / rate, detail, at_most=3
        )


def run() -> Iterator[Figure]:
    models = stations(), jaxsim.load(WORKLOADS / "erlang_line.toml", {"event.*.when_full": "hold"})
    natives = line_simulator.five_stations(MEANS, ARRIVAL_RATE), line_simulator.erlang_line()
    for name, model, native, plain in zip(
        ("five", "line"), models, natives, ciw_networks(), strict=True
    ):
        rate, result = ours(model)
        theirs = 4e6 / line_simulator.run_ldes(native, 4_000_000)[1]["runtime"]
        detail = f"{rate:,.0f} and {theirs:,.0f} a second"
        yield Figure(f"{name}: services / LINE's", rate / theirs, detail, at_least=1)
        theirs, means, errors = by_ciw(plain, 40_000)
        yield Figure(f"{name}: services / Ciw's", rate / theirs, f"{theirs:,.0f}", at_least=20)
        gap = np.max(np.abs(result["response_time"].mean - means) / errors)
        yield Figure(f"{name}: response times from Ciw's, in its errors", gap, at_most=4)
    yield from growth()
    lines = {f"{count} machines": holding_line(count) for count in (9, 30)} | {"line": models[1]}
    rates = [sampling_rate(line, 512, repeats=2, method="zones") for line in lines.values()]
    for name, rate in zip(lines, rates, strict=True):
        yield Figure(f"{name}: samples a second by zones", rate)
    rate = sampling_rate(holding_line(9), 64, repeats=1, method="queue-sets")
    yield Figure("9 machines: zones / queue-sets", rates[0] / rate, f"{rate:,.0f} a second")
    for count in 4, 5:
        model = holding_line(count)
        rate = sampling_rate(model, 64, repeats=1, method="all-states")
        yield Figure(f"samples a second by all-states, of {model.state_count():,} states", rate)
