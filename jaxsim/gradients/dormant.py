"""Derivatives in rates that are zero or tiny, which the score misses as such events hardly occur.

Raising the rate of a dormant event changes a mean by the total effect of one occurrence:
fire it on a stationary state, run both states on the same events until they meet, and integrate the
difference that it makes.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.core.arrays import FULL_PRECISION
from jaxsim.core.derivatives import Directions, directional_derivatives
from jaxsim.core.metric import Observable
from jaxsim.core.pytree import is_traced
from jaxsim.models.chains.coupled import EventChain
from jaxsim.variates.alias import SLOTS, alias_table
from jaxsim.variates.stream import DORMANT, stream_of

_MAX_STEPS = 1 << 24
_BATCH = 256


def dormant_terms(
    root: Array, chain: EventChain, directions: Directions, series: Observable, states: Array
) -> Array | float:
    """`[n, directions, series, ...]`. Each sample tries one dormant event, chosen uniformly."""
    if not is_traced((chain, directions)) and not _dormant(chain, directions)[1].any():
        return 0.0
    slopes, dormant = _dormant(chain, directions)
    rates, ranks = chain.event_rates(), jnp.cumsum(dormant, dtype=jnp.uint32)
    table = alias_table(rates)

    def effect(index: Array, state: Array) -> Array:
        stream = stream_of(root, index, DORMANT)
        event = jnp.argmax(ranks > stream.bits(0, SLOTS)[0] % jnp.maximum(ranks[-1], 1))

        def apart(carry: tuple[Array, ...]) -> Array:
            differ = jnp.any(carry[1] != carry[2])
            return differ & (carry[0] < _MAX_STEPS) & (ranks[-1] > 0) & table.valid

        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            time, plain, nudged, total = carry
            common = table.draw(stream, time)
            total += series(nudged) - series(plain)
            return time + 1, chain.step(plain, common), chain.step(nudged, common), total

        nudged = chain.step(state, event)
        start: tuple[Array, ...] = jnp.int32(0), state, nudged, jnp.zeros_like(series(state))
        time, _, _, total = lax.while_loop(apart, step, start)
        total = jnp.where(time < _MAX_STEPS, total, jnp.nan)
        effects = jnp.tensordot(slopes[:, event], total, axes=0, precision=FULL_PRECISION)
        return effects * ranks[-1] / rates.sum()

    # Small batches, since each waits for its slowest pair.
    indices = jnp.arange(-(-len(states) // _BATCH) * _BATCH, dtype=jnp.uint32).reshape(-1, _BATCH)
    terms = lax.map(
        lambda batch: jax.vmap(effect)(batch, states.at[batch].get(mode="clip")), indices
    )
    return terms.reshape(-1, *terms.shape[2:])[: len(states)]


@jax.jit
def _dormant(chain: EventChain, directions: Directions) -> tuple[Array, Array]:
    """The derivatives of the rates, and which of the events whose rates change are dormant."""
    slopes = directional_derivatives(lambda model: model.event_rates(), chain, directions)
    return slopes, chain.dormant_events() & jnp.any(slopes != 0, axis=0)
