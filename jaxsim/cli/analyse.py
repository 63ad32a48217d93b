"""`jaxsim analyse` and `jaxsim transient`."""

import time
from typing import Annotated

import numpy as np
import typer

from jaxsim.cli import options
from jaxsim.cli.display import print_json, print_tables, print_warning, progress_bar, summary_json
from jaxsim.cli.options import flag
from jaxsim.config.overrides import parse_setting
from jaxsim.core.errors import located, unknown
from jaxsim.core.files import check_destination
from jaxsim.core.validation import positive_number
from jaxsim.decisions import analyse as analysis
from jaxsim.decisions import transient as transients
from jaxsim.estimates.plots import IMAGE_SUFFIXES, save_figure, summary_figure
from jaxsim.variates.stream import key_from_seed

Precision = Annotated[
    list[str] | None, flag("[METRIC=]WIDTH", "A half-width such as 0.01 or 1%; 1% by default.")
]


def analyse(
    file: options.File,
    precision: Precision = None,
    effort: Annotated[float, flag("TIMES", "Multiplies the work allowed for the precision.")] = 1.0,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    json: options.Json = False,
) -> None:
    """Print a model's stationary figures, by the best route that is affordable."""
    check_destination(plot, IMAGE_SUFFIXES)
    goals: dict | str | None = None
    if precision and len(precision) == 1 and "=" not in precision[0]:
        goals = precision[0]
    elif precision:
        goals = dict(parse_setting(goal, "--precision") for goal in precision)
    model, started = options.load_model(file, settings), time.perf_counter()
    with located(file), progress_bar("analysing", None) as progress:
        result = analysis.analyse(
            key_from_seed(seed),
            model,
            precision=goals,
            effort=effort,
            confidence=confidence,
            progress=progress.say,
        )
    seconds, heading = time.perf_counter() - started, f"{file.name}: {model.describe()}"
    if json:
        facts = {"kind": model.kind, "route": result.route, "rung": result.rung, "seed": seed}
        more = {"confidence": result.confidence, "precision_reached": result.precision_reached}
        print_json(
            facts | more | {"warnings": result.warnings, "seconds": seconds} | summary_json(result)
        )
    else:
        print_tables(f"{heading}; {result.route}; {seconds:.1f} s", result.tables())
    for warning in result.warnings:
        print_warning(warning)
    if plot:
        save_figure(summary_figure(result, f"{heading}; {result.route}", None, ()), plot)


def transient(
    file: options.File,
    until: Annotated[float, flag("TIME", "The last time, in the model's unit.")],
    points: Annotated[
        int, typer.Option(min=2, max=transients.MAX_TIMES, metavar="K", help="Times to report.")
    ] = 11,
    metric: Annotated[str | None, flag("NAME", "The metric to show; the first by default.")] = None,
    start: Annotated[str | None, flag("STATE", "The state at time 0, such as [3, 0].")] = None,
    n: Annotated[str, flag("N", "Trajectories, where the figures are not exact.", "-n")] = "10000",
    exact: options.Exact = None,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    json: options.Json = False,
) -> None:
    """Print a metric over time from a given start. JSON has every metric."""
    check_destination(plot, IMAGE_SUFFIXES)
    times = np.linspace(0, positive_number("--until", until), points)
    count, model = (
        options.parse_count("-n", n, transients.MAX_TRAJECTORIES, 2),
        options.load_model(file, settings),
    )
    state = None if start is None else parse_setting(f"start={start}")[1]
    with located(file), progress_bar("running", None):
        if (name := metric or next(iter(model.metrics()))) not in model.metrics():
            raise unknown("metric", name, model.metrics())
        curves = transients.transient(
            key_from_seed(seed),
            model,
            times,
            count,
            start=state,
            exact=exact,
            confidence=confidence,
        )
    shown = curves[name]
    if json:
        facts = {
            "kind": model.kind,
            "times": times,
            "exact": shown.exact,
            "n": shown.count,
            "seed": seed,
        }
        labels = {name: curve.labels for name, curve in curves.items() if curve.labels}
        figures = {
            "metrics": {name: curve.value for name, curve in curves.items()},
            "labels": labels,
        }
        print_json(facts | {"confidence": confidence} | figures)
    else:
        basis = "exact" if shown.exact else f"unbiased, from {count:,} trajectories, seed {seed}"
        print_tables(f"{file.name}: {name} over time, {basis}", [shown.table()])
    if plot:
        save_figure(shown.plot(), plot)
