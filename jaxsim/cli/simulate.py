"""`jaxsim simulate`."""

import time
from functools import partial
from typing import TYPE_CHECKING, Annotated

from jaxsim.cli import options
from jaxsim.cli.display import progress_bar
from jaxsim.cli.options import flag
from jaxsim.cli.reporting import Outputs
from jaxsim.core.errors import located

_START_HELP = "perfect (the default, if the model has a sampler), initial, or such as [0,2,1]."
if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STARTS = {"perfect": "a perfect start", "initial": "the initial state", "given": "the given state"}


def simulate(
    file: options.File,
    method: Annotated[
        str | None, flag("M", "ergodic (the default), replication or regeneration.")
    ] = None,
    steps: Annotated[
        str, flag("N", "Events to average over, in all.", "-n", "--steps")
    ] = "1000000",
    start: Annotated[str | None, flag("STATE", _START_HELP)] = None,
    replications: Annotated[
        int | None, flag("R", "Trajectories (64), or ergodic batches (32).")
    ] = None,
    warm_up: Annotated[str | None, flag("N", "Events left out as each trajectory begins.")] = None,
    within: options.Within = None,
    percentile: options.Percentile = None,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    everything: options.Everything = False,
    json: options.Json = False,
    csv: options.Csv = None,
    stream: options.StreamVersion = None,
) -> None:
    """Simulate forwards in time and print time averages with confidence intervals."""
    import numpy as np

    from jaxsim.config.overrides import parse_setting
    from jaxsim.decisions.analyse import states_to_draw
    from jaxsim.decisions.simulate import simulate as run_forwards
    from jaxsim.decisions.simulate import with_followed_times
    from jaxsim.decisions.transient import transient
    from jaxsim.estimates.measures import with_measures
    from jaxsim.estimates.plots.panels import draw_settling
    from jaxsim.estimates.plots.summaries import summary_figure
    from jaxsim.simulation.schedule import MAX_STEPS, MAX_TRAJECTORY
    from jaxsim.times.request import time_request
    from jaxsim.variates.stream import key_from_seed

    count = options.parse_count("-n", steps, MAX_STEPS)
    skipped = None
    if warm_up is not None:
        skipped = options.parse_count("--warm-up", warm_up, MAX_TRAJECTORY, least=0)
    outputs = Outputs(json, csv, plot, everything)
    model = options.load_model(file, settings, outputs.paths)

    started = time.perf_counter()
    with located(file), progress_bar("simulating", count) as progress:
        asked = time_request(model, within, percentile)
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
            stream=stream,
        )
        result = with_measures(
            model, with_followed_times(key_from_seed(seed), model, result, asked)
        )
    seconds = time.perf_counter() - started

    heading = f"{file.name}: {model.describe()}, {result.steps:,} steps, {result.method} method"
    facts: dict[str, object] = {
        "kind": model.kind,
        "method": result.method,
        "steps": result.steps,
        "seed": seed,
        "stream": result.stream,
    }
    facts |= {"start": result.start, "warm_up": result.warm_up, "replications": result.count}

    def figure() -> "Figure":
        key = key_from_seed(seed)
        if model.kind != "channel":
            return summary_figure(model, result, heading, *states_to_draw(key, model))
        times = np.linspace(0, 30 * float(result["response_time"].mean), 61)
        curve = transient(key, model, times)["queue_length"].value
        settling = partial(draw_settling, times, curve, result["queue_length"].mean)
        return summary_figure(model, result, heading, first=[settling])

    outputs.summary(
        f"{heading} from {_STARTS[result.start]}, seed {seed}, {seconds:.1f} s",
        result,
        facts | {"confidence": confidence, "warnings": result.warnings, "seconds": seconds},
        figure,
    )
