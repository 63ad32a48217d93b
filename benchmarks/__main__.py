"""`python -m benchmarks [SUITE ...]`: runs each suite in a fresh process on one core."""

import argparse
import os
import pkgutil
import subprocess
import sys
from pathlib import Path


def main() -> int:
    folder = Path(__file__).parent
    known = [module.name for module in pkgutil.iter_modules([str(folder / "suites")])]
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(known)}")
    suites = parser.parse_args().suites or known
    if strangers := set(suites) - set(known):
        parser.error(f"unknown suite {strangers.pop()!r}; choose from {', '.join(known)}")
    cores = sorted(os.sched_getaffinity(0))
    environment = os.environ | {"BENCHMARK_CORES": ",".join(map(str, cores))}
    # A suite and the commands that it starts must be able to share one GPU.
    environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.sched_setaffinity(0, cores[:1])
    command = [sys.executable, "-m", "benchmarks.measure"]
    return max(
        subprocess.run([*command, suite], env=environment, cwd=folder.parent).returncode
        for suite in suites
    )


sys.exit(main())
