"""A network's picture: its graph with loads and flows, and the law of each queue's length."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.model import Model
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.plots.figures import blank_figure, literal
from jaxsim.estimates.plots.panels import draw_law, draw_metric
from jaxsim.estimates.summary import Summary
from jaxsim.models.queueing.flows import Flows, ample_queues, flows_of
from jaxsim.models.queueing.forms import metric_set_of
from jaxsim.models.queueing.spec.parts import OUTSIDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NODES, _MOST_LAWS, _MOST_LABELS, _COLUMNS = 40, 12, 24, 4


def is_network(model: Model) -> bool:
    return metric_set_of(model) is not None


def network_figure(
    model: Any,
    summary: Summary,
    title: str,
    states: object,
    weights: np.ndarray | None,
    tails: list[Callable],
) -> "Figure":
    names = summary.labels["queue_length"]
    classes = max(len(summary.labels.get("class_queue_length", ())) // len(names), 1)
    panels: list[Callable] = []
    if states is not None:
        flat = np.reshape(np.asarray(states), (len(states), -1))  # type: ignore[arg-type]
        lengths = (
            flat[:, : len(names) * classes].reshape(len(flat), len(names), classes).sum(axis=2)
        )
        fullest = np.sort(np.argsort(-summary["queue_length"].mean, kind="stable")[:_MOST_LAWS])
        panels = [
            partial(draw_law, f"customers in {literal(names[q], 20)}", lengths[:, q], weights)
            for q in fullest
            if lengths[:, q].any()
        ]
    elif len(names) > 1:
        panels = [
            partial(draw_metric, name, summary[name], names, entry="queue")
            for name in ("queue_length", "waiting_time")
        ]
    rows = [panels[at : at + _COLUMNS] for at in range(0, len(panels), _COLUMNS)] + [tails] * bool(
        tails
    )
    heights = [
        2.4 if len(names) < 3 else 4.2,
        *(3 if row is tails or states is None else 1.9 for row in rows),
    ]
    figure = blank_figure(11 if len(names) > 1 or tails else 7, sum(heights) + 0.5, title)
    parts = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    if len(names) <= _MOST_NODES:
        _draw_graph(model, summary, figure.add_subplot(parts[0]))
    else:
        draw_metric(
            "utilisation",
            summary["utilisation"],
            names,
            figure.add_subplot(parts[0]),
            "queue, in order",
        )
    for at, row in enumerate(rows, 1):
        cells = parts[at].subgridspec(1, len(row if row is tails else rows[0]))
        for column, panel in enumerate(row):
            panel(figure.add_subplot(cells[column]))
    return figure


def _positions(flows: Flows, count: int) -> np.ndarray:
    """In columns by distance from the entry, or for a closed network round an ellipse."""
    origins, targets = np.array([pair for pair in flows if pair[1] != OUTSIDE], np.int32).reshape(
        -1, 2
    ).T % (count + 1)
    graph = sparse.csr_array((np.ones(len(origins)), (origins, targets)), (count + 1, count + 1))
    if count not in origins:
        order = list(csgraph.depth_first_order(graph, 0)[0])
        turns = 2 * np.pi * np.argsort(order + [q for q in range(count) if q not in order]) / count
        return np.column_stack([0.5 - 0.42 * np.cos(turns), 0.5 + 0.36 * np.sin(turns)])
    depth = csgraph.shortest_path(graph, indices=count, unweighted=True)[:count]
    depth = np.where(np.isfinite(depth), depth - 1, depth[np.isfinite(depth)].max()).astype(int)
    for _ in range(count):  # a queue comes after all that feed it, unless it also feeds them
        linked = csgraph.connected_components(graph, connection="strong")[1]
        onward = (origins < count) & (linked[origins] != linked[targets])
        np.maximum.at(depth, targets[onward], depth[origins[onward]] + 1)
    rank = np.array([np.sum(depth[:q] == depth[q]) for q in range(count)])
    return np.column_stack(
        [(depth + 1) / (depth.max() + 2), 1 - (rank + 0.5) / np.bincount(depth)[depth]]
    )


def _bottlenecks(utilisation: Estimate, ample: np.ndarray) -> np.ndarray:
    """The queues that may be the busiest, by their intervals; none if most of them may be."""
    low, high = (
        np.where(ample, 0, np.nan_to_num(end)) for end in (utilisation.low, utilisation.high)
    )
    rivals = (high >= low.max() * (1 - 1e-6)) & (high > 0)
    return rivals & (2 * rivals.sum() <= len(rivals))


def _draw_graph(model: Any, summary: Summary, axes: "Axes") -> None:
    from matplotlib import colormaps

    means = {name: np.asarray(estimate.mean) for name, estimate in summary.items()}
    names, flows, ample = (
        summary.labels["queue_length"],
        flows_of(model, means),
        ample_queues(model),
    )
    busy, points = summary["utilisation"].mean, _positions(flows, len(names))
    size, loads = (
        "medium" if len(names) <= 6 else "small" if len(names) <= 12 else "xx-small",
        np.where(ample, 0, np.nan_to_num(busy)),
    )
    boxes, worst = [], _bottlenecks(summary["utilisation"], ample)
    for queue, (name, is_worst) in enumerate(zip(names, worst, strict=True)):
        load = f"{busy[queue]:.3g} busy" if ample[queue] else f"{100 * loads[queue]:.0f}% busy"
        edge = {"edgecolor": "darkred", "linewidth": 2.5} if is_worst else {"edgecolor": "grey"}
        box = {
            "boxstyle": "round,pad=0.4",
            "facecolor": colormaps["OrRd"](0.62 * loads[queue] ** 2),
            **edge,
        }
        text = f"{literal(name, 18)}\n{load}" + "\nbottleneck" * bool(is_worst)
        x, y = points[queue]
        boxes.append(
            axes.text(
                x, y, text, ha="center", va="center", size=size, bbox=box, zorder=3
            ).get_bbox_patch()
        )
    greatest, step = (
        np.nanmax([*flows.values(), 1e-300]),
        np.min(np.diff(np.unique([0, *points[:, 0], 1]))),
    )
    for (origin, target), flow in flows.items():
        if flow <= 1e-9 * greatest:
            continue
        last = target == OUTSIDE and points[origin, 0] == points[:, 0].max()
        start = (
            points[origin]
            if origin != OUTSIDE
            else points[target]
            + ([-0.9 * step, 0] if points[target, 0] == points[:, 0].min() else [-0.3 * step, 0.28])
        )
        end = (
            points[target]
            if target != OUTSIDE
            else start + ([0.9 * step, 0] if last else [0.3 * step, -0.28])
        )
        skips = (
            OUTSIDE not in (origin, target)
            and np.ptp(points[:, 1]) < 0.01
            and abs(end - start)[0] > 1.5 * step
        )
        bend = (
            0.15
            if (OUTSIDE not in (origin, target) and (target, origin) in flows) or skips
            else 0.0
        )
        ends = {
            "patchA": boxes[origin] if origin != OUTSIDE else None,
            "patchB": boxes[target] if target != OUTSIDE else None,
        }
        if origin == target:
            start, end, bend, ends = start + [-0.02, 0.11], start + [0.02, 0.11], -1.2, {}  # noqa: RUF005
        style = {
            "linewidth": 0.8 + 3 * np.nan_to_num(flow / greatest),
            "linestyle": "--" if np.isnan(flow) else "-",
            "color": "0.35",
        }
        arrow = {
            "arrowstyle": "-|>",
            "connectionstyle": f"arc3,rad={bend}",
            "shrinkB": 4,
            **ends,
            **style,
        }
        axes.annotate("", end, start, arrowprops=arrow, zorder=4, annotation_clip=False)
        if len(flows) <= _MOST_LABELS and not np.isnan(flow):
            # The middle of the arc, allowing for axes that are about three times as wide as high.
            along = 0.3 if origin == OUTSIDE else 0.7 if target == OUTSIDE else 0.5
            middle = start + along * (end - start) + bend / 2 * (end - start)[::-1] * [1 / 3, -3]
            axes.annotate(
                f"{flow:.3g}",
                middle,
                (0, 5),
                textcoords="offset points",
                ha="center",
                size="x-small" if len(names) > 6 else "small",
                zorder=5,
                bbox={"color": "white", "pad": 0.5, "alpha": 0.8},
            )
    axes.set(xlim=(0, 1), ylim=(0, 1))
    dashes = "; a dashed one depends on the queues" * bool(np.isnan(list(flows.values())).any())
    axes.set_title(f"Arrows carry customers per unit of time{dashes}", size="small", color="0.35")
    axes.set_axis_off()
