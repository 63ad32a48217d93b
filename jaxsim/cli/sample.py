"""`jaxsim sample`."""

import os
from pathlib import Path
from typing import Annotated

import jax
import typer

from jaxsim.cli import options, scaling
from jaxsim.cli.display import print_json, print_note, print_tables, progress_bar, summary_json
from jaxsim.config.overrides import parse_setting
from jaxsim.core.errors import InputError, located
from jaxsim.core.files import check_destination
from jaxsim.core.text import counted
from jaxsim.estimates.plots import IMAGE_SUFFIXES, save_figure, summary_figure
from jaxsim.estimates.summary import checked_confidence
from jaxsim.sampling import hosts
from jaxsim.sampling.compiled import MAX_SAMPLES
from jaxsim.storage.export import SUFFIXES
from jaxsim.storage.recording import Recording, Request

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
    shared = distributed or (coordinator, processes, process_id) != (None, None, None)
    single, folder = _destinations(out, plot, folder_only=shared or bool(precision))
    request = Request(
        confidence=checked_confidence(confidence),
        first=options.parse_count("--first", first_index, MAX_SAMPLES - 1, 0),
        n=None if n is None else options.parse_count("-n", n, MAX_SAMPLES),
        table=options.load_table(file, settings),
        seed=seed,
        method=method,
        max_horizon=options.parse_horizon(max_horizon),
        precision=dict(parse_setting(goal, "--precision") for goal in precision or ()),
        at_least=at_least,
        fluid_between=fluid_between,
        devices=devices,
        lanes=lanes,
        chunk=chunk,
        shared=shared,
    )
    scaling.request_devices(devices)
    if shared:
        hosts.join(coordinator, processes, process_id, host_timeout)
    with located(file):
        recording = Recording(request)
    with progress_bar("sampling", recording.own_share) as advance:
        outcome = recording.draw(single, folder, bool(plot), advance, print_note)
    if jax.process_index():
        return
    if not outcome.met:
        print_note(
            f"the precision was not reached in {recording.count:,} samples; "
            "raise -n, or --max-horizon if some are censored"
        )
    model, chosen, tally = recording.model, recording.method, outcome.tally
    heading = f"{file.name}: {model.describe()}, {counted(tally.count, 'sample')} by {chosen.name}"
    heading += " (APPROXIMATE; each error is against exact samples)" * chosen.approximate
    if json:
        facts = {"kind": model.kind, "method": chosen.name, "approximate": chosen.approximate}
        facts |= {"n": tally.count, "first": request.first, "seed": seed, "confidence": confidence}
        horizon = {"mean": tally.total_horizon / tally.count, "max": tally.longest_horizon}
        facts |= {"horizon": horizon, "seconds": outcome.seconds}
        facts |= {"precision_reached": outcome.met} if precision else {}
        print_json(facts | summary_json(outcome.summary))
    else:
        print_tables(f"{heading}, seed {seed}, {outcome.seconds:.1f} s", outcome.summary.tables())
    if plot:
        save_figure(summary_figure(outcome.summary, heading, outcome.states, model.columns()), plot)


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
