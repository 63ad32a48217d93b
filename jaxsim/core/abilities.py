"""What only some models can do. A model has an ability by having its methods."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxsim.core.arrays import Values
from jaxsim.core.dynamics import Dynamics
from jaxsim.core.model import Model, choose_method
from jaxsim.core.state_space import StateSpace

if TYPE_CHECKING:
    from scipy import sparse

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


class ListedLaw(NamedTuple):
    """States, one to a row, and the stationary probability of each.

    Attributes:
        method: How the law was found.
        truncation: Where the states were cut off, and what that loses, if they were.
        means: The metrics, where they are too large to work out in every state.
    """

    states: np.ndarray
    law: Values
    method: str
    truncation: str | None = None
    means: Mapping[str, Values] | None = None


class ListedMoves(NamedTuple):
    """States, one to a row; and as `[states, moves]`, the row that each move leads to, and its rate
    or chance."""

    states: np.ndarray
    targets: np.ndarray
    rates: Array


@runtime_checkable
class SolvesItself(Protocol):
    """A chain whose states or chances depend on its parameters, so that it lists them itself."""

    @property
    def continuous(self) -> bool:
        """False if its time is counted in steps."""

    def solving_work(self) -> float:
        """About the nanoseconds of `listed_law`; infinity beyond its limits."""

    def solving_obstacle(self) -> str | None:
        """Why it cannot be solved. Finding that it can may take that work."""

    def listed_law(self) -> ListedLaw:
        """In float64, for concrete parameters."""

    def traced_law(self, at: Self) -> ListedLaw:
        """The law of `at`, differentiably. It is this model, or a traced one of the same values."""

    def listed_moves(self) -> "tuple[np.ndarray, sparse.csr_array] | None":
        """All its states and the rates or chances between them, if those can be had."""

    def traced_moves(self) -> ListedMoves | None:
        """The same, differentiably."""


@runtime_checkable
class HasMoves(Protocol):
    """A chain in continuous time that jumps by numbered moves."""

    def move_rates(self, state: Array) -> Array:
        """The rate of each in a state, as a differentiable function of the leaves."""

    def make_move(self, state: Array, move: Array) -> Array:
        """The state after one."""


@runtime_checkable
class MayKnowWeights(Protocol):
    def stationary_weight(self) -> Callable[[Array], Array] | None:
        """From a state to the log of its stationary weight, if the user gave that."""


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
class Bracketed(Protocol):
    """A model whose samples may be real numbers, each known only to lie in a narrow bracket."""

    def bracket_width(self) -> Array | float | None:
        """The `epsilon` in use, given or not; None if the states are whole numbers after all."""

    def check_bracket_width(self) -> None:
        """Refuses one that the precision cannot deliver, as far as traced values let it see."""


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


def epsilon_of(model: Model, method: str | None = None) -> Any:
    """What a result reports: None if it has no bracket, and a float unless the model is traced."""
    if not isinstance(model, Bracketed):
        return None
    if method and choose_method(model, method).approximate:
        return None
    return model.bracket_width()


def event_moves(chain: HasEvents, state: Array) -> tuple[Array, Array]:
    """Where each event takes `state`, and at what rate. Those that do nothing are included."""
    rates = chain.event_rates()
    events = jnp.arange(len(rates), dtype=jnp.int32)
    return jax.vmap(chain.step, in_axes=(None, 0))(state, events), rates
