"""Bounds for events that are not monotone: a box, and a box that ends as a set of states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bounds import EventBound, MonotonePair, all_states_method
from jaxsim.core.model import Method

Image = Callable[[Array, Array, Any], tuple[Array, Array]]

SPLIT_STATES = 1024
#: With so few states, following all of them costs no more than an envelope does.
_FEW_STATES = 32


def box_methods(pair: Method, envelope: Method, states: int) -> list[Method]:
    """The methods for a chain on a box of states, cheapest first."""
    reason = (
        f"an envelope that, if it stalls, turns into the set of its last {SPLIT_STATES:,} states"
    )
    splitting = Method(
        "splitting", envelope.fits, reason if envelope.fits else "it needs an envelope"
    )
    boxes, everything = [splitting, envelope], [all_states_method(states)]
    return [pair, *(everything + boxes if states <= _FEW_STATES else boxes + everything)]


def enveloped(method: str, pair: MonotonePair, image: Image) -> EventBound:
    """The bound for `envelope` or `splitting`. `pair` gives the states' form and the events'."""
    envelope = Envelope(pair, image)
    return envelope if method == "envelope" else Splitting(envelope)


class Envelope(EventBound):
    """A box whose corners move by `image`, so that it holds the image of all its states."""

    def __init__(self, pair: MonotonePair, image: Image) -> None:
        super().__init__(pair.table)
        self.pair, self.image, self.indexed = pair, image, pair.indexed
        self.block, self.lanes, self.pilots = pair.block, pair.lanes, pair.pilots

    def prepare(self, index: Array) -> Any:
        return self.pair.prepare(index)

    def widest(self, path: None) -> Any:
        return self.pair.widest(path)

    def step(self, bound: Any, event: Any) -> Any:
        return self.image(bound[0], bound[1], event)

    def coalesced(self, bound: Any) -> Array:
        return self.pair.coalesced(bound)

    def corners(self, bound: Any) -> tuple[Array, Array]:
        return self.pair.corners(bound)

    def state(self, bound: Any) -> Array:
        return self.corners(bound)[0]


class _Split(NamedTuple):
    box: Any
    states: Array  # meaningful once `split`; some may repeat
    split: Array
    age: Array


class Splitting(Envelope):
    """Following a set costs a step per state, so a lane splits only when its envelope has had
    ample time to close on its own, and a block pays for sets only if some lane holds one."""

    turns = 32
    max_horizon = 1 << 21

    def __init__(self, envelope: Envelope) -> None:
        super().__init__(envelope.pair, envelope.image)
        sides = (self.pair.box[1] - self.pair.box[0] + 1.0).ravel()
        self.size = round(2 ** min(np.log2(SPLIT_STATES), np.log2(sides).sum()))
        self.patience = int(min(max(1024, 16 * len(sides) * sides.sum()), self.max_horizon // 4))
        entries = self.size * self.pair.widest(None)[0].size
        self.lanes = max(1, min(self.lanes, 256, (1 << 22) // entries))
        self.pilots = min(self.pilots, self.lanes)

    def widest(self, path: None) -> _Split:
        box = self.pair.widest(path)
        return _Split(
            box, jnp.zeros((self.size, *box[0].shape), box[0].dtype), jnp.bool_(False), jnp.int32(0)
        )

    def advance(self, bounds: _Split, events: Any) -> _Split:
        ready = jax.vmap(self._should_split, in_axes=-1)(bounds)
        box = super().advance(bounds.box, events)

        def follow_sets() -> Array:
            listed = jax.vmap(self._listed, in_axes=-1, out_axes=-1)(bounds.box)
            states = jnp.where(jnp.broadcast_to(ready, listed.shape), listed, bounds.states)
            step = jax.vmap(jax.vmap(self.pair.transition, (-1, 0), -1), in_axes=(0, None))
            return lax.scan(lambda states, event: (step(states, event), None), states, events)[0]

        split = bounds.split | ready
        states = lax.cond(split.any(), follow_sets, lambda: bounds.states)
        return _Split(box, states, split, bounds.age + len(jax.tree.leaves(events)[0]))

    def _should_split(self, bound: _Split) -> Array:
        lower, upper = self.pair.corners(bound.box)
        volume = jnp.prod((upper - lower + 1).astype(jnp.float32))
        return ~bound.split & (bound.age >= self.patience) & (volume > 1) & (volume <= self.size)

    def _listed(self, box: Any) -> Array:
        """The states of a small box, over and over until the set is full."""
        lower, upper = self.pair.corners(box)
        sides = jnp.clip(upper - lower + 1, 1, self.size).ravel()
        strides = jnp.maximum(jnp.cumprod(sides, dtype=jnp.int32) // sides, 1)
        digits = jnp.arange(self.size, dtype=jnp.int32)[:, None] // strides[None] % sides[None]
        return jax.vmap(self.pair.encode)(lower[None] + digits.reshape(-1, *lower.shape))

    def coalesced(self, bound: _Split) -> Array:
        merged = jnp.all(bound.states == bound.states[:1])
        return jnp.where(bound.split, merged, self.pair.coalesced(bound.box))

    def corners(self, bound: _Split) -> tuple[Array, Array]:
        states, (lower, upper) = (
            jax.vmap(self.pair.decode)(bound.states),
            self.pair.corners(bound.box),
        )
        return jnp.where(bound.split, states.min(0), lower), jnp.where(
            bound.split, states.max(0), upper
        )

    def state(self, bound: _Split) -> Array:
        return self.pair.decode(jnp.where(bound.split, bound.states[0], bound.box[0]))
