"""Pictures of summaries and samples. Matplotlib is imported only when one is drawn."""

import io
import textwrap
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxsim.core.fields import column_names, state_columns, state_fields
from jaxsim.core.files import atomic_write
from jaxsim.core.text import printable
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.summary import Summary
from jaxsim.estimates.tables import entry_names, figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

IMAGE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_NAMED_ENTRIES = 24
MOST_CURVES = 10
_UNDRAWN = ("fluid_low", "fluid_high", "code", "elapsed", "censored")


def literal(text: str, width: int = 28) -> str:
    """A user's text for a label: never read as mathematics, and not too long."""
    text = printable(text)
    return (text if len(text) <= width else text[: width - 3] + "...").replace("$", r"\$")


def new_figure(panels: int, title: str) -> tuple["Figure", list["Axes"]]:
    """A figure that belongs to no window, with its panels in up to three columns."""
    from matplotlib.figure import Figure

    columns = 2 if panels == 4 else min(panels, 3)
    rows = -(-panels // columns)
    figure = Figure(figsize=(max(6, 4.6 * columns), 3.5 * rows + 0.4), layout="constrained")
    # Jupyter shows a bare figure only once pyplot has been used, or through this hook.
    vars(figure)["_repr_png_"] = partial(_png, figure)
    figure.suptitle(textwrap.fill(literal(title, 200), max(60, 48 * columns)))
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]


def _png(figure: "Figure") -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90)
    return image.getvalue()


def save_figure(figure: "Figure", path: Path) -> None:
    """Writes the image atomically, in the format of its suffix."""
    with atomic_write(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the image shows a box there
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def summary_figure(
    summary: Summary,
    title: str,
    states: object,
    columns: tuple[str, ...],
    weights: np.ndarray | None = None,
) -> "Figure":
    """The law of each part of the state, then every metric with its interval."""
    fields = {} if states is None else state_fields(states)
    fields = {name: values for name, values in fields.items() if name not in _UNDRAWN}
    vectors = {name: estimate for name, estimate in summary.items() if np.ndim(estimate.mean)}
    scalars = {name: estimate for name, estimate in summary.items() if name not in vectors}
    # A metric that is 0 by construction would be an empty panel.
    vectors = {name: estimate for name, estimate in vectors.items() if np.any(estimate.high)}
    figure, panels = new_figure(len(fields) + len(vectors) + bool(scalars), title)
    for name, values in fields.items():
        _draw_laws(panels.pop(0), name, values, columns if len(fields) == 1 else (), weights)
    for name, estimate in vectors.items():
        _draw_metric(panels.pop(0), name, estimate, summary.labels.get(name, ()))
    if scalars:
        _list_scalars(panels.pop(0), scalars)
    return figure


def _draw_laws(
    axes: "Axes", name: str, values: np.ndarray, given: tuple[str, ...], weights: np.ndarray | None
) -> None:
    if not given and values[0].size > MOST_CURVES:  # many unnamed entries, such as nodes
        weights = None if weights is None else np.repeat(weights, values[0].size)
        values, given = values.ravel(), ("all entries of the state, pooled",)
    field = {name: values}
    names, columns = column_names(field, given), state_columns(field)[:MOST_CURVES]
    if np.isnan(columns).any():  # the law of the values that are left would be a biased one
        axes.text(0.5, 0.5, f"{literal(names[0])}: some samples are censored", ha="center")
        axes.set_axis_off()
        return
    low, high = float(np.min(columns)), float(np.max(columns))
    discrete = columns[0].dtype.kind != "f"
    width = np.ceil((high - low + 1) / 80) if discrete else (high - low) / 60 or 1
    edges = np.arange(low - 0.5 * discrete, high + width, width)
    edges = edges if len(edges) > 1 else np.array([low, low + width])
    laws = [np.histogram(1 * column, edges, weights=weights, density=True)[0] for column in columns]
    steps = [axes.stairs(law, edges, fill=len(laws) == 1, linewidth=1.4) for law in laws]
    axes.set(ylabel="probability" if discrete else "density", title="distribution")
    axes.locator_params(axis="x", integer=discrete)
    if len(names) == 1:
        axes.set_xlabel(literal(names[0], 40))
    else:
        axes.set_ylim(top=1.6 * np.max(laws) if len(names) > 4 else None)  # room for the legend
        title = f"first {MOST_CURVES} of {len(names):,}" if len(names) > MOST_CURVES else None
        shown = map(literal, names[:MOST_CURVES])
        axes.legend(steps, shown, fontsize="small", ncols=2, title=title)


def _draw_metric(axes: "Axes", name: str, estimate: Estimate, labels: tuple[str, ...]) -> None:
    parts = (np.ravel(part) for part in (estimate.mean, estimate.low, estimate.high))
    mean, low, high = (np.where(np.isfinite(part), part, np.nan) for part in parts)
    position = np.arange(len(mean))
    axes.set_title(literal(name))
    if len(mean) > _NAMED_ENTRIES:
        axes.fill_between(position, low, high, alpha=0.3, step="mid")
        axes.step(position, mean, where="mid", linewidth=1)
        axes.set_xlabel("index")
        return
    names = [literal(entry, 16) for entry in entry_names(labels, np.shape(estimate.mean))]
    axes.bar(position, mean, alpha=0.7)
    axes.vlines(position, low, high, color="black")
    slanted = sum(map(len, names)) > 36
    axes.set_xticks(position, names, rotation=45 * slanted, ha="right" if slanted else "center")


def _list_scalars(axes: "Axes", scalars: dict[str, Estimate]) -> None:
    """Scalars have different units, so they are written out, not drawn to one scale."""
    lines = []
    for name, estimate in scalars.items():
        mean, low, high = figures(estimate.mean, estimate.low, estimate.high)
        lines.append(f"{literal(name)}\n    {mean}" + f"  ({low} to {high})" * (low != high))
    axes.text(0.05, 0.5, "\n".join(lines), va="center", linespacing=1.4)
    axes.set_axis_off()
