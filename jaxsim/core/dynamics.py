"""How a model moves forwards in time: all that the forward simulators need of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.arrays import Flag

State = TypeVar("State")
Carried = TypeVar("Carried")
Plan = TypeVar("Plan")
Noise = TypeVar("Noise")


class Visit(NamedTuple, Generic[State, Carried]):
    """One step: a state to average over, the time that it stands for, and what comes next."""

    state: State
    weight: ArrayLike
    carried: Carried


class Doubt(NamedTuple):
    """A reason not to trust the intervals of a run: all of them, or only the upper limits of the
    figures that have no bound of their own."""

    text: str
    only_upper_limits: bool = False


class Rarity(NamedTuple):
    """Something that matters, and that runs miss if they take fewer steps than this in all."""

    steps: float
    doubt: Doubt


@dataclass(frozen=True, eq=False)
class Outlook:
    """What a model knows of its forward runs beforehand. Only the host reads it, so any two are
    equal, and a change compiles nothing.

    Attributes:
        steps_per_time: About the steps in a unit of the model's time.
        least_warm_up: The steps before which a run from the initial state is far from steady.
        may_be_unstable: Whether a run that keeps drifting may be growing without end.
        paced_stride: If above 0, a step is a fixed length of time, and a visit is so many steps.
        together: The runs that make one replication, each of them `staggered`.
        cycle_steps: The steps in one cycle of a schedule, if that is known.
        settling_steps: The steps that one run needs to pass through all that drives it.
    """

    steps_per_time: float = 1
    least_warm_up: float = 0
    may_be_unstable: bool = False
    rarities: tuple[Rarity, ...] = ()
    paced_stride: int = 0
    together: int = 1
    cycle_steps: int = 0
    settling_steps: float = 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Outlook)

    def __hash__(self) -> int:
        return 0

    def doubts_after(self, steps: float) -> tuple[Doubt, ...]:
        """The gravest, if there are any, about runs with so many steps in all."""
        missed = [each.doubt for each in self.rarities if steps < each.steps]
        return tuple(sorted(missed, key=lambda doubt: doubt.only_upper_limits)[:1])


class Spacing(NamedTuple):
    """A run's `position` among the `runs` of its replication, their randomness, and its own."""

    position: Array
    runs: Array
    shared: Any
    own: Any


class Dynamics(ABC, Generic[State, Carried, Plan, Noise]):
    """Building one must be cheap, and must work on traced leaves.

    What is carried from step to step is the state, unless the model adds clocks to it. Where steps
    come at a constant rate, the state just before each has the time-stationary law, so a weight of
    1 serves, even if a part of the state drifts between steps.
    """

    #: Why a step may have a weight that is NaN, and the remedy.
    failure = "a parameter is out of range"
    outlook = Outlook()
    #: Whether its steps and metrics gain by running as one fused kernel.
    is_fusable = False

    @abstractmethod
    def advance(
        self, plan: Plan, carried: Carried, event: Array, noise: Noise
    ) -> Visit[State, Carried]:
        """One step."""

    @abstractmethod
    def parameters_valid(self) -> Flag:
        """False if traced parameters make no sense, or leave the model with no steady state."""

    def fault(self, carried: Carried) -> str | None:
        """For runs side by side, one of which had a weight of NaN: a `failure` that shows where."""
        return None

    def event_rates(self) -> Array | None:
        """If there are any, the simulator picks each step's `event` in proportion to them."""
        return None

    def plan(self) -> Plan:
        """Arrays worked out once per run."""
        return cast(Plan, None)

    def noise(self, plan: Plan, stream: Any) -> Noise:
        """A step's other randomness. It cannot depend on the state, so it is drawn in bulk."""
        return cast(Noise, None)

    def enter(self, plan: Plan, state: State, stream: Any) -> Carried:
        """What is carried when a run begins in `state`."""
        return cast(Carried, state)

    def staggered(self, carried: Carried, spacing: Spacing) -> Carried:
        """A new run, moved to its own time of a cycle or phase of whatever drives the model."""
        return carried

    def regenerates(self, carried: Carried, start: State) -> Array:
        """Whether the future from here is a fresh copy of a run that begins in `start`."""
        return trees_equal(carried, start)


class BlockDynamics(Dynamics[State, Carried, Plan, None]):
    """Dynamics that do their own averaging. A visit is many steps: its state holds their averages,
    and its weight is their length of time, or NaN if the run cannot go on as it is."""

    #: About a step's nanoseconds on a CPU core.
    step_work: int
    #: The most steps in a visit. What is done once a visit should cost little beside them.
    longest_visit = 256

    def advance(self, plan: Plan, carried: Carried, event: Array, noise: None) -> Visit:
        raise NotImplementedError("these dynamics take their steps in blocks")

    @abstractmethod
    def run(self, carried: Carried, stream: Any, steps: int) -> Visit[State, Carried]:
        """So many steps."""

    @abstractmethod
    def run_for(self, carried: Carried, stream: Any, duration: Array) -> Visit[State, Carried]:
        """The steps of a length of time. The state is that at its end."""

    @abstractmethod
    def added_work(self, carried: Carried) -> int:
        """What a step costs beyond `step_work`, in runs whose arrays have grown."""

    @abstractmethod
    def recover(self, before: Carried, after: Carried) -> Carried:
        """For runs side by side, some of which could not go on: `before` in a form from which they
        can. It raises if there is none."""


def trees_equal(first: object, second: object) -> Array:
    """Whether two trees of arrays hold the same values."""
    same = jax.tree.map(lambda ours, theirs: jnp.all(ours == theirs), first, second)
    return jnp.all(jnp.stack(jax.tree.leaves(same)))
