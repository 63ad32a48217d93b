"""Derivatives in rates that are zero, which the score misses because such events never occur.

Raising the rate of a dormant event from zero changes a mean by the total effect of one occurrence:
fire it on a stationary state, run both states on the same events until they meet, and integrate the
difference that it makes.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsim.core.derivatives import along
from jaxsim.core.model import EventChain
from jaxsim.core.pytree import is_traced
from jaxsim.variates.alias import SLOTS, alias_table
from jaxsim.variates.stream import DORMANT, stream_of

_MAX_STEPS = 1 << 24
_BATCH = 256


def dormant_terms(
    root: Array, chain: EventChain, directions: Any, series: Callable[[Any], Array], states: Array
) -> Array | float:
    """`[n, directions, series, ...]`. Each sample tries one dormant event, chosen uniformly."""
    rates = chain.event_rates()
    slopes = along(lambda model: model.event_rates(), chain, directions)
    dormant = (rates == 0) & jnp.any(slopes != 0, axis=0)
    if not is_traced(dormant) and not dormant.any():
        return 0.0
    active, choices = alias_table(rates), alias_table(dormant.astype(jnp.float32))

    def effect(sample: tuple[Array, Array]) -> Array:
        stream, state = stream_of(root, sample[0], DORMANT), sample[1]
        event = choices.draw(stream, 0, SLOTS)

        def apart(carry: tuple[Array, ...]) -> Array:
            return (
                jnp.any(carry[1] != carry[2])
                & (carry[0] < _MAX_STEPS)
                & choices.valid
                & active.valid
            )

        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            time, plain, nudged, total = carry
            common = active.draw(stream, time)
            total += series(nudged) - series(plain)
            return time + 1, chain.step(plain, common), chain.step(nudged, common), total

        start: tuple[Array, ...] = (
            jnp.int32(0),
            state,
            chain.step(state, event),
            jnp.zeros_like(series(state)),
        )
        time, _, _, total = lax.while_loop(apart, step, start)
        total = jnp.where(time < _MAX_STEPS, total, jnp.nan)
        return jnp.tensordot(slopes[:, event], total, axes=0) * dormant.sum() / rates.sum()

    indices = jnp.arange(len(states), dtype=jnp.uint32)
    return lax.map(effect, (indices, states), batch_size=_BATCH)
