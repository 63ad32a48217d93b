"""Models of the size that people have, and every example by its default method."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import jaxsim
from benchmarks.measure import (
    CONFIGS,
    WORKLOADS,
    Figure,
    baseline_rate,
    command_cost,
    sampling_rate,
)

MANY_SERVERS = """kind = "open_network"
queue = [{ name = "q", servers = 1500, capacity = 2000, arrival_rate = 1400, service_rate = 1 }]
"""
LOGNORMAL_SERVERS = """kind = "open_network"
[[queue]]
name = "agents"
servers = 1000
arrival_rate = 950
service = { law = "lognormal", mean = 1, scv = 1 }
"""


def line(queues: int) -> str:
    """Of exponential queues with no capacities."""
    tables = [f'[[queue]]\nname = "q{at}"\nservice_rate = 1\n' for at in range(queues)]
    tables[0] += "arrival_rate = 0.5\n"
    routes = [f"routes = {{ q{at} = 1 }}\n" for at in range(1, queues)]
    return 'kind = "open_network"\n' + "".join(map(str.__add__, tables, [*routes, ""]))


def ring(*customers: int) -> str:
    """Of four queues that share their servers, with so many customers in each class."""
    counts = ", ".join(f"c{kind} = {count}" for kind, count in enumerate(customers))
    rates = ", ".join(f"c{kind} = {kind + 1}" for kind in range(len(customers)))
    tables = (
        f'[[queue]]\nname = "q{at}"\ndiscipline = "processor-sharing"\n'
        f"service_rate = {{ {rates} }}\nroutes = {{ q{(at + 1) % 4} = 1 }}\n"
        for at in range(4)
    )
    return f'kind = "closed_network"\ncustomers = {{ {counts} }}\n' + "".join(tables)


def growth(path: Path) -> Iterator[Figure]:
    """Whole commands on large models, which are written to `path`."""
    for queues, most in (3000, 10), (10_000, 30):
        path.write_text(line(queues))
        for verb in "check", "analyse":
            wall, peak = command_cost(verb, path)
            name = f"seconds to {verb} a line of {queues:,} queues"
            yield Figure(name, wall, f"{peak:.2f} GB", at_most=most)
    for customers in (2000,), (5000,), (8000,), (20_000,), (1000, 1000), (10_000, 10_000):
        path.write_text(ring(*customers))
        wall, peak = command_cost("analyse", path)
        name = f"peak GB to analyse {' and '.join(f'{n:,}' for n in customers)} closed customers"
        yield Figure(name, peak, f"{wall:.1f} s", at_most=0.6)
    path.write_text(LOGNORMAL_SERVERS)
    wall = command_cost("transient", path, "--until", 10)[0]
    yield Figure("seconds of transient on 1,000 servers, with no -n", wall, at_most=120)


def run() -> Iterator[Figure]:
    path = WORKLOADS / "three_tier.toml"
    ours, theirs = sampling_rate(jaxsim.load(path), 16_384), baseline_rate("three_tier", 5000)
    detail = f"{ours:,.0f} and {theirs:,.0f} a second"
    yield Figure("three tiers: rate / C", ours / theirs, detail, at_least=3)
    for key, value in ("*.capacity", 10_000), ("cache.service_rate", 5e6):
        changed = sampling_rate(jaxsim.load(path, {key: value}), 16_384)
        yield Figure(f"cost with {key} = {value:,.0f} / without", ours / changed, at_most=1.5)

    users = sampling_rate(jaxsim.load(WORKLOADS / "closed_users.toml"), 1 << 19)
    yield Figure("500 users: samples a second", users)
    classes = sampling_rate(jaxsim.load(WORKLOADS / "two_classes_200.toml"), 1 << 15)
    yield Figure("two classes of 100: samples a second", classes)

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "servers.toml")).write_text(MANY_SERVERS)
        yield Figure("peak GB, 1,500 servers", command_cost("sample", path)[1], at_most=0.6)
        yield from growth(path)
    for path in sorted(CONFIGS.glob("*.toml")):
        verb = "sample" if jaxsim.check(jaxsim.load(path)).method else "analyse"
        wall = command_cost(verb, path, cores=1)[0]
        yield Figure(f"seconds to {verb} {path.name}, one core", wall, at_most=15)
