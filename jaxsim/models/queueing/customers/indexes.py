"""Two structures that find a record without looking at all of them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Flag, take


def put(array: Array, index: Array, value: Array | float) -> Array:
    """For an index that is known to be in range."""
    entry = array.at[index]
    return entry.set(value, mode="promise_in_bounds", wrap_negative_indices=False)


def add(array: Array, index: Array, value: Array | float) -> Array:
    return put(array, index, take(array, index) + value)


class Tournament(NamedTuple):
    """A binary tree over the records' times. Node `n` holds the sooner of nodes `2n` and `2n + 1`,
    and the later record where they are equal. The leaves are the second half."""

    times: Array
    winners: Array

    @staticmethod
    def of(clocks: Array) -> "Tournament":
        """It has at least one spare leaf after the clocks, whose time is infinite."""
        leaves = 1 << len(clocks).bit_length()
        times = [jnp.pad(clocks, (0, leaves - len(clocks)), constant_values=np.inf)]
        winners = [jnp.arange(leaves, dtype=jnp.int32)]
        while len(times[0]) > 1:
            right_wins = times[0][1::2] <= times[0][::2]
            for levels in times, winners:
                levels.insert(0, jnp.where(right_wins, levels[0][1::2], levels[0][::2]))
        return Tournament(*(jnp.concatenate([each[0], *each]) for each in (times, winners)))

    @property
    def clocks(self) -> Array:
        return self.times[len(self.times) // 2 :]

    def first(self) -> tuple[Array, Array]:
        """The record that is due first, and its time."""
        return self.winners[1], self.times[1]

    def with_time(self, slot: Array, time: Array) -> "Tournament":
        leaves = len(self.times) // 2
        node, winner = slot + np.int32(leaves), slot
        times, winners = put(self.times, node, time), self.winners
        for _ in range(leaves.bit_length() - 1):
            rival_time, rival = take(times, node ^ 1), take(winners, node ^ 1)
            loses = (rival_time < time) | ((rival_time == time) & (rival > winner))
            time, winner = jnp.minimum(time, rival_time), jnp.where(loses, rival, winner)
            node >>= 1
            times, winners = put(times, node, time), put(winners, node, winner)
        return Tournament(times, winners)


class Lines(NamedTuple):
    """The waiting customers of each place, in order, as rings that are linked both ways.

    Node 0 is alone in a ring, and takes the changes that are not to be made. The next nodes are the
    head of each place's ring, and the rest are the records.
    """

    ahead: Array
    behind: Array

    @staticmethod
    def empty(places: int, records: int) -> "Lines":
        nodes = jnp.arange(1 + places + records, dtype=jnp.int32)
        return Lines(nodes, nodes)

    def first(self, places: int, place: Array) -> Array:
        """The slot of its first customer, which is negative if it has none."""
        return take(self.behind, 1 + place) - np.int32(1 + places)

    def joined(self, places: int, place: Array, slot: Array, when: Flag) -> "Lines":
        head, node = jnp.where(when, 1 + place, 0), jnp.where(when, 1 + places + slot, 0)
        last = take(self.ahead, head)
        return Lines(
            ahead=put(put(self.ahead, node, last), head, node),
            behind=put(put(self.behind, node, head), last, node),
        )

    def left(self, places: int, slot: Array, when: Flag) -> "Lines":
        node = jnp.where(when, 1 + places + slot, 0)
        ahead, behind = take(self.ahead, node), take(self.behind, node)
        return Lines(put(self.ahead, behind, ahead), put(self.behind, ahead, behind))
