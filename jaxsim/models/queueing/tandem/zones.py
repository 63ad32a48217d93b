"""A bound on a tandem: the most that each counter can be ahead of each other one.

Raising any counter never makes an event leave another lower, and raising them all alike changes
nothing. So a row of the new zone comes from the greatest counters in the old one, and a column from
the least. Each entry is reached by the image of some state in the old zone.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.table_events import TableEvents
from jaxsim.core.arrays import take
from jaxsim.models.queueing.tandem.counters import Events, Tandem
from jaxsim.variates.alias import AliasTable

# Fewer do not fill a vector of small integers, and more leave the fastest cache.
_LANES = 64


def rules_by_lane(events: Events, event: Array) -> tuple[Array, Array]:
    """`[counters, lanes]`: a 1 at the counter of each lane's event, and that event's offsets."""
    count, size = events.offsets.shape
    every = np.arange(size, dtype=np.int32)[:, None]
    own = every == take(events.counter, event)[None]
    offsets = take(events.offsets.T.copy(), count * every + event[None])
    return own.astype(offsets.dtype), offsets


class CounterZone(Bound[Array, Array, Array]):
    """The zone of a tandem. `finish` makes a sample from the counters, of which the first is 0."""

    steps_all_lanes = True

    def __init__(self, tandem: Tandem, finish: Callable[[Array], Array]) -> None:
        events = tandem.events()
        gaps = tandem.widest_gaps()
        self.finish = finish
        # An offset is cut to where it can no longer matter, and is then added to a gap.
        reach = int(np.abs(gaps).max()) + 1
        dtype = np.int16 if 3 * reach < 1 << 15 else np.int32
        self.gaps = gaps.astype(dtype)
        self.events = events._replace(offsets=events.offsets.clip(max=reach).astype(dtype))

    def widest(self, path: None) -> Array:
        return jnp.asarray(self.gaps)

    def step(self, bound: Array, event: Array) -> Array:
        own, offsets = rules_by_lane(self.events, event)
        row = (bound + offsets[:, None]).min(axis=0)
        column = (bound - offsets[None]).max(axis=1)
        change = own[:, None] - own[None]
        wanted = jnp.where(change > 0, row[None], column[:, None])
        return jnp.clip(wanted, bound + jnp.minimum(change, 0), bound + jnp.maximum(change, 0))

    def coalesced(self, bound: Array) -> Array:
        return jnp.all(bound[:, 0] == -bound[0])

    def state(self, bound: Array) -> Array:
        return self.finish(bound[:, 0].astype(jnp.int32))


def step_work(tandem: Tandem) -> int:
    """About the nanoseconds of a step in one lane."""
    return 16 + len(tandem.speed) ** 2 // 8


def least_pilot_work(tandem: Tandem) -> int:
    """Even with the smallest buffers, a zone takes several events for each entry to close."""
    return _LANES * step_work(tandem) * 8 * len(tandem.speed) ** 2


def zone_kernel(tandem: Tandem, finish: Callable[[Array], Array], table: AliasTable) -> BlockKernel:
    bound = CounterZone(tandem, finish)
    tuning = Tuning(
        block=64,
        lanes=_LANES,
        samples_per_lane=8,
        max_horizon=1 << 23,
        step_work=step_work(tandem),
        registers=2,
    )
    return BlockKernel(TableEvents(table), bound, tuning)
