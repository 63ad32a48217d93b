"""The monotone pair for load sharing, with both corners of a node side by side in memory."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bound import Bound
from jaxsim.models.load_sharing.policy import Policy
from jaxsim.variates.alias import SLOTS, AliasTable
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform_index

MAX_CAPACITY = 255


class NodePair(Bound):
    """A node is 16 bits: its lower length, and its upper one above it."""

    def __init__(self, table: AliasTable, policy: Policy) -> None:
        self.table, self.policy = table, policy
        scale = 1 << (policy.nodes - 1).bit_length()
        self.block = min(max(32, scale), 1 << 18)
        self.lanes = int(np.clip((1 << 19) // scale, 1, 256))
        self.pilots = min(self.lanes, 64)
        self.turns = int(np.clip((1 << 11) // scale, 1, 64))
        self.max_horizon = min(1 << 30, max(1 << 22, scale << 14))

    def valid(self) -> Array:
        return self.table.valid

    def event(self, stream: Stream, time: Array) -> tuple[Array, Array]:
        return uniform_index(stream.bits(time, SLOTS), self.policy.nodes), self.table.draw(
            stream, time
        )

    def widest(self, path: None) -> Array:
        return jnp.full(self.policy.nodes, self.policy.capacity << 8, jnp.uint16)

    def advance(self, bounds: Array, events: tuple[Array, Array]) -> Array:
        nodes, lanes = bounds.shape
        first = nodes * jnp.arange(lanes, dtype=jnp.int32)[None]
        trusted = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

        def step(flat: Array, event: tuple[Array, Array]) -> tuple[Array, None]:
            touched = first + self.policy.touched(event[0])
            pairs = flat.at[touched].get(**trusted).astype(jnp.int32)  # type: ignore[arg-type]
            places, changes, own = [], [], jnp.zeros(lanes, jnp.int32)
            for shift in (0, 8):
                change, partner, other = self.policy.effect((pairs >> shift) & 255, event[1])
                places.append(
                    jnp.take_along_axis(touched, partner[None], 0, mode="promise_in_bounds")[0]
                )
                changes.append(other << shift)
                own += change << shift
            update = jnp.concatenate([own, *changes]).astype(jnp.uint16)
            return flat.at[jnp.concatenate([touched[0], *places])].add(update, **trusted), None  # type: ignore[arg-type]

        # Each lane's nodes are made contiguous, so that a list of neighbours is one cache line.
        return lax.scan(step, bounds.T.ravel(), events)[0].reshape(lanes, nodes).T

    def corners(self, bound: Array) -> tuple[Array, Array]:
        return (bound & 255).astype(jnp.int32), (bound >> 8).astype(jnp.int32)

    def coalesced(self, bound: Array) -> Array:
        return jnp.all(bound & 255 == bound >> 8)

    def state(self, bound: Array) -> Array:
        return self.corners(bound)[0]
