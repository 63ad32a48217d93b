"""From samples to a model's metrics, a chunk at a time."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.core.abilities import SolvedOnHost
from jaxsim.core.compiling import kernel
from jaxsim.core.errors import InputError, shown
from jaxsim.core.frames import data_frame
from jaxsim.core.metric import Metric, labelled_entry
from jaxsim.core.model import Model
from jaxsim.core.sampler import Samples, require_coalesced
from jaxsim.core.text import Table, printable
from jaxsim.estimates.intervals import Estimate, Moments, metric_estimate
from jaxsim.estimates.plots.figures import new_figure, words
from jaxsim.estimates.plots.panels import draw_lattice, draw_metric, draw_single
from jaxsim.estimates.tables import entry_names, summary_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 9
_ENTRIES_AT_ONCE = 1 << 21


@dataclass(frozen=True, repr=False)
class Summary(Mapping[str, Estimate]):
    """Metric name to `Estimate`.

    Attributes:
        labels: For each vector metric, the names of its entries.
        count: How many samples it rests on, or None if the figures are exact.
        confidence: The level of each interval, or None if the figures are exact.
        notes: How any times of customers were found, and which were left out.
        tails: For each time that was asked about, some values and the chance of exceeding each.
        stream: The version of the random stream behind it, or None if the figures are exact.
        epsilon: For a real state that was sampled, the widest bracket that was accepted.
    """

    estimates: dict[str, Estimate]
    labels: dict[str, tuple[str, ...]]
    count: int | None = None
    confidence: float | None = None
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    tails: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, kw_only=True)
    stream: int | None = field(default=None, kw_only=True)
    epsilon: float | None = field(default=None, kw_only=True)

    def __getitem__(self, name: str) -> Estimate:
        """`name` may also be that of one entry, as in `"queue_length.web"`."""
        if name in self.estimates:
            return self.estimates[name].named(self.labels.get(name, ()))
        try:
            metric, _ = labelled_entry(self.labels, str(name))
        except InputError as error:
            raise KeyError(str(error)) from None
        return self[metric][name[len(metric) + 1 :]]

    def __iter__(self) -> Iterator[str]:
        return iter(self.estimates)

    def __len__(self) -> int:
        return len(self.estimates)

    def tables(self, everything: bool = False) -> list[Table]:
        """The figures as text. Of a network, they leave out the lesser ones unless `everything`."""
        return summary_tables(self.estimates, self.labels, self.confidence, everything)

    def columns(self) -> dict[str, list[Any]]:
        """A row for each entry of each metric."""
        columns: dict[str, list[Any]] = {
            key: [] for key in ("metric", "entry", "mean", "low", "high")
        }
        for name, estimate in self.estimates.items():
            entries = entry_names(self.labels.get(name, ()), np.shape(estimate.mean))
            columns["metric"] += [name] * len(entries)
            columns["entry"] += entries
            for key, part in vars(estimate).items():
                columns[key] += np.ravel(part).tolist()
        return columns

    def plot(self) -> "Figure":
        """A panel for each of the first few metrics. That of a lattice is an image of its means."""
        shown = list(self.estimates.items())[:_MOST_PANELS]
        figure, panels = new_figure(len(shown), "")
        for (name, each), axes in zip(shown, panels, strict=True):
            if np.size(each.mean) == 1:
                draw_single(name, each, axes)
            elif np.ndim(each.mean) == 2 and not self.labels.get(name):
                draw_lattice(f"the mean of {words(name)}", np.asarray(each.mean), axes)
            else:
                draw_metric(name, each, self.labels.get(name, ()), axes)
        return figure

    def to_pandas(self) -> Any:
        """The `columns` as a data frame."""
        return data_frame(self.columns())

    def __repr__(self) -> str:
        notes = (printable(f"note: {note}") for note in self.notes)
        return "\n\n".join([*(table.text() for table in self.tables()), *notes])

    def _repr_html_(self) -> str:
        return "\n".join(table.html() for table in self.tables())


@dataclass(frozen=True)
class Tally:
    """The statistics of the samples so far. Adding two tallies pools their samples."""

    moments: dict[str, Moments] = field(default_factory=dict)
    count: int = 0
    total_horizon: int = 0
    longest_horizon: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        if not (self.count and other.count):
            return other if other.count else self
        return Tally(
            {name: moments + other.moments[name] for name, moments in self.moments.items()},
            self.count + other.count,
            self.total_horizon + other.total_horizon,
            max(self.longest_horizon, other.longest_horizon),
        )

    def summary(self, model: Model, confidence: float) -> Summary:
        """The estimates so far."""
        metrics = metric_ranges(model)
        estimates = {
            name: metric_estimate(self.moments[name], metric, confidence)
            for name, metric in metrics.items()
        }
        return Summary(estimates, labels_of(metrics), self.count, confidence)


def labels_of(metrics: Mapping[str, Metric]) -> dict[str, tuple[str, ...]]:
    return {name: metric.labels for name, metric in metrics.items()}


def metric_labels(model: Model) -> dict[str, tuple[str, ...]]:
    return model.labels() if isinstance(model, SolvedOnHost) else labels_of(metric_ranges(model))


def checked_confidence(confidence: object) -> float:
    """A confidence level, once it is known to be one."""
    if not (isinstance(confidence, float) and 0 < confidence < 1):
        raise InputError(f"confidence is {shown(confidence)}; use a level such as 0.95")
    return confidence


def tally(model: Model, samples: Samples, rows: int | None = None) -> Tally:
    """Tallies a batch, in pieces of one shape. Batches that share `rows` compile only once."""
    require_coalesced(samples.coalesced, samples.horizon)
    horizon, total = np.asarray(samples.horizon), Tally()
    for start, series in metric_series(model, samples.states, rows):
        part = horizon[start : start + next(iter(series.values()))[0].shape[-1]]
        moments = {name: Moments.of(*values) for name, values in series.items()}
        total += Tally(moments, len(part), int(part.sum(dtype=np.int64)), int(part.max()))
    return total


def metric_series(
    model: Model, states: object, rows: int | None = None
) -> Iterator[tuple[int, dict[str, list[np.ndarray]]]]:
    """For each piece of `states`: its first row, and every metric's values with samples last."""
    states = jax.tree.map(np.asarray, states)
    leaves = jax.tree.leaves(states)
    count, entries = len(leaves[0]), sum(leaf[0].size for leaf in leaves)
    piece = max(1, min(rows or count, 1 << 13, _ENTRIES_AT_ONCE // entries))
    for start in range(0, count, piece):
        index = np.arange(start, start + piece)
        padded = jax.tree.map(lambda leaf, index=index: leaf.take(index, 0, mode="clip"), states)
        series = _evaluate(model, padded)
        yield start, jax.tree.map(lambda leaf, n=count - start: np.asarray(leaf)[..., :n], series)


@kernel(brief=True)
def metric_ranges(model: Model) -> dict[str, Metric]:
    """The metrics' ranges and labels, from one compiled call. Their functions may hold traced
    values, so `abs` stands in for each."""
    ranges = OrderedDict(model.metrics())  # a plain dict would come back sorted
    for name, metric in ranges.items():
        per, censored = metric.per and abs, metric.censored and (abs,)
        ranges[name] = replace(metric, value=abs, per=per, censored=censored)
    return ranges


@kernel()
def _evaluate(model: Model, states: object) -> dict[str, list[jax.Array]]:
    def series(state: object) -> dict[str, list[jax.Array]]:
        return {
            name: [jnp.asarray(part(state)) for part in metric.series]
            for name, metric in model.metrics().items()
        }

    return jax.vmap(series, out_axes=-1)(states)
