"""A picture of a diagram: a column per coordinate, a row per total."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.diagrams.graph import Graph

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_DRAWN_ARCS = 50_000
_NAMED_ROWS = 16


def draw_diagram(graph: Graph, present: np.ndarray, axes: "Axes | None") -> "Axes":
    """The arcs that are present in colour, and the others faintly."""
    from matplotlib import pyplot
    from matplotlib.collections import LineCollection

    if len(present) > MAX_DRAWN_ARCS:
        raise InputError(f"the diagram has over {MAX_DRAWN_ARCS:,} arcs to draw; use a smaller one")
    axes = axes or pyplot.subplots(layout="constrained")[1]
    totals, row = np.unique(graph.totals, axis=0, return_inverse=True)
    column = np.repeat(np.arange(graph.layers + 1), np.diff(graph.node_starts))
    points = np.column_stack([column, row.ravel()])
    lines = np.stack([points[graph.origin], points[graph.target]], axis=1)
    axes.add_collection(LineCollection(list(lines[~present]), colors="0.88", linewidths=0.6))
    axes.add_collection(LineCollection(list(lines[present]), colors="C0", linewidths=1.2))
    used = np.union1d(graph.origin[present], graph.target[present])
    axes.scatter(points[used, 0], points[used, 1], s=12, color="C0", zorder=3)
    named = np.arange(0, len(totals), -(-len(totals) // _NAMED_ROWS))
    axes.set_yticks(named, [str(total.tolist()) for total in totals[named]])
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="coordinates read", ylabel="total so far")
    axes.autoscale_view()
    return axes
