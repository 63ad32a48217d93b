"""Where trajectories begin: at perfect samples, at the model's own state, or at a given one."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsim.core.dynamics import Dynamics
from jaxsim.core.errors import CoalescenceError, InputError, shown, unknown
from jaxsim.core.fields import state_columns, state_fields
from jaxsim.core.model import Model
from jaxsim.core.validation import real_array, require
from jaxsim.runs.sampling import sample

_CANDIDATE_HOMES = 1024


def start_name(model: Model, start: Any) -> str:
    """One of "perfect", "initial" and "given"."""
    if start is None:
        return "perfect" if any(method.fits for method in model.methods()) else "initial"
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


def given_state(dynamics: Dynamics, value: Any) -> Any:
    """A user's state, in the model's own types. One with fields may come as a mapping."""
    template = dynamics.initial_state()
    fields, structure = state_fields(template), jax.tree.structure(template)
    if jax.tree_util.treedef_is_leaf(structure):
        parts = {"start": value}
    else:
        given = value if isinstance(value, Mapping) and set(value) == set(fields) else None
        if given is None and jax.tree.structure(value) != structure:
            raise InputError(f"start is {shown(value)}; give the fields {', '.join(fields)}")
        parts = {f"start.{name}": (given or state_fields(value))[name] for name in fields}
    leaves = [
        _entry(*part, like) for part, like in zip(parts.items(), fields.values(), strict=True)
    ]
    state = jax.tree.unflatten(structure, leaves)
    if not dynamics.holds(state):
        raise InputError(f"start is {shown(value)}, which is no state of this model; give one")
    return state


def _entry(key: str, value: Any, like: np.ndarray) -> np.ndarray:
    values = real_array(key, value)
    if values.size != like.size and values.ndim:
        raise InputError(f"{key} holds {values.size:,} numbers; give {like.size:,}, or one for all")
    values = values.reshape(like.shape) if values.ndim else np.full(like.shape, values)
    require(key, values, np.abs(values) <= 2**30, "use a finite number, at most 2^30 in size")
    if like.dtype.kind != "f":
        require(key, values, values.astype(like.dtype) == values, "use a whole number in range")
    return values.astype(like.dtype)
