"""`jaxsim sample`."""

import contextlib
import os
from pathlib import Path
from typing import Annotated

import typer

from jaxsim.cli import options
from jaxsim.cli.display import print_note, progress_bar
from jaxsim.cli.interrupts import run_folders, written_files
from jaxsim.cli.options import flag
from jaxsim.cli.reporting import Outputs
from jaxsim.core.errors import InputError, located
from jaxsim.core.files import check_destination
from jaxsim.core.text import counted

Out = Annotated[str | None, flag("PATH", "Keep the samples: .npz, .csv, or a run folder.")]
Precision = Annotated[
    list[str] | None,
    flag("METRIC=WIDTH", "Go on to this half-width, such as 0.01 or 1%."),
]
AtLeast = Annotated[
    str | None,
    flag("QUEUE=LEVEL", "Estimate only this chance, with early stopping."),
]
FluidBetween = Annotated[
    tuple[float, float] | None,
    flag("LOW HIGH", "Also estimate the chance of a fluid in this range."),
]
First = Annotated[str, flag("I", "The index of the first sample, for job arrays.", "--first")]
Devices = Annotated[int | None, flag("D", "How many local devices to use; all by default.")]
Lanes = Annotated[int | None, flag("L", "Samples in progress on each core or device.")]
Chunk = Annotated[int | None, flag("C", "Samples in one call on each core or device.")]
Distributed = Annotated[
    bool, typer.Option("--distributed", help="Share the run among the tasks of srun or mpirun.")
]
Coordinator = Annotated[str | None, flag("HOST:PORT", "Where process 0 listens.")]
Processes = Annotated[int | None, flag("P", "How many processes share the run.")]
ProcessId = Annotated[int | None, flag("I", "Which of them this is, from 0.")]
HostTimeout = Annotated[
    int, typer.Option(min=1, metavar="SECONDS", help="How long a silent process counts as alive.")
]

MAX_CPU_DEVICES = 256


def sample(
    file: options.File,
    n: Annotated[str | None, options.COUNT] = None,
    seed: options.Seed = 0,
    method: options.Method = None,
    max_horizon: options.MaxHorizon = None,
    out: Out = None,
    plot: options.Plot = None,
    precision: Precision = None,
    within: options.Within = None,
    percentile: options.Percentile = None,
    at_least: AtLeast = None,
    fluid_between: FluidBetween = None,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    everything: options.Everything = False,
    json: options.Json = False,
    csv: options.Csv = None,
    first_index: First = "0",
    devices: Devices = None,
    lanes: Lanes = None,
    chunk: Chunk = None,
    kernel: options.Kernel = "auto",
    stream: options.StreamVersion = None,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
    host_timeout: HostTimeout = 60,
) -> None:
    """Draw exact samples and print stationary figures with confidence intervals."""
    import jax

    from jaxsim.estimates.measures import with_measures
    from jaxsim.estimates.plots.summaries import summary_figure
    from jaxsim.estimates.summary import checked_confidence
    from jaxsim.sampling import hosts
    from jaxsim.sampling.compiled import MAX_SAMPLES
    from jaxsim.storage.recording import Recording, RunRequest

    shared = distributed or (coordinator, processes, process_id) != (None, None, None)
    outputs = Outputs(json, csv, plot, everything)
    single, folder = _destinations(out, folder_only=shared or bool(precision))
    request = RunRequest(
        confidence=checked_confidence(confidence),
        first=options.parse_count("--first", first_index, MAX_SAMPLES - 1, 0),
        n=None if n is None else options.parse_count("-n", n, MAX_SAMPLES),
        table=options.load_table(
            file, settings, [single, *outputs.paths] if single else outputs.paths
        ),
        seed=seed,
        method=method,
        max_horizon=options.parse_horizon(max_horizon),
        precision=options.parse_numbers("--precision", precision or ()),
        within=within,
        percentile=percentile,
        at_least=at_least,
        fluid_between=fluid_between,
        devices=devices,
        lanes=lanes,
        chunk=chunk,
        shared=shared,
        kernel=kernel,
        stream=stream,
    )
    _request_devices(devices)
    if shared:
        hosts.join(coordinator, processes, process_id, host_timeout)
    options.start_backend()
    with located(file):
        recording = Recording(request, folder)
    run_folders[:] = [folder] if folder else []
    with progress_bar("sampling", recording.own_share) as progress:
        outcome = recording.draw(
            single, folder, bool(plot), progress.advance, print_note, progress.say
        )
    written_files[:] = [single] if single else []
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
    facts = {"kind": model.kind, "method": chosen.name, "approximate": chosen.approximate}
    facts |= {"n": tally.count, "first": request.first, "seed": seed, "confidence": confidence}
    horizon = {"mean": tally.total_horizon / tally.count, "max": tally.longest_horizon}
    facts |= {"horizon": horizon, "seconds": outcome.seconds, "stream": outcome.summary.stream}
    outputs.summary(
        f"{heading}, seed {seed}, {outcome.seconds:.1f} s",
        with_measures(model, outcome.summary),
        facts | ({"precision_reached": outcome.met} if precision else {}),
        lambda: summary_figure(model, outcome.summary, heading, outcome.states),
    )


def _destinations(out: str | None, folder_only: bool) -> tuple[Path | None, Path | None]:
    """The single file or else the run folder that `--out` names, once all paths are known good."""
    from jaxsim.storage.export import SUFFIXES

    if out is None:
        return None, None
    path = Path(out)
    if options.is_run_folder(out, SUFFIXES):
        return None, path
    if folder_only and path.suffix.lower() in SUFFIXES:
        raise InputError(f"{path}: with --precision or several processes, --out must be a folder")
    check_destination(path, SUFFIXES, f", or in {os.sep} for a run folder")
    return path, None


def _request_devices(count: int | None) -> None:
    """On a CPU, makes that many devices. It must come before anything is computed."""
    import jax

    if count is not None:
        if not 1 <= count <= MAX_CPU_DEVICES:
            raise InputError(f"--devices is {count}; use from 1 to {MAX_CPU_DEVICES}")
        with contextlib.suppress(RuntimeError):  # too late to change; the run checks what there is
            jax.config.update("jax_num_cpu_devices", count)
