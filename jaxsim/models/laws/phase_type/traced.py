"""A law whose numbers are traced: what `checking` does on the host, as far as it can be done."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsim.models.laws.phase_type.checking import allowed_excess, check_shapes, rounded_from_one
from jaxsim.variates.phase_type.chain import Chain


def mended(initial: Array, generator: Array) -> tuple[Array, Array]:
    """Without what rounding to four decimals did to the sums. Derivatives are left as they are."""
    check_shapes(initial, generator)
    excess, total = lax.stop_gradient((generator.sum(axis=1), initial.sum()))
    excess = jnp.where((excess > 0) & (excess <= allowed_excess(jnp, generator)), excess, 0)
    return initial / jnp.where(rounded_from_one(jnp, initial), total, 1), generator - jnp.diag(
        excess
    )


def as_chain(initial: Array, generator: Array) -> Chain:
    """The form that is played. An invalid law has a negative entry there."""

    def remainder(rest: Array, scale: Any) -> Array:
        """What is left of a sum, unless it is only the sum's rounding."""
        noise = math.sqrt(len(initial)) * jnp.finfo(rest.dtype).eps
        return jnp.where((rest > -1e-6 * scale) & (rest < noise * scale), 0, rest)

    exits = remainder(-generator.sum(axis=1), -jnp.diag(generator))
    moves = jnp.column_stack([generator - jnp.diag(jnp.diag(generator)), exits])
    return Chain(jnp.append(initial, remainder(1 - initial.sum(), 1)), moves, jnp.int32(4))


def is_sound(chain: Chain) -> Array:
    """Whether no rate is negative and every phase leads to absorption."""
    arcs = jnp.asarray(chain.moves) > 0

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] | jnp.any(arcs[:, :-1] & carry[0][None], axis=1), carry[0]

    start = arcs[:, -1], jnp.zeros(len(arcs), bool)
    absorbed = lax.while_loop(lambda carry: jnp.any(carry[0] != carry[1]), spread, start)[0]
    return jnp.all(absorbed) & jnp.all(chain.moves >= 0) & jnp.all(chain.entry >= 0)
