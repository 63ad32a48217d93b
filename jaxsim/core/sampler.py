"""A batch of samples, and the interface of whatever draws one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Flag, Values
from jaxsim.core.errors import EPSILON_REMEDIES, CoalescenceError, InputError
from jaxsim.core.fields import named_columns
from jaxsim.core.frames import data_frame
from jaxsim.core.pytree import pytree, static

Plan = TypeVar("Plan")
#: The shape and type of an array, or a tree of them.
Shapes = object
NO_SINGLE_LAW = -2


@pytree
class Samples:
    """Independent draws from a stationary law. Every leaf has one row per sample.

    Attributes:
        states: An array, or a pytree of arrays where the state has fields.
        horizon: How many events into the past each sample went; 0 for a direct draw, -1 where a
            fluid could not be integrated, and -2 for a chain with several recurrent classes.
        coalesced: False where `max_horizon` came first. That row of `states` is no sample: it
            holds NaN, or the extreme value of its integer type.
        stream: The version of the random stream that they were drawn from.
        epsilon: For a real state, the widest bracket that was accepted. Otherwise None.
    """

    states: Any
    horizon: Values
    coalesced: Values
    stream: int = static(default=1)
    epsilon: Values | None = None

    def to_pandas(self) -> Any:
        """A data frame with a row for each sample. A model's `columns()` name its first columns."""
        flags = {"horizon": np.asarray(self.horizon), "coalesced": np.asarray(self.coalesced)}
        return data_frame(named_columns(self.states) | flags)


@dataclass(frozen=True)
class Options:
    """The static choices of one run. Only `method` and `stream` affect which states are drawn."""

    method: str
    max_horizon: int | None = None
    lanes: int | None = None
    stop_on_failure: bool = False
    kernel: str = "auto"
    stream: int = 1
    most_pilots: int = 1 << 30


class LaneSizes(NamedTuple):
    """Of a sampler that couples; zeros for any other."""

    lanes: int = 0  # on a CPU core
    lane_bytes: int = 0  # with the temporaries of a step
    bound_bytes: int = 0
    block: int = 0
    max_horizon: int = 0
    step_work: int = 0


class Sampler(ABC, Generic[Plan]):
    """One method of sampling one model. It is built under `jit`, from traced rates."""

    #: Samples in one call on a CPU core: enough to fill the lanes, few enough to show progress.
    chunk: int = 1 << 16

    #: If not 0, the plan comes from this many samples that `draw` makes under a plan of 0.
    pilots: int = 0
    newest_stream: int = 1
    #: Whether a model that is not traced has its plan worked out outside `jit`.
    plans_on_host: bool = False

    def is_fusable(self) -> bool:
        """Whether it has a fused kernel for the default device."""
        return False

    def lane_sizes(self) -> LaneSizes:
        return LaneSizes()

    def plan_from_pilot(self, pilot: Samples, options: Options) -> Plan:
        """The plan, for a sampler with `pilots`."""
        raise NotImplementedError

    def plan(self, root: Array, options: Options) -> Plan:
        """Arrays worked out once per run and passed to every `draw`."""
        return cast(Plan, ())

    @abstractmethod
    def state_shape(self) -> Shapes:
        """The shapes and types of one sample's state."""

    @abstractmethod
    def draw(
        self, root: Array, plan: Plan, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        """Samples `first` to `first + count - 1`, in the first `count` of `rows` rows."""


def no_states(shape: Shapes, rows: int) -> Any:
    """Rows of the marker that stands in for a state that was not obtained."""

    def marker(leaf: jax.ShapeDtypeStruct) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            limits = jnp.iinfo(leaf.dtype)
            return jnp.full((rows, *leaf.shape), limits.min or limits.max, leaf.dtype)
        return jnp.full((rows, *leaf.shape), False if leaf.dtype == bool else jnp.nan, leaf.dtype)

    return jax.tree.map(marker, shape)


def direct_samples(states: object, valid: Flag) -> Samples:
    """States that were drawn without coupling. None of them counts unless `valid`."""
    rows = len(jax.tree.leaves(states)[0])
    blank = no_states(jax.tree.map(lambda leaf: leaf[0], states), rows)
    return Samples(
        states=jax.tree.map(lambda drawn, marker: jnp.where(valid, drawn, marker), states, blank),
        horizon=jnp.zeros(rows, jnp.int32),
        coalesced=jnp.full(rows, valid),
    )


def require_coalesced(coalesced: Values, horizon: Values) -> None:
    """Raises unless every sample was obtained."""
    if np.all(coalesced):
        return
    if np.any(np.asarray(horizon) == NO_SINGLE_LAW):
        raise CoalescenceError(
            "the chain has several recurrent classes, so no single steady state and no sample that "
            "could coalesce; jaxsim solve names them"
        )
    if np.any(np.asarray(horizon) < 0):
        raise CoalescenceError(
            "the fluid could not be integrated: its drift is not finite somewhere, or is too stiff "
            "for the step limit; check the drift, raise epsilon, or supply a closed-form flow"
        )
    reached = int(np.max(np.where(coalesced, 0, horizon)))
    if reached == 0:
        raise InputError(
            "nothing was sampled: a parameter is negative, not finite, out of range or too fine "
            f"for the precision; call outside jit and vmap to see which. {EPSILON_REMEDIES}"
        )
    raise CoalescenceError(
        f"a sample had not coalesced after {reached:,} events, and leaving it out would bias the "
        "rest; raise max_horizon (--max-horizon). A chain with a deadlock or several recurrent "
        "classes never coalesces, and jaxsim solve finds those"
    )
