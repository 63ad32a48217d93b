"""`jaxsim sweep`."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxsim.cli import options
from jaxsim.cli.display import print_json, print_note, print_tables, progress_bar
from jaxsim.cli.options import flag
from jaxsim.cli.reporting import Outputs
from jaxsim.core.errors import InputError, NoGradientError, located

if TYPE_CHECKING:
    from jaxsim.estimates.sweeps import Sweep

Range = tuple[float, float] | None


def sweep(
    file: options.File,
    param: Annotated[
        str | None,
        flag("KEY", "The key to vary, as for --set; by default the file's what-if analysis."),
    ] = None,
    metric: Annotated[str | None, flag("NAME", "The metric to estimate.")] = None,
    log: Annotated[Range, flag("FROM TO", "A geometric range.")] = None,
    linear: Annotated[Range, flag("FROM TO", "An even range.")] = None,
    points: Annotated[
        int, typer.Option(min=1, max=10_000, metavar="K", help="Points in the range.")
    ] = 11,
    n: Annotated[str, options.COUNT] = "1000",
    gradient: Annotated[bool, typer.Option(help="Estimate the derivative too.")] = True,
    within: options.Within = None,
    percentile: options.Percentile = None,
    seed: options.Seed = 0,
    method: options.Method = None,
    max_horizon: options.MaxHorizon = None,
    kernel: options.Kernel = "auto",
    stream: options.StreamVersion = None,
    exact: options.Exact = None,
    csv: Annotated[Path | None, flag("PATH", "Keep the table: .csv.", "--csv", "--out")] = None,
    plot: options.Plot = None,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    json: options.Json = False,
) -> None:
    """Estimate a metric and its gradient over a range of one parameter."""
    outputs = Outputs(json, csv, plot)
    from jaxsim.config.loading import build, what_if_models
    from jaxsim.config.overrides import apply_overrides
    from jaxsim.core.model import Model
    from jaxsim.decisions.sweep import sweep as run_sweep
    from jaxsim.decisions.what_if import analyse_each, shown_metrics
    from jaxsim.gradients.expectation import MAX_MEAN_SAMPLES
    from jaxsim.variates.stream import key_from_seed

    count = options.parse_count("-n", n, MAX_MEAN_SAMPLES)
    options.start_backend()
    table, key = options.load_table(file, settings), key_from_seed(seed)
    common: dict = {"confidence": confidence, "within": within, "percentile": percentile}
    facts = {"n": count, "seed": seed, "confidence": confidence}
    if param is None:
        with located(file):
            if log or linear or not (plan := what_if_models(table)):
                raise InputError(
                    "--param is missing; name the key to vary, as in --param desk.service_rate"
                )
            with progress_bar("sweeping", len(plan[1])) as progress:
                curves = analyse_each(
                    key, *plan, metric, count, lambda: progress.advance(1), **common
                )
        return _report(file, curves, [metric] if metric else shown_metrics(curves), facts, outputs)
    if metric is None:
        raise InputError("--metric is missing; name one, as in --metric queue_length")
    values = _points(log, linear, points)
    with located(file), progress_bar("sweeping", points) as progress:

        def model_at(value: float) -> Model:
            if not isinstance(value, float):
                raise InputError("a file holds plain numbers")
            return build(apply_overrides(table, {param: value}))

        run = partial(run_sweep, key, model_at, param, values, metric, count, **common)
        run = partial(run, method=method, max_horizon=options.parse_horizon(max_horizon))
        run = partial(run, kernel=kernel, stream=stream)
        run = partial(run, exact=exact, on_point=lambda: progress.advance(1))
        try:
            result = run(gradient=gradient)
        except NoGradientError as error:
            print_note(f"no gradient, only values: {error.args[0]}")
            result = run(gradient=False)
    _report(file, {metric: result}, [metric], facts, outputs)


def _report(
    file: Path, curves: Mapping[str, "Sweep"], shown: list[str], facts: dict, outputs: Outputs
) -> None:
    from jaxsim.estimates.sweeps import joined_columns, sweeps_figure

    first = curves[shown[0]]
    if outputs.json:
        figures = {
            "metrics": {name: each.value for name, each in curves.items()},
            "gradients": {name: each.gradient for name, each in curves.items() if each.gradient},
            "labels": {name: each.labels for name, each in curves.items() if each.labels},
        }
        basis: dict = {"exact": first.exact, "warmed_up": first.warmed_up, "stream": first.stream}
        basis |= {"remark": first.remark} if first.remark else {}
        print_json({"parameter": first.parameter, "points": first.points} | facts | basis | figures)
    else:
        heading = f"{file.name}: {', '.join(shown)} against {first.parameter}, {first.basis}"
        print_tables(
            heading + f", seed {facts['seed']}" * (not first.exact),
            [curves[name].table() for name in shown],
        )
    outputs.files(
        lambda: joined_columns(list(curves.values())),
        lambda: sweeps_figure([curves[name] for name in shown]),
    )


def _points(log: Range, linear: Range, count: int) -> list[float]:
    import numpy as np

    if (log is None) == (linear is None):
        raise InputError("give the range once, as --log FROM TO or as --linear FROM TO")
    first, last = log or linear or (0, 0)
    if not math.isfinite(last - first) or (log and min(log) <= 0):
        raise InputError("the range must be finite" + ", and above 0 for --log" * bool(log))
    values = np.geomspace(first, last, count) if log else np.linspace(first, last, count)
    return [float(f"{value:.14g}") for value in values]  # so that 8 is not 7.999...
