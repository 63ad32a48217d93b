"""The monotone pair for load sharing, with both corners of a node side by side in memory."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.past import Past
from jaxsim.models.load_sharing.policy import Policy
from jaxsim.variates.alias import SLOTS, AliasTable
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform_index

MAX_CAPACITY = 255
#: From this many nodes on, events of one sample run side by side instead of samples: on a CPU,
#: whose cache the samples outgrow, and on an accelerator.
_WINDOWED_NODES = 1 << 13, 1 << 15
_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


#: The node, and what happens there.
NodeEvent = tuple[Array, Array]


class _NodeEvents(Past[None, NodeEvent]):
    def __init__(self, kinds: AliasTable, nodes: int) -> None:
        self.kinds, self.nodes, self.valid = kinds, nodes, kinds.valid

    def event(self, stream: Stream, time: Array) -> NodeEvent:
        return uniform_index(stream.bits(time, SLOTS), self.nodes), self.kinds.draw(stream, time)


def node_kernel(kinds: AliasTable, policy: Policy) -> BlockKernel:
    scale, window = 1 << (policy.nodes - 1).bit_length(), 1
    if windowed := policy.nodes >= _WINDOWED_NODES[jax.default_backend() != "cpu"]:
        # Two events meet about once in nodes / list_size tries, hence the birthday bound.
        window = min(256, 1 << math.isqrt(scale // policy.list_size).bit_length() - 1)
    # A step indexes a few nodes, so more lanes gain little and soon outgrow a core's cache.
    lanes = min(max(32, (1 << 13) // scale), (1 << 19) // scale)
    tuning = Tuning(
        registers=0 if windowed else 2,
        block=min(max(32, scale), 1 << 18),
        samples_per_lane=int(np.clip((1 << 13) // scale, 1, 64)),
        max_horizon=min(1 << 30, max(1 << 22, scale << 14)),
    ).with_lanes_up_to(1 if windowed else lanes)
    past, pair, in_turn = (
        _NodeEvents(kinds, policy.nodes),
        NodePair(policy, window),
        NodePair(policy, 1),
    )
    to_fuse = BlockKernel(past, in_turn, tuning, in_turn.apply)
    return BlockKernel(past, pair, tuning, pair.apply, to_fuse=to_fuse)


class NodePair(Bound[Array, NodeEvent, Array]):
    """A node is 16 bits: its lower length, and its upper one above it."""

    def __init__(self, policy: Policy, window: int) -> None:
        self.policy, self.window = policy, window

    def step(self, bound: Array, event: NodeEvent) -> Array:
        lower, upper = (self.policy.step(corner, *event) for corner in self.corners(bound))
        return (lower | upper << 8).astype(jnp.uint16)

    def widest(self, path: None) -> Array:
        return jnp.full(self.policy.nodes, self.policy.capacity << 8, jnp.uint16)

    def apply(self, bounds: Array, events: NodeEvent) -> Array:
        """A block of steps, whose cost does not grow with the nodes."""
        # Each lane's nodes are made contiguous, so that a list of neighbours is one cache line.
        if self.window > 1:
            by_lane = bounds.T, events[0].T, events[1].T
            return lax.map(lambda lane: self._in_windows(*lane), by_lane).T
        nodes, lanes = bounds.shape
        first = nodes * jnp.arange(lanes, dtype=jnp.int32)[None]

        def step(flat: Array, event: tuple[Array, Array]) -> tuple[Array, None]:
            places, changes = self._writes(flat, first + self.policy.touched(event[0]), event[1])
            return flat.at[places].add(changes, **_TRUSTED), None

        return lax.scan(step, bounds.T.ravel(), events)[0].reshape(lanes, nodes).T

    def _writes(self, pairs: Array, touched: Array, kinds: Array) -> tuple[Array, Array]:
        """`[3, events]`: the node and each corner's partner, and what to add to them."""
        read = pairs.at[touched].get(**_TRUSTED).astype(jnp.int32)
        places, changes = [touched[0]], [jnp.zeros_like(kinds)]
        for shift in (0, 8):
            own, partner, other = self.policy.effect((read >> shift) & 255, kinds)
            places += list(jnp.take_along_axis(touched, partner[None], 0, mode="promise_in_bounds"))
            changes = [changes[0] + (own << shift), *changes[1:], other << shift]
        return jnp.stack(places), jnp.stack(changes).astype(jnp.uint16)

    def _in_windows(self, pairs: Array, nodes: Array, kinds: Array) -> Array:
        """One lane's events, many at once. Among so many nodes, events rarely meet: a window is
        applied up to the first event that reads what an earlier one writes, so nothing changes."""
        count, order = len(nodes), jnp.arange(self.window, dtype=jnp.int32)
        nodes, kinds = (jnp.pad(column, (0, self.window)) for column in (nodes, kinds))

        def apply(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            done, pairs, claims, turn = carry
            node, kind = (lax.dynamic_slice_in_dim(x, done, self.window) for x in (nodes, kinds))
            touched = self.policy.touched(node)
            places, changes = self._writes(pairs, touched, kind)
            # Earlier events get higher stamps, and any stamp of this turn beats those of the last.
            stamps = (turn * self.window - order)[None]
            claims = claims.at[places].max(jnp.where(changes != 0, stamps, 0), **_TRUSTED)
            stale = jnp.any(claims.at[touched].get(**_TRUSTED) > stamps, axis=0)
            safe = jnp.minimum(jnp.where(stale, order, self.window).min(), count - done)
            pairs = pairs.at[places].add(changes * (order < safe)[None], **_TRUSTED)
            return done + safe, pairs, claims, turn + 1

        claims = jnp.zeros(len(pairs), jnp.int32)
        start: tuple[Array, ...] = jnp.int32(0), pairs, claims, jnp.int32(1)
        return lax.while_loop(lambda carry: carry[0] < count, apply, start)[1]

    def corners(self, bound: Array) -> tuple[Array, Array]:
        return (bound & 255).astype(jnp.int32), (bound >> 8).astype(jnp.int32)

    def coalesced(self, bound: Array) -> Array:
        return jnp.all(bound & 255 == bound >> 8)

    def state(self, bound: Array) -> Array:
        return self.corners(bound)[0]
