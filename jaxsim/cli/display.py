"""What the commands print: results on standard output, progress on standard error."""

import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from rich import box, progress
from rich.console import Console, JustifyMethod
from rich.table import Table as RichTable
from rich.text import Text

from jaxsim.core.text import Table, printable
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.summary import Summary

JSON_VERSION = 1


def print_json(result: Mapping[str, object]) -> None:
    """Strict JSON, in which a figure that is undefined or unbounded is null."""
    print(json.dumps(_json_value({"format_version": JSON_VERSION, **result}), allow_nan=False))


def print_note(message: str) -> None:
    """Something worth knowing that is not part of the result."""
    print(printable(f"note: {message}"), file=sys.stderr)


def print_warning(message: str) -> None:
    print(printable(f"warning: {message}"), file=sys.stderr)


def summary_json(summary: Summary) -> dict[str, object]:
    """The `metrics` of a result, and the names of their entries."""
    labels = {name: entries for name, entries in summary.labels.items() if entries}
    return {"metrics": dict(summary), "labels": labels}


def print_tables(heading: str, tables: list[Table]) -> None:
    """A line of context, then the tables. No cell is read as markup, and none is cut short."""
    console = Console(highlight=False)
    console.print(Text(printable(heading)), soft_wrap=True)
    for table in tables:
        laid_out = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for column, title in enumerate(table.header):
            justify: JustifyMethod = "left" if column < table.labels else "right"
            laid_out.add_column(Text(title), justify=justify, no_wrap=True)
        for row in table.rows:
            laid_out.add_row(*map(Text, row))
        console.width = 10_000
        console.print()
        console.print(laid_out)


@contextmanager
def progress_bar(task: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """A function to call with each amount of work done. The bar shows only on a terminal."""
    console = Console(stderr=True)
    columns = (
        progress.TextColumn(task),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
    )
    hidden = not console.is_terminal
    with progress.Progress(*columns, console=console, transient=True, disable=hidden) as bar:
        task_id = bar.add_task(task, total=total)
        yield lambda amount: bar.advance(task_id, amount)


def _json_value(value: object) -> object:
    if isinstance(value, Estimate):
        value = vars(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
