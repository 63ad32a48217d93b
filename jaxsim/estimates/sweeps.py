"""The result of a sweep, as figures, a table and a picture."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsim.core.frames import data_frame
from jaxsim.core.text import Table, printable
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.plots.figures import MOST_CURVES, literal, new_figure
from jaxsim.estimates.tables import entry_names, with_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH, _MOST_MEASURES = 80, 12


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
        stream: The version of the random stream, if they come from samples.
        remark: What else limits the figures, such as a truncation of the states.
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
    stream: int | None = None
    remark: str | None = None

    @property
    def exact(self) -> bool:
        return self.count is None

    @property
    def basis(self) -> str:
        """How the figures were found, in a few words."""
        remark = f", {self.remark}" if self.remark else ""
        if self.exact or self.warmed_up:
            return f"exact{remark}" if self.exact else "warmed up"
        unit = "trajectories" if self.parameter == "time" else "samples a point"
        return f"unbiased, from {self.count:,} {unit}{remark}"

    def plot(self) -> "Figure":
        """The metric, and the same derivative as the table has."""
        return sweeps_figure([self])

    def columns(self) -> dict[str, list[Any]]:
        """A row for each point and entry."""
        header = [
            self.parameter,
            *["entry"] * (np.ndim(self.value.mean) > 1),
            "mean",
            "low",
            "high",
        ]
        header += ["gradient", "gradient_low", "gradient_high"] * (self.gradient is not None)
        rows = [
            (point, *entry, *np.ravel(estimates).tolist())
            for point, entry, estimates in self.rows()
        ]
        return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))

    def to_pandas(self) -> Any:
        """The `columns` as a data frame."""
        return data_frame(self.columns())

    @property
    def _spans_decades(self) -> bool:
        return bool(self.points.min() > 0 and self.points.max() >= 50 * self.points.min())

    def _curves(self) -> dict[str, Estimate]:
        """Over a wide range the plain derivative spans as many decades, so that in the parameter's
        logarithm is shown."""
        if self.gradient is None:
            return {self.metric: self.value}
        scale = self.points if self._spans_decades else np.ones(len(self.points))
        slope = Estimate(*((scale * part.T).T for part in vars(self.gradient).values()))
        return {
            self.metric: self.value,
            f"d {self.metric} / d {'ln ' * self._spans_decades}{self.parameter}": slope,
        }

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
        """A row for each point. Of a few entries, each has a column."""
        entries = entry_names(self.labels, np.shape(self.value.mean)[1:])
        curves = {
            name: np.reshape(list(vars(each).values()), (3, len(self.points), -1))
            for name, each in self._curves().items()
        }
        points = [f"{point:.4g}" for point in self.points]
        if (
            len(entries) > 1
            and self.gradient is None
            and sum(len(entry) + 3 for entry in entries) <= _WIDTH
        ):
            rows = [
                (point, *(with_interval(Estimate(*cell)) for cell in curves[self.metric][:, at].T))
                for at, point in enumerate(points)
            ]
            return Table(
                tuple(map(printable, [f"{self.parameter} \\ {self.metric}", *entries])), rows
            )
        named = np.ndim(self.value.mean) > 1
        rows = [
            (
                point,
                *[printable(entry)] * named,
                *(with_interval(Estimate(*each[:, at, column])) for each in curves.values()),
            )
            for at, point in enumerate(points)
            for column, entry in enumerate(entries)
        ]
        return Table(
            tuple(map(printable, [self.parameter, *[""] * named, *curves])), rows, 1 + named
        )

    def __repr__(self) -> str:
        return self.table().text()

    def _repr_html_(self) -> str:
        return self.table().html()


class Sweeps(dict[str, Sweep]):
    """A curve for each metric, over the same points."""

    def to_pandas(self) -> Any:
        """A data frame with a row for each metric, point and entry."""
        return data_frame(joined_columns(list(self.values())))


def joined_columns(sweeps: list[Sweep]) -> dict[str, list[Any]]:
    if len(sweeps) == 1:
        return sweeps[0].columns()
    joined: dict[str, list[Any]] = {
        key: [] for key in (sweeps[0].parameter, "metric", "entry", "mean", "low", "high")
    }
    for sweep in sweeps:
        own = sweep.columns()
        for key, column in joined.items():
            column += own.get(key, [sweep.metric if key == "metric" else ""] * len(own["mean"]))
    return joined


def sweeps_figure(sweeps: list[Sweep]) -> "Figure":
    """A panel for each curve. A file's measures have different units, so each gets its own."""
    first, panels = sweeps[0], []
    for sweep in sweeps:
        names = entry_names(sweep.labels, np.shape(sweep.value.mean)[1:])
        for label, estimate in sweep._curves().items():
            parts = np.reshape(list(vars(estimate).values()), (3, len(sweep.points), -1))
            if sweep.metric == "measure":
                panels += [
                    (name, parts[..., [at]], [name])
                    for at, name in enumerate(names[:_MOST_MEASURES])
                ]
            else:
                panels.append((label, parts[..., :MOST_CURVES], names[:MOST_CURVES]))
    title = first.basis + f", with {100 * first.confidence:g}% intervals" * (not first.exact)
    figure, all_axes = new_figure(len(panels), title)
    for axes, (label, (mean, low, high), names) in zip(all_axes, panels, strict=True):
        lines = axes.plot(first.points, mean, marker=".")
        for entry, line in enumerate(lines):
            axes.fill_between(
                first.points,
                low[:, entry],
                high[:, entry],
                color=line.get_color(),
                alpha=0.25,
                linewidth=0,
            )
        axes.set(
            xlabel=literal(first.parameter, 40),
            ylabel=literal(label, 44),
            xscale="log" if first._spans_decades else "linear",
        )
        axes.grid(alpha=0.3)
        if len(names) > 1:
            axes.legend(lines, map(literal, names), fontsize="small", ncols=2)
    return figure
