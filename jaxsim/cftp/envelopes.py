"""Bounds for events that are not monotone: a box, and a box that ends as a set of states."""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bound import Bound, Event
from jaxsim.cftp.bounds import MonotonePair, Pair, pair_kernel
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.cftp.past import Past
from jaxsim.core.arrays import changed_if, select_lanes

SPLIT_STATES = 1024
_SPLIT_HORIZON = 1 << 21


class Envelope(MonotonePair[Event]):
    """A box whose corners move by `image`, so that it holds the image of all its states."""

    def __init__(self, pair: MonotonePair, image: Callable[[Array, Array, Event], Pair]) -> None:
        super().__init__(pair.transition, pair.lowest, pair.highest, pair.storage)
        self.image = image

    def step(self, bound: Pair, event: Event) -> Pair:
        return self.image(*bound, event)


class _Split(NamedTuple):
    box: Pair
    states: Array  # meaningful once `split`; some may repeat
    split: Array
    age: Array


class Splitting(Bound[_Split, Event, Array], Generic[Event]):
    """Following a set costs a step per state, so a lane splits only when its envelope has had
    ample time to close on its own, and a block pays for sets only if some lane holds one."""

    steps_all_lanes = True

    def __init__(self, past: Past, envelope: Envelope) -> None:
        self.envelope, self.boxes = envelope, pair_kernel(past, envelope)
        sides = (envelope.highest - envelope.lowest + 1.0).ravel()
        self.size = round(2 ** min(np.log2(SPLIT_STATES), np.log2(sides).sum()))
        self.patience = int(min(max(1024, 16 * len(sides) * sides.sum()), _SPLIT_HORIZON // 4))

    def widest(self, path: None) -> _Split:
        box = self.envelope.widest(path)
        states = jnp.zeros((self.size, *box[0].shape), box[0].dtype)
        return _Split(box, states, jnp.bool_(False), jnp.int32(0))

    def step(self, bound: _Split, event: Event) -> _Split:
        return self.apply(bound, jax.tree.map(lambda leaf: leaf[None], event))

    def apply(self, bounds: _Split, events: Event) -> _Split:
        """A block of steps, at whose start alone a lane may split."""
        ready, move = jax.vmap(self._should_split, in_axes=-1)(bounds), self.envelope.transition
        if not self.envelope.steps_all_lanes:
            move = jax.vmap(move, (-1, 0), -1)

        def list_sets(states: Array) -> Array:
            listed = jax.vmap(self._listed, in_axes=-1, out_axes=-1)(bounds.box)
            return select_lanes(ready, listed, states)

        def follow_sets(states: Array) -> Array:
            step = jax.vmap(move, (0, None))
            return lax.scan(lambda states, event: (step(states, event), None), states, events)[0]

        split, age = bounds.split | ready, bounds.age + len(jax.tree.leaves(events)[0])
        states = changed_if(ready.any(), list_sets, bounds.states)
        states = changed_if(split.any(), follow_sets, states)
        return _Split(self.boxes.apply(bounds.box, events), states, split, age)

    def _should_split(self, bound: _Split) -> Array:
        lower, upper = self.envelope.corners(bound.box)
        volume = jnp.prod((upper - lower + 1).astype(jnp.float32))
        is_due = (bound.age >= self.patience) & (bound.age % self.boxes.tuning.block == 0)
        return ~bound.split & is_due & (volume > 1) & (volume <= self.size)

    def _listed(self, box: Pair) -> Array:
        """The states of a small box, over and over until the set is full."""
        lower, upper = self.envelope.corners(box)
        sides = jnp.clip(upper - lower + 1, 1, self.size).ravel()
        strides = jnp.maximum(jnp.cumprod(sides, dtype=jnp.int32) // sides, 1)
        digits = jnp.arange(self.size, dtype=jnp.int32)[:, None] // strides[None] % sides[None]
        states = lower[None] + digits.reshape(-1, *lower.shape)
        return jax.vmap(self.envelope.storage.encode)(states)

    def coalesced(self, bound: _Split) -> Array:
        merged = jnp.all(bound.states == bound.states[:1])
        return jnp.where(bound.split, merged, self.envelope.coalesced(bound.box))

    def corners(self, bound: _Split) -> Pair:
        states = jax.vmap(self.envelope.storage.decode)(bound.states)
        box = self.envelope.corners(bound.box)
        return select_lanes(bound.split, (states.min(0), states.max(0)), box)

    def state(self, bound: _Split) -> Array:
        return self.envelope.storage.decode(jnp.where(bound.split, bound.states[0], bound.box[0]))


def splitting_kernel(past: Past, envelope: Envelope) -> BlockKernel:
    bound: Splitting = Splitting(past, envelope)
    lanes = min(256, max(1, (1 << 22) // (bound.size * envelope.widest(None)[0].size)))
    tuning = replace(bound.boxes.tuning, samples_per_lane=32, max_horizon=_SPLIT_HORIZON)
    return BlockKernel(past, bound, tuning.with_lanes_up_to(lanes), bound.apply)
