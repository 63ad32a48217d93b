"""`jaxsim optimise`."""

import time
from typing import Annotated

from jaxsim.cli import options
from jaxsim.cli.display import progress_bar
from jaxsim.cli.options import flag
from jaxsim.cli.reporting import Outputs
from jaxsim.core.errors import InputError, located, shown

Vary = Annotated[
    list[str],
    flag("KEY=LOW..HIGH", "A key to choose, as for --set, and its range. Repeat it for several."),
]
Require = Annotated[
    list[str] | None,
    flag("CONSTRAINT", "Such as 'service_level>=0.8', in quotes. Repeat it for several."),
]
Cost = Annotated[
    list[str] | None,
    flag("KEY=PRICE", "The price of a unit of a key or a metric; by default 1 for each key."),
]


def optimise(
    file: options.File,
    vary: Vary,
    minimise: Annotated[
        str | None,
        flag("NAME", "A metric, a key, or cost, which is the default.", "--minimise", "--minimize"),
    ] = None,
    maximise: Annotated[
        str | None, flag("NAME", "A metric or a key.", "--maximise", "--maximize")
    ] = None,
    require: Require = None,
    cost: Cost = None,
    budget: Annotated[float | None, flag("COST", "The most that the keys may cost.")] = None,
    within: options.Within = None,
    percentile: options.Percentile = None,
    effort: options.Effort = 1.0,
    seed: options.Seed = 0,
    confidence: options.Confidence = 0.95,
    settings: options.Settings = None,
    everything: options.Everything = False,
    json: options.Json = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
) -> None:
    """Find the best servers, capacities, customers or rates under constraints."""
    outputs, ranges = Outputs(json, csv, plot, everything), list(map(_range, vary))
    options.refuse_repeats("--vary", [key for key, _ in ranges])
    from jaxsim.config.loading import build
    from jaxsim.config.overrides import apply_overrides
    from jaxsim.decisions.optimising.optimise import optimise as find_best
    from jaxsim.estimates.plots.summaries import summary_figure
    from jaxsim.variates.stream import key_from_seed

    options.start_backend()
    table, started = options.load_table(file, settings, outputs.paths), time.perf_counter()
    with located(file), progress_bar("optimising", None) as progress:
        result = find_best(
            key_from_seed(seed),
            lambda values: build(apply_overrides(table, values)),
            vary=dict(ranges),
            minimise=minimise,
            maximise=maximise,
            require=require or (),
            cost=options.parse_numbers("--cost", cost) if cost else None,  # type: ignore[arg-type]
            budget=budget,
            within=within,
            percentile=percentile,
            effort=effort,
            confidence=confidence,
            progress=progress.say,
        )
    seconds, heading = time.perf_counter() - started, f"{file.name}: {result.route}"
    facts = {
        "kind": result.model.kind,
        "design": result.design,
        "feasible": result.feasible,
        "route": result.route,
        "rung": result.rung,
    }
    facts |= {
        "candidates": list(map(vars, result.candidates)),
        "seed": seed,
        "confidence": result.confidence,
        "warnings": result.warnings,
        "seconds": seconds,
    }
    chosen = ", ".join(f"{key} = {value:g}" for key, value in result.design.items())
    outputs.summary(
        f"{heading}; {seconds:.1f} s",
        result,
        facts,
        lambda: summary_figure(result.model, result, f"{file.name} with {chosen}"),
    )


def _range(text: str) -> tuple[str, tuple[float, float]]:
    key, _, ends = text.rpartition("=")
    try:
        low, high = map(float, ends.split(".." if ".." in ends else ":"))
    except ValueError:
        key = ""
    if not key.strip():
        raise InputError(f"--vary is {shown(text)}; write KEY=LOW..HIGH, as in desk.servers=1..20")
    return key.strip(), (low, high)
