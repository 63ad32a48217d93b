"""Pictures of sweeps: curves for one parameter, and for two a family of curves or a heat map."""

from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.estimates.plots.figures import MOST_CURVES, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEW_VALUES, _MOST_ENTRIES, _MOST_GRID_ENTRIES, _MOST_PANELS = 6, 12, 4, 36


class Surface(NamedTuple):
    """A metric or one of its derivatives, over all the points.

    Attributes:
        figures: The mean and the two limits; then an axis for each parameter; then the entries.
        separate: Whether each entry needs a panel of its own.
    """

    label: str
    figures: np.ndarray
    entries: list[str]
    is_slope: bool = False
    separate: bool = False


class _Axis(NamedTuple):
    name: str
    points: np.ndarray

    @property
    def scale(self) -> str:
        return "log" if spans_decades(self.points) else "linear"


def spans_decades(points: np.ndarray) -> bool:
    return bool(points.min() > 0 and points.max() >= 50 * points.min())


def check_drawable(axes: Iterable[Sized]) -> None:
    if (count := sum(len(points) > 1 for points in axes)) > 2:
        raise InputError(
            f"a plot shows one or two parameters, and {count} vary here; give the others one value "
            "each, or keep the figures (--csv, or to_xarray) and draw slices of them"
        )


def grid_figure(points: Mapping[str, np.ndarray], surfaces: list[Surface], title: str) -> "Figure":
    """A parameter with one value is named in the title, and takes no axis."""
    check_drawable(points.values())
    varied = [name for name in points if len(points[name]) > 1] or list(points)[:1]
    title += "".join(f", {name} = {points[name][0]:.4g}" for name in points if name not in varied)
    axes = [_Axis(name, np.sort(points[name])) for name in varied]
    order = np.ix_(np.arange(3), *(np.argsort(points[name]) for name in varied))
    shape = 3, *(len(axis.points) for axis in axes), -1
    surfaces = [each._replace(figures=each.figures.reshape(shape)[order]) for each in surfaces]
    most = _MOST_ENTRIES if len(axes) == 1 else _MOST_GRID_ENTRIES
    panels = [panel for each in surfaces for panel in _panels(each, len(axes) == 2, most)]
    panels = panels[:_MOST_PANELS]
    if sum(len(each.entries) for each in panels) < sum(len(each.entries) for each in surfaces):
        title += "; only the first entries are drawn"
    figure, frames = new_figure(len(panels), title)
    for frame, panel in zip(frames, panels, strict=True):
        if len(axes) == 1:
            _curves(frame, axes[0], panel.label, panel.figures, panel.entries)
        elif min(len(axis.points) for axis in axes) <= _FEW_VALUES:
            _family(frame, axes, panel)
        else:
            _heat_map(figure, frame, axes, panel)
    return figure


def _panels(surface: Surface, is_grid: bool, most: int) -> Iterator[Surface]:
    if not (is_grid or surface.separate):
        kept = surface.figures[..., :MOST_CURVES]
        yield surface._replace(figures=kept, entries=surface.entries[:MOST_CURVES])
        return
    for at, entry in enumerate(surface.entries[:most]):
        label = entry if surface.separate else surface.label
        if entry and not surface.separate:
            label = f"{entry}: {label}"
        yield surface._replace(label=label, figures=surface.figures[..., [at]], entries=[entry])


def _curves(frame: "Axes", axis: _Axis, label: str, figures: np.ndarray, names: list[str]) -> None:
    mean, low, high = figures
    lines = frame.plot(axis.points, mean, marker=".")
    for at, line in enumerate(lines):
        shade: dict = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        frame.fill_between(axis.points, low[:, at], high[:, at], **shade)
    frame.set(xlabel=literal(axis.name, 40), ylabel=_wrapped(label), xscale=axis.scale)
    frame.grid(alpha=0.3)
    if len(names) > 1:
        frame.legend(lines, map(literal, names), fontsize="small", ncols=2)


def _family(frame: "Axes", axes: list[_Axis], panel: Surface) -> None:
    """A curve for each value of the parameter that has fewer."""
    (along, across), figures = axes, panel.figures[..., 0]
    if len(along.points) < len(across.points):
        along, across, figures = across, along, figures.swapaxes(1, 2)
    _curves(frame, along, panel.label, figures, [f"{point:.4g}" for point in across.points])
    if legend := frame.get_legend():
        legend.set_title(literal(across.name))


def _heat_map(figure: "Figure", frame: "Axes", axes: list[_Axis], panel: Surface) -> None:
    mean, low, high = panel.figures[..., 0]
    colours: dict = {"cmap": "viridis"}
    if panel.is_slope:  # white is 0, so that the sign shows
        reach = np.abs(mean[np.isfinite(mean)]).max(initial=0) or 1
        colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    mesh = frame.pcolormesh(*map(_cell_edges, axes), mean.T, **colours)
    figure.colorbar(mesh, ax=frame)
    first, second = axes
    frame.set(xlabel=literal(first.name, 40), xscale=first.scale)
    frame.set(ylabel=literal(second.name, 40), yscale=second.scale)
    title = _wrapped(panel.label)
    if widest := np.nanmax(np.fmax(high - mean, mean - low), initial=0):
        title += f"\nwidest interval ± {widest:.2g}"
    frame.set_title(title, fontsize="medium")


def _cell_edges(axis: _Axis) -> np.ndarray:
    """Halfway between the points, on the axis's own scale."""
    points = np.log(axis.points) if axis.scale == "log" else axis.points
    padded = np.pad(points, 1, mode="reflect", reflect_type="odd")
    edges = (padded[:-1] + padded[1:]) / 2
    return np.exp(edges) if axis.scale == "log" else edges


def _wrapped(label: str) -> str:
    """A long derivative takes two lines, so that its parameter is not cut off."""
    top, slash, bottom = label.partition(" / ")
    if len(label) <= 36 or not slash:
        return literal(label, 44)
    return f"{literal(top, 40)}\n/ {literal(bottom, 40)}"
