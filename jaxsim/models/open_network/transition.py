"""The plain transition of an open network, which every tuned kernel must equal."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsim.models.open_network.kernel import Indexed, Kernel
from jaxsim.models.open_network.layout import Layout
from jaxsim.models.queues import OUTSIDE


def transition(layout: Layout, state: Array, event: Array) -> Array:
    """The state after one event. Its cost does not depend on the number of queues."""
    if layout.events:
        kernel = Kernel(layout.table, layout.ranks.array, Indexed())
        return kernel.transition(state, kernel.row(event))
    return move(layout, state, *(jnp.asarray(column)[event] for column in layout.moves[:4]))


def move(
    layout: Layout, state: Array, origin: Array, destination: Array, need: Array, blocks: Any
) -> Array:
    """One customer's move, if the origin holds at least `need`."""
    full = (destination != OUTSIDE) & (
        state[destination] == jnp.asarray(layout.highest)[destination]
    )
    fires = (state[origin] >= need) & ~(full & blocks)
    leaves = fires & (origin != OUTSIDE)
    enters = fires & ~full & (destination != OUTSIDE)
    change = jnp.stack([-leaves.astype(state.dtype), enters.astype(state.dtype)])
    return state.at[jnp.stack([origin, destination])].add(change)
