"""The law of the time that a customer spends in an absorbing chain, by uniformisation."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy
from scipy import sparse, special
from scipy.sparse import csgraph

from jaxsim.models.chains.stationary import solve_balance
from jaxsim.models.queueing.passages.kinds import TooLongError

# Steps times the rates in the chain, and what a step costs besides: a few seconds.
_MOST_WORK, _STEP_WORK = 1 << 31, 4000
_SPREAD, _TAIL_POINTS, _TAIL_END = 9, 80, 1e-4


class PassageChain:
    """A customer moves between nodes until it is served or not: lost, removed, or giving up.

    Args:
        rates: From node to node.
        served, unserved: The rate of each ending, from each node.
        entries: `[classes, nodes]`: the customers who begin at each, in a unit of time.
        at_once: For each class, those who are served in no time.
        only_served: Whether the law is that of the served customers alone.
    """

    def __init__(
        self,
        rates: sparse.sparray,
        served: np.ndarray,
        unserved: np.ndarray,
        entries: np.ndarray,
        at_once: np.ndarray | float = 0,
        only_served: bool = False,
    ) -> None:
        rates = sparse.csr_array(
            rates - sparse.diags_array(rates.diagonal()) if rates.nnz else rates
        )
        rates.eliminate_zeros()
        kept = _reachable(rates, np.asarray(entries.any(axis=0)))
        self.rates = rates[kept][:, kept]
        self.entries = entries[:, kept]
        self.served = served[kept]
        self.unserved = unserved[kept]
        self.only_served = only_served
        self.at_once = np.broadcast_to(at_once, len(entries))
        self.leaving = self.rates.sum(axis=1) + self.served + self.unserved
        can_leave = _reachable(self.rates.T.tocsr(), self.served + self.unserved > 0)
        if len(can_leave) != len(kept):
            raise TooLongError("some customers never leave")
        self._sums: list[np.ndarray] = []

    def figure(self, statistic: str, value: float, classes: Sequence[int]) -> float:
        """One statistic of the time of these classes, or NaN if no such customer ever comes."""
        kinds = list(classes)
        column = int(self.only_served or statistic == "served")
        total = self._entering(kinds, column)
        if not total:
            return np.nan
        if statistic == "served":
            return self.entries[kinds].sum(axis=0) @ self._served_times / total
        if statistic == "within":
            return np.clip((self._entering(kinds, 1) - self._beyond(value, kinds)[1]) / total, 0, 1)
        positive = self.entries[kinds].sum(axis=0) @ self._chances[:, column] / total
        if statistic == "positive":
            return positive
        mean = self.entries[kinds].sum(axis=0) @ self._mean_times / total
        if statistic == "mean":
            return mean
        if positive <= 1 - value:
            return 0.0

        def excess(time: float) -> float:
            return self._beyond(time, kinds)[column] / total - (1 - value)

        high = mean / positive
        while excess(high) > 0:
            high *= 1.3
        return scipy.optimize.brentq(excess, 0, high, xtol=1e-13 * high)

    def tail(self) -> tuple[np.ndarray, np.ndarray]:
        kinds = list(range(len(self.entries)))
        column = int(self.only_served)
        times = np.linspace(0, self.figure("quantile", 1 - _TAIL_END, kinds), _TAIL_POINTS)
        beyond = (
            [self._beyond(time, kinds)[column] for time in times] if times[-1] > 0 else times * 0
        )
        return times, np.array(beyond) / (self._entering(kinds, column) or 1)

    def _entering(self, kinds: list[int], column: int) -> float:
        return (
            self.at_once[kinds].sum() + self.entries[kinds].sum(axis=0) @ self._chances[:, column]
        )

    @cached_property
    def _chances(self) -> np.ndarray:
        """From each node: 1, and the chance of being served."""
        ones = np.ones(len(self.served))
        return np.column_stack([ones, self._earned(self.served) if self.unserved.any() else ones])

    @cached_property
    def _mean_times(self) -> np.ndarray:
        return self._earned(self._chances[:, int(self.only_served)])

    @cached_property
    def _served_times(self) -> np.ndarray:
        return self._earned(self._chances[:, 1])

    def _earned(self, rewards: np.ndarray) -> np.ndarray:
        """From each node, the mean total of a reward that accrues at these rates."""
        ends = sparse.csr_array((self.served + self.unserved)[:, None])
        count = len(rewards)
        whole = sparse.block_array(
            [[self.rates, ends], [None, sparse.csr_array((1, 1))]], format="csr"
        )
        return solve_balance(whole, count, np.append(-rewards, 0), transposed=True)[:count]

    def _beyond(self, time: float, kinds: list[int]) -> np.ndarray:
        """Those who take longer: all of them, and those who are then served."""
        if not len(self.leaving):
            return np.zeros(2)
        mean = self.leaving.max() * time
        first, last = (int(max(mean + side * _SPREAD * (mean**0.5 + 3), 0)) for side in (-1, 1))
        self._extend(last)
        steps = np.arange(first, min(last, len(self._sums)))
        weights = np.exp(special.xlogy(steps, mean) - mean - special.gammaln(steps + 1))
        sums = np.reshape(self._sums[first:last], (len(steps), len(self.entries), 2))
        return weights @ sums[:, kinds].sum(axis=1)

    def _extend(self, steps: int) -> None:
        """Tabulates the flows that remain after up to `steps` steps, until they are negligible."""
        if not self._sums:
            top = self.leaving.max()
            self._step = (self.rates + sparse.diags_array(top - self.leaving)).tocsr() / top
            self._left = self._chances
            self._sums.append(self.entries @ self._left)
        while len(self._sums) < steps and self._sums[-1].max() > 1e-17 * self._sums[0].max():
            if len(self._sums) * (self._step.nnz + _STEP_WORK) > _MOST_WORK:
                raise TooLongError("its chain takes too many steps")
            self._left = self._step @ self._left
            self._sums.append(self.entries @ self._left)


def no_wait(flows: np.ndarray) -> PassageChain:
    """The law of a time that is always 0, given each class's customers in a unit of time."""
    return PassageChain(
        rates=sparse.csr_array((0, 0)),
        served=np.zeros(0),
        unserved=np.zeros(0),
        entries=np.zeros((len(flows), 0)),
        at_once=flows,
    )


def _reachable(rates: sparse.csr_array, starts: np.ndarray) -> np.ndarray:
    if not starts.any():
        return np.flatnonzero(starts)
    source = sparse.csr_array(starts[None].astype(float))
    graph = sparse.block_array([[rates, None], [source, sparse.csr_array((1, 1))]], format="csr")
    return np.sort(csgraph.breadth_first_order(graph, len(starts), return_predecessors=False)[1:])
