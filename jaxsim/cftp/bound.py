"""A bound: a value that encloses every state still possible, and how an event moves it."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsim.core.errors import InputError

Enclosure = TypeVar("Enclosure")
Event = TypeVar("Event")
State = TypeVar("State")


class Bound(ABC, Generic[Enclosure, Event, State]):
    """The rules of one kind of bound. Methods treat one sample; the driver batches them."""

    #: Whether `step` is written for all lanes at once, which are then the last axis.
    steps_all_lanes = False

    @abstractmethod
    def widest(self, path: Any) -> Enclosure:
        """The bound that encloses every state, where the backward path, if any, is at `path`."""

    @abstractmethod
    def step(self, bound: Enclosure, event: Event) -> Enclosure:
        """A bound that encloses the image of `bound` under `event`."""

    @abstractmethod
    def coalesced(self, bound: Enclosure) -> Array:
        """Whether `bound` pins down the sample."""

    @abstractmethod
    def state(self, bound: Enclosure) -> State:
        """The sample in a bound that has coalesced."""

    def broken(self, bound: Enclosure) -> Array:
        """Whether a numerical failure has spoilt `bound`, which no longer horizon would mend."""
        return jnp.bool_(False)

    def corners(self, bound: Enclosure) -> tuple[Array, Array]:
        """States below and above, entry by entry, every state in `bound`."""
        raise InputError("this method keeps no lower and upper state; choose another")
