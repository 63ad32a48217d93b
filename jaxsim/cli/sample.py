"""`jaxsim sample`."""

import dataclasses
import os
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

from jaxsim.analysis.drawing import MAX_SAMPLES, checked_options
from jaxsim.analysis.fluids import approximation_error, bracket_hits, bracketed_estimate
from jaxsim.analysis.plots import IMAGE_SUFFIXES, save_figure, summary_figure
from jaxsim.analysis.summary import Summary, Tally, checked_confidence
from jaxsim.cli import options, scaling
from jaxsim.cli.display import print_json, print_note, print_tables, progress_bar, summary_json
from jaxsim.config.loading import build
from jaxsim.config.overrides import parse_setting
from jaxsim.config.stored import resume_or_begin, run_identity, tail_model
from jaxsim.core.errors import InputError, located
from jaxsim.core.files import check_destination
from jaxsim.core.model import choose_method
from jaxsim.core.sampler import Samples
from jaxsim.core.text import counted
from jaxsim.runs import hosts
from jaxsim.runs.chunks import Run
from jaxsim.runs.export import SUFFIXES, sample_file
from jaxsim.runs.job import Job
from jaxsim.runs.precision import checked_goals, tally_to_precision
from jaxsim.runs.sampling import checked_range
from jaxsim.variates.stream import key_from_seed, root_of

_PLOTTED_BYTES = 1 << 25
_COMPARED = 1000

Count = Annotated[
    str | None, typer.Option("-n", metavar="N", help="How many samples; 1e6 will do.")
]
Out = Annotated[
    str | None, typer.Option(metavar="PATH", help="Keep the samples: .npz, .csv, or a run folder.")
]
Precision = Annotated[
    list[str] | None,
    typer.Option(metavar="METRIC=WIDTH", help="Go on to this half-width, such as 0.01 or 1%."),
]
AtLeast = Annotated[
    str | None,
    typer.Option(metavar="QUEUE=LEVEL", help="Estimate only this chance, with early stopping."),
]
FluidBetween = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="LOW HIGH", help="Also estimate the chance of a fluid in this range."),
]


def sample(
    file: options.File,
    n: Count = None,
    seed: options.Seed = 0,
    method: options.Method = None,
    max_horizon: options.MaxHorizon = None,
    out: Out = None,
    plot: options.Plot = None,
    precision: Precision = None,
    at_least: AtLeast = None,
    fluid_between: FluidBetween = None,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    json: options.Json = False,
    first_index: scaling.First = "0",
    devices: scaling.Devices = None,
    lanes: scaling.Lanes = None,
    chunk: scaling.Chunk = None,
    distributed: scaling.Distributed = False,
    coordinator: scaling.Coordinator = None,
    processes: scaling.Processes = None,
    process_id: scaling.ProcessId = None,
    host_timeout: scaling.HostTimeout = 60,
) -> None:
    """Draw exact samples and print stationary figures with confidence intervals."""
    confidence, first = (
        checked_confidence(confidence),
        options.parse_count("--first", first_index, MAX_SAMPLES - 1, 0),
    )
    count = None if n is None else options.parse_count("-n", n, MAX_SAMPLES)
    shared = distributed or (coordinator, processes, process_id) != (None, None, None)
    single, folder = _destinations(out, plot, folder_only=shared or bool(precision))
    table = options.load_table(file, settings)
    scaling.request_devices(devices)
    if shared:
        hosts.join(coordinator, processes, process_id, host_timeout)
    with located(file):
        model = tail_model(build(table), at_least)
        goals = precision and checked_goals(
            model, dict(parse_setting(p, "--precision") for p in precision)
        )
        first, count = checked_range(
            first, count or (MAX_SAMPLES - first if goals else model.default_samples())
        )
        chosen = checked_options(model, method, options.parse_horizon(max_horizon), lanes)
        run = Run(root_of(key_from_seed(seed)), model, chosen, count, devices, chunk)
        if fluid_between:  # refuses a model without a fluid before anything is drawn or written
            bracket_hits(
                jax.tree.map(lambda leaf: np.zeros(leaf.shape), run.sizes.row), *fluid_between
            )
    identity = run_identity(table, at_least, seed, run)
    request = [identity, first, count, precision, confidence, fluid_between]
    if shared and any(
        other != answers[0] for answers in [hosts.gather(request)] for other in answers
    ):
        raise InputError("the processes were given different models or flags; give all the same")

    started, leader = time.perf_counter(), jax.process_index() == 0
    plotted: list[Any] = []
    with ExitStack() as stack:
        write = stack.enter_context(sample_file(single, model, count)) if single else None
        expected = None if goals else -(-count // jax.process_count())
        advance = stack.enter_context(progress_bar("sampling", expected))

        def on_chunk(drawn: Samples) -> None:
            if write:
                write(drawn)
            if plot and len(plotted) * len(drawn.horizon) * run.row_bytes < _PLOTTED_BYTES:
                plotted.append(drawn.states)
            advance(len(drawn.horizon))

        extras = (
            {"fluid_between": lambda c: bracket_hits(c.states, *fluid_between)}
            if fluid_between
            else {}
        )
        stored = resume_or_begin(folder, identity, run) if folder else None
        job, level, met = Job(run, stored, shared, extras, on_chunk, print_note), confidence, True
        if goals:
            tally, level, met = tally_to_precision(job, goals, first, count, confidence)
        else:
            tally = job.tally(first, first + count)
    if not leader:
        return
    if not met:
        print_note(
            f"the precision was not reached in {count:,} samples; "
            "raise -n, or --max-horizon if some are censored"
        )

    seconds, approximate = (
        time.perf_counter() - started,
        choose_method(model, chosen.method).approximate,
    )
    summary = dataclasses.replace(_summary(run, tally, level, approximate), confidence=confidence)
    heading = (
        f"{file.name}: {model.describe()}, {counted(tally.count, 'sample')} by {chosen.method}"
    )
    heading += " (APPROXIMATE; each error is against exact samples)" * approximate
    if json:
        facts = {"kind": model.kind, "method": chosen.method, "approximate": approximate}
        facts |= {"n": tally.count, "first": first, "seed": seed, "confidence": confidence}
        horizon = {"mean": tally.total_horizon / tally.count, "max": tally.longest_horizon}
        work = {"horizon": horizon, "seconds": seconds} | (
            {"precision_reached": met} if goals else {}
        )
        print_json(facts | work | summary_json(summary))
    else:
        print_tables(f"{heading}, seed {seed}, {seconds:.1f} s", summary.tables())
    if plot:
        states = jax.tree.map(lambda *parts: np.concatenate(parts), *plotted) if plotted else None
        save_figure(summary_figure(summary, heading, states, model.columns()), plot)


def _destinations(
    out: str | None, plot: Path | None, folder_only: bool
) -> tuple[Path | None, Path | None]:
    """The single file or else the run folder that `--out` names, once all paths are known good."""
    if plot:
        check_destination(plot, IMAGE_SUFFIXES)
    if out is None:
        return None, None
    if not out.strip():
        raise InputError("--out is empty; give a path, or leave it out")
    path = Path(out)
    if (
        not path.suffix
        or out.endswith(os.sep)
        or (os.path.isdir(out) and path.suffix.lower() not in SUFFIXES)
    ):
        return None, path
    check_destination(path, SUFFIXES, f", or in {os.sep} for a run folder")
    if folder_only:
        raise InputError(f"{path}: with --precision or several processes, --out must be a folder")
    return path, None


def _summary(run: Run, tally: Tally, level: float, approximate: bool) -> Summary:
    summary = tally.summary(run.model, level)
    estimates = dict(summary)
    if hits := tally.moments.get("fluid_between"):
        estimates["fluid_between"] = bracketed_estimate(hits, level)
    if approximate:
        compared = min(tally.count, _COMPARED)
        estimates |= approximation_error(run.root, run.model, run.options.method, compared, level)
    return dataclasses.replace(summary, estimates=estimates)
