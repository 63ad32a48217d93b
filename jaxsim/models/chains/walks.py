"""Runs a chain forwards, many events at a time, on copies of a state that share their randomness.

States are `[lanes, copies, ...]`. A walk keeps the stationary law at the end of every leap, since a
leap is a fixed number of uniformised events or a fixed length of time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bound import Bound, Enclosure, Event
from jaxsim.cftp.bounds import Storage
from jaxsim.cftp.fused import FusedKernel
from jaxsim.cftp.kernel import BlockKernel, Tuning, only_lane, single_lane
from jaxsim.cftp.past import Past, Trail, draw_block
from jaxsim.core.arrays import select_lanes
from jaxsim.core.compiling import materialise
from jaxsim.jaxprs import elementary
from jaxsim.jaxprs.emitter.code import CannotEmitError
from jaxsim.jaxprs.fusing import fused_map, warn_of_fallback
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform
from jaxsim.variates.weighted import choose_weighted, fine_uniforms
from jaxsim.variates.wide import choose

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
    tuning = Tuning(lanes_first=not storage.elementwise, registers=2)
    return BlockKernel(past, StoredCopies(transition, storage), tuning)


class WalkOptions(NamedTuple):
    """`by_jumps` leaves out the events that would do nothing. `fused` allows a fused kernel."""

    by_jumps: bool = False
    fused: bool = False
    stream: int = 1


class Walk(ABC):
    #: Events per unit of time.
    rate: Array
    fused: bool

    @abstractmethod
    def leap(
        self, states: Array, streams: Stream, events: int, share: Array | None = None
    ) -> Array:
        """The states so many events later, or in each lane that `share` of them, rounded down."""


class EventWalk(Walk):
    """By the uniformised chain, on a block kernel whose bound is `Copies`."""

    def __init__(self, kernel: BlockKernel, rate: Array) -> None:
        assert isinstance(kernel.bound, Copies)
        self.kernel, self.copies, self.rate = kernel, kernel.bound, rate
        self.fused = isinstance(kernel, FusedKernel)

    def leap(
        self, states: Array, streams: Stream, events: int, share: Array | None = None
    ) -> Array:
        kernel, copies, lanes = self.kernel, self.copies, len(states)
        if isinstance(kernel, FusedKernel):
            leap = partial(self.leap_in_one_lane, events=events)
            given = jnp.moveaxis(states, 0, -1), streams, share
            try:
                return jnp.moveaxis(
                    fused_map(leap, *given, registers=kernel.tuning.registers), -1, 0
                )
            except CannotEmitError as error:
                warn_of_fallback(error)
                kernel = kernel.portable
        bounds, zeros = jax.vmap(copies.enter, out_axes=-1)(states), jnp.zeros(lanes, jnp.int32)
        if share is None:
            size = min(events, _BLOCK << max(0, (_LANES // lanes).bit_length() - 1))
            blocks = jnp.int32(events // size)
            bounds = kernel.run(
                bounds, streams, Trail(None, zeros), zeros + blocks - 1, blocks, size
            )
        else:
            drawn = draw_block(kernel.past, streams, zeros, events, None)[1]
            bounds = _some_steps(kernel, bounds, drawn, (share * events).astype(jnp.int32))
        return jax.vmap(copies.leave, in_axes=-1)(bounds)

    def leap_in_one_lane(
        self, states: Array, stream: Stream, share: Array | None, events: int
    ) -> Array:
        kernel, size = cast(FusedKernel, self.kernel), min(events, _BLOCK)

        def step(carry: tuple[object, Array | None], event: object) -> tuple[object, Array | None]:
            bound, left = carry
            moved = kernel.step(bound, event)
            return (moved, None) if left is None else (choose(left > 0, moved, bound), left - 1)

        def run_block(done: Array, carry: tuple) -> tuple:
            return kernel.past.fold(step, carry, stream, events - size * (done + 1), size, None)

        count = None if share is None else (share * events).astype(np.min_scalar_type(-events - 1))
        start = self.copies.enter(states), count
        return self.copies.leave(
            lax.fori_loop(np.int32(0), np.int32(events // size), run_block, start)[0]
        )


def _some_steps(kernel: BlockKernel, bounds: Enclosure, events: object, counts: Array) -> Enclosure:
    """Events are applied to all lanes at once, so the steps past a lane's count are undone."""

    def step(bounds: Enclosure, given: tuple[Array, object]) -> tuple[Enclosure, None]:
        moved = kernel.apply(bounds, jax.tree.map(lambda leaf: leaf[None], given[1]))
        return select_lanes(given[0] < counts, moved, bounds), None

    numbers = jnp.arange(len(jax.tree.leaves(events)[0]), dtype=jnp.int32)
    return lax.scan(step, bounds, (numbers, events))[0]


class _JumpsMade(NamedTuple):
    states: Array
    elapsed: Array  # in this block of jumps
    allowed: Array


class _JumpNoise(NamedTuple):
    point: Array  # chooses the move
    wait: Array  # at a total rate of 1
    level: Array | None  # decides which copies make the move


class JumpWalk(Walk):
    """By jumps at the present state's own rates, which wastes none on an idle server. A leap lasts
    as long as so many events take at `rate`.

    Attributes:
        rates: From states that are `[..., copies, lanes]`, to `[moves, copies, lanes]`.
        move: Those states after each lane's move, in the copies that are marked.
        fused: Whether to run them in a fused kernel.
    """

    def __init__(
        self,
        rates: Callable[[Array], Array],
        move: Callable[[Array, Array, Array], Array],
        rate: Array,
        fused: bool,
    ) -> None:
        self.rates, self.move, self.rate, self.fused = rates, move, rate, fused

    def leap(
        self, states: Array, streams: Stream, events: int, share: Array | None = None
    ) -> Array:
        durations = jnp.full(len(states), events / self.rate) * (1 if share is None else share)
        return self.run_for(states, streams, durations)

    def states_at(self, starts: Array, streams: Stream, times: Array) -> Array:
        """`[times, lanes, ...]`, from one state in each lane."""

        def run(states: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            index, duration = given
            states = self.run_for(states, streams.child(index, 0), jnp.full(len(states), duration))
            return states, states[:, 0]

        gaps = jnp.arange(len(times), dtype=jnp.int32), jnp.diff(times, prepend=0)
        return lax.scan(run, starts[:, None], gaps)[1]

    def run_for(self, states: Array, streams: Stream, durations: Array) -> Array:
        """The states after each lane's length of time."""
        given = jnp.moveaxis(states, (0, 1), (-1, -2)), streams, durations.astype(float)

        def one_lane(*own: Any) -> Array:
            states, stream, duration = single_lane(own)
            return only_lane(self._run(states, stream, duration, self._drawn_in_turn))

        if self.fused:
            try:
                return jnp.moveaxis(fused_map(one_lane, *given, registers=2), (-1, -2), (0, 1))
            except CannotEmitError as error:
                warn_of_fallback(error)
        return jnp.moveaxis(self._run(*given, self._drawn_at_once), (-1, -2), (0, 1))

    def _run(self, states: Array, streams: Stream, durations: Array, jumps: Callable) -> Array:
        """On states that are `[..., copies, lanes]`, a block of `jumps` at a time."""

        def run_block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first, states, left = carry
            start = _JumpsMade(states, jnp.zeros(left.shape, jnp.float32), left.astype(jnp.float32))
            end = jumps(start, streams, first + jnp.zeros(left.shape, jnp.int32))
            return first + _JUMP_BLOCK, end.states, left - end.elapsed

        def running(carry: tuple[Array, Array, Array]) -> Array:
            return jnp.any(carry[2] > 0) & (carry[0] < _MOST_JUMPS)

        return lax.while_loop(running, run_block, (jnp.int32(0), states, durations))[1]

    def _drawn_at_once(self, now: _JumpsMade, streams: Stream, first: Array) -> _JumpsMade:
        times = jnp.arange(_JUMP_BLOCK, dtype=jnp.int32)[:, None] + first[None]
        noise = _jump_noise(streams, times, now.states.shape[-2])
        return lax.scan(lambda *both: (self._jump(*both), None), now, noise)[0]

    def _drawn_in_turn(self, now: _JumpsMade, streams: Stream, first: Array) -> _JumpsMade:
        def jump(count: Array, now: _JumpsMade) -> _JumpsMade:
            noise = _jump_noise(streams, (first + count)[None], now.states.shape[-2])
            return self._jump(now, jax.tree.map(lambda leaf: leaf[0], noise))

        return lax.fori_loop(np.int32(0), np.int32(_JUMP_BLOCK), jump, now)

    def _jump(self, now: _JumpsMade, noise: _JumpNoise) -> _JumpsMade:
        """A lane's first jump that would come too late is not made, and nor is any after it."""
        rates = materialise(self.rates(now.states).astype(jnp.float32))
        fastest = rates.max(axis=1)
        moves = jnp.arange(len(rates), dtype=jnp.int32)
        chosen = choose_weighted(fastest, noise.point, moves)[0]
        elapsed = now.elapsed + noise.wait / _sum_in_order(fastest)
        made = (elapsed < now.allowed)[None]
        if noise.level is not None:
            own = jnp.where(moves[:, None, None] == chosen[None, None], rates, 0).max(axis=0)
            made &= own > (noise.level * own.max(axis=0))[None]
        return now._replace(states=self.move(now.states, chosen, made), elapsed=elapsed)


def _jump_noise(streams: Stream, times: Array, copies: int) -> _JumpNoise:
    """The logarithm is the fused kernel's own, so that both kernels make the same jumps."""
    points, spare = fine_uniforms(streams, times)
    levels = uniform(*streams.bits_by_lane(times, 3), dtype=jnp.float32) if copies > 1 else None
    return _JumpNoise(points, -elementary.log(uniform(spare, dtype=jnp.float32)), levels)


def _sum_in_order(values: Array) -> Array:
    """Along the first axis, rounded alike by every kernel."""
    if len(values) <= _UNROLLED:
        return reduce(jnp.add, list(values))
    return lax.scan(lambda total, row: (total + row, None), values[0], values[1:])[0]
