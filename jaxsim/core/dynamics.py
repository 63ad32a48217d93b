"""How a model moves forwards in time: all that the forward simulators need of it."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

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
    def holds(self, state: Any) -> bool:
        """Whether a value of those shapes and types is a state."""

    @abstractmethod
    def advance(self, plan: Any, carried: Any, event: Any, noise: Any) -> Visit:
        """One step."""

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

    def holds(self, state: Any) -> bool:
        return self.model.holds(state)

    def event_rates(self) -> Array:
        return self.model.event_rates()

    def advance(self, plan: Any, carried: Any, event: Any, noise: Any) -> Visit:
        return Visit(carried, 1, self.model.step(carried, event))
