"""The commands that draw no samples: `solve`, `check` and `examples`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxsim.cli import options
from jaxsim.cli.display import print_json, print_tables, summary_json
from jaxsim.cli.reporting import Outputs
from jaxsim.core.errors import InputError, located
from jaxsim.core.text import counted, printable

if TYPE_CHECKING:
    from jaxsim.estimates.summary import Summary


def solve(
    file: options.File,
    within: options.Within = None,
    percentile: options.Percentile = None,
    plot: options.Plot = None,
    each_class: Annotated[
        bool, typer.Option("--each-class", help="One solution for each recurrent class.")
    ] = False,
    settings: options.Settings = None,
    everything: options.Everything = False,
    json: options.Json = False,
    csv: options.Csv = None,
) -> None:
    """Print exact figures, where the model is small enough or has a formula."""
    from jaxsim.decisions.analyse import states_to_draw
    from jaxsim.estimates.plots.summaries import summary_figure
    from jaxsim.exact import solve as exact
    from jaxsim.variates.stream import key_from_seed

    outputs = Outputs(json, csv, plot, everything)
    model = options.load_model(file, settings, outputs.paths)
    with located(file):
        if each_class and plot:
            raise InputError("--plot draws one solution; leave it out with --each-class")
        if each_class:
            return _print_classes(
                f"{file.name}: {model.describe()}",
                exact.solve(model, each_class=True, within=within, percentile=percentile),
                outputs,
            )
        solution = exact.solve(model, within=within, percentile=percentile)
    count = None if solution.probabilities is None else len(solution.probabilities)
    heading = f"{file.name}: {model.describe()}"
    heading += f", solved on {counted(count, 'state')}" if count else ""
    law = solution.states, solution.probabilities
    outputs.summary(
        f"{heading}, {solution.method}",
        solution,
        {"kind": model.kind, "method": solution.method, "states": count},
        lambda: summary_figure(
            model, solution, heading, *(law if count else states_to_draw(key_from_seed(0), model))
        ),
    )


def _print_classes(heading: str, solutions: Sequence["Summary"], outputs: Outputs) -> None:
    each = [solution.columns() for solution in solutions]
    numbers = [number for number, own in enumerate(each, 1) for _ in own["mean"]]
    outputs.files(
        lambda: (
            {"recurrent_class": numbers}
            | {key: [cell for own in each for cell in own[key]] for key in each[0]}
        )
    )
    if outputs.json:
        print_json({"classes": list(map(summary_json, solutions)), "metrics": {}})
    for number, solution in enumerate(() if outputs.json else solutions, 1):
        print_tables(
            f"{heading}, recurrent class {number} of {len(solutions)}",
            solution.tables(outputs.everything),
        )


def check(
    file: options.File,
    settings: options.Settings = None,
    json: options.Json = False,
    csv: options.Csv = None,
) -> None:
    """Validate a model file, and say which sampler fits and why."""
    from jaxsim.core.abilities import SimulatedAs
    from jaxsim.core.model import choose_method
    from jaxsim.decisions import check as report
    from jaxsim.models.chains.rate_matrix import count_in_words

    outputs = Outputs(json, csv)
    model = options.load_model(file, settings, outputs.paths)
    with located(file):
        if model.methods() and not isinstance(model, SimulatedAs):
            choose_method(model, None)
        found = report.check(model)
    outputs.files(found.columns)
    if json:
        keys: tuple[str, ...] = "name", "fits", "reason", "approximate"
        methods = [{key: getattr(method, key) for key in keys} for method in found.methods]
        count = found.states
        states = count_in_words(count) if count and count >= 10**100 else count
        facts = {"kind": model.kind, "description": found.description, "method": found.method}
        keys, cost = ("horizon", "seconds", "complete"), found.forecast
        more = {"methods": methods, "forecast": cost and {key: getattr(cost, key) for key in keys}}
        print_json({**facts, **more, "states": states, "route": found.route, "metrics": {}})
    else:
        print("\n".join(map(printable, f"{file.name}: {found}".split("\n"))))


def examples(
    folder: Annotated[Path, typer.Argument(help="Where to put them.")] = Path("configs"),
) -> None:
    """Write out the example model files. A file that is already there is left alone."""
    from jaxsim.config.bundled import write_examples

    for path, written in write_examples(folder).items():
        print(printable(f"{path}" if written else f"{path} (already there, left alone)"))
