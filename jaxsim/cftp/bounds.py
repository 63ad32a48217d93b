"""The general bounds for a chain given as events with rates and a transition."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bound import Bound
from jaxsim.core.model import Method
from jaxsim.variates.alias import AliasTable
from jaxsim.variates.stream import Stream

Transition = Callable[[Array, Any], Array]

MAX_ALL_STATES = 4096


def all_states_method(states: int) -> Method:
    """Whether a chain is small enough to follow all its states."""
    if states <= MAX_ALL_STATES:
        return Method("all-states", True, f"follows every one of the {states:,} states")
    return Method("all-states", False, f"there are more than {MAX_ALL_STATES:,} states to follow")


class EventBound(Bound):
    """A bound whose events are independent draws from an alias table."""

    def __init__(self, table: AliasTable) -> None:
        self.table = table

    def size_for(self, entries: int, fewest: int = 1) -> None:
        """As many lanes as keep bounds of this size in a core's cache, but the `fewest` that
        vector instructions need as long as those fit in memory."""
        in_cache, in_memory = (room >> (entries - 1).bit_length() for room in (1 << 17, 1 << 22))
        self.lanes = max(1, min(256, max(in_cache, fewest), in_memory))
        self.pilots = min(self.lanes, max(self.lanes // 4, fewest))

    def valid(self) -> Array:
        return self.table.valid

    def event(self, stream: Stream, time: Array) -> Any:
        return self.prepare(self.table.draw(stream, time))

    def prepare(self, index: Array) -> Any:
        """The form in which `step` takes an event. It is worked out for a whole block at once."""
        return index


class MonotonePair(EventBound):
    """The least and the greatest state. Every event must preserve their order."""

    indexed = True

    def __init__(
        self, table: AliasTable, transition: Transition, lowest: Any, highest: Any
    ) -> None:
        super().__init__(table)
        self.transition, self.box = transition, (np.asarray(lowest), np.asarray(highest))
        self.size_for(2 * self.box[0].size, fewest=32)
        # Work done once a block, such as the pilot's test, then costs little per event.
        self.block = max(self.block, min(1024, 1 << (self.box[0].size - 1).bit_length()))

    def encode(self, state: Array) -> Array:
        """The form in which `transition` takes a state."""
        return state

    def decode(self, stored: Array) -> Array:
        """The inverse of `encode`."""
        return stored

    def widest(self, path: None) -> tuple[Array, Array]:
        return self.encode(jnp.asarray(self.box[0])), self.encode(jnp.asarray(self.box[1]))

    def step(self, bound: tuple[Array, Array], event: Any) -> tuple[Array, Array]:
        return self.transition(bound[0], event), self.transition(bound[1], event)

    def coalesced(self, bound: tuple[Array, Array]) -> Array:
        return jnp.all(bound[0] == bound[1])

    def corners(self, bound: tuple[Array, Array]) -> tuple[Array, Array]:
        return self.decode(bound[0]), self.decode(bound[1])

    def state(self, bound: tuple[Array, Array]) -> Array:
        return self.decode(bound[0])


class AllStates(EventBound):
    """One trajectory from every state, which needs no order at all."""

    block = 32
    turns = 32
    max_horizon = 1 << 18

    def __init__(self, table: AliasTable, transition: Transition, states: Array) -> None:
        super().__init__(table)
        self.transition, self.states = transition, states
        self.size_for(4 * states.size)

    def widest(self, path: None) -> Array:
        return self.states

    def step(self, bound: Array, event: Any) -> Array:
        return jax.vmap(self.transition, in_axes=(0, None))(bound, event)

    def coalesced(self, bound: Array) -> Array:
        return jnp.all(bound == bound[:1])

    def state(self, bound: Array) -> Array:
        return bound[0]

    def corners(self, bound: Array) -> tuple[Array, Array]:
        return bound.min(axis=0), bound.max(axis=0)
