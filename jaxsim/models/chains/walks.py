"""Runs a chain forwards, many events at a time, on copies of a state that share their randomness.

States are `[lanes, copies, ...]`. A walk keeps the stationary law at the end of every leap, since a
leap is a fixed number of uniformised events or a fixed length of time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Generic

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.cftp.bound import Bound, Enclosure, Event
from jaxsim.cftp.bounds import Storage
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.past import Past, Trail, draw_block
from jaxsim.core.arrays import select_lanes
from jaxsim.core.compiling import as_one_cpu_function, materialise
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform
from jaxsim.variates.weighted import choose_weighted, fine_uniforms

# With fewer lanes than these, a block is longer.
_LANES, _BLOCK, _JUMP_BLOCK = 256, 64, 16
_MOST_JUMPS, _UNROLLED = 1 << 30, 48


class Copies(Bound[Enclosure, Event, Array]):
    """Some states that see the same events. They enclose nothing, but run on a bound's kernels."""

    @abstractmethod
    def enter(self, states: Array) -> Enclosure:
        """From one lane's `[copies, ...]`."""

    @abstractmethod
    def leave(self, bound: Enclosure) -> Array:
        """The inverse of `enter`."""

    def widest(self, path: None) -> Enclosure:
        raise NotImplementedError("a walk begins at given states")

    def coalesced(self, bound: Enclosure) -> Array:
        return jnp.all((states := self.leave(bound)) == states[:1])

    def state(self, bound: Enclosure) -> Array:
        return self.leave(bound)[0]


class StoredCopies(Copies[tuple[Array, ...], Event], Generic[Event]):
    """For any transition, on any storage."""

    def __init__(self, transition: Callable[[Array, Event], Array], storage: Storage) -> None:
        self.transition, self.storage = transition, storage
        self.steps_all_lanes = storage.elementwise

    def enter(self, states: Array) -> tuple[Array, ...]:
        return tuple(map(self.storage.encode, states))

    def leave(self, bound: tuple[Array, ...]) -> Array:
        return jnp.stack(list(map(self.storage.decode, bound)))

    def step(self, bound: tuple[Array, ...], event: Event) -> tuple[Array, ...]:
        return tuple(self.transition(state, event) for state in bound)


def copies_kernel(past: Past, transition: Callable[..., Array], storage: Storage) -> BlockKernel:
    tuning = Tuning(lanes_first=not storage.elementwise)
    return BlockKernel(past, StoredCopies(transition, storage), tuning, fusable=storage.elementwise)


class Walk(ABC):
    #: Events per unit of time.
    rate: Array

    @abstractmethod
    def leap(
        self, states: Array, streams: Stream, events: int, share: Array | None = None
    ) -> Array:
        """The states so many events later, or in each lane that `share` of them, rounded down."""


class EventWalk(Walk):
    """By the uniformised chain, on a block kernel whose bound is `Copies`."""

    def __init__(self, kernel: BlockKernel, rate: Array) -> None:
        self.kernel, self.rate = kernel, rate

    def leap(
        self, states: Array, streams: Stream, events: int, share: Array | None = None
    ) -> Array:
        kernel, copies, lanes = self.kernel, self.kernel.bound, len(states)
        assert isinstance(copies, Copies)
        bounds, zeros = jax.vmap(copies.enter, out_axes=-1)(states), jnp.zeros(lanes, jnp.int32)
        if share is None:
            size = min(events, _BLOCK << max(0, (_LANES // lanes).bit_length() - 1))
            blocks = jnp.int32(events // size)
            bounds = kernel.run(
                bounds, streams, Trail(None, zeros), zeros + blocks - 1, blocks, size
            )
        else:
            drawn = draw_block(kernel.past, streams, zeros, events, None)[1]
            some = partial(_some_steps, replace(kernel, tuned_apply=None))
            some_steps = as_one_cpu_function(some) if kernel.tuned_apply else some
            bounds = some_steps(bounds, drawn, (share * events).astype(jnp.int32))
        return jax.vmap(copies.leave, in_axes=-1)(bounds)


def _some_steps(kernel: BlockKernel, bounds: Enclosure, events: object, counts: Array) -> Enclosure:
    """Events are applied to all lanes at once, so the steps past a lane's count are undone."""

    def step(bounds: Enclosure, given: tuple[Array, object]) -> tuple[Enclosure, None]:
        moved = kernel.apply(bounds, jax.tree.map(lambda leaf: leaf[None], given[1]))
        return select_lanes(given[0] < counts, moved, bounds), None

    numbers = jnp.arange(len(jax.tree.leaves(events)[0]), dtype=jnp.int32)
    return lax.scan(step, bounds, (numbers, events))[0]


class JumpWalk(Walk):
    """By jumps at the present state's own rates, which wastes none on an idle server. A leap lasts
    as long as so many events take at `rate`.

    Attributes:
        rates: From states that are `[..., copies, lanes]`, to `[moves, copies, lanes]`.
        move: Those states after each lane's move, in the copies that are marked.
        elementwise: Whether both are arithmetic alone.
    """

    def __init__(
        self,
        rates: Callable[[Array], Array],
        move: Callable[[Array, Array, Array], Array],
        rate: Array,
        elementwise: bool,
    ) -> None:
        self.rates, self.move, self.rate, self.elementwise = rates, move, rate, elementwise

    def leap(
        self, states: Array, streams: Stream, events: int, share: Array | None = None
    ) -> Array:
        durations = jnp.full(len(states), events / self.rate) * (1 if share is None else share)
        return self.run_for(states, streams, durations)

    def run_for(self, states: Array, streams: Stream, durations: Array) -> Array:
        """The states after each lane's length of time."""
        jumps = as_one_cpu_function(self._jumps) if self.elementwise else self._jumps
        steps = jnp.arange(_JUMP_BLOCK, dtype=jnp.int32)[:, None] + jnp.zeros(
            (1, len(states)), jnp.int32
        )

        def run_block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            points, spare = fine_uniforms(streams, times := carry[0] + steps)
            waits = -jnp.log(uniform(spare, dtype=jnp.float32))
            levels = None
            if states.shape[1] > 1:
                levels = uniform(*streams.bits_by_lane(times, 3), dtype=jnp.float32)
            moved, elapsed = jumps(carry[1], carry[2].astype(jnp.float32), (points, waits, levels))
            return carry[0] + _JUMP_BLOCK, moved, carry[2] - elapsed

        def running(carry: tuple[Array, Array, Array]) -> Array:
            return jnp.any(carry[2] > 0) & (carry[0] < _MOST_JUMPS)

        start = jnp.int32(0), jnp.moveaxis(states, (0, 1), (-1, -2)), durations.astype(float)
        return jnp.moveaxis(lax.while_loop(running, run_block, start)[1], (-1, -2), (0, 1))

    def _jumps(self, states: Array, left: Array, noise: tuple) -> tuple[Array, Array]:
        """A lane's first jump that would come too late is not made, and nor is any after it."""

        def jump(carry: tuple[Array, Array], drawn: tuple) -> tuple[tuple[Array, Array], None]:
            (states, elapsed), (point, wait, level) = carry, drawn
            rates = materialise(self.rates(states).astype(jnp.float32))
            fastest = (
                rates[:, 0]
                if level is None
                else materialise(_folded(jnp.maximum, rates.swapaxes(0, 1)))
            )
            moves = jnp.arange(len(rates), dtype=jnp.int32)
            chosen = choose_weighted(fastest, point, moves)[0]
            elapsed = materialise(elapsed + wait / _folded(jnp.add, fastest))
            made = (elapsed < left)[None]
            if level is not None:
                is_chosen = moves[:, None, None] == chosen[None, None]
                own = _folded(jnp.add, jnp.where(is_chosen, rates, 0))
                made &= own > (level * _folded(jnp.maximum, own))[None]
            return (self.move(states, chosen, materialise(made)), elapsed), None

        return lax.scan(jump, (states, 0 * jnp.clip(left, 0, 1)), noise)[0]


def _folded(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """A reduction along the first axis, of a kind that `as_one_cpu_function` allows."""
    if len(values) <= _UNROLLED:
        return reduce(combine, list(values))
    return lax.scan(lambda total, row: (combine(total, row), None), values[0], values[1:])[0]
