"""A Markov chain that is given by a large sparse matrix."""

from functools import lru_cache
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxsim.core.abilities import ListedLaw
from jaxsim.core.arrays import Flag, Values
from jaxsim.core.dynamics import Dynamics, Visit
from jaxsim.core.errors import InputError, NoGradientError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model
from jaxsim.core.pytree import Constant, is_traced, pytree, static
from jaxsim.core.state_space import StateSpace
from jaxsim.core.text import counted
from jaxsim.models.chains.own_law import OwnLaw
from jaxsim.models.chains.rate_matrix import MAX_STATES, recurrent_class
from jaxsim.models.chains.stationary import stationary_law
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform, unit_exponential

# With more states, only the solver gives each one's probability: samples would seldom hit any.
_MOST_TALLIED = 1 << 13
_STATE_WORK = 1e4


@pytree
class SparseChain(Model):
    """A state is a row's index, from 0.

    Attributes:
        transition: The entries off the diagonal, row by row: chances, or if `continuous` rates.
        starts, targets: Where each row's entries begin, and the column of each.
    """

    kind: ClassVar[str] = "markov_chain"

    transition: Values
    starts: Constant = static()
    targets: Constant = static()
    names: tuple[str, ...] = static(default=())
    continuous: bool = static(default=False)

    def describe(self) -> str:
        return f"Markov chain of {counted(self._count, 'state')}"

    def validate(self) -> None:
        entries = np.asarray(self.transition)
        if entries.shape != self.targets.shape:
            raise InputError(f"transition must keep the shape {self.targets.shape}")
        for entry in np.flatnonzero(~(np.isfinite(entries) & (entries >= 0)))[:1]:
            row = np.searchsorted(self.starts.array, entry, side="right") - 1
            place = f"transition[{row}][{self.targets.array[entry]}]"
            raise InputError(f"{place} is {entries[entry]:g}; use a finite number, 0 or more")

    def methods(self) -> list[Method]:
        reason = f"solves for the law of its {self._count:,} states, and draws from that"
        return [Method("solved", True, reason, sampler=lambda: OwnLaw(self))]

    def metrics(self) -> dict[str, Metric]:
        metrics = {"state": Metric(lambda row: row, 0, self._count - 1)}
        if self._count > _MOST_TALLIED:
            return metrics
        rows = np.arange(self._count, dtype=np.int32)
        return {"probability": Metric(lambda row: row == rows, 0, 1, labels=self.names)} | metrics

    def state_space(self) -> StateSpace:
        return StateSpace(np.zeros((), np.int32), lambda row: (row >= 0) & (row < self._count))

    def dynamics(self) -> Dynamics:
        return _SparseSteps(self)

    def solving_obstacle(self) -> str | None:
        return None

    def solving_work(self) -> float:
        return _STATE_WORK * self._count

    def listed_law(self) -> ListedLaw:
        found = _law(self.starts, self.targets, Constant.of(np.asarray(self.transition, float)))
        means = {"probability": found.law, "state": found.law @ found.states}
        return found._replace(means=means)

    def traced_law(self, at: Self) -> ListedLaw:
        if not is_traced(at):
            return at.listed_law()
        raise NoGradientError(
            "a sparse chain cannot be traced; close over it, or pass a dense matrix"
        )

    def listed_moves(self) -> tuple[np.ndarray, sparse.csr_array]:
        return np.arange(self._count, dtype=np.int32), _matrix(
            self.starts, self.targets, self.transition
        )

    def traced_moves(self) -> None:
        return None

    @property
    def _count(self) -> int:
        return self.starts.shape[0] - 1


def _matrix(starts: Constant, targets: Constant, entries: Values) -> sparse.csr_array:
    parts = np.array(entries, float), targets.array.copy(), starts.array.copy()
    matrix = sparse.csr_array(parts, (starts.shape[0] - 1,) * 2)
    matrix.eliminate_zeros()
    return matrix


@lru_cache(maxsize=2)
def _law(starts: Constant, targets: Constant, entries: Constant) -> ListedLaw:
    matrix = _matrix(starts, targets, entries.array)
    states, law = np.arange(matrix.shape[0], dtype=np.int32), np.zeros(matrix.shape[0])
    rows = recurrent_class(matrix, states)
    law[rows], method = stationary_law(matrix[rows][:, rows])
    return ListedLaw(states, law, method)


class _SparseSteps(Dynamics[Array, Array, None, Stream]):
    def __init__(self, chain: SparseChain) -> None:
        self.chain = chain

    def parameters_valid(self) -> Flag:
        return jnp.all(jnp.asarray(self.chain.transition) >= 0)

    def noise(self, plan: None, stream: Stream) -> Stream:
        return stream

    def advance(self, plan: None, carried: Array, event: Array, noise: Stream) -> Visit:
        chain = self.chain
        entries = jnp.append(jnp.asarray(chain.transition, float), 0)
        first, stop = (jnp.asarray(chain.starts.array)[carried + end] for end in (0, 1))
        total, stay = jnp.ones(()), jnp.ones(())
        if chain.continuous:
            total = lax.fori_loop(first, stop, lambda at, sum: sum + entries[at], jnp.zeros(()))
            stay = unit_exponential(noise.bits(1)) / jnp.where(total > 0, total, 1)
        # The point is used up along the row. What is left at its end is the chance of staying.
        entry, _ = lax.while_loop(
            lambda now: (now[0] < stop) & (now[1] >= entries[now[0]]),
            lambda now: (now[0] + 1, now[1] - entries[now[0]]),
            (first, uniform(*noise.bits(0)) * total),
        )
        moved = jnp.asarray(np.append(chain.targets.array, np.int32(0)))[entry]
        return Visit(carried, stay, jnp.where(entry < stop, moved, carried))


def sparse_chain(key: str, given: sparse.sparray, names: tuple[str, ...]) -> SparseChain:
    """`key` is "transition" or "generator", and the matrix is square."""
    if (count := given.shape[0]) > MAX_STATES:
        raise InputError(f"{key} has {count:,} rows; use at most {MAX_STATES:,}")
    matrix = sparse.csr_array(given, dtype=float)
    diagonal, sums = matrix.diagonal(), matrix.sum(axis=1)
    continuous = key == "generator" or bool(np.any(diagonal < 0))
    if continuous:
        wrong, remedy = diagonal.any() & ~(abs(sums) <= 1e-4 * abs(diagonal)), "of rates sum to 0"
    else:
        wrong, remedy = ~(abs(sums - 1) <= 1e-6), "sum to 1"
    for row in np.flatnonzero(wrong)[:1]:
        raise InputError(f"{key}[{row}] sums to {sums[row]:.10g}; make each row {remedy}")
    moves = sparse.csr_array(matrix - sparse.diags_array(diagonal))
    moves.eliminate_zeros()
    moves.sort_indices()
    starts, targets = (Constant.of(each.astype(np.int32)) for each in (moves.indptr, moves.indices))
    chain = SparseChain(
        transition=moves.data, starts=starts, targets=targets, names=names, continuous=continuous
    )
    chain.validate()
    return chain
