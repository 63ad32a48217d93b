"""A batch of samples, and the interface of whatever draws one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.pytree import pytree


@pytree
class Samples:
    """Independent draws from a stationary law. Every leaf has one row per sample.

    Attributes:
        states: An array, or a pytree of arrays where the state has fields.
        horizon: How many events into the past each sample went; 0 for a direct draw, and -1
            where a fluid could not be integrated.
        coalesced: False where `max_horizon` came first. That row of `states` is no sample: it
            holds NaN, or the extreme value of its integer type.
    """

    states: Any
    horizon: Any
    coalesced: Any


@dataclass(frozen=True)
class Options:
    """The static choices of one run. Only `method` affects which states are drawn."""

    method: str
    max_horizon: int | None = None
    lanes: int | None = None
    stop_on_failure: bool = False


class Sampler(ABC):
    """One method of sampling one model. It is built under `jit`, from traced rates."""

    #: Samples in one call on a CPU core: enough to fill the lanes, few enough to show progress.
    chunk: int = 1 << 16

    #: If not 0, the plan comes from this many samples that `draw` makes under a plan of 0.
    pilots: int = 0

    def lane_sizes(self) -> tuple[int, int]:
        """The lanes on a CPU core and about the bytes that each takes; zeros if it has none."""
        return 0, 0

    def plan_from_pilot(self, pilot: Samples, options: Options) -> Any:
        """The plan, for a sampler with `pilots`."""
        raise NotImplementedError

    def plan(self, root: Array, options: Options) -> Any:
        """Arrays worked out once per run and passed to every `draw`."""
        return ()

    @abstractmethod
    def state_shape(self) -> Any:
        """The shapes and types of one sample's state."""

    @abstractmethod
    def draw(
        self, root: Array, plan: Any, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        """Samples `first` to `first + count - 1`, in the first `count` of `rows` rows."""


def no_states(shape: Any, rows: int) -> Any:
    """Rows of the marker that stands in for a state that was not obtained."""

    def marker(leaf: Any) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            limits = jnp.iinfo(leaf.dtype)
            return jnp.full((rows, *leaf.shape), limits.min or limits.max, leaf.dtype)
        return jnp.full((rows, *leaf.shape), False if leaf.dtype == bool else jnp.nan, leaf.dtype)

    return jax.tree.map(marker, shape)


def direct_samples(states: Any, valid: Array | bool) -> Samples:
    """States that were drawn without coupling. None of them counts unless `valid`."""
    rows = len(jax.tree.leaves(states)[0])
    blank = no_states(jax.tree.map(lambda leaf: leaf[0], states), rows)
    return Samples(
        states=jax.tree.map(lambda drawn, marker: jnp.where(valid, drawn, marker), states, blank),
        horizon=jnp.zeros(rows, jnp.int32),
        coalesced=jnp.full(rows, valid),
    )
