"""Runs a folder of JMT models, and compares our figures with the results that JMT stored.

The folder holds the models, and `expected.json` with the figures of each. It fails on a traceback,
on an analytical figure that is off, or if too few files run or too few intervals overlap.
Two files run at a time, so each has about one core.
"""

import argparse
import json
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxsim
from jaxsim.config.loading import model_table, what_if_models
from jaxsim.decisions.what_if import analyse_each
from jaxsim.models.queueing.recipes import measures_of

LEAST_RUN, FILES = 79, 117
LEAST_OVERLAP, TOLERANCE = 0.95, 1e-6
#: What `--part` compares besides the analytical files. Between them they have class switches,
#: sharing, regions, forks, blocking after service, routing by length and what-if analyses.
PART = (
    "CacheModel_In_JMT/closed_",
    "CacheModel_In_JMT/open_1class_1stat_",
    "CacheModel_In_JMT/open_1class_3stat_fork.",
    "Queuing-Model-Simulations/",
    "Performance-Evaluation/A18.",
    "Applications/JSIMgraph.",
    "giubbilo+Performance-Evaluation-and-Applications/A16.",
)
_MEASURES = {
    "queue_length": ("number of customers", "queue length"),
    "utilisation": ("utilization",),
}


class Outcome(NamedTuple):
    """Each stored figure either agrees with ours, or is one of the `misses`, or is `left_out`
    because jaxsim says that it does not give that measure."""

    answer: str
    seconds: float
    agree: int = 0
    misses: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()


def measure_name(figure: dict, names: list[str]) -> str | None:
    """Which of the file's measures a stored figure of a simulation is."""
    station, kind, measure = (figure[key].strip() for key in ("station", "cls", "measure"))
    subject = "/".join(
        part for part in (station, kind) if part not in ("", "Network", "All classes")
    )
    sorts = _MEASURES.get(measure, (measure.replace("_", " "),))
    wanted = [f"{subject}: {sort}".lower() if subject else sort for sort in sorts]
    return next((name for name in names if name.lower() in wanted), None)


def steps_of(path: Path) -> list[dict]:
    """The results at each step of a file's what-if analysis."""
    name, values, model_at = what_if_models(model_table(path, {}))
    curves = analyse_each(
        jax.random.key(0), name, values, model_at, [], 1000, lambda: None, confidence=0.95
    )
    labels = {name: curve.labels for name, curve in curves.items()}
    rows = ({name: curve.value[at] for name, curve in curves.items()} for at in range(len(values)))
    return [
        {"what_if": value, "result": jaxsim.Summary(row, labels)}
        for value, row in zip(values, rows, strict=True)
    ]


def disagreement(found: jaxsim.Estimate, figure: dict) -> str | None:
    least, most = sorted(
        figure["mean"] if figure.get(end) is None else figure[end] for end in ("low", "high")
    )
    slack = TOLERANCE * max(abs(figure["mean"]), 1e-3)
    # JMT gives 0 for the time of a class that never comes.
    low, high = (0, 0) if np.isnan(found.mean) else (found.low, found.high)
    if low <= most + slack and least - slack <= high:
        return None
    return f"ours {low:.5g} to {high:.5g}, JMT's {least:.5g} to {most:.5g}"


def run(path: Path, stored: dict, only_load: bool = False) -> Outcome:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    started = time.perf_counter()
    try:
        model = jaxsim.load(path)
        if only_load:
            return Outcome("loaded", time.perf_counter() - started)
        jax.clear_caches()
        base = jaxsim.analyse(model)
    except jaxsim.InputError as error:
        return Outcome(
            f"refused: {str(error).removeprefix(f'{path}: ')}", time.perf_counter() - started
        )
    seconds = time.perf_counter() - started
    figures = [
        each
        for each in stored.get("figures", ())
        if each.get("successful", True) and each["mean"] is not None
    ]
    steps = steps_of(path) if any({"step", "what_if"} & each.keys() for each in figures) else []
    is_given = {each.name: each.sum is not None for each in measures_of(model)}
    misses, left_out = [], []
    for figure in figures:
        result = steps[figure["step"]]["result"] if "step" in figure else base
        if "what_if" in figure:
            result = min(steps, key=lambda step: abs(step["what_if"] - figure["what_if"]))["result"]
        where = "/".join(
            str(figure[key]) for key in ("station", "cls", "measure", "step") if key in figure
        )
        if stored["kind"] == "analytical":
            station, kind, measure = (figure[key].strip() for key in ("station", "cls", "measure"))
            fault = disagreement(result[f"class_{measure}.{station}/{kind}"], figure)
        elif not (name := measure_name(figure, list(is_given))):
            fault = "the file does not ask for it"
        elif is_given[name]:
            fault = disagreement(result["measure"][name], figure)
        else:
            left_out.append(f"{where}: left out")
            continue
        if fault:
            misses.append(f"{where}: {fault}")
    answer = base.rung if base.precision_reached else f"{base.rung} (short of its precision)"
    agree = len(figures) - len(misses) - len(left_out)
    return Outcome(answer, seconds, agree, tuple(misses), tuple(left_out))


def main(folder: Path, only: str, part: bool) -> int:
    expected = json.loads((folder / "expected.json").read_text("utf-8"))
    paths = [path for path in sorted(folder.glob("*/*.j*")) if only in str(path)]
    results = [expected.get(path.relative_to(folder).as_posix(), {}) for path in paths]
    only_load = [
        part and stored.get("kind") != "analytical" and not any(n in path.as_posix() for n in PART)
        for path, stored in zip(paths, results, strict=True)
    ]
    ran, slowest, left_out = 0, 0.0, 0
    agree, compared = Counter[str](), Counter[str]()
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        outcomes = pool.map(run, paths, results, only_load)
        for path, stored, outcome in zip(paths, results, outcomes, strict=True):
            ran += not outcome.answer.startswith("refused")
            slowest = max(slowest, outcome.seconds)
            count = outcome.agree + len(outcome.misses)
            agree[stored.get("kind")] += outcome.agree
            compared[stored.get("kind")] += count
            left_out += len(outcome.left_out)
            score = f"{outcome.agree}/{count}" if count else ""
            line = f"{path.name:<56} {outcome.seconds:5.1f} s {score:>8}  {outcome.answer}"
            print(line, *outcome.misses, *outcome.left_out, sep="\n    ", flush=True)
    print(f"\n{ran} of {len(paths)} files {'load' if part else 'run'}, ", end="")
    print(f"the slowest in {slowest:.0f} s")
    print(f"{agree['analytical']} of {compared['analytical']} analytical figures match", end=" ")
    print(f"to {TOLERANCE:g}")
    print(f"{agree['simulation']} of {compared['simulation']} of JMT's intervals overlap ours")
    print(f"{left_out} more are of measures that are left out by name")
    return int(
        (not only and ran * FILES < LEAST_RUN * len(paths))
        or agree["analytical"] < compared["analytical"]
        or agree["simulation"] < LEAST_OVERLAP * compared["simulation"]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("only", nargs="?", default="", help="part of the names of the files to run")
    parser.add_argument("--part", action="store_true", help="load all, but run only quick ones")
    sys.exit(main(**vars(parser.parse_args())))
