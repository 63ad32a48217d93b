"""The Matthes scheme on M/G/1 queues, beside Ciw. An event is an arrival or a departure."""

import time
from collections.abc import Iterator

import ciw
import jax

import jaxsim
from benchmarks.measure import CONFIGS, Figure, seconds


def event_rate(model: jaxsim.Model, steps: int, **options: object) -> float:
    """Warm events a second from `jaxsim.simulate`, its intervals included."""
    key = jax.random.key(0)
    return steps / seconds(lambda: jaxsim.simulate(key, model, steps, warm_up=0, **options).steps)


def ciw_rate(arrival_rate: float, longest: int, customers: int) -> float:
    """The best of three runs, leaving out the collection of records."""
    lengths = ciw.dists.Pmf(list(range(1, longest + 1)), [1 / longest] * longest)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(arrival_rate)],
        service_distributions=[lengths],
        number_of_servers=[1],
    )
    rates = []
    for seed in range(3):
        ciw.seed(seed)
        simulation, started = ciw.Simulation(network), time.perf_counter()
        simulation.simulate_until_max_customers(customers, method="Finish")
        elapsed = time.perf_counter() - started
        rates.append((simulation.nodes[0].number_of_individuals + customers) / elapsed)
    return max(rates)


def run() -> Iterator[Figure]:
    channel = jaxsim.load(CONFIGS / "channel.toml")
    theirs = ciw_rate(channel.arrival_rate, len(channel.length.weights) - 1, 20_000)
    ours = event_rate(channel, 1 << 24, method="replication")
    detail = f"{ours:,.0f} and {theirs:,.0f} events a second"
    yield Figure("channel, 64 replications / Ciw", ours / theirs, detail, at_least=100)
    ours = event_rate(channel, 1 << 23)
    yield Figure("channel, one trajectory / Ciw", ours / theirs, f"{ours:,.0f} events a second")

    service = jaxsim.load(CONFIGS / "phase_type.toml")
    slow = channel.replace(arrival_rate=0.025, length=service)
    cost = 1e9 / event_rate(slow, 1 << 23, method="replication")
    yield Figure("ns an event, phase-type service", cost)
