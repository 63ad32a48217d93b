"""Conversion to CF-1 form (Cumani) and to monocyclic form (Mocanu and Commault).

Each real eigenvalue becomes a phase and each complex pair a feedback-Erlang block. The initial
vector then follows from a recurrence, with no eigenvectors, so repeated eigenvalues are no
obstacle. Every result is checked against the law that it came from.
"""

import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np
from scipy.sparse import csgraph

from jaxsim.models.phase_type.blocks import Block, Blocks, block_generator
from jaxsim.models.phase_type.representation import Floats, Representation

#: The most phases of a law that is converted, and of the blocks and the tail that it becomes.
MAX_CONVERTED, MAX_BLOCK_PHASES, MAX_TAIL = 64, 256, 256
# Rounding splits an eigenvalue of multiplicity k by about 1e-16^(1/k), but spares their mean.
_CLUSTER_WIDTHS = (1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 0.05, 0.2)
_NEGLIGIBLE = 1e-12


def block_bases(law: Representation) -> list[Blocks]:
    """The law on series of blocks, fewest phases first. Their initial vectors may be negative."""
    eigenvalues, found = np.linalg.eigvals(law.generator), {}
    for width in _CLUSTER_WIDTHS:
        # A block that decays just as slowly as the law is shorter, but does not always serve.
        for margin in (-1e-9, 1e-3):
            blocks = tuple(_blocks(_clustered(eigenvalues, width), margin))
            if blocks not in found and 0 < sum(b.length for b in blocks) <= MAX_BLOCK_PHASES:
                found[blocks] = _in_basis(law, list(blocks))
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


def tidy(initial: Floats, mass: float) -> Floats:
    """Clears what rounding left below zero, and restores the total."""
    initial = np.where((initial < 0) & (initial > -_NEGLIGIBLE), 0, initial)
    return initial * (mass / initial.sum())


def _clustered(eigenvalues: np.ndarray, width: float) -> np.ndarray:
    near = np.abs(eigenvalues[:, None] - eigenvalues) <= width * np.abs(eigenvalues)
    _, labels = csgraph.connected_components(near, directed=False)
    means = np.array([eigenvalues[labels == label].mean() for label in labels])
    return np.where(np.abs(means.imag) <= 1e-12 * np.abs(means), means.real, means)


def _blocks(eigenvalues: np.ndarray, margin: float) -> list[Block]:
    """A block for each eigenvalue, slowest first; none if some pair would need too long a one."""
    rates = np.sort(-eigenvalues[eigenvalues.imag == 0].real)
    if not len(rates):
        return []
    blocks = [Block(len(list(same)), float(rate)) for rate, same in groupby(rates)]
    for value in eigenvalues[eigenvalues.imag > 0]:
        decay, turn = -value.real, value.imag
        room = decay - rates[0] * (1 + margin)
        length = max(3, math.ceil(math.pi / math.atan2(room, turn))) if room > 0 else math.inf
        if length > MAX_BLOCK_PHASES:
            return []
        # The block's eigenvalues lie on a circle about -rate, and this pair is next to the slowest.
        radius = turn / math.sin(2 * math.pi / length)
        rate = decay + radius * math.cos(2 * math.pi / length)
        blocks.append(Block(int(length), rate, (radius / rate) ** length))
    return [blocks[0], *sorted(blocks[1:], key=lambda block: block.decay)]


def _in_basis(law: Representation, blocks: list[Block]) -> Blocks | None:
    """Solves `A W = W G` column by column from the exit, and returns `initial W`."""
    columns, flow = [], law.exits
    for length, rate, feedback, *_ in reversed(blocks):
        last = flow / (rate * (1 - feedback))
        flow = rate * last
        for _phase in range(length):
            columns.append(flow / rate)
            flow = law.generator @ columns[-1] + rate * columns[-1]
        flow = flow - rate * feedback * last
    initial, mass = law.initial @ np.column_stack(columns[::-1]), law.initial.sum()
    if not abs(initial.sum() - mass) < 1e-6:
        return None
    form = Blocks(tidy(initial, mass), blocks)
    return form if law.agrees_with(form.representation()) else None


def _tails(basis: Blocks) -> Iterator[Blocks]:
    """For each of several rates, the shortest tail that leaves no negative entry.

    A tail phase takes one step of the chain uniformised at its rate out of the initial vector,
    and such steps lead it towards the slowest mode, which is positive.
    """
    generator = block_generator(basis.blocks)
    exits, fastest = -generator.sum(axis=1), max(block.rate for block in basis.blocks)
    for rate in fastest * 1.25 ** np.arange(1, 24):
        initial, tail = basis.initial, []
        while len(tail) < MAX_TAIL and (absorbed := initial @ exits / rate) > -_NEGLIGIBLE:
            tail.append(absorbed)
            initial = initial + initial @ generator / rate
            if initial.min() > -_NEGLIGIBLE * initial.max():
                whole = tidy(np.append(initial, tail[::-1]), basis.initial.sum())
                yield Blocks(whole, [*basis.blocks, Block(len(tail), float(rate))])
                break
