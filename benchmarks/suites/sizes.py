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
    for path in sorted(CONFIGS.glob("*.toml")):
        verb = "sample" if jaxsim.check(jaxsim.load(path)).method else "analyse"
        wall = command_cost(verb, path, cores=1)[0]
        yield Figure(f"seconds to {verb} {path.name}, one core", wall, at_most=15)
