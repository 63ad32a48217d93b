"""Many samples: two processes beside one, memory as n grows, and the cost of a run folder."""

import socket
import tempfile
import time
from collections.abc import Iterator

from benchmarks.measure import CONFIGS, CORES, WORKLOADS, Figure, command_cost, start_command


def two_processes(*arguments: object) -> float:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        joined = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]
    started = time.perf_counter()
    processes = [
        start_command(*arguments, *joined, "--process-id", index, cores=[core])
        for index, core in enumerate(CORES[:2])
    ]
    if any(process.wait() for process in processes):
        raise RuntimeError("a process failed")
    return time.perf_counter() - started


def run() -> Iterator[Figure]:
    tandem = "sample", WORKLOADS / "tandem.toml", "-n", 3_000_000
    one, two = command_cost(*tandem, cores=1)[0], two_processes(*tandem)
    yield Figure(
        "two processes / one", one / two, f"{one:.1f} and {two:.1f} s, a core each", at_least=1.7
    )

    with tempfile.TemporaryDirectory() as folder:
        plain, written = (
            command_cost(*tandem)[0],
            command_cost(*tandem, "--out", f"{folder}/run")[0],
        )
    yield Figure(
        "time with a run folder / without",
        written / plain,
        f"{written:.1f} and {plain:.1f} s",
        at_most=1.1,
    )

    small = "sample", CONFIGS / "weather.toml", "-n"
    few, many = (command_cost(*small, n)[1] for n in (10**7, 10**8))
    yield Figure(
        "peak memory, 1e8 samples / 1e7", many / few, f"{many:.2f} and {few:.2f} GB", at_most=1.2
    )
