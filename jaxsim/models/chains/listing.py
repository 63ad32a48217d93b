"""Lists the states that a chain can reach from a start, breadth first, in one kernel."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.devices import on_cpu
from jaxsim.jaxprs.fusing import as_one_kernel

#: From a state and some constants: where each move leads, and whether it can be made.
Successors = Callable[..., tuple[Array, Array]]
#: A search gives up past so many states, or so many numbers in them and their moves.
MAX_STATES, _MOST_ENTRIES = 1 << 22, 1 << 28
# Each size of room is compiled anew, which takes as long as listing 300,000 states.
_FIRST_ROOM, _FIRST_ENTRIES, _GROWTH = 1 << 19, 1 << 24, 16


class ReachedStates(NamedTuple):
    """The start is the first state.

    Attributes:
        targets: `[states, moves]`: the row that each move leads to; the state's own if it cannot
            be made.
    """

    states: np.ndarray
    targets: np.ndarray


class _Found(NamedTuple):
    found: Array
    states: Array
    slots: Array  # a hash table of the rows of `states`, with -1 where it is empty


def list_reachable(
    successors: Successors, start: np.ndarray, constants: object = None, most: int = MAX_STATES
) -> ReachedStates | None:
    """None if there are more than `most` states. `successors` must be hashable."""
    moves = jax.eval_shape(successors, start, constants)[1].size
    most = min(most, _MOST_ENTRIES // (moves + start.size))
    room = min(most, _FIRST_ROOM, _FIRST_ENTRIES // (moves + start.size) + 1)
    while True:
        with on_cpu():
            count, states, targets = _search(start, constants, successors=successors, room=room)
        if (count := int(count)) <= room:
            states, targets = (np.asarray(rows)[:count].copy() for rows in (states, targets))
            return ReachedStates(states.reshape(count, *start.shape), targets)
        if room == most:
            return None
        room = min(most, room * _GROWTH)


@partial(jax.jit, static_argnames=("successors", "room"))
def _search(
    start: Array, constants: object, *, successors: Successors, room: int
) -> tuple[Array, Array, Array]:
    """The count is above `room` if the search was cut short."""
    moves = jax.eval_shape(successors, start, constants)[1].size
    bits = (2 * (room + moves)).bit_length()
    factors = np.random.default_rng(0).integers(1 << 32, size=start.size, dtype=np.uint32) | 1

    def row_of(search: _Found, state: Array) -> tuple[_Found, Array]:
        """A state that is new is added."""

        def holds_another(slot: Array) -> Array:
            row = search.slots[slot]
            return (row >= 0) & jnp.any(search.states[jnp.maximum(row, 0)] != state)

        mixed = jnp.sum(state.astype(jnp.uint32) * factors, dtype=jnp.uint32)
        mixed = (mixed ^ mixed >> 15) * np.uint32(0x9E3779B1)
        first = (mixed >> (32 - bits)).astype(jnp.int32)
        slot = lax.while_loop(holds_another, lambda slot: (slot + 1) & ((1 << bits) - 1), first)
        is_new = search.slots[slot] < 0
        row = jnp.where(is_new, search.found, search.slots[slot])
        states = lax.dynamic_update_index_in_dim(search.states, state, search.found, 0)
        return _Found(search.found + is_new, states, search.slots.at[slot].set(row)), row

    def expand(carry: tuple[Array, _Found, Array]) -> tuple[Array, _Found, Array]:
        done, search, targets = carry
        state = search.states[done]
        moved, allowed = successors(state.reshape(start.shape), constants)
        moved = jnp.where(allowed[:, None], moved.reshape(moves, -1), state[None])
        search, rows = lax.scan(row_of, search, moved.astype(jnp.int32))
        return done + 1, search, lax.dynamic_update_index_in_dim(targets, rows, done, 0)

    def run() -> tuple[Array, Array, Array]:
        states = lax.empty((room + moves + 1, start.size), jnp.int32)
        empty = _Found(jnp.int32(0), states, jnp.full(1 << bits, -1, jnp.int32))
        first = jnp.int32(0), row_of(empty, start.ravel())[0], lax.empty((room, moves), jnp.int32)
        _, search, targets = lax.while_loop(
            lambda carry: (carry[0] < carry[1].found) & (carry[1].found <= room), expand, first
        )
        return search.found, search.states, targets

    return as_one_kernel(run, registers=1)
