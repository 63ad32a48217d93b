"""A representation on the host, in float64: an initial vector and a sub-generator."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.sparse import csgraph

from jaxsim.variates.phase_type.chain import Chain

Floats = NDArray[np.floating]
#: How far two representations of one law may differ through rounding.
TOLERANCE = 1e-10


class Representation(NamedTuple):
    """What `initial` lacks of 1 is the mass at zero."""

    initial: Floats
    generator: Floats

    @property
    def exits(self) -> Floats:
        """The rate of absorption from each phase. A rate within rounding error of 0 is 0."""
        exits = -self.generator.sum(axis=1)
        return np.where(np.abs(exits) > 1e-14 * np.abs(np.diag(self.generator)), exits, 0)

    def visits(self) -> float:
        """The mean number of phases that a draw goes through."""
        return float(np.linalg.solve(self.generator.T, self.initial) @ np.diag(self.generator))

    def transformed(self, matrix: Floats) -> "Representation":
        """The same law in another basis, if the rows of `matrix` sum to 1."""
        generator = np.linalg.solve(matrix, self.generator @ matrix)
        return Representation(self.initial @ matrix, generator)

    def reachable(self) -> "Representation":
        """Without the phases that no draw visits."""
        kept = reached(self.generator != 0, self.initial != 0)
        return Representation(self.initial[kept], self.generator[np.ix_(kept, kept)])

    def is_acyclic(self) -> bool:
        groups, _ = csgraph.connected_components(self.generator != 0, connection="strong")
        return bool(groups == len(self.initial))

    def chain(self) -> Chain:
        """The form that the general generators draw from."""
        moves = np.column_stack([self.generator, self.exits]).clip(0)
        stride = np.int32(np.clip(np.sqrt(self.visits()), 1, 64))
        return Chain(with_zero_mass(self.initial), moves, stride)

    def agrees_with(self, other: "Representation") -> bool:
        """Whether the two have the same distribution function, on every time scale and far out."""
        fastest = np.abs(np.diag(self.generator)).max()
        slowest = -np.linalg.eigvals(self.generator).real.max()
        doublings = int(np.log2(4096 * fastest / slowest))
        ours, theirs = (law._survival(1 / (64 * fastest), doublings) for law in (self, other))
        # Rounding in the rates is magnified by their spread.
        allowed = min(1e-5, TOLERANCE + 1e-13 * fastest / slowest)
        return bool(np.all(np.abs(ours - theirs) <= allowed * (np.abs(ours) + 1e-4)))

    def _survival(self, time: float, doublings: int) -> Floats:
        """At `time` and its doubles. Carrying `exp - I` keeps a slow decay accurate."""
        scaled, values = self.generator * time, []
        size = len(scaled)
        padded = np.pad(np.hstack([scaled, scaled]), ((0, size), (0, 0)))
        change = linalg.expm(padded)[:size, size:]
        for _ in range(doublings):
            values.append(self.initial @ (1 + change.sum(axis=1)))
            change = 2 * change + change @ change
        return np.array(values)


def with_zero_mass(initial: Floats) -> Floats:
    """The initial vector, then the chance of no phase at all."""
    rest = 1 - initial.sum()
    return np.append(initial, rest if rest > 1e-14 else 0)


def reached(arcs: NDArray[np.bool_], sources: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The nodes that some path from the sources leads to."""
    found, frontier = sources.copy(), sources
    while frontier.any():
        frontier = arcs[frontier].any(axis=0) & ~found
        found |= frontier
    return found
