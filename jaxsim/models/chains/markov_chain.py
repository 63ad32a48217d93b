"""A finite Markov chain given by its transition matrix."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray
from scipy import sparse

from jaxsim.cftp.bounds import MAX_ALL_STATES
from jaxsim.cftp.driver import Coupling
from jaxsim.core.arrays import Values
from jaxsim.core.dynamics import Dynamics, Visit
from jaxsim.core.errors import InputError
from jaxsim.core.frames import by_label, is_labelled
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model
from jaxsim.core.pytree import is_traced, pytree, single_precision, static
from jaxsim.core.state_space import StateSpace
from jaxsim.core.text import counted
from jaxsim.core.validation import (
    check_rates,
    check_weights,
    listed,
    near_one,
    real_array,
    sums_to_one,
)
from jaxsim.models.chains.rate_matrix import recurrent_class
from jaxsim.models.chains.solved import solved_method, solving_work
from jaxsim.models.chains.sparse_chain import SparseChain, sparse_chain
from jaxsim.models.chains.tabulated import LAZINESS, IndependentRows, all_rows_method
from jaxsim.variates.alias import AliasTable, alias_rows
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import unit_exponential


def _is_stochastic(transition: Array) -> Array:
    return jnp.all(transition >= 0) & near_one(transition.sum(axis=1), len(transition))


class _Steps(Dynamics[Array, Array, AliasTable, Stream]):
    """`rate` is that of a continuous chain's steps."""

    def __init__(self, transition: Array, rate: Array | None) -> None:
        self.transition, self.rate = transition, rate

    def parameters_valid(self) -> Array:
        return _is_stochastic(jnp.asarray(self.transition))

    def plan(self) -> AliasTable:
        return alias_rows(jnp.asarray(self.transition, jnp.float32))

    def noise(self, plan: AliasTable, stream: Stream) -> Stream:
        return stream

    def advance(self, plan: AliasTable, state: Array, event: Array, stream: Stream) -> Visit:
        stay = 1 if self.rate is None else unit_exponential(stream.bits(1)) / self.rate
        return Visit(state, stay, plan.draw(stream, 0, row=state))


@pytree
class MarkovChain(Model):
    """A state is a row's index, from 0. If it is `continuous`, `transition` holds rates, and its
    diagonal is not read."""

    kind: ClassVar[str] = "markov_chain"

    transition: Values
    names: tuple[str, ...] = static(default=())
    continuous: bool = static(default=False)

    def describe(self) -> str:
        return f"Markov chain of {counted(self.state_count(), 'state')}"

    def validate(self) -> None:
        if self.continuous:
            check_rates(
                "generator", np.asarray(self.transition) * ~np.eye(self.state_count(), dtype=bool)
            )
            return
        matrix = check_weights("transition", self.transition)
        for index in np.flatnonzero(np.abs(matrix.sum(axis=1) - 1) > 1e-6):
            if not sums_to_one(matrix[index].tolist()):
                total = matrix[index].sum()
                raise InputError(
                    f"transition[{index}] sums to {total:.10g}; make each row sum to 1"
                )

    def methods(self) -> list[Method]:
        def sampler() -> Coupling:
            steps = single_precision(self)._steps()[0]
            lazy = steps + LAZINESS * jnp.eye(count, dtype=steps.dtype)
            return IndependentRows(lazy, _is_stochastic(steps)).coupling()

        def validate() -> None:
            recurrent_class(sparse.csr_array(np.asarray(self.transition).clip(0)), self.states())

        count = self.state_count()
        work = solving_work(count, count - 1, count)
        direct = solved_method(self, count - 1, work, lambda: _is_stochastic(self._steps()[0]))
        coupled = all_rows_method(count, sampler)
        return [dataclasses.replace(method, validate=validate) for method in (direct, coupled)]

    def state_space(self) -> StateSpace:
        return StateSpace(np.zeros((), np.int32), lambda x: (x >= 0) & (x < self.state_count()))

    def dynamics(self) -> Dynamics:
        return _Steps(*self._steps())

    def metrics(self) -> dict[str, Metric]:
        return {"probability": Metric(lambda row: row == self.states(), 0, 1, labels=self.names)}

    def state_count(self) -> int:
        return len(self.transition)

    def states(self) -> NDArray[np.int32]:
        return np.arange(self.state_count(), dtype=np.int32)

    def moves(self, state: Array) -> tuple[Array, Array]:
        row = jnp.asarray(self.transition)[state]
        own = self.states() == state
        return jnp.asarray(self.states()), jnp.where(
            own, 0, row
        ) if self.continuous else row / row.sum()

    def _steps(self) -> tuple[Array, Array | None]:
        """The chances of a step; and for a continuous chain, the rate of steps."""
        matrix = jnp.asarray(self.transition)
        if not self.continuous:
            return matrix, None
        rates = jnp.where(np.eye(len(matrix), dtype=bool), 0, matrix)
        rate = jnp.maximum((1 + LAZINESS) * rates.sum(axis=1).max(), 1e-30)
        return rates / rate + jnp.diag(1 - rates.sum(axis=1) / rate), rate


def markov_chain(
    transition: ArrayLike | Sequence[Sequence[float]] | None = None,
    *,
    names: Sequence[str] = (),
    generator: ArrayLike | Sequence[Sequence[float]] | None = None,
) -> MarkovChain | SparseChain:
    """A chain in discrete or in continuous time: of up to 4,096 states, or with a SciPy sparse
    matrix of up to two million.

    Args:
        transition: The stochastic matrix. It may be traced. One that is not, and whose rows sum
            to 0, is read as a `generator`.
        generator: In its place, the rates between states. Its diagonal is 0, or its rows sum to 0.
        names: One for each state.

    Returns:
        The model. A state is a row's index, from 0.

    >>> import jaxsim
    >>> jaxsim.solve(jaxsim.markov_chain([[0.5, 0.5], [1.0, 0.0]]))["probability"].mean * 3
    array([2., 1.])
    """
    if (transition is None) == (generator is None):
        raise InputError("give one of transition (probabilities) and generator (rates)")
    given: Any
    key, given = ("transition", transition) if generator is None else ("generator", generator)
    if is_labelled(given):
        labels = list(map(str, given.index))  # type: ignore[union-attr,arg-type]
        names = list(names) or labels
        order = names if set(names) == set(labels) else labels
        given = by_label(key, given, order, order)
    if sparse.issparse(given) and max(np.shape(given)) <= MAX_ALL_STATES:
        given = given.toarray()
    matrix = given
    if not ((traced := is_traced(given)) or sparse.issparse(given)):
        matrix = real_array(key, given)
    elif traced:
        matrix = jnp.asarray(given)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{key} has shape {matrix.shape}; give a square matrix")
    count, names = matrix.shape[0], tuple(map(str, listed("names", names)))
    if names and not len(names) == len(set(names)) == count:
        raise InputError(f"names must hold {count} different names, one for each row")
    if sparse.issparse(matrix):
        return sparse_chain(key, matrix, names)
    if not 1 <= count <= MAX_ALL_STATES:
        raise InputError(
            f"{key} has {count:,} rows; use from 1 to {MAX_ALL_STATES:,}, or a SciPy sparse matrix"
        )
    continuous = key == "generator" or (not traced and bool(np.any(np.diag(matrix) < 0)))
    if continuous and not traced and np.any(np.diag(matrix)):
        for row in np.flatnonzero(~(np.abs(matrix.sum(axis=1)) <= 1e-4 * np.abs(np.diag(matrix)))):
            raise InputError(
                f"{key}[{row}] sums to {matrix[row].sum():.6g}; make each row of rates sum to 0, "
                "or give probabilities, none of them negative"
            )
    chain = MarkovChain(transition=matrix, names=names, continuous=continuous)
    if not is_traced(chain):
        chain.validate()
    return chain
