"""The states of a model, and the reading of one that a user gives as a start."""

from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Flag
from jaxsim.core.errors import InputError, shown
from jaxsim.core.fields import named_leaves
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import real_array, require, traced_as

State = TypeVar("State")


class StateSpace(Generic[State]):
    """The values that have the shapes and types of `initial`, and that pass `test`.

    Attributes:
        initial: Some valid state, on the host.
        far: Perhaps another, so unlike it that runs from the two would show a second regime.
        entries: What the numbers of a state are, for messages.
    """

    entries = ""

    def __init__(
        self,
        initial: State,
        test: Callable[[State], Flag] = lambda state: True,
        far: State | None = None,
        entries: str = "",
    ) -> None:
        self.initial, self._test, self.far = initial, test, far
        self.entries = entries

    def check_initial(self) -> None:
        """Raises if `initial` was nobody's choice, and yet decides the steady state."""

    def contains(self, state: State) -> Flag:
        """Whether a value of the right shapes and types is a state. It may be traced."""
        return self._test(state)

    def read(self, start: object) -> State:
        """A user's state, in the model's own types. One with fields may come as a mapping.

        Where it or the space is traced, the caller has yet to ask `contains`.
        """
        fields, structure = named_leaves(self.initial), jax.tree.structure(self.initial)
        parts = {"start": start}
        if not jax.tree_util.treedef_is_leaf(structure):
            given = named_leaves(start, is_leaf=lambda node: isinstance(node, list))
            if set(given) != set(fields):
                raise InputError(f"start is {shown(start)}; give the fields {', '.join(fields)}")
            parts = {f"start.{name}": given[name] for name in fields}
        read = partial(read_array, entries=self.entries)
        state = jax.tree.unflatten(structure, map(read, parts, parts.values(), fields.values()))
        if not (is_traced(inside := self.contains(state)) or inside):
            raise InputError(self.refusal(state, start))
        return state

    def refusal(self, state: State, start: object) -> str:
        """Why `start`, which was read as `state`, is not one of the states."""
        return f"start is {shown(start)}; give one of the model's states"


def read_array(key: str, value: object, like: np.ndarray, entries: str = "") -> Array | np.ndarray:
    """`value` in the shape and type of `like`. One number stands for all the entries."""
    values = traced_as(key, value, like.dtype) if is_traced(value) else real_array(key, value)
    if values.size != like.size and values.ndim:
        wanted = f"{like.size:,} ({entries})" if entries else f"{like.size:,}"
        raise InputError(f"{key} holds {values.size:,} numbers; give {wanted}, or one for all")
    if not isinstance(values, np.ndarray):
        return values.reshape(like.shape) if values.ndim else jnp.full(like.shape, values)
    values = values.reshape(like.shape) if values.ndim else np.full(like.shape, values)
    require(key, values, np.isfinite(values), "use a finite number")
    if like.dtype.kind != "f":
        require(key, values, np.abs(values) <= 2**30, "use a number at most 2^30 in size")
        require(key, values, values.astype(like.dtype) == values, "use a whole number in range")
    return values.astype(like.dtype)
