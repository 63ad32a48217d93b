"""Figures as text: rounding that matches their precision, and tables for any display."""

import math
from collections.abc import Mapping

import numpy as np

from jaxsim.core.text import Table, printable
from jaxsim.estimates.intervals import Estimate

_SHOWN_ENTRIES = 24


def figures(mean: float, low: float, high: float) -> tuple[str, str, str]:
    """The three as text, to two digits of the interval's half-width."""
    mean, low, high = float(mean), float(low), float(high)
    half, size = (high - low) / 2, max(abs(low), abs(high))
    if not (0 < half < math.inf):
        form = ".7g"
    elif 1e-3 <= size < 1e7:
        form = f".{min(12, max(0, 1 - math.floor(math.log10(half))))}f"
    else:
        form = f".{min(12, math.floor(math.log10(size)) - math.floor(math.log10(half)) + 1)}e"

    def text(value: float) -> str:
        return "n/a" if math.isnan(value) else "0" if value == 0 else format(value, form)

    return text(mean), text(low), text(high)


def entry_names(labels: tuple[str, ...], shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of a metric, in flattened order. A batch's axes come before labels."""
    if len(labels) == math.prod(shape):
        return list(labels)
    if labels:
        batch = entry_names((), shape[:-1])
        return [f"{place},{label}" for place in batch for label in labels]
    return [",".join(map(str, index)) for index in np.ndindex(shape)]


def summary_tables(
    estimates: Mapping[str, Estimate],
    labels: Mapping[str, tuple[str, ...]],
    confidence: float | None,
) -> list[Table]:
    """One row for each entry of each metric; of a very long metric, the first few."""
    header: tuple[str, ...] = ("metric", "", "exact")
    if confidence is not None:
        header = ("metric", "", "mean", f"{100 * confidence:g}% low", f"{100 * confidence:g}% high")
    rows = []
    for name, estimate in estimates.items():
        names = entry_names(labels.get(name, ()), np.shape(estimate.mean))
        columns = (np.ravel(part) for part in (estimate.mean, estimate.low, estimate.high))
        for index, (entry, *row) in enumerate(zip(names[:_SHOWN_ENTRIES], *columns, strict=False)):
            cells = ("" if index else printable(name), printable(entry), *figures(*row))
            rows.append(cells[: len(header)])
        if (more := len(names) - _SHOWN_ENTRIES) > 0:
            rows.append(("", f"({more:,} more)", "", "", "")[: len(header)])
    return [Table(header, rows, labels=2)]
