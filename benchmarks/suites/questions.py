"""Everyday questions as whole commands on two cores, with nothing compiled beforehand."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from unittest.mock import patch

import jax
import numpy as np

import jaxsim
from benchmarks.measure import CONFIGS, CORES, WORKLOADS, Figure
from jaxsim.models.queueing.forms import general_form

RUNS = 400
P99 = "system_response_time_p99"


def command(words: str, *more: object, cache: str | None = None) -> tuple[float, str]:
    """The seconds that it takes, and what it prints."""
    name, *flags = words.split()
    pinned = ["taskset", "-c", ",".join(map(str, CORES[:2])), sys.executable, "-m", "jaxsim"]
    with tempfile.TemporaryDirectory() as empty:
        started, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache or empty}
        printed = subprocess.check_output([*pinned, name, *map(str, more), *flags], env=environment)
        return time.perf_counter() - started, printed.decode()


def optimised(name: str, file: object, flags: str, limit: float | None) -> Figure:
    seconds, printed = command(f"optimise {flags} --json", file)
    found = json.loads(printed)
    return Figure(f"{name}, s", seconds, f"{found['design']}; {found['route']}", at_most=limit)


def start() -> Iterator[Figure]:
    yield Figure("--help, s", command("--help")[0])
    with tempfile.TemporaryDirectory() as cache:
        small = "sample -n 1000", CONFIGS / "tandem.toml"
        first, second = (command(*small, cache=cache)[0] for _ in range(2))
    detail = f"{first:.1f} and {second:.1f} s"
    yield Figure("a small job: second run / first", second / first, detail, at_most=0.6)


def latency() -> Iterator[Figure]:
    file = WORKLOADS / "three_tier.toml"
    seconds, printed = command(f"analyse --percentile 99 --precision {P99}=1% --json", file)
    ours = json.loads(printed)["metrics"][P99]
    detail = "{mean:.5f} ({low:.5f} to {high:.5f})".format(**ours)
    yield Figure("three tiers: 99th percentile to 1%, s", seconds, detail, at_most=30)
    general = general_form(jaxsim.load(file))
    with patch("jaxsim.decisions.analyse.cheapest_form", lambda model: model):  # so it is simulated
        theirs = jaxsim.analyse(general, percentile=99, precision={P99: "0.5%"})[P99]
    error = np.hypot(ours["high"] - ours["low"], theirs.high - theirs.low) / (2 * 1.96)
    gap, detail = abs(ours["mean"] - theirs.mean) / error, f"it gives {theirs.mean:.5f}"
    yield Figure("  standard errors from the simulator of customers", gap, detail, at_most=3)


def coverage() -> Figure:
    desk = jaxsim.open_network([jaxsim.Queue("desk", arrival_rate=1, service_rate=2)])
    keys, truth = jax.random.split(jax.random.key(1), RUNS), -np.log(0.05)
    found = (jaxsim.estimate(key, desk, 1000, percentile=95) for key in keys)
    hits = sum((p := each["system_response_time_p95"]).low <= truth <= p.high for each in found)
    return Figure(f"percentiles: % covered in {RUNS} runs", 100 * hits / RUNS, "", 93, 98)


def run() -> Iterator[Figure]:
    yield from start()
    staffing = "--vary agents.servers=1..400 --within 20 --require service_level>=0.8"
    yield optimised("call centre", WORKLOADS / "large_call_centre.toml", staffing, 15)
    yield from latency()
    buffers = " ".join(f"--vary m{at}.capacity=1..31" for at in range(2, 7))
    buffers += "".join(f" --set event.{at}.when_full=hold" for at in range(5))
    buffers += " --budget 35 --maximise system_throughput"
    yield optimised("buffers of the Erlang line", WORKLOADS / "erlang_line.toml", buffers, 120)
    theta = "--set integrator=rk4 --vary theta=1e-5..1 --maximise theta"
    theta += " --require hit_probability>=0.5"
    yield optimised("theta for Squirrel", CONFIGS / "squirrel.toml", theta, None)
    yield coverage()
