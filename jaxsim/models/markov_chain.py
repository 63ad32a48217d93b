"""A finite Markov chain given by its transition matrix."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy import sparse

from jaxsim.cftp.bounds import MAX_ALL_STATES, AllStates, all_states_method
from jaxsim.cftp.driver import Coupling
from jaxsim.core.dynamics import Dynamics, Visit
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import FiniteChain, Method
from jaxsim.core.pytree import is_traced, pytree, static
from jaxsim.core.sampler import Sampler
from jaxsim.core.text import counted
from jaxsim.core.validation import check_weights, listed, near_one, real_array, sums_to_one
from jaxsim.models.generator import recurrent_class
from jaxsim.variates.alias import SLOTS, AliasTable, alias_rows, alias_tables
from jaxsim.variates.stream import Stream

# Staying put now and then keeps the stationary law and makes a periodic chain coalesce.
_LAZINESS = 0.25


def _is_stochastic(transition: Array) -> Array:
    return jnp.all(transition >= 0) & near_one(transition.sum(axis=1), len(transition))


class _IndependentRows(AllStates):
    """Each state draws its successor on its own. With one shared uniform, some ergodic chains
    never coalesce; this way every chain with one recurrent class does."""

    block = 8

    def __init__(self, transition: Array) -> None:
        states = jnp.arange(len(transition), dtype=jnp.int32)
        lazy = transition + _LAZINESS * jnp.eye(len(states), dtype=transition.dtype)
        super().__init__(alias_tables(lazy), lambda state, successors: successors[state], states)
        self.stochastic = _is_stochastic(transition)

    def valid(self) -> Array:
        return self.table.valid & self.stochastic

    def event(self, stream: Stream, time: Array) -> Array:
        def successor(levels: Any, state: Array) -> Array:
            return self.table._replace(levels=levels).draw(stream, time, SLOTS * state)

        return jax.vmap(successor)(self.table.levels, self.states)


class _Steps(Dynamics):
    def __init__(self, transition: Array) -> None:
        self.transition = transition

    def initial_state(self) -> NDArray[np.int32]:
        return np.zeros((), np.int32)

    def valid(self) -> Array:
        return _is_stochastic(jnp.asarray(self.transition))

    def holds(self, state: Any) -> Any:
        return (state >= 0) & (state < len(self.transition))

    def plan(self) -> AliasTable:
        return alias_rows(jnp.asarray(self.transition, jnp.float32))

    def noise(self, plan: AliasTable, stream: Stream) -> Stream:
        return stream

    def advance(self, plan: AliasTable, state: Array, event: None, stream: Stream) -> Visit:
        return Visit(state, 1, plan.draw(stream, 0, row=state))


@pytree
class MarkovChain(FiniteChain):
    """A discrete-time chain. A state is a row's index, from 0."""

    kind: ClassVar[str] = "markov_chain"

    transition: Any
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

    def validate_sampling(self, method: str) -> None:
        recurrent_class(sparse.csr_array(np.asarray(self.transition)), self.states())

    def methods(self) -> list[Method]:
        return [all_states_method(self.state_count())]

    def sampler(self, method: str) -> Sampler:
        return Coupling(_IndependentRows(jnp.asarray(self.transition, jnp.float32)))

    def dynamics(self) -> Dynamics:
        return _Steps(self.transition)

    def metrics(self) -> dict[str, Metric]:
        return {
            "probability": Metric(lambda state: state == self.states(), 0, 1, labels=self.names)
        }

    def state_count(self) -> int:
        return len(self.transition)

    def states(self) -> NDArray[np.int32]:
        return np.arange(self.state_count(), dtype=np.int32)

    def moves(self, state: Array) -> tuple[Array, Array]:
        row = jnp.asarray(self.transition)[state]
        return jnp.asarray(self.states()), row / row.sum()


def markov_chain(transition: Any, *, names: Any = ()) -> MarkovChain:
    """A chain of up to 4,096 states from its stochastic matrix, and optional names for them.

    >>> import jaxsim
    >>> jaxsim.solve(jaxsim.markov_chain([[0.5, 0.5], [1.0, 0.0]]))["probability"].mean * 3
    array([2., 1.])
    """
    matrix = (
        jnp.asarray(transition) if is_traced(transition) else real_array("transition", transition)
    )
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
