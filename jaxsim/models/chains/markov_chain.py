"""A finite Markov chain given by its transition matrix."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray
from scipy import sparse

from jaxsim.cftp.bounds import MAX_ALL_STATES, AllStates, all_states_kernel, all_states_verdict
from jaxsim.cftp.driver import Coupling
from jaxsim.cftp.past import Past
from jaxsim.core.arrays import Values
from jaxsim.core.dynamics import Dynamics, Visit
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model
from jaxsim.core.pytree import is_traced, pytree, static
from jaxsim.core.state_space import StateSpace
from jaxsim.core.text import counted
from jaxsim.core.validation import check_weights, listed, near_one, real_array, sums_to_one
from jaxsim.models.chains.rate_matrix import recurrent_class
from jaxsim.models.chains.solved import solved_method, solving_work
from jaxsim.variates.alias import SLOTS, AliasTable, Level, alias_rows, alias_tables
from jaxsim.variates.stream import Stream

# Staying put now and then keeps the stationary law and makes a periodic chain coalesce.
_LAZINESS = 0.25


def _is_stochastic(transition: Array) -> Array:
    return jnp.all(transition >= 0) & near_one(transition.sum(axis=1), len(transition))


class _IndependentRows(Past[None, Array]):
    """Each state draws its successor on its own. With one shared uniform, some ergodic chains
    never coalesce; this way every chain with one recurrent class does."""

    def __init__(self, transition: Array) -> None:
        self.states = jnp.arange(len(transition), dtype=jnp.int32)
        lazy = transition + _LAZINESS * jnp.eye(len(transition), dtype=transition.dtype)
        self.table = alias_tables(lazy)
        self.valid = self.table.valid & _is_stochastic(transition)

    def event(self, stream: Stream, time: Array) -> Array:
        def successor(levels: tuple[Level, ...], state: Array) -> Array:
            return self.table._replace(levels=levels).draw(stream, time, SLOTS * state)

        return jax.vmap(successor)(self.table.levels, self.states)


class _Steps(Dynamics[Array, Array, AliasTable, Stream]):
    def __init__(self, transition: Values) -> None:
        self.transition = transition

    def parameters_valid(self) -> Array:
        return _is_stochastic(jnp.asarray(self.transition))

    def plan(self) -> AliasTable:
        return alias_rows(jnp.asarray(self.transition, jnp.float32))

    def noise(self, plan: AliasTable, stream: Stream) -> Stream:
        return stream

    def advance(self, plan: AliasTable, state: Array, event: Array, stream: Stream) -> Visit:
        return Visit(state, 1, plan.draw(stream, 0, row=state))


@pytree
class MarkovChain(Model):
    """A discrete-time chain. A state is a row's index, from 0."""

    kind: ClassVar[str] = "markov_chain"

    transition: Values
    names: tuple[str, ...] = static(default=())

    def describe(self) -> str:
        return f"Markov chain of {counted(self.state_count(), 'state')}"

    def validate(self) -> None:
        matrix = check_weights("transition", self.transition)
        for index in np.flatnonzero(np.abs(matrix.sum(axis=1) - 1) > 1e-6):
            if not sums_to_one(matrix[index].tolist()):
                total = matrix[index].sum()
                raise InputError(
                    f"transition[{index}] sums to {total:.10g}; make each row sum to 1"
                )

    def methods(self) -> list[Method]:
        def sampler() -> Coupling:
            past = _IndependentRows(jnp.asarray(self.transition, jnp.float32))
            bound: AllStates = AllStates(lambda state, successors: successors[state], past.states)
            return Coupling(all_states_kernel(past, bound, block=8))

        def validate() -> None:
            recurrent_class(sparse.csr_array(np.asarray(self.transition)), self.states())

        count = self.state_count()
        work = solving_work(count, count - 1, count)
        direct = solved_method(
            self, count - 1, work, lambda: _is_stochastic(jnp.asarray(self.transition))
        )
        coupled = Method("all-states", *all_states_verdict(count), sampler=sampler)
        return [dataclasses.replace(method, validate=validate) for method in (direct, coupled)]

    def state_space(self) -> StateSpace:
        return StateSpace(np.zeros((), np.int32), lambda x: (x >= 0) & (x < self.state_count()))

    def dynamics(self) -> Dynamics:
        return _Steps(self.transition)

    def metrics(self) -> dict[str, Metric]:
        return {"probability": Metric(lambda row: row == self.states(), 0, 1, labels=self.names)}

    def state_count(self) -> int:
        return len(self.transition)

    def states(self) -> NDArray[np.int32]:
        return np.arange(self.state_count(), dtype=np.int32)

    def moves(self, state: Array) -> tuple[Array, Array]:
        row = jnp.asarray(self.transition)[state]
        return jnp.asarray(self.states()), row / row.sum()


def markov_chain(
    transition: ArrayLike | Sequence[Sequence[float]], *, names: Sequence[str] = ()
) -> MarkovChain:
    """A chain of up to 4,096 states, in discrete time.

    Args:
        transition: The stochastic matrix. It may be traced.
        names: One for each state.

    Returns:
        The model. A state is a row's index, from 0.

    >>> import jaxsim
    >>> jaxsim.solve(jaxsim.markov_chain([[0.5, 0.5], [1.0, 0.0]]))["probability"].mean * 3
    array([2., 1.])
    """
    traced = is_traced(transition)
    matrix = jnp.asarray(transition) if traced else real_array("transition", transition)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"transition has shape {matrix.shape}; give a square matrix")
    if not 1 <= len(matrix) <= MAX_ALL_STATES:
        raise InputError(f"transition has {len(matrix):,} rows; use from 1 to {MAX_ALL_STATES:,}")
    names = tuple(map(str, listed("names", names)))
    if names and not len(names) == len(set(names)) == len(matrix):
        raise InputError(f"names must hold {len(matrix)} different names, one for each row")
    chain = MarkovChain(transition=matrix, names=names)
    if not is_traced(chain):
        chain.validate()
    return chain
