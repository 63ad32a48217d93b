"""Conversion to CF-1 form (Cumani) and to monocyclic form (Mocanu and Commault).

Each real eigenvalue becomes a phase and each complex pair a feedback-Erlang block. The initial
vector then follows from a recurrence on the Schur form, with no eigenvectors, so repeated
eigenvalues are no obstacle. Every result is checked against the law that it came from.
"""

import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from jaxsim.models.laws.phase_type.blocks import Block, Blocks, block_generator
from jaxsim.models.laws.phase_type.representation import Floats, Representation

#: The most phases of a law that is converted, and of the blocks and the tail that it becomes.
MAX_CONVERTED, MAX_BLOCK_PHASES, MAX_TAIL = 64, 256, 256
# Rounding moves the k copies of an eigenvalue by about 1e-16^(1/k), but not their mean.
_CLUSTER_WIDTHS = (1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 0.05, 0.2)
_NEGLIGIBLE = 1e-12


def block_bases(law: Representation) -> list[Blocks]:
    """The law on series of blocks, fewest phases first. Their initial vectors may be negative."""
    triangle, vectors = linalg.rsf2csf(*linalg.schur(law.generator))
    eigenvalues, found = np.diag(triangle), {}
    for width in _CLUSTER_WIDTHS:
        clustered = _clustered(eigenvalues, width)
        # A block that decays just as slowly as the law is shorter, but may give no valid form.
        for margin in (-1e-9, 1e-3):
            blocks, values = _blocks(clustered, margin)
            if blocks not in found and 0 < sum(b.length for b in blocks) <= MAX_BLOCK_PHASES:
                schur = _ordered(triangle, vectors, clustered, values)
                found[blocks] = _in_basis(law, blocks, *schur)
    bases = [basis for basis in found.values() if basis is not None]
    return sorted(bases, key=lambda basis: (len(basis.initial), len(basis.blocks)))


def monocyclic(law: Representation, bases: list[Blocks]) -> Blocks | None:
    """The first of the bases that is Markovian, as it is or else with an Erlang tail."""
    for basis in bases:
        if basis.initial.min() >= 0:
            return basis.trimmed()
    for basis in bases:
        tailed = min(_tails(basis), key=lambda form: len(form.initial), default=None)
        if tailed is not None and law.agrees_with(tailed.representation()):
            return tailed.trimmed()
    return None


def without_rounding(initial: Floats, mass: float) -> Floats:
    """Clears what rounding left below zero, and restores the total."""
    initial = np.where((initial < 0) & (initial > -_NEGLIGIBLE), 0, initial)
    return initial * (mass / initial.sum())


def _clustered(eigenvalues: np.ndarray, width: float) -> np.ndarray:
    near = np.abs(eigenvalues[:, None] - eigenvalues) <= width * np.abs(eigenvalues)
    _, labels = csgraph.connected_components(near, directed=False)
    means = np.array([eigenvalues[labels == label].mean() for label in labels])
    return np.where(np.abs(means.imag) <= 1e-12 * np.abs(means), means.real, means)


def _blocks(
    eigenvalues: np.ndarray, margin: float
) -> tuple[tuple[Block, ...], tuple[complex, ...]]:
    """Blocks, slowest first, and the eigenvalue of each; none if some block would be too long."""
    rates = np.sort(-eigenvalues[eigenvalues.imag == 0].real)
    if not len(rates):
        return (), ()
    pairs = [(Block(len(list(same)), float(rate)), -rate) for rate, same in groupby(rates)]
    for value in eigenvalues[eigenvalues.imag > 0]:
        decay, turn = -value.real, value.imag
        room = decay - rates[0] * (1 + margin)
        length = max(3, math.ceil(math.pi / math.atan2(room, turn))) if room > 0 else math.inf
        if length > MAX_BLOCK_PHASES:
            return (), ()
        # The block's eigenvalues lie on a circle about -rate, and this pair is next to the slowest.
        radius = turn / math.sin(2 * math.pi / length)
        rate = decay + radius * math.cos(2 * math.pi / length)
        pairs.append((Block(int(length), rate, (radius / rate) ** length), value))
    blocks, values = zip(pairs[0], *sorted(pairs[1:], key=lambda pair: pair[0].decay), strict=True)
    return blocks, values


def _ordered(
    triangle: np.ndarray, vectors: np.ndarray, eigenvalues: np.ndarray, values: tuple[complex, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Schur form with its eigenvalues in the order of their blocks, and the block of each."""
    upper = eigenvalues.real + 1j * np.abs(eigenvalues.imag)
    owners = np.abs(upper[:, None] - np.array(values)).argmin(axis=1).tolist()
    for place in range(len(owners)):
        first = place + int(np.argmin(owners[place:]))
        triangle, vectors, _ = linalg.lapack.ztrexc(triangle, vectors, first + 1, place + 1)
        owners.insert(place, owners.pop(first))
    return triangle, vectors, np.array(owners)


def _in_basis(
    law: Representation,
    blocks: tuple[Block, ...],
    triangle: np.ndarray,
    vectors: np.ndarray,
    owners: np.ndarray,
) -> Blocks | None:
    """Solves `A W = W G` column by column from the exit, and returns `initial W`."""
    columns, flow = [], vectors.conj().T @ law.exits
    for index, (length, rate, feedback, *_) in reversed(list(enumerate(blocks))):
        last = flow / (rate * (1 - feedback))
        flow = rate * last
        for _phase in range(length):
            columns.append(flow / rate)
            flow = triangle @ columns[-1] + rate * columns[-1]
        # The block's own modes cancel. Zero them, or slower blocks would magnify their rounding.
        flow = np.where(owners < index, flow - rate * feedback * last, 0)
    initial, mass = (law.initial @ vectors @ np.column_stack(columns[::-1])).real, law.initial.sum()
    if not abs(initial.sum() - mass) < 1e-6:
        return None
    form = Blocks(without_rounding(initial, mass), blocks)
    return form if law.agrees_with(form.representation()) else None


def _tails(basis: Blocks) -> Iterator[Blocks]:
    """For each of several rates, the shortest tail that leaves no negative entry.

    A tail phase takes one step of the chain uniformised at its rate out of the initial vector,
    and such steps lead it towards the slowest mode, which is positive.
    """
    generator = block_generator(basis.blocks)
    exits, fastest = -generator.sum(axis=1), max(block.rate for block in basis.blocks)
    for rate in fastest * 1.25 ** np.arange(1, 24):
        initial = basis.initial
        tail: list[float] = []
        while len(tail) < MAX_TAIL and (absorbed := initial @ exits / rate) > -_NEGLIGIBLE:
            tail.append(absorbed)
            initial = initial + initial @ generator / rate
            if initial.min() > -_NEGLIGIBLE * initial.max():
                whole = without_rounding(np.append(initial, tail[::-1]), basis.initial.sum())
                yield Blocks(whole, [*basis.blocks, Block(len(tail), float(rate))])
                break
