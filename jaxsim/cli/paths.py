"""`jaxsim paths`."""

from collections.abc import Iterable
from typing import Annotated

from jaxsim.cli import options
from jaxsim.cli.display import print_json, print_tables
from jaxsim.cli.options import flag
from jaxsim.cli.reporting import Outputs
from jaxsim.core.errors import InputError, located
from jaxsim.core.text import Table

_SHOWN_STEPS = 60


def paths(
    file: options.File,
    steps: Annotated[int, flag("N", "The most jumps in a path.")] = 500,
    successors: Annotated[int, flag("D", "The successors kept of each node; 0 keeps all.")] = 16,
    nodes: Annotated[int, flag("M", "The nodes kept in each column; 0 keeps all.")] = 200,
    settings: options.Settings = None,
    json: options.Json = False,
    csv: options.Csv = None,
) -> None:
    """Bound the law of an RNA's hitting time with a pruned diagram of its folding paths."""
    import numpy as np

    from jaxsim.estimates.intervals import Estimate, exact_estimate
    from jaxsim.models.rna.folding import Folding

    outputs = Outputs(json, csv)
    model = options.load_model(file, settings, outputs.paths)
    with located(file):
        if not isinstance(model, Folding):
            raise InputError(f'kind is "{model.kind}"; paths needs kind = "rna"')
        diagram = model.path_diagram(steps, successors=successors or None, nodes=nodes or None)
    (low, high), by_time = diagram.step_bounds(), diagram.time_bounds(model.times)
    masses = {"lost_mass": diagram.lost.sum(), "running": diagram.running}
    labels = model.metrics()["hit_by"].labels if model.times else ()
    structures, chance = diagram.likeliest() or ((), 0.0)
    outputs.files(
        lambda: {
            "jumps": list(range(steps + 1 - len(low), steps + 1)),
            "at_least": low.tolist(),
            "at_most": high.tolist(),
        }
    )
    if json:
        metrics = {name: exact_estimate(mass) for name, mass in masses.items()}
        metrics["hit"] = Estimate(np.nan, low[-1], high[-1])
        metrics |= {"hit_by": Estimate(np.nan * by_time[0], *by_time)} if labels else {}
        facts = {"kind": model.kind, "steps": steps, "successors": successors, "nodes": nodes}
        found = {
            "by_step": {"low": low, "high": high},
            "likeliest": {"structures": structures, "probability": chance},
        }
        names = {"hit_by": labels} if labels else {}
        print_json(facts | found | {"metrics": metrics, "labels": names})
        return
    bounds = [(f"hit within {steps:,} jumps", low[-1], high[-1])]
    bounds += zip((f"hit by time {label}" for label in labels), *by_time, strict=True)
    shares = [("lost to pruning", masses["lost_mass"]), ("still running", masses["running"])]
    tables = [_table(("probability", "at least", "at most"), bounds), _table(("mass", ""), shares)]
    if structures:
        route: list[tuple[str, ...]] = [
            (step, f"{model.energy(step):.2f}") for step in structures[:_SHOWN_STEPS]
        ]
        route += [(f"({len(structures) - len(route):,} more)", "")] * (len(structures) > len(route))
        tables.append(Table((f"likeliest path ({chance:.3g})", "kcal/mol"), route))
    print_tables(f"{file.name}: {model.describe()}, path diagram", tables)


def _table(header: tuple[str, ...], rows: Iterable[tuple]) -> Table:
    return Table(header, [(name, *(f"{p:.6g}" for p in figures)) for name, *figures in rows])
