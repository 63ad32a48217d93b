"""A block kernel draws the events of a past and applies them to a bound, in every lane."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.cftp.bound import Bound, Enclosure, Event
from jaxsim.cftp.past import Past, Trail, draw_block
from jaxsim.variates.stream import Stream


@dataclass(frozen=True)
class Tuning:
    """Sizes that change what a sample costs, never its value.

    Attributes:
        block: Events drawn at once. Horizons are multiples of it.
        lanes: Samples in progress on one CPU core.
        pilots: Runs that choose the first horizon.
        samples_per_lane: In one call.
        max_horizon: The default limit on the horizon.
        pilot_forwards: Whether blocks applied in the wrong order still show the coupling time.
        lanes_first: For a step that indexes a few entries, which XLA does in place only then.
        step_work: About the nanoseconds of a step in one lane, where it passes over a large bound.
        registers: As for `fused_map`.
    """

    block: int = 32
    lanes: int = 256
    pilots: int = 64
    samples_per_lane: int = 128
    max_horizon: int = 1 << 24
    pilot_forwards: bool = True
    lanes_first: bool = False
    step_work: int = 0
    registers: int = 4

    def for_entries(self, entries: int, fewest: int = 1) -> Self:
        """With as many lanes as keep bounds of this size in a core's cache, but at least the
        `fewest` that vector instructions need, as long as those fit in memory."""
        in_cache, in_memory = (room >> (entries - 1).bit_length() for room in (1 << 17, 1 << 22))
        lanes = max(1, min(256, max(in_cache, fewest), in_memory))
        return replace(self, lanes=lanes, pilots=min(lanes, max(lanes // 4, fewest)))

    def with_lanes_up_to(self, most: int) -> Self:
        return replace(self, lanes=min(self.lanes, most), pilots=min(self.pilots, most))


@dataclass(frozen=True)
class BlockKernel(Generic[Enclosure, Event]):
    """The portable kernel, on `vmap` and `lax.scan`. Bounds have their lanes on the last axis.

    Attributes:
        tuned_apply: A faster equal of `bound.step` over a block's events, if there is one.
        fusable: Whether the emitter can do its step, and gains by it.
        to_fuse: An equal kernel whose step the fused form takes, if it cannot take this one's.
    """

    past: Past
    bound: Bound
    tuning: Tuning
    tuned_apply: Callable[[Enclosure, Event], Enclosure] | None = None
    fusable: bool = True
    to_fuse: "BlockKernel | None" = None

    def on_stream(self, version: int) -> Self:
        return replace(self, past=self.past.on_stream(version))

    def lanes_for(self, wanted: int) -> int:
        """How many lanes to run, if at least so many are wanted."""
        return wanted

    def extend(self, trail: Trail, streams: Stream, blocks: Array, size: int) -> Trail:
        """Grows each lane's backward path to `blocks` blocks of `size` events."""
        return trail.extend(self.past, streams, blocks, size)

    def run(
        self,
        bounds: Enclosure,
        streams: Stream,
        trail: Trail,
        oldest: Array,
        count: Array,
        size: int,
    ) -> Enclosure:
        """Applies `count` blocks, from each lane's `oldest` towards time 0. An idle lane has -1."""

        def run_block(done: Array, bounds: Enclosure) -> Enclosure:
            block = jnp.maximum(oldest - done, 0)
            _, events = draw_block(self.past, streams, block, size, trail.at(block))
            return self.apply(bounds, events)

        return lax.fori_loop(jnp.int32(0), count, run_block, bounds)

    def apply(self, bounds: Enclosure, events: Event) -> Enclosure:
        """Applies one block of events, `[block, lanes, ...]`."""
        if self.tuned_apply:
            return self.tuned_apply(bounds, events)
        return scan_steps(self.bound, bounds, events, self.tuning.lanes_first)

    def widest_lane(self) -> Enclosure:
        """A single lane that encloses every state, for a past of independent events."""
        return single_lane(self.bound.widest(None))

    def apply_one(self, lane: Enclosure, event: Event) -> Enclosure:
        """Applies one event to a single lane."""
        return self.apply(lane, jax.tree.map(lambda leaf: jnp.asarray(leaf)[None, None], event))


def scan_steps(
    bound: Bound, bounds: Enclosure, events: Event, lanes_first: bool = False
) -> Enclosure:
    """`bound.step` for each event of a block in turn."""
    axis = 0 if lanes_first else -1
    step = bound.step if bound.steps_all_lanes else jax.vmap(bound.step, (axis, 0), axis)
    bounds = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, axis), bounds)
    if len(jax.tree.leaves(events)[0]) == 1:
        bounds = step(bounds, jax.tree.map(lambda leaf: leaf[0], events))
    else:
        bounds = lax.scan(lambda bounds, event: (step(bounds, event), None), bounds, events)[0]
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, -1), bounds)


def only_lane(lanes: Enclosure) -> Enclosure:
    """The bound in a single lane, without the axis of lanes."""
    return jax.tree.map(lambda leaf: leaf[..., 0], lanes)


def single_lane(bound: Enclosure) -> Enclosure:
    """The inverse of `only_lane`."""
    return jax.tree.map(lambda leaf: leaf[..., None], bound)
