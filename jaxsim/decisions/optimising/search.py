"""The search over whole numbers: every design if they are few, or else steps that halve."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxsim.core.text import counted
from jaxsim.decisions.optimising.continuous import best_rates
from jaxsim.decisions.optimising.evaluating import Evaluator, Round
from jaxsim.decisions.optimising.problem import Design
from jaxsim.decisions.optimising.trials import Trial

_MOST_LISTED, _RUNNERS_UP = 1 << 20, 2
# Of the work allowed: all designs are tried if they fit in this share. Where the objective is known
# beforehand, halving the steps finds the boundary so quickly that the share is small.
_SHARE_FOR_ALL, _SHARE_IF_KNOWN = 0.5, 0.03


class Search:
    """Searches the whole-number variables, and optimises the continuous ones for each choice.

    Attributes:
        found: The best trial for each choice of the whole numbers that was tried.
        is_cut_short: Whether the work ran out first.
    """

    def __init__(self, evaluator: Evaluator, within: Round, work: float) -> None:
        self.evaluator = evaluator
        self.problem = evaluator.problem
        self.within = within
        self.work = work
        self.prices = self.problem.prices
        variables = self.problem.variables
        self.whole = [
            at for at, each in enumerate(variables) if each.whole and each.low < each.high
        ]
        self.cheapest = tuple(
            each.at(1 if price < 0 else 0)
            for each, price in zip(variables, self.prices, strict=True)
        )
        self.found: dict[Design, Trial] = {}
        self.is_cut_short = False

    def run(self) -> str:
        """Fills `found`, and returns a phrase that says how it searched."""
        all_whole = all(each.whole for each in self.problem.variables)
        if not self.whole:
            self.trial(self.cheapest)
            return "its one design" if all_whole else "a scan, then steps along gradients"
        self.trial(self._spread(1))
        is_known = not self.problem.metrics_in(self.problem.objective)
        designs = self._listed()
        share = _SHARE_IF_KNOWN if is_known and len(self.whole) == 1 else _SHARE_FOR_ALL
        if designs is not None and len(designs) * self.evaluator.work <= share * self.work:
            return self._try_all(designs, in_order=is_known and all_whole)
        self._step_down()
        return f"a local search of {counted(len(self.found), 'design')}"

    def trial(self, design: Design) -> Trial:
        if design not in self.found:
            self.found[design] = best_rates(self.evaluator, design, self.within)
        return self.found[design]

    def _listed(self) -> list[Design] | None:
        """Every affordable choice of the whole numbers, or None if there are too many."""
        ranges = [
            range(int(v.low), int(v.high) + 1) if v.whole else [c]
            for v, c in zip(self.problem.variables, self.cheapest, strict=True)
        ]
        if math.prod(map(len, ranges)) > _MOST_LISTED:
            return None
        designs: list[Design] = list(itertools.product(*ranges))
        return list(itertools.compress(designs, self.problem.is_affordable(np.array(designs))))

    def _try_all(self, designs: list[Design], in_order: bool) -> str:
        """Tries every design, and says how far it got.

        With `in_order`, the objective is known beforehand: the best are tried first, and it stops
        once nothing that is left could win.
        """

        def loss(design: Design) -> float:
            return (
                self.problem.sign
                * self.problem.figure(self.problem.objective, design, None).mean[0]
            )

        met: list[float] = []
        for design in sorted(designs, key=loss) if in_order else designs:
            if in_order and len(met) > _RUNNERS_UP and loss(design) > met[0]:
                return "every design that could be better"
            if self._is_spent():
                return f"{len(self.found):,} of {counted(len(designs), 'design')}"
            if self.trial(design).meets:
                met.append(loss(design))
        return f"all {counted(len(designs), 'design')}"

    def _spread(self, share: float) -> Design:
        """The design this share of the way from cheapest to costliest, within the budget."""

        def at(share: float) -> Design:
            pairs = zip(self.problem.variables, self.cheapest, self.prices, strict=True)
            return tuple(
                v.at(1 - share if price < 0 else share) if v.whole else least
                for v, least, price in pairs
            )

        while not self.problem.is_affordable(at(share)):
            share *= 0.98
        return at(share)

    def _step_down(self) -> None:
        """A pattern search: repeats each move while it helps, and halves the steps if none do."""
        starts = [self._spread(share) for share in (1, 0.5, 0)]
        if all(self.trial(design).shortfall == math.inf for design in starts):
            starts = [self._spread(share / 16) for share in range(17)]
        here = min(starts, key=lambda design: self.trial(design).rank)
        reach = np.abs(np.subtract(self._spread(1), self.cheapest))
        steps = np.maximum(reach // (2 if len(self.whole) == 1 else 4), 1).astype(int)
        while True:
            moves = list(self._moves(steps))
            failures = 0
            for move in itertools.cycle(moves):
                if failures == len(moves) or self._is_spent():
                    break
                failures += 1
                there = self._moved(here, move)
                while there and self.trial(there).rank < self.trial(here).rank:
                    here = there
                    failures = 1
                    there = self._moved(here, move)
            if steps[self.whole].max() == 1 or self.is_cut_short:
                return
            steps = np.maximum(steps // 2, 1)

    def _moves(self, steps: np.ndarray) -> Iterator[dict[int, int]]:
        """More or less of one thing; or more of one, paid for by another."""
        for at in self.whole:
            yield from ({at: int(steps[at])}, {at: -int(steps[at])})
        for more, less in itertools.permutations(self.whole, 2):
            ratio = (
                abs(self.prices[more] / self.prices[less])
                if self.prices[more] * self.prices[less]
                else 1
            )
            step = max(int(steps[more]), math.floor(1 / ratio))
            yield {more: step, less: -max(math.ceil(step * ratio - 1e-9), 1)}

    def _moved(self, design: Design, move: dict[int, int]) -> Design | None:
        pairs = enumerate(zip(self.problem.variables, design, strict=True))
        moved = tuple(
            int(np.clip(x + move[at], v.low, v.high)) if at in move else x for at, (v, x) in pairs
        )
        return moved if self.problem.is_affordable(moved) else None

    def _is_spent(self) -> bool:
        """Whether the work has run out, which it also records in `is_cut_short`."""
        self.is_cut_short = bool(self.evaluator.work > self.work)
        return self.is_cut_short
