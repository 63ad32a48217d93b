"""What the driver needs from a model: a value that encloses every state still possible."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.core.errors import InputError
from jaxsim.variates.stream import Stream


class Bound(ABC):
    """The rules of one kind of bound. Methods treat one sample; the driver batches them.

    `time` counts events backwards: 0 is the last event before the sample is read. Events are
    independent by default. A bound whose past is a Markov path grown backwards returns that
    path's state at time 0 from `present`, and overrides `retreat` instead of `event`.
    """

    #: Events drawn at once. Horizons are multiples of it.
    block: int = 32
    #: Samples in progress on one CPU core.
    lanes: int = 256
    #: Forward runs that choose the first horizon.
    pilots: int = 64
    #: Whether the pilot may apply blocks in the wrong order and still learn the coupling time.
    pilot_forwards: bool = True
    #: Samples per lane in one call.
    turns: int = 128
    #: Whether a step indexes a few entries. XLA does that in place only with lanes first.
    indexed: bool = False
    #: The default limit on the horizon.
    max_horizon: int = 1 << 24

    def valid(self) -> Array:
        """False if traced parameters turn out to make no sense; nothing is then sampled."""
        return jnp.bool_(True)

    def present(self, stream: Stream) -> Any:
        """The backward path's state at time 0, or None if events are independent."""
        return None

    def event(self, stream: Stream, time: Array) -> Any:
        """The event at `time`."""
        raise NotImplementedError

    def retreat(self, stream: Stream, time: Array, after: Any) -> tuple[Any, Any]:
        """The path's state before the event at `time`, and that event, given the state after."""
        raise NotImplementedError

    @abstractmethod
    def widest(self, path: Any) -> Any:
        """The bound that encloses every state, where the backward path stands at `path`."""

    def step(self, bound: Any, event: Any) -> Any:
        """A bound that encloses the image of `bound` under `event`. Or override `advance`."""
        raise NotImplementedError

    def broken(self, bound: Any) -> Array:
        """Whether a numerical failure has spoilt `bound`, which no longer horizon would mend."""
        return jnp.bool_(False)

    @abstractmethod
    def coalesced(self, bound: Any) -> Array:
        """Whether `bound` pins down the sample."""

    @abstractmethod
    def state(self, bound: Any) -> Any:
        """The sample in a bound that has coalesced."""

    def corners(self, bound: Any) -> tuple[Any, Any]:
        """States below and above, entry by entry, every state in `bound`."""
        raise InputError("this method keeps no lower and upper state; choose another")

    def advance(self, bounds: Any, events: Any) -> Any:
        """Applies a block of events, `[block, lanes, ...]`, to bounds with lanes last."""
        axis = 0 if self.indexed else -1
        step = jax.vmap(self.step, in_axes=(axis, 0), out_axes=axis)
        bounds = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, axis), bounds)
        bounds = lax.scan(lambda bounds, event: (step(bounds, event), None), bounds, events)[0]
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, -1), bounds)


class Wrapper(Bound):
    """A bound built on another, with the same events and the same tuning."""

    def __init__(self, inner: Bound) -> None:
        self.inner = inner
        for name in ("block", "lanes", "pilots", "pilot_forwards", "turns", "max_horizon"):
            setattr(self, name, getattr(inner, name))

    def valid(self) -> Array:
        return self.inner.valid()

    def present(self, stream: Stream) -> Any:
        return self.inner.present(stream)

    def event(self, stream: Stream, time: Array) -> Any:
        return self.inner.event(stream, time)

    def retreat(self, stream: Stream, time: Array, after: Any) -> tuple[Any, Any]:
        return self.inner.retreat(stream, time, after)
