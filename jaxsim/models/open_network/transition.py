"""The plain transition of an open network, which every tuned kernel must equal."""

import jax.numpy as jnp
from jax import Array

from jaxsim.models.open_network.layout import Layout
from jaxsim.models.queues import OUTSIDE


def transition(layout: Layout, state: Array, event: Array) -> Array:
    """The queue lengths after one move. Its cost does not depend on the number of queues."""
    origin, destination, need, blocks, _ = (jnp.asarray(column)[event] for column in layout.moves)
    full = (destination != OUTSIDE) & (
        state[destination] == jnp.asarray(layout.highest)[destination]
    )
    fires = (state[origin] >= need) & ~(full & blocks)
    leaves = fires & (origin != OUTSIDE)
    enters = fires & ~full & (destination != OUTSIDE)
    change = jnp.stack([-leaves.astype(state.dtype), enters.astype(state.dtype)])
    return state.at[jnp.stack([origin, destination])].add(change)
