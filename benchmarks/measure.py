"""Timing, C baselines and whole commands; run as a module, it prints one suite's figures."""

import importlib
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

import jaxsim

FOLDER = Path(__file__).parent
WORKLOADS = FOLDER / "workloads"
CONFIGS = FOLDER.parent / "configs"
#: The last release without fused kernels on a CPU.
RELEASE = "bace971"
#: The cores that the whole benchmark may use; this process has the first of them.
CORES = [int(core) for core in os.environ.get("BENCHMARK_CORES", "0").split(",")]


@dataclass(frozen=True)
class Figure:
    """One result, with its target if it has one, and the measurements behind it."""

    name: str
    value: float
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        limits = {">=": self.at_least, "<=": self.at_most}
        verdict = " ".join(f"{sign} {end:g}" for sign, end in limits.items() if end is not None)
        if verdict:
            most = math.inf if self.at_most is None else self.at_most
            met = (self.at_least or -math.inf) <= self.value <= most
            verdict += " met" if met else " MISSED"
        value = f"{self.value:,.0f}" if self.value >= 1000 else f"{self.value:.3g}"
        return f"  {self.name:<58}{value:>12}  {verdict:<16} {self.detail}"


def seconds(call: Callable[[], Any], repeats: int = 3) -> float:
    """The best time of a call that has already run once."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - started)
    return min(times[1:])


def sampling_rate(model: jaxsim.Model, n: int, repeats: int = 3, **options: Any) -> float:
    """Warm samples a second from `jaxsim.sample`, its pilot included."""
    return n / seconds(lambda: jaxsim.sample(jax.random.key(0), model, n, **options), repeats)


def nanoseconds_per_event(model: jaxsim.Model, n: int, **options: Any) -> float:
    """Time over events applied. Doubling from `first` up to `h` applies `2h - first` of them."""
    horizon = jax.device_get(jaxsim.sample(jax.random.key(0), model, n, **options).horizon)
    events = 2.0 * horizon.mean() - horizon.min()
    return 1e9 / (sampling_rate(model, n, 2, **options) * events)


def rate_under_jit(model: jaxsim.Model, n: int) -> float:
    """The same inside a caller's own `jit`."""
    draw = jax.jit(lambda key, model: jaxsim.sample(key, model, n).states)
    return n / seconds(lambda: draw(jax.random.key(0), model))


def beside_c(name: str, model: jaxsim.Model, n: int, theirs: float, target: float) -> list[Figure]:
    """A sampler's rate over a C baseline's, and what a caller's `jit` costs."""
    ours, nested = sampling_rate(model, n), rate_under_jit(model, n)
    detail = f"{ours:,.0f} and {theirs:,.0f} a second"
    return [
        Figure(f"{name}: rate / C", ours / theirs, detail, at_least=target),
        Figure(f"{name}: time under a caller's jit / outside", ours / nested, at_most=1.15),
    ]


def baseline_rate(name: str, n: int) -> float:
    """Samples a second of a C baseline on one core: the best of three runs."""
    return max(baseline_figures(name, n))


def baseline_figures(name: str, n: int) -> list[float]:
    """The first number that a C baseline prints, in each of three runs."""
    with tempfile.TemporaryDirectory() as scratch:
        program, source = f"{scratch}/{name}", FOLDER / "baselines" / f"{name}.c"
        flags = ["-O3", "-march=native", "-fopenmp"]
        subprocess.run(["gcc", *flags, source, "-lm", "-o", program], check=True)
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        outputs = [subprocess.check_output([program, str(n)], env=environment) for _ in range(3)]
    return [float(output.split()[0]) for output in outputs]


def in_fresh_process(
    function: Callable[..., float], *arguments: object, old: bool = False
) -> float:
    """What a suite's function returns there. If `old`, with the package as it was at `RELEASE`."""
    call = f"from {function.__module__} import {function.__name__} as f; print(f(*{arguments!r}))"
    with tempfile.TemporaryDirectory() as folder:
        if old:
            archive = subprocess.check_output(
                ["git", "archive", RELEASE, "jaxsim"], cwd=FOLDER.parent
            )
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        environment = os.environ | {"PYTHONPATH": str(FOLDER.parent)}
        return float(
            subprocess.check_output([sys.executable, "-c", call], cwd=folder, env=environment)
        )


def start_command(*arguments: object, cores: list[int]) -> subprocess.Popen[bytes]:
    """Starts `jaxsim` on the given cores, with nothing compiled beforehand."""
    pinned = ["taskset", "-c", ",".join(map(str, cores))]
    command = [*pinned, sys.executable, "-m", "jaxsim", *map(str, arguments)]
    uncached = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, env=uncached)


def command_cost(*arguments: object, cores: int = 2) -> tuple[float, float]:
    """The wall seconds and the peak gigabytes of a whole `jaxsim` command."""
    started = time.perf_counter()
    _, status, usage = os.wait4(start_command(*arguments, cores=CORES[:cores]).pid, 0)
    if status:
        raise RuntimeError(f"jaxsim {arguments} failed")
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    device = jax.devices()[0]
    print(f"{sys.argv[1]} (JAX {jax.__version__} on {device.platform}: {device.device_kind})")
    for figure in importlib.import_module(f"benchmarks.suites.{sys.argv[1]}").run():
        print(figure, flush=True)
