"""`jaxsim analyse` and `jaxsim transient`."""

import time
from typing import Annotated

import typer

from jaxsim.cli import options
from jaxsim.cli.display import print_json, print_tables, progress_bar
from jaxsim.cli.options import flag
from jaxsim.cli.reporting import Outputs
from jaxsim.core.errors import located, unknown

Precision = Annotated[
    list[str] | None, flag("[METRIC=]WIDTH", "A half-width such as 0.01 or 1%; 1% by default.")
]


def analyse(
    file: options.File,
    precision: Precision = None,
    within: options.Within = None,
    percentile: options.Percentile = None,
    effort: options.Effort = 1.0,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    everything: options.Everything = False,
    json: options.Json = False,
    csv: options.Csv = None,
) -> None:
    """Print a model's stationary figures, by the best route that is affordable."""
    from jaxsim.decisions import analyse as analysis
    from jaxsim.decisions.analyse import states_to_draw
    from jaxsim.estimates.plots.summaries import summary_figure
    from jaxsim.variates.stream import key_from_seed

    outputs = Outputs(json, csv, plot, everything)
    goals: dict | str | None = None
    if precision and len(precision) == 1 and "=" not in precision[0]:
        goals = precision[0]
    elif precision:
        goals = options.parse_numbers("--precision", precision)
    model, started = options.load_model(file, settings, outputs.paths), time.perf_counter()
    with located(file), progress_bar("analysing", None) as progress:
        result = analysis.analyse(
            key_from_seed(seed),
            model,
            precision=goals,
            within=within,
            percentile=percentile,
            effort=effort,
            confidence=confidence,
            progress=progress.say,
        )
    seconds, heading = time.perf_counter() - started, f"{file.name}: {model.describe()}"
    facts = {"kind": model.kind, "route": result.route, "rung": result.rung, "seed": seed}
    facts |= {"confidence": result.confidence, "precision_reached": result.precision_reached}
    outputs.summary(
        f"{heading}; {result.route}; {seconds:.1f} s",
        result,
        facts | {"warnings": result.warnings, "seconds": seconds},
        lambda: summary_figure(
            model, result, f"{heading}; {result.rung}", *states_to_draw(key_from_seed(seed), model)
        ),
    )


def transient(
    file: options.File,
    until: Annotated[float, flag("TIME", "The last time, in the model's unit.")],
    points: Annotated[
        int, typer.Option(min=2, max=1000, metavar="K", help="Times to report.")
    ] = 11,
    metric: Annotated[str | None, flag("NAME", "The metric to show; the first by default.")] = None,
    start: Annotated[str | None, flag("STATE", "The state at time 0, such as [3, 0].")] = None,
    n: Annotated[
        str | None,
        flag("N", "Trajectories, if not exact; 10,000 or as many as are quick.", "-n", "--samples"),
    ] = None,
    gradient: Annotated[
        list[str] | None, flag("KEY", "A rate to differentiate in, such as desk.service_rate.")
    ] = None,
    exact: options.Exact = None,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    json: options.Json = False,
    csv: options.Csv = None,
) -> None:
    """Print a metric over time from a given start. JSON and CSV have every metric."""
    import numpy as np

    from jaxsim.config.overrides import parse_setting
    from jaxsim.core.validation import positive_number
    from jaxsim.decisions import transient as transients
    from jaxsim.estimates.sweeps import joined_columns
    from jaxsim.variates.stream import key_from_seed

    outputs = Outputs(json, csv, plot)
    times = np.linspace(0, positive_number("--until", until), points)
    count = None if n is None else options.parse_count("-n", n, transients.MAX_TRAJECTORIES, 2)
    model = options.load_model(file, settings, outputs.paths)
    state = None if start is None else parse_setting(f"start={start}")[1]
    with located(file), progress_bar("running", None) as progress:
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
            gradient=gradient or (),
            progress=progress.say,
        )
    shown = curves[name]
    outputs.files(lambda: joined_columns(list(curves.values())), shown.plot)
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
        if gradient:
            figures["gradients"] = {name: curve.gradient for name, curve in curves.items()}
        print_json(facts | {"confidence": confidence} | figures)
    else:
        basis = shown.basis + f", seed {seed}" * (not shown.exact)
        print_tables(f"{file.name}: {name} over time, {basis}", [shown.table()])
