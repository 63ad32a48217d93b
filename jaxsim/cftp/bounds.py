"""The general bounds for a chain given as events with rates and a transition."""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bound import Bound, Event
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.past import Past

Pair = tuple[Array, Array]
MAX_ALL_STATES = 4096


class Storage:
    """The form in which a bound keeps a state. This one keeps it as it is."""

    #: Whether a transition on this form is arithmetic alone, and so treats all lanes at once.
    elementwise = False

    def encode(self, state: Array) -> Array:
        return state

    def decode(self, stored: Array) -> Array:
        return stored


class MonotonePair(Bound[Pair, Event, Array], Generic[Event]):
    """The least and the greatest state. Every event must preserve their order."""

    def __init__(
        self,
        transition: Callable[[Array, Event], Array],
        lowest: np.ndarray,
        highest: np.ndarray,
        storage: Storage | None = None,
    ) -> None:
        self.transition, self.lowest, self.highest = transition, lowest, highest
        self.storage = storage or Storage()
        self.steps_all_lanes = self.storage.elementwise

    def widest(self, path: None) -> Pair:
        encode = self.storage.encode
        return encode(jnp.asarray(self.lowest)), encode(jnp.asarray(self.highest))

    def step(self, bound: Pair, event: Event) -> Pair:
        return self.transition(bound[0], event), self.transition(bound[1], event)

    def coalesced(self, bound: Pair) -> Array:
        return jnp.all(bound[0] == bound[1])

    def corners(self, bound: Pair) -> Pair:
        return self.storage.decode(bound[0]), self.storage.decode(bound[1])

    def state(self, bound: Pair) -> Array:
        return self.storage.decode(bound[0])


def pair_tuning(entries: int) -> Tuning:
    """For a pair of states of so many entries each. With a block as long as a state, the work that
    is done once a block costs little per event."""
    block = max(32, min(1024, 1 << (entries - 1).bit_length()))
    return Tuning(block).for_entries(2 * entries, fewest=32)


def pair_kernel(past: Past, pair: MonotonePair) -> BlockKernel:
    tuning = replace(
        pair_tuning(pair.lowest.size), lanes_first=not pair.steps_all_lanes, registers=2
    )
    return BlockKernel(past, pair, tuning)


class AllStates(Bound[Array, Event, Array], Generic[Event]):
    """One trajectory from every state, which needs no order at all."""

    def __init__(self, transition: Callable[[Array, Event], Array], states: Array) -> None:
        self.transition, self.states = transition, states

    def widest(self, path: None) -> Array:
        return self.states

    def step(self, bound: Array, event: Event) -> Array:
        return jax.vmap(self.transition, in_axes=(0, None))(bound, event)

    def coalesced(self, bound: Array) -> Array:
        return jnp.all(bound == bound[:1])

    def state(self, bound: Array) -> Array:
        return bound[0]

    def corners(self, bound: Array) -> Pair:
        return bound.min(axis=0), bound.max(axis=0)


def all_states_kernel(past: Past, bound: AllStates, block: int = 32) -> BlockKernel:
    tuning = Tuning(block, samples_per_lane=32, max_horizon=1 << 18)
    return BlockKernel(past, bound, tuning.for_entries(4 * bound.states.size))


def all_states_verdict(states: int | float) -> tuple[bool, str]:
    """Whether a chain is small enough to follow all its states, and that in words."""
    if states <= MAX_ALL_STATES:
        return True, f"follows every one of the {states:,} states"
    return False, f"there are more than {MAX_ALL_STATES:,} states to follow"
