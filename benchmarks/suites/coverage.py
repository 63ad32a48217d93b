"""How often the 95% intervals of `analyse`, with its rule for stopping, and those of the
gradients of `sweep` hold the truth."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxsim
from benchmarks.measure import Figure
from jaxsim.simulation.averages import NO_INTERVALS


class Case(NamedTuple):
    """Every entry of `truth` that is not NaN counts as one interval in each run."""

    model: jaxsim.Model
    metric: str
    truth: np.ndarray
    runs: int
    precision: dict[str, str]


def short_line(*rates: float) -> Case:
    """Arrivals come at the rate 1. Next to nobody is lost, so the first queue is an M/M/1."""

    def queue(index: int) -> jaxsim.Queue:
        routes = {f"q{index + 1}": 1} if index + 1 < len(rates) else {}
        own = {"arrival_rate": float(index == 0), "service_rate": rates[index]}
        return jaxsim.Queue(f"q{index}", capacity=255, routes=routes, **own)

    model = jaxsim.open_network(list(map(queue, range(len(rates)))))
    truth = np.array([1 / (rates[0] - 1), np.nan, np.nan])
    return Case(model, "queue_length", truth, 1000, {"queue_length.q0": "5%"})


def long_line() -> Case:
    """M/M/1 queues at a load of 0.6. A patience that never runs out rules out the formula."""
    rest = {"service_rate": 1 / 0.6, "patience": {"law": "deterministic", "mean": 300}}
    queues = [
        jaxsim.Queue(f"q{at}", routes={f"q{at + 1}": 1} if at < 99 else {}, service_rate=1 / 0.6)
        for at in range(1, 100)
    ]
    first = jaxsim.Queue("q0", arrival_rate=1, routes={"q1": 1}, **rest)
    model = jaxsim.open_network([first, *queues])
    return Case(model, "queue_length", np.full(100, 1.5), 10, {"queue_length": "25%"})


def daily_schedule() -> Case:
    """With ample exponential servers, the mean length relaxes towards each hour's offered load."""
    night, day = [2, 2, 2, 2, 2, 2, 6, 12], [20, 25, 25, 22, 20, 20, 22, 20]
    rates = np.array([*night, *day, 18, 14, 10, 8, 6, 4, 3, 2]) / 100
    service, hour = 200, 3600
    loads = rates * service
    hourly = loads + (np.roll(loads, 1) - loads) * service / hour
    queue = jaxsim.Queue(
        "agents", arrival_rate=rates.tolist(), service_rate=1 / service, servers="inf"
    )
    model = jaxsim.open_network([queue], period=hour)
    return Case(model, "period_queue_length", hourly[None], 50, {"queue_length": "1%"})


def slow_arrivals() -> Case:
    """Each phase lasts for some hundred thousand arrivals, and is nearly an M/M/1/3 queue."""
    generator = [[-1e-3, 1e-3], [2e-3, -2e-3]]
    arrivals = {"law": "modulated", "rates": [200, 900], "generator": generator}
    queue = jaxsim.Queue("web", capacity=3, service_rate=2000, arrivals=arrivals)
    model = jaxsim.open_network([queue])
    truth = jaxsim.solve(model)["queue_length"].mean
    return Case(model.simulator(), "queue_length", truth, 600, {"queue_length": "12%"})


CASES = {
    "light": lambda: short_line(4, 3, 5),
    "heavy": lambda: short_line(1.12, 2, 1.3),
    "stiff": lambda: short_line(2, 5000, 1.5),
    "a daily schedule": daily_schedule,
    "a line of 100 queues": long_line,
    "slowly modulated arrivals": slow_arrivals,
}


def coverage(name: str) -> Figure:
    """An interval that is withheld counts as a miss."""
    case, hits = CASES[name](), []
    known = ~np.isnan(case.truth)
    for key in jax.random.split(jax.random.key(1), case.runs):
        result = jaxsim.analyse(key, case.model, precision=case.precision)
        found = result[case.metric]
        is_withheld = any(NO_INTERVALS in text for text in result.warnings)
        holds = (found.low <= case.truth) & (case.truth <= found.high) & (not is_withheld)
        hits += holds[known].tolist()
    title = f"{name}: % covered of {len(hits):,} intervals"
    return Figure(title, 100 * np.mean(hits), f"{case.runs:,} runs", at_least=93, at_most=97)


def held_line(first_service: dict, machines: int, capacity: int) -> jaxsim.Model:
    def machine(at: int) -> jaxsim.Queue:
        own = {"service_rate": 1.4} if at else {"arrival_rate": 0.7, "service": first_service}
        routes = [f"m{at + 1}"] if at + 1 < machines else {}
        return jaxsim.Queue(f"m{at}", capacity=capacity, routes=routes, when_full="hold", **own)

    return jaxsim.open_network(list(map(machine, range(machines))))


def listed_line(scv: float) -> jaxsim.Model:
    return held_line({"law": "hyperexponential", "mean": 0.8, "scv": scv}, machines=2, capacity=3)


def tandem(stage: float) -> jaxsim.Model:
    law = {"law": "coxian", "stages": [stage, 3], "onward": [1]}
    return held_line(law, machines=3, capacity=2)


def shared_queue(rate: float) -> jaxsim.Model:
    law = {"law": "hyperexponential", "probabilities": [0.5, 0.5], "rates": [rate, 1]}
    queue = jaxsim.Queue("m0", arrival_rate=0.7, service=law, discipline="processor-sharing")
    return jaxsim.open_network([queue])


class GradientCase(NamedTuple):
    """A network as a function of one number. A tandem that is too large to list is sampled
    `as_counters`, which a small one must be told."""

    build: Callable[[float], jaxsim.Model]
    method: str
    as_counters: bool = False


GRADIENT_CASES = {
    "a listed law's scv": GradientCase(listed_line, "solved"),
    "a tandem's stage, score": GradientCase(tandem, "zones"),
    "a tandem's stage, forced": GradientCase(tandem, "zones", as_counters=True),
    "a product form's law": GradientCase(shared_queue, "product-form"),
}


def gradient_coverage(name: str, runs: int = 1000, n: int = 2000) -> Figure:
    """The truth is a difference of exact values."""
    case, metric, point, step = GRADIENT_CASES[name], "queue_length.m0", 2.0, 1e-4
    low, high = (jaxsim.solve(case.build(point + shift))[metric].mean for shift in (-step, step))
    truth, hits = (high - low) / (2 * step), []
    build = (lambda at: case.build(at).tandem_chain()) if case.as_counters else case.build
    for key in jax.random.split(jax.random.key(1), runs):
        found = jaxsim.sweep(key, build, name, [point], metric, n, method=case.method).gradient
        hits.append(found.low[0] <= truth <= found.high[0])
    title = f"gradient in {name}: % covered"
    return Figure(title, 100 * np.mean(hits), f"{runs:,} runs", at_least=93, at_most=97)


def run() -> Iterator[Figure]:
    yield from map(coverage, CASES)
    yield from map(gradient_coverage, GRADIENT_CASES)
