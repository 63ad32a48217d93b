"""The exact law of a recurrence with few states."""

import math
from functools import lru_cache, partial

import jax
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.abilities import ListedLaw
from jaxsim.core.devices import in_float64
from jaxsim.core.errors import InputError
from jaxsim.models.chains.box import Box
from jaxsim.models.chains.parameters import FrozenParameters, as_arrays
from jaxsim.models.chains.rate_matrix import MAX_STATES, count_in_words, recurrent_class
from jaxsim.models.chains.recurrences import chances
from jaxsim.models.chains.recurrences.rules import StepRules
from jaxsim.models.chains.stationary import long_run_law, stationary_law

_MOST_ENTRIES, _ENTRIES_AT_ONCE = 1 << 26, 1 << 20


def whole_box(rules: StepRules) -> Box:
    low, high = rules.box
    return Box(low.astype(np.int32), high.astype(np.int32))


def all_states(rules: StepRules) -> np.ndarray:
    return whole_box(rules).states().astype(rules.box[0].dtype)


def size_obstacle(rules: StepRules) -> str | None:
    """Why it cannot be solved, as far as that shows without trying."""
    if rules.is_real:
        return "its states are real numbers"
    count = whole_box(rules).count()
    if rules.log_weight and rules.initial is None:
        fits = count <= MAX_STATES and count * rules.box[0].size <= _MOST_ENTRIES
        return None if fits else f"it has {count_in_words(count)} states"
    if count > chances.MAX_STATES or math.prod(rules.noise) > chances.MAX_UNIFORMS:
        return (
            f"with no log_weight to go by, it has over {chances.MAX_STATES:,} states "
            f"or {chances.MAX_UNIFORMS} uniforms"
        )
    return None


@lru_cache(maxsize=8)
def step_matrix(rules: StepRules, parameters: FrozenParameters) -> sparse.csr_array:
    with in_float64():
        return chances.transition_matrix(rules, parameters.values, all_states(rules))


@lru_cache(maxsize=8)
def listed_law(rules: StepRules, parameters: FrozenParameters) -> ListedLaw:
    if obstacle := size_obstacle(rules):
        raise InputError(f"it has no exact solution, as {obstacle}; use jaxsim sample")
    states = all_states(rules)
    if rules.log_weight and rules.initial is None:
        return ListedLaw(
            states, _from_weights(rules, parameters.values, states), "from its log_weight"
        )
    matrix, law = step_matrix(rules, parameters), np.zeros(len(states))
    if rules.initial is None:
        rows = recurrent_class(matrix, states)
        law[rows], method = stationary_law(matrix[rows][:, rows])
    else:
        start = np.argmax((states == rules.initial.array).reshape(len(states), -1).all(axis=1))
        rows = csgraph.breadth_first_order(matrix, start, return_predecessors=False)
        law[rows], method = long_run_law(matrix[rows][:, rows])
    return ListedLaw(states, law, f"{method}, on chances found by intervals")


def _from_weights(rules: StepRules, parameters: object, states: np.ndarray) -> np.ndarray:
    pieces = np.array_split(states, -(-states.size // _ENTRIES_AT_ONCE))
    with in_float64():
        logs = np.concatenate([log_weights(rules, parameters, piece) for piece in pieces])
    if (bad := np.isnan(logs) | (logs == np.inf)).any() or np.all(logs == -np.inf):
        state = states[np.argmax(bad)].tolist()
        raise InputError(f"log_weight is {logs[np.argmax(bad)]} in state {state}; return a number")
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


@partial(jax.jit, static_argnums=0)
def log_weights(rules: StepRules, parameters: object, states: Array) -> Array:
    assert rules.log_weight
    return jax.vmap(rules.log_weight, (0, None))(states, as_arrays(parameters)).astype(float)
