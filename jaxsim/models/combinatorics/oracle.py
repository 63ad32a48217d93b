"""The values of a grammar's generating functions, its singularity, and tuning.

A value here is `A(y) / y^smallest`, which cannot underflow. It is complex: `y` is moved a tiny step
off the real axis, so that the imaginary part carries the derivative.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.models.combinatorics.grammar import Grammar
from jaxsim.models.combinatorics.series import series

_STEP = 1e-40
_NEGLIGIBLE = 1e-22
_MOST_SYSTEMS = 20_000
_PROBES = (0.1, 0.25, 0.4, 0.5, 0.75, 0.9, 0.97, 0.99, 0.999)


class DivergenceError(ArithmeticError):
    """The series has no sum here, or none that a float holds."""


class Oracle:
    """The values at `x` and its powers, by Newton's iteration from 0 on each recursive group.

    The iteration rises to the series' sum if there is one, as no coefficient is negative.
    """

    def __init__(self, grammar: Grammar, x: float) -> None:
        self.grammar, self.x = grammar, x
        self.known: dict[tuple[int, int], complex] = {}

    def value(self, node: int, power: int = 1) -> complex:
        """The value at `x^power`."""
        pending = [(node, power)]
        while pending:
            index, at = pending[-1]
            if (index, at) in self.known:
                pending.pop()
            elif self.x < 1 and self.x**at < _NEGLIGIBLE:
                self.known[index, at] = complex(_smallest_counts(self.grammar)[index])
            elif self.x >= 1 and self.grammar.largest[index] == math.inf:
                raise DivergenceError
            elif missing := [need for need in self._needs(index, at) if need not in self.known]:
                pending += missing
            elif len(self.known) > _MOST_SYSTEMS:
                raise InputError("specification: its multisets nest too deeply; use smaller ones")
            else:
                try:
                    self._solve(self.grammar.cycles[index], at)
                except (OverflowError, np.linalg.LinAlgError):
                    raise DivergenceError from None
        return self.known[node, power]

    def mean_size(self, node: int = 0) -> float:
        """`x A'(x) / A(x)`."""
        value = self.value(node)
        return self.grammar.smallest[node] + value.imag / value.real / _STEP

    def shares(self, node: int, power: int) -> list[float]:
        """The weight of each alternative of a union."""
        return [
            self._y(power * self.grammar.excess(node, child)).real * self.value(child, power).real
            for child in self.grammar.nodes[node].children
        ]

    def _y(self, power: int) -> complex:
        return self.x**power * complex(1, power * _STEP)

    def _needs(self, node: int, power: int) -> list[tuple[int, int]]:
        group = self.grammar.cycles[node]
        return [
            (child, power * i)
            for member in map(self.grammar.nodes.__getitem__, group)
            for child in member.children
            for i in range(1 + (child in group), max(1, member.cardinality) + 1)
        ]

    def _solve(self, group: list[int], power: int) -> None:
        place = {node: row for row, node in enumerate(group)}
        values, members = np.zeros(len(group), complex), [self.grammar.nodes[k] for k in group]
        rounding = 1e-15 * (1 + max(len(node.children) + node.cardinality for node in members))
        for _ in range(200):
            self.known.update(zip(((node, power) for node in group), values.tolist(), strict=True))
            images, matrix = np.zeros_like(values), np.eye(len(group))
            for row, node in enumerate(group):
                images[row], slopes = self._image(node, power)
                for child, slope in zip(self.grammar.nodes[node].children, slopes, strict=True):
                    if child in place:
                        matrix[row, place[child]] -= slope.real
            if not (np.isfinite(images).all() and np.isfinite(matrix).all()):
                break
            if len(group) == 1:  # no recursion: a node that names only itself is ill-founded
                self.known[group[0], power] = complex(images[0])
                return
            gap = images - values
            sides = np.column_stack([gap.real, gap.imag, np.maximum(images.real, 1)])
            real, imaginary, probe = np.linalg.solve(matrix, sides).T
            if not np.all(probe > 0):  # the Jacobian's spectral radius has reached 1
                break
            converged = np.all(np.abs(gap.real) <= rounding * images.real)
            values = values + (0 if converged else real) + 1j * imaginary
            if converged:
                self.known.update({(node, power): complex(values[place[node]]) for node in group})
                return
        for node in group:
            del self.known[node, power]
        raise DivergenceError

    def _image(self, index: int, power: int) -> tuple[complex, list[complex]]:
        """A node's value from those of its children, and its derivative in each of them."""
        node = self.grammar.nodes[index]
        below = [self.known[child, power] for child in node.children]
        if node.kind == "product":
            others = [math.prod(below[:k] + below[k + 1 :]) for k in range(len(below))]
            return math.prod(below), others
        if node.kind == "multiset":
            items = [self.known[node.children[0], power * (i + 1)] for i in range(node.cardinality)]
            sets = [complex(1)]
            for m in range(1, node.cardinality + 1):
                sets.append(sum(b * a for b, a in zip(items, sets[::-1], strict=False)) / m)
            return sets[-1], [sets[-2]]
        factors = [self._y(power * self.grammar.excess(index, child)) for child in node.children]
        return sum(y * b for y, b in zip(factors, below, strict=True)) if below else 1, factors


@functools.lru_cache(maxsize=64)
def _smallest_counts(grammar: Grammar) -> np.ndarray:
    return series(grammar, 1, 1.0)[:, 0]


def evaluate(grammar: Grammar, x: float, node: int = 0) -> Oracle | None:
    """The oracle at `x`, or None past the node's singularity."""
    # Near 1 a recursive multiset needs very many powers, so look for a divergence further off.
    if all(_converges(grammar, trial, node) for trial in _PROBES if trial < x < 1):
        return _attempt(grammar, x, node)
    return None


@functools.lru_cache(maxsize=256)
def _converges(grammar: Grammar, x: float, node: int) -> bool:
    return _attempt(grammar, x, node) is not None


def _attempt(grammar: Grammar, x: float, node: int) -> Oracle | None:
    try:
        (oracle := Oracle(grammar, x)).value(node)
    except DivergenceError:
        return None
    return oracle


@functools.lru_cache(maxsize=64)
def singularity(grammar: Grammar, node: int = 0) -> float:
    """The radius of convergence."""
    if grammar.largest[node] < math.inf:
        return math.inf
    radius = _largest_where(lambda x: evaluate(grammar, x, node) is not None, 1.0)
    # Rounding in the iteration leaves thirteen correct digits.
    return float(f"{radius:.13g}")


@functools.lru_cache(maxsize=64)
def tune(grammar: Grammar, mean_size: float) -> float:
    """The parameter whose mean size is nearest to `mean_size` from below."""

    def is_below(x: float) -> bool:
        oracle = evaluate(grammar, x)
        return oracle is not None and oracle.mean_size() <= mean_size

    return _largest_where(is_below, 1.0 if grammar.largest[0] == math.inf else 2.0**64)


def _largest_where(holds: Callable[[float], bool], high: float) -> float:
    """Bisects the logarithm, down to neighbouring floats."""
    low = 2.0**-128
    while low < (middle := math.sqrt(low * high)) < high:
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
