"""A chain's path diagram: its paths, and bounds on the law of the hitting time."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from jaxsim.core.errors import InputError
from jaxsim.core.validation import check_rates, require, whole_number
from jaxsim.diagrams.diagram import Diagram
from jaxsim.diagrams.graph import trimmed_graph

# Laplace inversion by Euler summation: aliasing is under exp(-_DAMPING), and rounding grows as
# exp(_DAMPING / 2). Bounds are widened by _SLACK to cover both.
_DAMPING, _AVERAGED, _SLACK = 21.0, 15, 1e-8

#: The states along a path, and its probability.
Path = tuple[tuple[Any, ...], float]


class Layer(NamedTuple):
    """A column of nodes, and the arcs that leave it."""

    states: np.ndarray  # the number of each node's state
    rates: np.ndarray
    lost: np.ndarray  # the probability of the moves that were cut
    arcs: sparse.csr_array  # to the target, then to each node of the next column


@dataclass(frozen=True, eq=False, repr=False)
class PathDiagram:
    """Column `t` holds the states that the chain can be in after `t` steps without a hit.

    `hit.sum() + lost.sum() + running` is 1.

    Attributes:
        states: The states that were met, the target first.
    """

    states: list[Hashable]
    layers: list[Layer]
    steps: int

    @property
    def hit(self) -> np.ndarray:
        """`[n]`: the probability of the paths that first reach the target at step `n`."""
        return self._masses[0]

    @property
    def lost(self) -> np.ndarray:
        """`[n]`: the probability that pruning cut at step `n`."""
        return self._masses[1]

    @property
    def running(self) -> float:
        """The probability of the paths that are still under way after the last step."""
        return self._masses[2]

    def step_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """`[n]`: bounds on the probability of a hit within `n` steps. Unpruned, they are equal."""
        return np.cumsum(self.hit).clip(max=1), np.cumsum(self.hit + self.lost).clip(max=1)

    def time_bounds(self, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the probability of a hit by each time, where the weights are rates.

        The upper one counts a path as a hit from the moment that it leaves the diagram.
        """
        times = check_rates("times", times)
        require("times", times, times > 0, "use a number above 0")
        found = np.array([self._by_time(time) for time in times.ravel()]).reshape(-1, 2)
        low, high = found.T.reshape(2, *times.shape)
        return (low - _SLACK).clip(0, 1), (high + _SLACK).clip(0, 1)

    def count(self) -> int:
        """The exact number of paths to the target."""
        return self.diagram().count() if self._last_hit else int(not self.layers)

    def paths(self, limit: int | None = None) -> Iterator[Path]:
        """Each path to the target with its probability, made as they are asked for."""
        limit = 1 << 62 if limit is None else whole_number("limit", limit, 0, 1 << 62)
        if not self.layers and limit:
            yield (self.states[0],), 1.0
        for numbers in self.diagram().states(limit) if self._last_hit else ():
            onward = zip(self.layers[1:], numbers[: np.argmin(numbers)], strict=False)
            yield self._path([0, *(int(layer.states.searchsorted(n)) for layer, n in onward)])

    def likeliest(self) -> Path | None:
        """The likeliest path to the target with its probability, or None if there is no path."""
        if not self._last_hit:
            return next(self.paths(), None)
        score, sources, arrivals = np.zeros(1), [], []
        for layer in self.layers:
            arcs = layer.arcs.tocoo()
            through = score[arcs.row] + np.log(arcs.data)
            score = np.full(arcs.shape[1], -np.inf)
            np.maximum.at(score, arcs.col, through)
            source, best = np.zeros(len(score), int), through == score[arcs.col]
            source[arcs.col[best]] = arcs.row[best]
            sources.append(source)
            arrivals.append(score[0])
            score = score[1:]
        nodes = [-1]
        for source in sources[np.argmax(arrivals) :: -1]:
            nodes.append(source[nodes[-1] + 1])
        return self._path(nodes[:0:-1])

    def diagram(self) -> Diagram:
        """The paths as a `Diagram`. Coordinate `t` is the position in `states` after step `t + 1`,
        and a path stays at the target once there."""
        if not self._last_hit:
            raise InputError("no path takes a step to the target; raise steps, successors or nodes")
        return self._diagram

    def __repr__(self) -> str:
        return (
            f"PathDiagram({self.steps:,} steps: {self.hit.sum():.6g} hit, "
            f"{self.lost.sum():.6g} lost, {self.running:.6g} running)"
        )

    @cached_property
    def _last_hit(self) -> int:
        steps = (k + 1 for k, layer in enumerate(self.layers) if not layer.arcs.indices.all())
        return max(steps, default=0)

    @cached_property
    def _diagram(self) -> Diagram:
        layers = self.layers[: self._last_hit]
        columns = [np.r_[0, layer.states] for layer in layers] + [np.zeros(1, int)]
        links = []
        for layer, column in zip(layers, columns[1:], strict=True):
            arcs = layer.arcs[:, : len(column)].tocoo()
            origin = np.r_[0, arcs.row + 1].astype(np.int32)
            target = np.r_[0, arcs.col].astype(np.int32)
            links.append((origin, target, target))
        # The source is the start alone, without the target that heads every other column.
        columns[0], (origin, target, _) = columns[0][1:], links[0]
        links[0] = origin[1:] - 1, target[1:], target[1:]
        graph = trimmed_graph(tuple(columns[1:]), columns, links)
        return Diagram(arcs=np.ones(len(graph.origin), bool), graph=graph)

    @cached_property
    def _masses(self) -> tuple[np.ndarray, np.ndarray, float]:
        hit, lost = np.zeros((2, self.steps + 1))
        hit[0], mass = not self.layers, np.ones(1 if self.layers else 0)
        for step, layer in enumerate(self.layers, 1):
            lost[step], mass = mass @ layer.lost, mass @ layer.arcs
            hit[step], mass = mass[0], mass[1:]
        return hit, lost, float(mass.sum())

    def _path(self, nodes: list[int]) -> Path:
        """From the node in each column before the hit."""
        steps = list(zip(self.layers, nodes, [*nodes[1:], -1], strict=False))
        states = (self.states[layer.states[node]] for layer, node, _ in steps)
        chance = math.prod(layer.arcs[node, onward + 1] for layer, node, onward in steps)
        return (*states, self.states[0]), float(chance)

    def _by_time(self, time: float) -> np.ndarray:
        """Inverts the Laplace transforms, which one pass gives however stiff the rates are."""
        if not self.layers:
            return np.ones(2)
        # A sum of n exponentials is no sharper than 1 / sqrt(n) of its mean.
        term = np.arange(30 + _AVERAGED + 3 * math.isqrt(len(self.layers)))
        points = (_DAMPING / 2 + 1j * np.pi * term) / time
        mass, hit, left = np.ones((1, len(term)), complex), 0 * points, 0 * points
        for layer in self.layers:
            mass = mass * (layer.rates[:, None] / (layer.rates[:, None] + points[None]))
            left, mass = left + layer.lost @ mass, layer.arcs.T @ mass
            hit, mass = hit + mass[0], mass[1:]
        terms = (np.stack([hit, hit + left + mass.sum(0)]) / points).real * (-1.0) ** term
        sums = np.cumsum(terms, 1) - terms[:, :1] / 2
        weights = special.binom(_AVERAGED, np.arange(_AVERAGED + 1)) / 2**_AVERAGED
        return math.exp(_DAMPING / 2) / time * (sums[:, -len(weights) :] @ weights)
