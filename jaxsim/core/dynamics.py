"""How a model moves forwards in time: all that the forward simulators need of it."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.errors import InputError, shown
from jaxsim.core.fields import named_leaves
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import real_array, require, traced_as

if TYPE_CHECKING:
    from jaxsim.core.model import EventChain


class Visit(NamedTuple):
    """One step: a state to average over, the time that it stands for, and what comes next."""

    state: Any
    weight: Any
    carried: Any


class Dynamics(ABC):
    """Building one must be cheap, and must work on traced leaves.

    What is carried from step to step is the state, unless the model adds clocks to it. Where steps
    come at a constant rate, the state just before each has the time-stationary law, so a weight of
    1 serves, even if a part of the state drifts between steps.
    """

    #: Why a step may have a weight that is NaN, and the remedy.
    failure = "a parameter is out of range"

    @abstractmethod
    def initial_state(self) -> Any:
        """Some valid state, on the host. It has the shapes and types of a sample."""

    @abstractmethod
    def advance(self, plan: Any, carried: Any, event: Any, noise: Any) -> Visit:
        """One step."""

    def valid(self) -> Any:
        """False if traced parameters make no sense, or leave the model with no steady state."""
        return True

    def holds(self, state: Any) -> Any:
        """Whether a value with the shapes and types of a state is one. It may be traced."""
        return True

    def read(self, start: Any) -> Any:
        """A user's state, in the model's own types. One with fields may come as a mapping.

        Where it or the model is traced, `holds` has yet to be asked.
        """
        template = self.initial_state()
        fields, structure = named_leaves(template), jax.tree.structure(template)
        if jax.tree_util.treedef_is_leaf(structure):
            parts = {"start": start}
        else:
            given = named_leaves(start, is_leaf=lambda node: isinstance(node, list))
            if set(given) != set(fields):
                raise InputError(f"start is {shown(start)}; give the fields {', '.join(fields)}")
            parts = {f"start.{name}": given[name] for name in fields}
        leaves = map(_entry, parts, parts.values(), fields.values())
        return self.checked(jax.tree.unflatten(structure, leaves), start)

    def checked(self, state: Any, start: Any) -> Any:
        """The state that `start` was read as, unless it is known to be none."""
        if not (is_traced(holds := self.holds(state)) or holds):
            raise InputError(f"start is {shown(start)}; give one of the model's states")
        return state

    def event_rates(self) -> Array | None:
        """If there are any, the simulator picks each step's `event` in proportion to them."""
        return None

    def plan(self) -> Any:
        """Arrays worked out once per run."""
        return ()

    def noise(self, plan: Any, stream: Any) -> Any:
        """A step's other randomness. It cannot depend on the state, so it is drawn in bulk."""
        return ()

    def enter(self, plan: Any, state: Any, stream: Any) -> Any:
        """What is carried when a run begins in `state`."""
        return state

    def regenerates(self, carried: Any, home: Any) -> Array:
        """Whether the future from here is a fresh copy of a run that begins in `home`."""
        same = jax.tree.map(lambda ours, theirs: jnp.all(ours == theirs), carried, home)
        return jnp.all(jnp.stack(jax.tree.leaves(same)))


class Events(Dynamics):
    """The uniformised chain of a model whose events have fixed rates."""

    def __init__(self, model: "EventChain") -> None:
        self.model = model

    def initial_state(self) -> Any:
        return self.model.initial_state()

    def valid(self) -> Array:
        return self.model.is_sensible()

    def holds(self, state: Any) -> Any:
        return self.model.holds(state)

    def checked(self, state: Any, start: Any) -> Any:
        return self.model.checked_start(state)

    def event_rates(self) -> Array:
        return self.model.event_rates()

    def advance(self, plan: Any, carried: Any, event: Any, noise: Any) -> Visit:
        return Visit(carried, 1, self.model.step(carried, event))


def _entry(key: str, value: Any, like: Any) -> Any:
    values: Any = traced_as(key, value, like.dtype) if is_traced(value) else real_array(key, value)
    if values.size != like.size and values.ndim:
        raise InputError(f"{key} holds {values.size:,} numbers; give {like.size:,}, or one for all")
    if is_traced(values):
        return values.reshape(like.shape) if values.ndim else jnp.full(like.shape, values)
    values = values.reshape(like.shape) if values.ndim else np.full(like.shape, values)
    require(key, values, np.abs(values) <= 2**30, "use a finite number, at most 2^30 in size")
    if like.dtype.kind != "f":
        require(key, values, values.astype(like.dtype) == values, "use a whole number in range")
    return values.astype(like.dtype)
