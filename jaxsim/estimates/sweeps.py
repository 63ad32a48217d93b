"""The result of a sweep, as figures, a table and a picture."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsim.core.frames import data_frame, data_set
from jaxsim.core.pytree import Constant, is_traced
from jaxsim.core.text import Table, printable
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.plots.grids import Surface, grid_figure, spans_decades
from jaxsim.estimates.tables import entry_names, with_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 80
_ENDINGS = "", "_low", "_high"
_FIGURE_COLUMNS = "metric", "entry", "mean", "low", "high", "gradient"


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """A metric over a curve or a grid of points. They share their random numbers, so it is smooth.

    It is a pytree whose leaves are those of `value` and `gradient`.

    Attributes:
        parameter: Its name; for a grid, the name of each axis.
        metric: Its name.
        points: The parameter's values; for a grid, those of each parameter by name.
        value: The metric, with its interval. It has an axis for each parameter, and then its own.
        gradient: Its derivative in the parameter, with its interval; for a grid, one for each
            parameter that has a derivative, by name. None if not asked for.
        labels: The names of a vector metric's entries.
        count: The samples or trajectories behind each point; None if the figures are exact.
        warmed_up: Whether they come from forward runs after a warm-up, and so may have some bias.
        stream: The version of the random stream, if they come from samples.
        remark: What else limits the figures, such as a truncation of the states.
        difference: If `gradient` is a finite difference, its longest step as a share of the
            parameter.
    """

    parameter: str | tuple[str, ...]
    metric: str
    points: Any
    value: Estimate
    gradient: Any
    labels: tuple[str, ...]
    count: int | None
    confidence: float
    warmed_up: bool = False
    stream: int | None = None
    remark: str | None = None
    difference: float | None = None

    @property
    def exact(self) -> bool:
        return self.count is None

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """Each parameter's values, for a curve as for a grid."""
        if isinstance(self.parameter, str):
            return {self.parameter: self.points}
        return {name: self.points[name] for name in self.parameter}

    @property
    def slopes(self) -> dict[str, Estimate]:
        """The derivative in each parameter that has one, for a curve as for a grid."""
        if isinstance(self.gradient, Mapping):
            return dict(self.gradient)
        return {} if self.gradient is None else {str(self.parameter): self.gradient}

    @property
    def basis(self) -> str:
        """How the figures were found, in a few words."""
        if self.count is None:
            parts = ["exact"]
        elif self.warmed_up:
            parts = ["warmed up"]
        else:
            unit = "trajectories" if self.parameter == "time" else "samples a point"
            parts = [f"unbiased, from {self.count:,} {unit}"]
        if self.remark:
            parts.append(self.remark)
        if self.difference:
            parts.append(f"gradient by a difference with steps of up to {self.difference:.0%}")
        return ", ".join(parts)

    def plot(self) -> "Figure":
        """The metric, and the same derivatives as the table has. Two parameters give a family of
        curves if one of them has few values, and otherwise a heat map."""
        return sweeps_figure([self])

    def columns(self) -> dict[str, list[Any]]:
        """A row for each point and entry."""
        entries = self._entries()
        places = list(itertools.product(*(each.tolist() for each in self.axes.values())))
        columns: dict[str, list[Any]] = {
            _column_name(name): [place[at] for place in places for _ in entries]
            for at, name in enumerate(self.axes)
        }
        if self._metric_shape():
            columns["entry"] = entries * len(places)
        for name, part in vars(self.value).items():
            columns[name] = np.ravel(part).tolist()
        for name, slope in self._named_slopes().items():
            for ending, part in zip(_ENDINGS, vars(slope).values(), strict=True):
                columns[name + ending] = np.ravel(part).tolist()
        if self.difference:
            columns["gradient_by"] = ["difference"] * len(columns["mean"])
        return columns

    def to_pandas(self) -> Any:
        """The `columns` as a data frame."""
        return data_frame(self.columns())

    def to_xarray(self) -> Any:
        """A data set with a dimension for each parameter. Its variables are `METRIC` and
        `METRIC_gradient`, which in a grid is `METRIC_gradient_PARAMETER`. Each has a `_low` and a
        `_high` beside it."""
        return _data_set([self])

    def table(self) -> Table:
        """A row for each point. Of a few entries, each has a column."""
        entries, surfaces = list(map(printable, self._entries())), self._surfaces()
        places = list(
            itertools.product(*([f"{x:.4g}" for x in each] for each in self.axes.values()))
        )
        figures = [each.figures.reshape(3, len(places), -1) for each in surfaces]

        def cell(surface: int, place: int, entry: int) -> str:
            return with_interval(Estimate(*figures[surface][:, place, entry]))

        names = list(map(printable, self.axes))
        is_narrow = sum(len(entry) + 3 for entry in entries) <= _WIDTH
        if len(entries) > 1 and len(surfaces) == 1 and is_narrow:
            names[-1] += f" \\ {printable(self.metric)}"
            rows = [
                (*place, *(cell(0, at, entry) for entry in range(len(entries))))
                for at, place in enumerate(places)
            ]
            return Table((*names, *entries), rows, len(names))
        entry_cells = [(entry,) for entry in entries] if self._metric_shape() else [()]
        rows = [
            (*place, *name, *(cell(surface, at, entry) for surface in range(len(surfaces))))
            for at, place in enumerate(places)
            for entry, name in enumerate(entry_cells)
        ]
        if self._metric_shape():
            names.append("")
        return Table((*names, *(printable(each.label) for each in surfaces)), rows, len(names))

    def _metric_shape(self) -> tuple[int, ...]:
        return np.shape(self.value.mean)[len(self.axes) :]

    def _entries(self) -> list[str]:
        return entry_names(self.labels, self._metric_shape())

    def _named_slopes(self) -> dict[str, Estimate]:
        """By the names of their columns."""
        if isinstance(self.gradient, Mapping):
            return {f"gradient_{name}": slope for name, slope in self.gradient.items()}
        return {} if self.gradient is None else {"gradient": self.gradient}

    def _surfaces(self) -> list[Surface]:
        """What is shown. Over a wide range the plain derivative spans as many decades, so that in
        the parameter's logarithm takes its place."""
        axes, entries = self.axes, self._entries()
        shape = 3, *map(len, axes.values()), len(entries)
        values = np.reshape(list(vars(self.value).values()), shape)
        separate = self.metric == "measure"  # a file's measures have different units
        surfaces = [Surface(self.metric, values, entries, separate=separate)]
        for name, slope in self.slopes.items():
            figures, variable = np.reshape(list(vars(slope).values()), shape), name
            if name in axes and spans_decades(axes[name]):
                later_axes = len(axes) - list(axes).index(name)
                figures = figures * axes[name].reshape(-1, *[1] * later_axes)
                variable = f"ln {name}"
            label = f"d {self.metric} / d {variable}"
            if self.difference:
                label += " (difference)"
            surfaces.append(Surface(label, figures, entries, is_slope=True))
        return surfaces

    def _has_figures(self) -> bool:
        """Not so under `jit`, nor once `vmap` or `tree.map` has changed the leaves' shapes."""
        sizes = tuple(map(len, self.axes.values()))
        if is_traced(self) or not isinstance(self.value.mean, np.ndarray | jax.Array):
            return False
        is_labelled = len(self.labels) in (0, math.prod(self._metric_shape()))
        return is_labelled and self.value.mean.shape[: len(sizes)] == sizes

    def __repr__(self) -> str:
        if self._has_figures():
            return self.table().text()
        return f"Sweep({self.metric!r} against {self.parameter!r}, value={self.value})"

    def _repr_html_(self) -> str | None:
        return self.table().html() if self._has_figures() else None


class Sweeps(dict[str, Sweep]):
    """A `Sweep` for each metric, over the same points. As a pytree it keeps their order."""

    def plot(self) -> "Figure":
        """The panels of every metric in one figure."""
        return sweeps_figure(list(self.values()))

    def to_pandas(self) -> Any:
        """A data frame with a row for each metric, point and entry."""
        return data_frame(joined_columns(list(self.values())))

    def to_xarray(self) -> Any:
        """One data set with the variables of every metric."""
        return _data_set(list(self.values()))

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self.values()))


def joined_columns(sweeps: list[Sweep]) -> dict[str, list[Any]]:
    """The columns of several metrics, one below another."""
    each = [sweep.columns() for sweep in sweeps]
    if len(each) == 1:
        return each[0]
    names = [*map(_column_name, sweeps[0].axes), "metric", "entry", *itertools.chain(*each)]
    joined: dict[str, list[Any]] = {name: [] for name in names}
    for sweep, own in zip(sweeps, each, strict=True):
        missing = {"metric": sweep.metric, "entry": ""}
        for name, column in joined.items():
            column += own.get(name, [missing.get(name, math.nan)] * len(own["mean"]))
    return joined


def sweeps_figure(sweeps: list[Sweep]) -> "Figure":
    title = sweeps[0].basis
    if not sweeps[0].exact:
        title += f", with {100 * sweeps[0].confidence:g}% intervals"
    surfaces = [surface for sweep in sweeps for surface in sweep._surfaces()]
    return grid_figure(sweeps[0].axes, surfaces, title)


def _column_name(parameter: str) -> str:
    return f"parameter_{parameter}" if parameter in _FIGURE_COLUMNS else parameter


def _data_set(sweeps: list[Sweep]) -> Any:
    first, metrics = sweeps[0], [sweep.metric for sweep in sweeps]
    coordinates: dict[str, object] = {
        f"parameter_{name}" if name in metrics else name: points
        for name, points in first.axes.items()
    }
    axes, variables = tuple(coordinates), {}
    for sweep in sweeps:
        shape, entry = sweep._metric_shape(), f"{sweep.metric}_entry"
        if shape and sweep.labels:
            coordinates[entry] = sweep._entries()
            shape = (math.prod(shape),)
        own = [entry] if len(shape) == 1 else [f"{entry}_{at}" for at in range(len(shape))]
        slopes = {f"{sweep.metric}_{name}": each for name, each in sweep._named_slopes().items()}
        for name, estimate in ({sweep.metric: sweep.value} | slopes).items():
            for ending, part in zip(_ENDINGS, vars(estimate).values(), strict=True):
                figures = np.reshape(part, (*map(len, first.axes.values()), *shape))
                variables[name + ending] = (*axes, *own), np.asarray(figures)
    return data_set(variables, coordinates, {"basis": first.basis, "confidence": first.confidence})


def _flatten_sweep(sweep: Sweep) -> tuple[list[tuple[object, object]], tuple]:
    """JAX would sort a dictionary, so the order of the gradient's names is kept beside it."""
    facts = dict(vars(sweep))
    leaves = [(jax.tree_util.GetAttrKey(name), facts.pop(name)) for name in ("value", "gradient")]
    facts["points"] = tuple(Constant.of(np.asarray(each)) for each in sweep.axes.values())
    order = tuple(sweep.gradient) if isinstance(sweep.gradient, Mapping) else None
    return list(leaves), (tuple(facts.items()), order)


def _unflatten_sweep(structure: tuple, leaves: Iterable) -> Sweep:
    facts, order = dict(structure[0]), structure[1]
    value, gradient = leaves
    axes, names = [each.array for each in facts["points"]], facts["parameter"]
    facts["points"] = axes[0] if isinstance(names, str) else dict(zip(names, axes, strict=True))
    if order and isinstance(gradient, Mapping):
        gradient = {name: gradient[name] for name in order}
    return Sweep(value=value, gradient=gradient, **facts)


def _flatten_sweeps(sweeps: Sweeps) -> tuple[list[tuple[object, Sweep]], tuple[str, ...]]:
    return [(jax.tree_util.DictKey(name), each) for name, each in sweeps.items()], tuple(sweeps)


def _unflatten_sweeps(names: tuple[str, ...], sweeps: Iterable) -> Sweeps:
    return Sweeps(zip(names, sweeps, strict=True))


jax.tree_util.register_pytree_with_keys(Sweep, _flatten_sweep, _unflatten_sweep)
jax.tree_util.register_pytree_with_keys(Sweeps, _flatten_sweeps, _unflatten_sweeps)
