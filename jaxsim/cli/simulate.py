"""`jaxsim simulate`."""

import time
from typing import Annotated

from jaxsim.cli import options
from jaxsim.cli.display import print_json, print_tables, print_warning, progress_bar, summary_json
from jaxsim.cli.options import flag
from jaxsim.config.overrides import parse_setting
from jaxsim.core.errors import located
from jaxsim.core.files import check_destination
from jaxsim.estimates.plots import IMAGE_SUFFIXES, save_figure, summary_figure
from jaxsim.simulation.schedule import MAX_STEPS, MAX_TRAJECTORY
from jaxsim.simulation.simulate import simulate as run_forwards
from jaxsim.variates.stream import key_from_seed

_START_HELP = "perfect (the default, if the model has a sampler), initial, or such as [0,2,1]."
_STARTS = {"perfect": "a perfect start", "initial": "the initial state", "given": "the given state"}


def simulate(
    file: options.File,
    method: Annotated[str, flag("M", "ergodic, replication or regeneration.")] = "ergodic",
    steps: Annotated[
        str, flag("N", "Events to average over, in all.", "-n", "--steps")
    ] = "1000000",
    start: Annotated[str | None, flag("STATE", _START_HELP)] = None,
    replications: Annotated[
        int | None, flag("R", "Trajectories (64), or ergodic batches (32).")
    ] = None,
    warm_up: Annotated[str | None, flag("N", "Events left out as each trajectory begins.")] = None,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    json: options.Json = False,
) -> None:
    """Simulate forwards in time and print time averages with confidence intervals."""
    count = options.parse_count("-n", steps, MAX_STEPS)
    skipped = None
    if warm_up is not None:
        skipped = options.parse_count("--warm-up", warm_up, MAX_TRAJECTORY, least=0)
    check_destination(plot, IMAGE_SUFFIXES)
    model = options.load_model(file, settings)

    started = time.perf_counter()
    with located(file), progress_bar("simulating", count) as progress:
        result = run_forwards(
            key_from_seed(seed),
            model,
            count,
            method=method,
            start=None if start is None else parse_setting(f"start={start}")[1],
            replications=replications,
            warm_up=skipped,
            confidence=confidence,
            progress=progress.advance,
        )
    seconds = time.perf_counter() - started

    heading = f"{file.name}: {model.describe()}, {result.steps:,} steps, {method} method"
    if json:
        facts = {"kind": model.kind, "method": method, "steps": result.steps, "seed": seed}
        run = {"start": result.start, "warm_up": result.warm_up, "replications": result.count}
        rest = {"confidence": confidence, "warnings": result.warnings, "seconds": seconds}
        print_json(facts | run | rest | summary_json(result))
    else:
        context = f"from {_STARTS[result.start]}, seed {seed}, {seconds:.1f} s"
        print_tables(f"{heading} {context}", result.tables())
    for warning in result.warnings:
        print_warning(warning)
    if plot:
        save_figure(summary_figure(result, heading, None, ()), plot)
