"""`jaxsim sweep`."""

import math
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand

from jaxsim.cli import options
from jaxsim.cli.display import print_json, print_note, print_tables, progress_bar
from jaxsim.cli.interrupts import run_folders
from jaxsim.cli.options import flag
from jaxsim.cli.reporting import Outputs
from jaxsim.core.errors import InputError, NoGradientError, located, shown
from jaxsim.core.files import check_destination
from jaxsim.core.text import counted

if TYPE_CHECKING:
    from jaxsim.estimates.sweeps import Sweep

Ends = tuple[float, float] | None
_RANGE_FLAGS, _USUAL_POINTS = ("--log", "--linear"), 11


class _Range(NamedTuple):
    flag: str
    ends: list[str]


class SweepCommand(TyperCommand):
    """Keeps the ranges in the order given. Typer alone keeps only the last of each kind."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = []
        for word in args:
            words += word.split("=", 1) if word.partition("=")[0] in _RANGE_FLAGS else [word]
        ctx.meta["ranges"] = [
            _Range(word, words[at + 1 : at + 3])
            for at, word in enumerate(words)
            if word in _RANGE_FLAGS
        ]
        return super().parse_args(ctx, args)


def sweep(
    context: typer.Context,
    file: options.File,
    param: Annotated[
        list[str] | None,
        flag(
            "KEY",
            "The key to vary, as for --set; by default the file's what-if analysis. Repeat it for "
            "a grid, with a range for each in the same order.",
        ),
    ] = None,
    metric: Annotated[
        list[str] | None, flag("NAME", "The metric to estimate. Repeat it for several.")
    ] = None,
    log: Annotated[Ends, flag("FROM TO", "A geometric range.")] = None,
    linear: Annotated[Ends, flag("FROM TO", "An even range.")] = None,
    points: Annotated[
        list[int] | None,
        typer.Option(
            min=1, max=10_000, metavar="K", help="Points in every range, or in each; 11 by default."
        ),
    ] = None,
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
    out: Annotated[
        str | None, flag("PATH", "A run folder, to resume from; or the table, as .csv.")
    ] = None,
    csv: options.Csv = None,
    plot: options.Plot = None,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    json: options.Json = False,
) -> None:
    """Estimate metrics and their gradients over a range or a grid of parameters."""
    csv, folder = _destinations(out, csv)
    outputs = Outputs(json, csv, plot)
    from jaxsim.config.loading import build, what_if_models
    from jaxsim.config.overrides import apply_overrides
    from jaxsim.core.model import Model
    from jaxsim.decisions.what_if import analyse_each, shown_metrics
    from jaxsim.estimates.plots.grids import check_drawable
    from jaxsim.gradients.expectation import MAX_MEAN_SAMPLES
    from jaxsim.storage.sweeps import sweep as run_sweep
    from jaxsim.variates.stream import key_from_seed

    count = options.parse_count("-n", n, MAX_MEAN_SAMPLES)
    options.start_backend()
    table, key = options.load_table(file, settings, outputs.paths), key_from_seed(seed)
    common: dict = {"confidence": confidence, "within": within, "percentile": percentile}
    facts = {"n": count, "seed": seed, "confidence": confidence}
    metrics = list(dict.fromkeys(metric or ()))
    if not param:
        with located(file):
            if log or linear or not (plan := what_if_models(table)):
                raise InputError(
                    "--param is missing; name the key to vary, as in --param desk.service_rate"
                )
            if folder:
                raise InputError("a what-if analysis keeps no run folder; end --out in .csv")
            with progress_bar("sweeping", len(plan[1])) as progress:
                curves = analyse_each(
                    key, *plan, metrics, count, lambda: progress.advance(1), **common
                )
        return _report(file, curves, metrics or shown_metrics(curves), facts, outputs)
    if not metrics:
        raise InputError("--metric is missing; name one, as in --metric queue_length")
    axes = _axes(param, context.meta["ranges"], points or [_USUAL_POINTS])
    if plot:
        check_drawable(axes.values())

    def model_at(*only: float, **values: float) -> Model:
        values = values or dict(zip(axes, only, strict=True))
        if not all(isinstance(value, float) for value in values.values()):
            raise InputError("a file holds plain numbers")
        return build(apply_overrides(table, values))

    parameter, values = (param[0], axes[param[0]]) if len(axes) == 1 else (axes, None)
    run = partial(run_sweep, key, model_at, parameter, values, metrics, count, **common)
    run = partial(run, method=method, max_horizon=options.parse_horizon(max_horizon))
    run = partial(run, kernel=kernel, stream=stream, exact=exact, out=folder)
    run_folders[:] = [folder] if folder else []
    with located(file), progress_bar("sweeping", math.prod(map(len, axes.values()))) as progress:
        run = partial(run, on_point=lambda: progress.advance(1))
        try:
            curves = run(gradient=gradient)
        except NoGradientError as error:
            print_note(f"no gradient, only values: {error.args[0]}")
            curves = run(gradient=False)
    slopes = curves[metrics[0]].slopes
    if slopes and (others := [name for name in axes if name not in slopes]):
        print_note(f"no gradient in {' or '.join(others)}, only in {' and '.join(slopes)}")
    _report(file, curves, metrics, facts, outputs)


def _destinations(out: str | None, csv: Path | None) -> tuple[Path | None, Path | None]:
    """The table's file and the run folder."""
    if out is None:
        return csv, None
    if options.is_run_folder(out, (".csv",)):
        return csv, Path(out)
    check_destination(Path(out), (".csv",), f", or in {os.sep} for a run folder")
    if csv and csv != Path(out):
        print_note(f"--out names the table too, so {csv} is not written")
    return Path(out), None


def _report(
    file: Path, curves: Mapping[str, "Sweep"], metrics: list[str], facts: dict, outputs: Outputs
) -> None:
    from jaxsim.estimates.sweeps import joined_columns, sweeps_figure

    try:
        outputs.files(
            lambda: joined_columns(list(curves.values())),
            lambda: sweeps_figure([curves[name] for name in metrics]),
        )
    finally:  # a full disk must not cost the figures too
        _print(file, curves, metrics, facts, outputs.json)


def _print(
    file: Path, curves: Mapping[str, "Sweep"], metrics: list[str], facts: dict, json: bool
) -> None:
    first = curves[metrics[0]]
    if json:
        varied = {"parameter": first.parameter, "points": first.points}
        figures = {
            "metrics": {name: each.value for name, each in curves.items()},
            "gradients": {name: each.gradient for name, each in curves.items() if each.gradient},
            "labels": {name: each.labels for name, each in curves.items() if each.labels},
        }
        basis: dict = {"exact": first.exact, "warmed_up": first.warmed_up, "stream": first.stream}
        basis |= {"basis": first.basis, "difference": first.difference}
        basis |= {"remark": first.remark} if first.remark else {}
        print_json(varied | facts | basis | figures)
    else:
        against = " and ".join(first.axes)
        heading = f"{file.name}: {', '.join(metrics)} against {against}, {first.basis}"
        if not first.exact:
            heading += f", seed {facts['seed']}"
        print_tables(heading, [curves[name].table() for name in metrics])


def _axes(names: list[str], ranges: list[_Range], counts: list[int]) -> dict[str, list[float]]:
    if len(set(names)) < len(names):
        raise InputError("--param names one key twice; give each once")
    if len(ranges) != len(names):
        raise InputError(
            f"--param names {counted(len(names), 'key')}, with {counted(len(ranges), 'range')}; "
            "for each, give the range once, as --log FROM TO or as --linear FROM TO"
        )
    if len(counts) == 1:
        counts = counts * len(names)
    if len(counts) != len(names):
        raise InputError("give --points once, or once for each --param")
    return dict(zip(names, map(_points, ranges, counts), strict=True))


def _points(given: _Range, count: int) -> list[float]:
    import numpy as np

    try:
        first, last = map(float, given.ends)
    except ValueError:
        raise InputError(f"{given.flag} is {shown(given.ends)}; give two numbers") from None
    is_log = given.flag == "--log"
    if not math.isfinite(last - first) or (is_log and min(first, last) <= 0):
        raise InputError("the range must be finite" + (", and above 0 for --log" if is_log else ""))
    values = np.geomspace(first, last, count) if is_log else np.linspace(first, last, count)
    return [float(f"{value:.14g}") for value in values]  # so that 8 is not 7.999...
