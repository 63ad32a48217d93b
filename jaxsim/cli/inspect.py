"""The commands that draw no samples: `solve`, `check` and `examples`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxsim.cli import options
from jaxsim.cli.display import print_json, print_tables, summary_json
from jaxsim.config.bundled import write_examples
from jaxsim.core.abilities import SimulatedAs
from jaxsim.core.errors import InputError, located
from jaxsim.core.files import check_destination
from jaxsim.core.model import choose_method
from jaxsim.core.text import counted, printable
from jaxsim.decisions import check as report
from jaxsim.estimates.plots import IMAGE_SUFFIXES, save_figure, summary_figure
from jaxsim.exact import solve as exact
from jaxsim.models.chains.rate_matrix import count_in_words


def solve(
    file: options.File,
    plot: options.Plot = None,
    each_class: Annotated[
        bool, typer.Option("--each-class", help="One solution for each recurrent class.")
    ] = False,
    settings: options.Settings = None,
    json: options.Json = False,
) -> None:
    """Print exact figures, where the model is small enough or has a formula."""
    check_destination(plot, IMAGE_SUFFIXES)
    model = options.load_model(file, settings)
    with located(file):
        if each_class and plot:
            raise InputError("--plot draws one solution; leave it out with --each-class")
        if each_class:
            return _print_classes(
                f"{file.name}: {model.describe()}", exact.solve(model, each_class=True), json
            )
        solution = exact.solve(model)
    count = None if solution.probabilities is None else len(solution.probabilities)
    heading = f"{file.name}: {model.describe()}"
    heading += f", solved on {counted(count, 'state')}" if count else ""
    if json:
        facts = {"kind": model.kind, "method": solution.method, "states": count}
        print_json(facts | summary_json(solution))
    else:
        print_tables(f"{heading}, {solution.method}", solution.tables())
    if plot:
        law = solution.states, model.columns(), solution.probabilities
        save_figure(summary_figure(solution, heading, *law), plot)


def _print_classes(heading: str, solutions: list[exact.Solution], json: bool) -> None:
    if json:
        return print_json({"classes": list(map(summary_json, solutions)), "metrics": {}})
    for number, solution in enumerate(solutions, 1):
        print_tables(f"{heading}, recurrent class {number} of {len(solutions)}", solution.tables())


def check(
    file: options.File, settings: options.Settings = None, json: options.Json = False
) -> None:
    """Validate a model file, and say which sampler fits and why."""
    model = options.load_model(file, settings)
    with located(file):
        if model.methods() and not isinstance(model, SimulatedAs):
            choose_method(model, None)
        found = report.check(model)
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
    for path, written in write_examples(folder).items():
        print(printable(f"{path}" if written else f"{path} (already there, left alone)"))
