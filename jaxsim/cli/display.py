"""What the commands print: results on standard output, progress on standard error."""

import json
import math
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import is_dataclass
from typing import TYPE_CHECKING

from rich import box, progress
from rich.console import Console, JustifyMethod
from rich.table import Table as RichTable
from rich.text import Text

from jaxsim.core.text import Table, printable

if TYPE_CHECKING:
    from jaxsim.estimates.summary import Summary

JSON_VERSION = 1
LINE_SECONDS = 10


def print_json(result: Mapping[str, object]) -> None:
    """Strict JSON, in which a figure that is undefined or unbounded is null."""
    print(json.dumps(_json_value({"format_version": JSON_VERSION, **result}), allow_nan=False))


def print_note(message: str) -> None:
    """Something worth knowing that is not part of the result."""
    print(printable(f"note: {message}"), file=sys.stderr)


def print_warning(message: str) -> None:
    print(printable(f"warning: {message}"), file=sys.stderr)


def summary_json(summary: "Summary") -> dict[str, object]:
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


class Progress:
    """A bar on a terminal. Anywhere else, `line` says the same."""

    def __init__(self, bar: progress.Progress, task: str, total: int | None) -> None:
        self._bar, self._id = bar, bar.add_task(task, total=total, status="")

    def advance(self, amount: int) -> None:
        self._bar.advance(self._id, amount)

    def say(self, status: str) -> None:
        self._bar.update(self._id, status=status)

    def line(self) -> str:
        task = self._bar.tasks[0]
        done = f"{task.completed:,.0f}" + (f" of {task.total:,.0f}" if task.total else "")
        done = f"{done} done " if task.total or task.completed else ""
        parts = f"{task.description}: {done}after {task.elapsed:.0f} s", task.fields["status"]
        return "; ".join(filter(None, parts))


@contextmanager
def progress_bar(task: str, total: int | None) -> Iterator[Progress]:
    """Where standard error is no terminal, it gets a line now and then, ever less often."""
    console, ended = Console(stderr=True), threading.Event()
    columns = (
        progress.TextColumn(task),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.fields[status]}"),
    )
    hidden = not console.is_terminal

    def write_lines(wait: float) -> None:
        while hidden and not ended.wait(wait):
            print(shown.line(), file=sys.stderr, flush=True)
            wait = min(1.25 * wait, 300)

    bar = progress.Progress(*columns, console=console, transient=True, disable=hidden)
    with nullcontext() if hidden else bar:  # older Rich ends even a hidden bar with a blank line
        shown = Progress(bar, task, total)
        threading.Thread(target=write_lines, args=(LINE_SECONDS,), daemon=True).start()
        try:
            yield shown
        finally:
            ended.set()


def _json_value(value: object) -> object:
    if is_dataclass(value):
        value = vars(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
