"""Drawings of combinatorial objects: a partition's Young diagram, and a Boltzmann object's tree."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxsim.core.model import Model
from jaxsim.core.sampler import Samples
from jaxsim.estimates.plots.panels import draw_law
from jaxsim.models.combinatorics.boltzmann import Boltzmann
from jaxsim.models.combinatorics.partition import Partition

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NODES = 20_000


def panels(model: Model, states: object) -> list[Callable[["Axes"], None]]:
    if isinstance(model, Partition) and states is not None:
        counts = np.asarray(states)
        return [
            partial(_draw_partition, counts),
            partial(draw_law, "number of parts", counts.sum(axis=1), None),
        ]
    if isinstance(model, Boltzmann) and states is not None:
        first = Samples(
            states=jax.tree.map(lambda leaf: leaf[:1], states),
            horizon=np.zeros(1),
            coalesced=np.ones(1, bool),
        )
        return [partial(_draw_tree, model.decode(first)[0])]
    return []


def _draw_partition(counts: np.ndarray, axes: "Axes") -> None:
    """Column `k` of the diagram is as high as the number of parts of at least `k`."""
    heights = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1]
    parts = np.repeat(np.arange(counts.shape[1], 0, -1), counts[0, ::-1])
    axes.barh(
        np.arange(len(parts)) + 0.5,
        parts,
        1,
        edgecolor="white",
        linewidth=20 / len(parts) if len(parts) > 20 else 1,
        label="the first sample",
    )
    mean = heights.mean(axis=0)[: np.count_nonzero(heights.mean(axis=0) > 0.05)]
    axes.stairs(mean, np.arange(len(mean) + 1), color="black", label="the mean shape")
    axes.set(xlabel="size of the part", ylabel="parts, largest first")
    axes.legend()


def _draw_tree(value: object, axes: "Axes") -> None:
    """Each tuple is a node above the middle of its leaves. Atoms are dots."""
    from matplotlib.collections import LineCollection

    parents, depths, atoms, left = list[int](), list[int](), list[int](), [(value, -1)]
    while left and len(parents) < _MOST_NODES:
        node, parent = left.pop()
        if isinstance(node, tuple):
            left += [
                (child, len(parents)) for child in reversed(node) if not isinstance(child, int)
            ]
        elif node is not None:
            atoms.append(len(parents))
        depths.append(depths[parent] + 1 if parent >= 0 else 0)
        parents.append(parent)
    is_leaf = ~np.isin(np.arange(len(parents)), parents)
    sums, leaves = np.cumsum(is_leaf) * is_leaf * 1.0, is_leaf * 1.0
    for node in range(len(parents) - 1, 0, -1):
        sums[parents[node]] += sums[node]
        leaves[parents[node]] += leaves[node]
    points = np.column_stack([sums / leaves, depths])
    axes.add_collection(
        LineCollection(
            list(np.stack([points[1:], points[parents[1:]]], axis=1)), colors="grey", linewidths=0.7
        )
    )
    axes.scatter(
        points[atoms, 0], points[atoms, 1], s=np.clip(1500 / len(parents), 1, 30), zorder=2
    )
    axes.autoscale()
    axes.invert_yaxis()
    axes.set(
        xlabel="leaf",
        ylabel="depth",
        title="the first sample" + f", up to {_MOST_NODES:,} nodes" * bool(left),
    )
