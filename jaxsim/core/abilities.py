"""What only some models can do. A model has an ability by having its methods."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxsim.core.dynamics import Dynamics
from jaxsim.core.model import Model
from jaxsim.core.state_space import StateSpace

#: The name of a formula, and the exact mean of each metric.
Formula = tuple[str, Mapping[str, ArrayLike]]


@runtime_checkable
class Listable(Protocol):
    """A Markov chain on integer arrays, which the exact solver can treat."""

    def state_count(self) -> int | float:
        """The exact number of states, found without listing them; `math.inf` if it has none."""

    def states(self) -> NDArray[np.int32]:
        """Every state, one to a row."""

    def moves(self, state: Array) -> tuple[Array, Array]:
        """The states that `state` can move to, and the rate of each move."""


@runtime_checkable
class HasEvents(Protocol):
    """A chain in which event `e` fires at a fixed rate, and does nothing where it cannot apply."""

    def event_rates(self) -> Array:
        """The rate of each event, as a differentiable function of the leaves."""

    def step(self, state: Array, event: Array) -> Array:
        """The plain transition, which every tuned kernel must equal."""


@runtime_checkable
class HasFormula(Protocol):
    def formula(self) -> Formula | None:
        """None if the model is not of the shape that its formula needs."""


@runtime_checkable
class KnowsItsFormula(HasFormula, Protocol):
    def has_formula(self) -> bool:
        """Whatever its rates, so that the formula can be traced and differentiated."""


@runtime_checkable
class ExplainsCost(Protocol):
    def slowness(self) -> str | None:
        """What makes coupling slow here, and what would help; None if nothing stands out."""


@runtime_checkable
class Simulable(Protocol):
    """A model that moves in time, as opposed to a bare law."""

    def state_space(self) -> StateSpace:
        """The states that a trajectory may start from."""

    def dynamics(self) -> Dynamics:
        """How the model moves forwards."""


@runtime_checkable
class SimulatedAs(Protocol):
    def simulator(self, timed: bool = False) -> Model:
        """The model that runs this one forwards, with the same metrics and perhaps more. A `timed`
        one logs the times of its customers."""


@runtime_checkable
class ListedBySearch(Protocol):
    """A `Listable` model whose states can be counted only by listing them."""

    def listing_work(self) -> float:
        """About the nanoseconds that this takes, found without doing it."""

    def listing_obstacle(self) -> str | None:
        """Why they cannot be listed. Finding that they can takes that work."""


@runtime_checkable
class SolvedOnHost(Protocol):
    """A model that the exact solver can treat in NumPy, so that another size compiles nothing."""

    def labels(self) -> dict[str, tuple[str, ...]]:
        """The names of each metric's entries."""

    def host_moves(self, states: NDArray[np.int32]) -> tuple[np.ndarray, np.ndarray]:
        """As `Listable.moves`, for many states."""

    def host_means(self, states: NDArray[np.int32], law: np.ndarray) -> dict[str, np.ndarray]:
        """The metrics under a law."""


def event_moves(chain: HasEvents, state: Array) -> tuple[Array, Array]:
    """Where each event takes `state`, and at what rate. Those that do nothing are included."""
    rates = chain.event_rates()
    events = jnp.arange(len(rates), dtype=jnp.int32)
    return jax.vmap(chain.step, in_axes=(None, 0))(state, events), rates
