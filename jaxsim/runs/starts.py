"""Where trajectories begin: at perfect samples, at the model's own state, or at a given one."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsim.core.errors import CoalescenceError, unknown
from jaxsim.core.fields import state_columns, state_fields
from jaxsim.core.model import Model
from jaxsim.forward.trajectories import dynamics_of
from jaxsim.runs.sampling import sample

_CANDIDATE_HOMES = 1024


def start_name(model: Model, start: Any, method: str) -> str:
    """One of "perfect", "initial" and "given"."""
    if start is None:
        leaves = jax.tree.leaves(dynamics_of(model).initial_state())
        # A sampled fluid level is never met again, but the lowest one is.
        recurs = method != "regeneration" or all(leaf.dtype.kind != "f" for leaf in leaves)
        return "perfect" if recurs and any(way.fits for way in model.methods()) else "initial"
    if isinstance(start, str) and start not in ("perfect", "initial"):
        raise unknown("start", start, ("perfect", "initial"))
    return start if isinstance(start, str) else "given"


def perfect_starts(key: Array, model: Model, count: int) -> Any:
    """The states that `sample` gives with this key."""
    try:
        return jax.tree.map(np.asarray, sample(key, model, count).states)
    except CoalescenceError:
        raise CoalescenceError(
            'a perfect start did not coalesce; use start="initial" (--start initial) or a state'
        ) from None


def commonest_state(key: Array, model: Model, entries: int) -> Any:
    """The state that perfect samples hit most often, whose cycles are so the shortest."""
    states = perfect_starts(key, model, max(1, min(_CANDIDATE_HOMES, (1 << 22) // entries)))
    rows = np.column_stack(state_columns(state_fields(states)))
    _, first, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    return jax.tree.map(lambda leaf: leaf[first[counts.argmax()]], states)
