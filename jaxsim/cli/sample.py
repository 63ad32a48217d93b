"""`jaxsim sample`."""

import dataclasses
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

from jaxsim.analysis.drawing import MAX_SAMPLES, checked_options
from jaxsim.analysis.fluids import approximation_error, bracket_hits, bracketed_estimate
from jaxsim.analysis.intervals import Moments
from jaxsim.analysis.plots import IMAGE_SUFFIXES, save_figure, summary_figure
from jaxsim.analysis.summary import checked_confidence
from jaxsim.cli import options
from jaxsim.cli.display import print_json, print_tables, progress_bar, summary_json
from jaxsim.core.errors import located
from jaxsim.core.files import check_destination
from jaxsim.core.model import choose_method
from jaxsim.core.sampler import Samples
from jaxsim.runs.chunks import Run
from jaxsim.runs.export import SUFFIXES, sample_file
from jaxsim.runs.sampling import tally_range
from jaxsim.variates.stream import key_from_seed, root_of

_PLOTTED_BYTES = 1 << 25
_COMPARED = 1000


def sample(
    file: options.File,
    n: options.Count = "10000",
    seed: options.Seed = 0,
    method: options.Method = None,
    max_horizon: options.MaxHorizon = None,
    out: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Keep the samples: .npz or .csv.")
    ] = None,
    plot: options.Plot = None,
    fluid_between: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Also estimate the chance of a fluid in this range."),
    ] = None,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    json: options.Json = False,
) -> None:
    """Draw exact samples and print stationary figures with confidence intervals."""
    count = options.parse_count("-n", n, MAX_SAMPLES)
    confidence = checked_confidence(confidence)
    for path, suffixes in ((out, SUFFIXES), (plot, IMAGE_SUFFIXES)):
        if path:
            check_destination(path, suffixes)
    model = options.load_model(file, settings)
    with located(file):
        run = Run(root_of(key_from_seed(seed)), model, checked_options(model, method, max_horizon))

    started = time.perf_counter()
    plotted: list[Any] = []
    hits: list[Moments] = []
    with ExitStack() as stack:
        write = stack.enter_context(sample_file(out, model, count)) if out else None
        advance = stack.enter_context(progress_bar("sampling", count))

        def on_chunk(chunk: Samples) -> None:
            if write:
                write(chunk)
            if plot and len(plotted) * len(chunk.horizon) * run.row_bytes < _PLOTTED_BYTES:
                plotted.append(chunk.states)
            if fluid_between:
                hits[:] = [sum(hits, bracket_hits(chunk.states, *fluid_between))]
            advance(len(chunk.horizon))

        with located(file):
            tally = tally_range(run, 0, count, on_chunk)
    seconds = time.perf_counter() - started

    summary = tally.summary(model, confidence)
    heading = f"{file.name}: {model.describe()}, {count:,} samples by {run.options.method}"
    extras = {"fluid_between": bracketed_estimate(hits[0], confidence)} if hits else {}
    if approximate := choose_method(model, run.options.method).approximate:
        compared = min(count, _COMPARED)
        with located(file):
            extras |= approximation_error(run.root, model, run.options.method, compared, confidence)
        heading += f" (APPROXIMATE; errors are against {compared:,} exact samples)"
    summary = dataclasses.replace(summary, estimates=summary.estimates | extras)
    if json:
        horizon = {"mean": tally.total_horizon / count, "max": tally.longest_horizon}
        facts = {"kind": model.kind, "method": run.options.method, "n": count, "seed": seed}
        timing = {
            "approximate": approximate,
            "confidence": confidence,
            "horizon": horizon,
            "seconds": seconds,
        }
        print_json(facts | timing | summary_json(summary))
    else:
        print_tables(f"{heading}, seed {seed}, {seconds:.1f} s", summary.tables())
    if plot:
        states = jax.tree.map(lambda *parts: np.concatenate(parts), *plotted)
        save_figure(summary_figure(summary, heading, states, model.columns()), plot)
