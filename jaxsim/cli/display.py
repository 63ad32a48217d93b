"""What the commands print: results on standard output, progress on standard error."""

import json
import math
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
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
    """A bar on a terminal. Anywhere else it is hidden, and `line` says the same."""

    def __init__(self, bar: progress.Progress, task: str, total: int | None) -> None:
        self._bar, self._id = bar, bar.add_task(task, total=total, status="")
        self.is_hidden = bar.disable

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


_open_bars: list[Progress] = []
_beating = threading.Lock()


@contextmanager
def heartbeat() -> Iterator[None]:
    """Writes a line to standard error every `LINE_SECONDS`, unless a bar is in view.

    One inside another adds nothing, so the pace holds from one stage of a command to the next.
    """
    if not _beating.acquire(blocking=False):
        yield
        return
    started, ended = time.monotonic(), threading.Event()

    def write_lines() -> None:
        while not ended.wait(LINE_SECONDS):
            bar = next(reversed(_open_bars), None)
            if bar and not bar.is_hidden:
                continue
            line = bar.line() if bar else f"working: after {time.monotonic() - started:.0f} s"
            with suppress(OSError):  # nobody is reading
                print(line, file=sys.stderr, flush=True)

    threading.Thread(target=write_lines, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        _beating.release()


@contextmanager
def progress_bar(task: str, total: int | None) -> Iterator[Progress]:
    """Where standard error is no terminal, the `heartbeat` gives its figures."""
    console = Console(stderr=True)
    columns = (
        progress.TextColumn(task),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.fields[status]}"),
    )
    hidden = not console.is_terminal
    bar = progress.Progress(*columns, console=console, transient=True, disable=hidden)
    with nullcontext() if hidden else bar:  # older Rich ends even a hidden bar with a blank line
        _open_bars.append(shown := Progress(bar, task, total))
        try:
            with heartbeat():
                yield shown
        finally:
            _open_bars.remove(shown)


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
