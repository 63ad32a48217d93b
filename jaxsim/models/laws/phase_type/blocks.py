"""Laws made of feedback-Erlang blocks: to a matrix, from a matrix, and to what is drawn from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsim.models.laws.phase_type.representation import Floats, Representation, with_zero_mass
from jaxsim.variates.phase_type.operations import Cost
from jaxsim.variates.phase_type.series import StageSeries


class Block(NamedTuple):
    """`length` phases of one rate. The last leads back to the first with chance `feedback`."""

    length: int
    rate: float
    feedback: float = 0.0
    linked: bool = True  # whether leaving it leads to the next block, or to absorption
    skipped: int = 0  # the phases that are passed over when the block before leads into it

    @property
    def decay(self) -> float:
        """The rate at which the chance of being still inside it falls in the end."""
        return self.rate * (1 - self.feedback ** (1 / self.length))

    def visits(self, crossed: int) -> float:
        """The mean phases visited from `crossed` phases before its end."""
        return crossed + self.length * self.feedback / (1 - self.feedback)


class Blocks(NamedTuple):
    """A law whose `initial` has one entry for each phase of each block."""

    initial: Floats
    blocks: Sequence[Block]

    def representation(self) -> Representation:
        return Representation(self.initial, block_generator(self.blocks))

    def trimmed(self) -> "Blocks":
        """Without the leading blocks that are never entered."""
        initial, blocks = self.initial, list(self.blocks)
        while len(blocks) > 1 and not initial[: blocks[0].length].any():
            initial = initial[blocks.pop(0).length :]
        return Blocks(initial, blocks)

    def single_phases(self) -> "Blocks":
        """A block for each phase. No block may have feedback."""
        rates = [block.rate for block in self.blocks for _ in range(block.length)]
        return Blocks(self.initial, [Block(1, rate) for rate in rates])

    def series(self, *, loops: bool = False) -> StageSeries:
        """One stage for each phase at which a block can be entered."""
        size, start, rows = len(self.initial), 0, []
        for block, entry in zip(self.blocks, _entries(self.blocks), strict=True):
            start += block.length
            odds = block.feedback / (1 - block.feedback)
            onward = start + entry if block.linked else size
            for left in range(block.length, 0, -1):
                rows.append((left, block.length, block.rate, odds, onward))
        crossed, length, rate, odds_of, successor = np.array(rows).T
        return StageSeries(
            entry=with_zero_mass(self.initial),
            crossed=crossed.astype(np.int32),
            length=length.astype(np.int32),
            rate=rate,
            odds=odds_of if loops or odds_of.any() else None,
            successor=successor.astype(np.int32),
        )


def block_generator(blocks: Sequence[Block]) -> Floats:
    """The sub-generator of blocks in this order."""
    size = sum(block.length for block in blocks)
    matrix, start = np.zeros((size, size + 1)), 0
    for (length, rate, feedback, linked, _), entry in zip(blocks, _entries(blocks), strict=True):
        phases = np.arange(start, start + length)
        matrix[phases, phases], matrix[phases[:-1], phases[1:]] = -rate, rate
        matrix[phases[-1], start] += rate * feedback
        matrix[phases[-1], start + length + entry] = rate * (1 - feedback) * linked
        start += length
    return matrix[:, :size]


def _entries(blocks: Sequence[Block]) -> list[int]:
    """For each block, the phase at which it enters the next."""
    return [block.skipped for block in blocks[1:]] + [0]


def read_blocks(law: Representation) -> Blocks | None:
    """The blocks of a matrix that is already laid out in them."""
    matrix, size = law.generator, len(law.initial)
    rates, onward = -np.diag(matrix), np.append(np.diag(matrix, 1), 0)
    # A phase that is looped back to starts a block, even after one of the same rate.
    joined = (onward[:-1] == rates[:-1]) & (rates[:-1] == rates[1:])
    joined &= ~np.tril(matrix, -1)[:, 1:].any(axis=0)
    blocks, start = [], 0
    for last in np.flatnonzero(np.append(~joined, True)).tolist():
        feedback = matrix[last, start] / rates[last] if last > start else 0.0
        if not 0 <= feedback < 1:
            return None
        linked = onward[last] > 0 or last == size - 1
        blocks.append(Block(last + 1 - start, rates[last], feedback, linked))
        start = last + 1
    same = np.abs(block_generator(blocks) - matrix) <= 1e-14 * rates[:, None]
    return Blocks(law.initial, blocks) if same.all() else None


def series_cost(series: StageSeries, *, as_published: bool) -> Cost:
    """The mean operations of a draw."""
    passes = np.array(series.entry, np.float64)
    for stage, successor in enumerate(np.asarray(series.successor, int)):
        passes[successor] += passes[stage]
    passes = passes[:-1]
    odds = np.zeros(len(passes)) if series.odds is None else np.asarray(series.odds)
    phases = float(passes @ (np.asarray(series.crossed) + np.asarray(series.length) * odds))
    geometrics = float(passes @ (as_published | (odds > 0)))
    logarithms = float(passes.sum()) + (1 + as_published) * geometrics
    return Cost(phases, phases + 1 + geometrics, logarithms)
