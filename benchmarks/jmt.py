"""Runs a folder of JMT models, and compares our figures with the results that JMT stored.

    python -m benchmarks.jmt FOLDER [PART OF A NAME]

The folder holds the models, and `expected.json` with the figures of each. It fails on a traceback,
on an analytical figure that is off, or if too few files run or too few intervals overlap.
Two files run at a time, so each has about one core.
"""

import json
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxsim
from jaxsim.config.loading import model_table, what_if_models
from jaxsim.decisions.what_if import analyse_each

LEAST_RUN, LEAST_OVERLAP, TOLERANCE = 51 / 80, 0.92, 1e-6
_MEASURES = {
    "queue_length": ("number of customers", "queue length"),
    "utilisation": ("utilization",),
}


class Outcome(NamedTuple):
    """`misses` describe the stored figures that ours do not match."""

    answer: str
    seconds: float
    compared: int = 0
    misses: tuple[str, ...] = ()


def ours(result, figure: dict, is_analytical: bool) -> jaxsim.Estimate | None:  # noqa: ANN001
    """The figure, found by the name that the file's measure gives it."""
    station, kind, measure = (figure[key].strip() for key in ("station", "cls", "measure"))
    if is_analytical:
        return result[f"class_{measure}.{station}/{kind}"]
    parts = [part for part in (station, kind) if part not in ("", "Network", "All classes")]
    for sort in _MEASURES.get(measure, (measure.replace("_", " "),)):
        for label in result["measure"]._labels:
            if label.lower() == ("/".join(parts) + ": " * bool(parts) + sort).lower():
                return result["measure"][label]
    return None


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


def run(path: Path, stored: dict) -> Outcome:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    jax.clear_caches()
    started = time.perf_counter()
    try:
        base = jaxsim.analyse(jaxsim.load(path))
    except jaxsim.InputError as error:
        return Outcome(
            f"refused: {str(error).removeprefix(f'{path}: ')}", time.perf_counter() - started
        )
    seconds, is_analytical = time.perf_counter() - started, stored.get("kind") == "analytical"
    figures = [
        each
        for each in stored.get("figures", ())
        if each.get("successful", True) and each["mean"] is not None
    ]
    steps, misses = (
        steps_of(path) if any({"step", "what_if"} & each.keys() for each in figures) else [],
        [],
    )
    for figure in figures:
        result = steps[figure["step"]]["result"] if "step" in figure else base
        if "what_if" in figure:
            result = min(steps, key=lambda step: abs(step["what_if"] - figure["what_if"]))["result"]
        found = ours(result, figure, is_analytical)
        ends = sorted(
            figure["mean"] if figure.get(end) is None else figure[end] for end in ("low", "high")
        )
        slack = TOLERANCE * max(abs(figure["mean"]), 1e-3)
        # JMT gives 0 for the time of a class that never comes.
        low, high = (
            (0, 0)
            if found and np.isnan(found.mean)
            else (found.low, found.high)
            if found
            else (np.nan,) * 2
        )
        if not (low <= ends[1] + slack and ends[0] - slack <= high):
            where = "/".join(
                str(figure[key]) for key in ("station", "cls", "measure", "step") if key in figure
            )
            misses.append(
                f"{where}: ours {low:.5g} to {high:.5g}, JMT's {ends[0]:.5g} to {ends[1]:.5g}"
            )
    return Outcome(
        base.rung + " (short of its precision)" * (not base.precision_reached),
        seconds,
        len(figures),
        tuple(misses),
    )


def main(folder: Path, only: str = "") -> int:
    expected = json.loads((folder / "expected.json").read_text("utf-8"))
    paths = [path for path in sorted(folder.glob("*/*.j*")) if only in str(path)]
    ran, slowest, totals = 0, 0.0, {"analytical": [0, 0], "simulation": [0, 0]}
    results = [expected.get(path.relative_to(folder).as_posix(), {}) for path in paths]
    pool = ProcessPoolExecutor(2, get_context("spawn"))
    for path, stored, outcome in zip(paths, results, pool.map(run, paths, results), strict=True):
        answer, seconds, compared, misses = outcome
        ran, slowest = ran + (not answer.startswith("refused")), max(slowest, seconds)
        total = totals[stored.get("kind") if compared else "simulation"]
        total[:] = total[0] + compared - len(misses), total[1] + compared
        score = f"{compared - len(misses)}/{compared}" * bool(compared)
        print(
            f"{path.name:<56} {seconds:5.1f} s {score:>8}  {answer}",
            *misses,
            sep="\n    ",
            flush=True,
        )
    pool.shutdown()
    (matched, exact), (overlap, intervals) = totals.values()
    print(f"\n{ran} of {len(paths)} files run, the slowest in {slowest:.0f} s")
    print(f"{matched} of {exact} analytical figures match to {TOLERANCE:g}")
    print(f"{overlap} of {intervals} of JMT's successful intervals overlap ours")
    return int(
        ran < LEAST_RUN * len(paths) or matched < exact or overlap < LEAST_OVERLAP * intervals
    )


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), *sys.argv[2:]))
