"""The result of a sweep, as figures, a table and a picture."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxsim.core.text import Table, printable
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.plots import MOST_CURVES, literal, new_figure
from jaxsim.estimates.tables import entry_names, figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Sweep:
    """One row per point. The points share their random numbers, so the curve is smooth.

    Attributes:
        parameter, metric: Their names.
        points: The parameter's values.
        value: The metric, with its interval.
        gradient: Its derivative in the parameter, with its interval; None if not asked for.
        labels: The names of a vector metric's entries.
        count: The samples or trajectories behind each point; None if the figures are exact.
        warmed_up: Whether they come from forward runs after a warm-up, and so may have some bias.
    """

    parameter: str
    metric: str
    points: np.ndarray
    value: Estimate
    gradient: Estimate | None
    labels: tuple[str, ...]
    count: int | None
    confidence: float
    warmed_up: bool = False

    @property
    def exact(self) -> bool:
        return self.count is None

    def plot(self) -> "Figure":
        """The metric and its slope. Over a wide range, both are against the parameter's log."""
        points, name, metric = self.points, literal(self.parameter), literal(self.metric)
        decades = bool(points.min() > 0 and points.max() >= 50 * points.min())
        curves: dict[str, tuple[Estimate, np.ndarray | float]] = {metric: (self.value, 1.0)}
        if self.gradient is not None:
            label = f"d {metric} / d {'ln ' * decades}{name}"
            curves[label] = self.gradient, points[:, None] if decades else 1.0
        basis = "warmed-up runs" if self.warmed_up else f"{self.count or 0:,} samples a point"
        title = (
            "exact figures" if self.exact else f"{basis}, with {100 * self.confidence:g}% intervals"
        )
        figure, panels = new_figure(len(curves), title)
        names = entry_names(self.labels, np.shape(self.value.mean)[1:])[:MOST_CURVES]
        for axes, (label, (estimate, scale)) in zip(panels, curves.items(), strict=True):
            parts = estimate.mean, estimate.low, estimate.high
            mean, low, high = (scale * part.reshape(len(points), -1) for part in parts)
            lines = axes.plot(points, mean[:, :MOST_CURVES], marker=".")
            for entry, line in enumerate(lines):
                band = low[:, entry], high[:, entry]
                axes.fill_between(points, *band, color=line.get_color(), alpha=0.25, linewidth=0)
            axes.set(xlabel=name, ylabel=label, xscale="log" if decades else "linear")
            axes.grid(alpha=0.3)
            if len(names) > 1:
                axes.legend(lines, map(literal, names), fontsize="small", ncols=2)
        return figure

    def rows(self) -> Iterator[tuple[float, tuple[str, ...], list[tuple[float, float, float]]]]:
        """For each point and entry: the point, the entry's name if any, and the estimates there."""
        shape = np.shape(self.value.mean)[1:]
        estimates = [self.value, self.gradient] if self.gradient else [self.value]
        for row, point in enumerate(self.points.tolist()):
            for name, index in zip(entry_names(self.labels, shape), np.ndindex(shape), strict=True):
                place = (row, *index)
                triples = [(e.mean[place], e.low[place], e.high[place]) for e in estimates]
                yield point, (name,) * bool(shape), triples

    def table(self) -> Table:
        """The value, then the gradient, each with its interval."""
        ends = () if self.exact else ("low", "high")
        limits = [f"{100 * self.confidence:g}% {end}" for end in ends]
        names = (printable(self.parameter), *[""] * (np.ndim(self.value.mean) > 1))
        slopes = ("gradient", *limits) * (self.gradient is not None)
        rows = []
        for point, entry, triples in self.rows():
            cells = [cell for triple in triples for cell in figures(*triple)[: 1 + len(ends)]]
            rows.append((f"{point:.4g}", *map(printable, entry), *cells))
        return Table((*names, printable(self.metric), *limits, *slopes), rows, len(names))

    def __repr__(self) -> str:
        return self.table().text()

    def _repr_html_(self) -> str:
        return self.table().html()
