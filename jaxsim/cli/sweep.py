"""`jaxsim sweep`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from jaxsim.cli import options
from jaxsim.cli.display import print_json, print_note, print_tables, progress_bar
from jaxsim.cli.options import flag
from jaxsim.config.loading import build
from jaxsim.config.overrides import apply_overrides
from jaxsim.core.errors import InputError, NoGradientError, located
from jaxsim.core.files import check_destination
from jaxsim.core.model import Model
from jaxsim.decisions import sweep as sweeps
from jaxsim.estimates.plots import IMAGE_SUFFIXES, save_figure
from jaxsim.gradients.expectation import MAX_MEAN_SAMPLES
from jaxsim.storage.export import write_sweep
from jaxsim.variates.stream import key_from_seed

Range = tuple[float, float] | None


def sweep(
    file: options.File,
    param: Annotated[str, flag("KEY", "The key to vary, as for --set.")],
    metric: Annotated[str, flag("NAME", "The metric to estimate.")],
    log: Annotated[Range, flag("FROM TO", "A geometric range.")] = None,
    linear: Annotated[Range, flag("FROM TO", "An even range.")] = None,
    points: Annotated[
        int, typer.Option(min=1, max=sweeps.MAX_POINTS, metavar="K", help="Points in the range.")
    ] = 11,
    n: Annotated[str, options.COUNT] = "1000",
    gradient: Annotated[bool, typer.Option(help="Estimate the derivative too.")] = True,
    seed: options.Seed = 0,
    method: options.Method = None,
    max_horizon: options.MaxHorizon = None,
    kernel: options.Kernel = "auto",
    exact: options.Exact = None,
    out: Annotated[Path | None, flag("PATH", "Keep the table: .csv.")] = None,
    plot: options.Plot = None,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    json: options.Json = False,
) -> None:
    """Estimate a metric and its gradient over a range of one parameter."""
    count, values = options.parse_count("-n", n, MAX_MEAN_SAMPLES), _points(log, linear, points)
    check_destination(out, (".csv",))
    check_destination(plot, IMAGE_SUFFIXES)
    options.start_backend()
    table = options.load_table(file, settings)
    with located(file), progress_bar("sweeping", points) as progress:

        def model_at(value: float) -> Model:
            if not isinstance(value, float):
                raise InputError("a file holds plain numbers")
            return build(apply_overrides(table, {param: value}))

        run = partial(sweeps.sweep, key_from_seed(seed), model_at, param, values, metric, count)
        run = partial(run, method=method, max_horizon=options.parse_horizon(max_horizon))
        run = partial(
            run,
            confidence=confidence,
            kernel=kernel,
            exact=exact,
            on_point=lambda: progress.advance(1),
        )
        try:
            result = run(gradient=gradient)
        except NoGradientError as error:
            print_note(f"no gradient, only values: {error.args[0]}")
            result = run(gradient=False)

    if json:
        facts = {
            "parameter": param,
            "points": values,
            "n": count,
            "seed": seed,
            "exact": result.exact,
            "warmed_up": result.warmed_up,
        }
        gradients = {metric: result.gradient} if result.gradient else {}
        labels = {metric: result.labels} if result.labels else {}
        figures = {"metrics": {metric: result.value}, "gradients": gradients, "labels": labels}
        print_json(facts | {"confidence": confidence} | figures)
    else:
        basis = "exact" if result.exact else f"unbiased, {count:,} samples a point, seed {seed}"
        basis = f"warmed up, seed {seed}" if result.warmed_up else basis
        print_tables(f"{file.name}: {metric} against {param}, {basis}", [result.table()])
    if out:
        write_sweep(result, out)
    if plot:
        save_figure(result.plot(), plot)


def _points(log: Range, linear: Range, count: int) -> np.ndarray:
    if (log is None) == (linear is None):
        raise InputError("give the range once, as --log FROM TO or as --linear FROM TO")
    first, last = log or linear or (0, 0)
    if not np.isfinite(last - first) or (log and min(log) <= 0):
        raise InputError("the range must be finite" + ", and above 0 for --log" * bool(log))
    values = np.geomspace(first, last, count) if log else np.linspace(first, last, count)
    return np.array([float(f"{value:.14g}") for value in values])  # so that 8 is not 7.999...
