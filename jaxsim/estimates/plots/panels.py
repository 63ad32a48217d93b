"""The small charts that pictures are made of. Each takes its axes last."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxsim.core.fields import column_names, state_columns
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.plots.figures import MOST_CURVES, literal, words
from jaxsim.estimates.tables import entry_names, with_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED_ENTRIES, _BINS = 24, 60


def draw_law(
    label: str,
    values: np.ndarray,
    weights: np.ndarray | None,
    axes: "Axes",
    name: str | None = None,
) -> None:
    """Whole numbers get a bar each, or if they are many the chance of each in a bin. With a `name`,
    it is one outline among several."""
    if weights is not None:  # a law may have a long tail of no account
        order = np.argsort(values)
        kept = order[
            ((mass := np.cumsum(weights[order])) > 1e-5) & (mass - weights[order] < 1 - 1e-4)
        ]
        values, weights = values[kept], weights[kept]
    low, high, discrete = float(values.min()), float(values.max()), values.dtype.kind != "f"
    width = np.ceil((high - low + 1) / _BINS) if discrete else (high - low) / _BINS or 1
    edges = low - 0.5 * discrete + width * np.arange((high - low) // width + 2)
    law = np.histogram(1 * values, edges, weights=weights, density=True)[0]
    if name is None:
        axes.bar(edges[:-1] + width / 2, law, width * (0.85 if discrete else 1))
    else:
        axes.stairs(law, edges, linewidth=1.4, label=name)
    axes.set(xlabel=label, ylabel="probability" if discrete else "density")
    axes.locator_params(axis="x", integer=discrete, min_n_ticks=1)


def draw_laws(
    name: str, values: np.ndarray, given: tuple[str, ...], weights: np.ndarray | None, axes: "Axes"
) -> None:
    """Of each entry of one field of the state."""
    if values[0].size > MOST_CURVES:  # many entries, such as nodes
        weights = None if weights is None else np.repeat(weights, values[0].size)
        values, given = values.ravel(), ("an entry of the state, all pooled",)
    names, columns = column_names({name: values}, given), state_columns({name: values})
    if np.isnan(columns).any():  # the law of the values that are left would be a biased one
        axes.text(0.5, 0.5, f"{literal(names[0])}: some samples are censored", ha="center")
        return axes.set_axis_off()
    if len(names) == 1:
        return draw_law(words(names[0]), columns[0], weights, axes)
    for own, column in zip(names, columns, strict=True):
        draw_law("value", column, weights, axes, own)
    axes.legend(axes.patches, map(literal, names), fontsize="small", ncols=2)


def draw_metric(
    name: str, estimate: Estimate, labels: tuple[str, ...], axes: "Axes", entry: str = "entry"
) -> None:
    mean, low, high = (
        np.where(np.isfinite(part), part, np.nan).ravel() for part in vars(estimate).values()
    )
    position = np.arange(len(mean))
    axes.set(xlabel=entry, ylabel=words(name))
    if len(mean) > _NAMED_ENTRIES:
        axes.fill_between(position, low, high, alpha=0.3, step="mid")
        axes.step(position, mean, where="mid", linewidth=1)
        return
    names = [literal(label, 16) for label in entry_names(labels, np.shape(estimate.mean))]
    axes.bar(position, mean, 0.7)
    axes.vlines(position, low, high, color="black")
    slanted = sum(map(len, names)) > 36
    axes.set_xticks(position, names, rotation=45 * slanted, ha="right" if slanted else "center")


def draw_single(name: str, estimate: Estimate, axes: "Axes") -> None:
    """One figure as a bar from 0, with its interval."""
    mean, low, high = (float(np.ravel(part)[0]) for part in vars(estimate).values())
    axes.barh(0, np.nan_to_num(mean, posinf=0), 0.6)
    axes.plot([low, high], [0, 0], color="black", marker="|")
    is_share = high <= 1 and any(word in name for word in ("probability", "utilisation"))
    axes.set(
        yticks=[],
        ylim=(-0.6, 0.6),
        xlabel=f"{words(name)}: {with_interval(Estimate(mean, low, high))}",
    )
    axes.set_xlim(right=1 if is_share else None)
    axes.spines[["left", "top", "right"]].set_visible(False)


def draw_settling(times: np.ndarray, curve: Estimate, settled: float, axes: "Axes") -> None:
    axes.plot(times, curve.mean, label="from an empty start")
    axes.fill_between(times, curve.low, curve.high, alpha=0.25, linewidth=0)
    axes.axhline(settled, color="black", linewidth=1, label="in the long run")
    axes.set(xlabel="time", ylabel="mean queue length", xlim=(0, None), ylim=(0, None))
    axes.legend(loc="lower right")


def draw_tails(time: str, tails: Mapping[str, tuple[np.ndarray, np.ndarray]], axes: "Axes") -> None:
    """On a log scale, where an exponential tail is a straight line."""
    drawn = {name: tail for name, tail in tails.items() if np.any(tail[1] > 1e-12)}
    longest = sorted(drawn, key=lambda name: -drawn[name][0][-1])[:MOST_CURVES]
    lines = [
        axes.plot(
            drawn[name][0],
            np.where(drawn[name][1] > 1e-12, drawn[name][1], np.nan),
            f"C{list(tails).index(name) % 10}",
        )[0]
        for name in longest
    ]
    axes.set(xlabel=words(time), ylabel="share who take longer", yscale="log", xlim=(0, None))
    axes.set_ylim(top=1.3)
    axes.grid(alpha=0.3)
    if longest and "." in longest[0]:
        axes.legend(lines, [literal(name.partition(".")[2]) for name in longest], fontsize="small")


def draw_lattice(title: str, values: np.ndarray, axes: "Axes") -> None:
    axes.figure.colorbar(axes.imshow(np.asarray(values, float), interpolation="nearest"), ax=axes)
    axes.set(xlabel="column", ylabel="row", title=title)
