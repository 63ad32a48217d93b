"""A choice among weights that differ from lane to lane, where no table can be built in advance."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsim.core.compiling import materialise
from jaxsim.variates.stream import Stream

_UNROLLED = 48
# From this word on, a float32 uniform is within 2^-16 of its size without further bits.
_COARSE = 1 << 16


def fine_uniforms(streams: Stream, times: Array) -> tuple[Array, Array]:
    """For `[steps, lanes]` times: a float32 uniform that keeps its relative precision down to
    1e-36, and a spare word. They take slots 0 to 2, of which the last two are seldom needed."""
    word, spare = materialise(streams.bits_by_lane(times))

    def refined() -> Array:
        fraction = jnp.full(word.shape, 0.5, jnp.float32)
        for further in (streams.bits_by_lane(times, 2)[0], *streams.bits_by_lane(times, 1)):
            fraction = (further.astype(jnp.float32) + fraction) * 2.0**-32
        return jnp.where(word < _COARSE, fraction, 0.5)

    fraction = lax.cond(
        word.min() < _COARSE, refined, lambda: jnp.full(word.shape, 0.5, jnp.float32)
    )
    return jnp.minimum((word.astype(jnp.float32) + fraction) * 2.0**-32, 1 - 2.0**-24), spare


def choose_weighted(weights: Array, point: Array, labels: Array) -> tuple[Array, Array]:
    """The label and the position of the choice, for `[choices, lanes]` weights and a uniform in
    each lane. A weight of 0 is never chosen, and a small one is most precise if it comes early."""
    # Stored, so that no compiler merges a weight's last product into the sum and rounds otherwise.
    weights = materialise(weights)
    if len(weights) > _UNROLLED:
        total, ends = lax.scan(lambda end, weight: (end + weight,) * 2, 0 * weights[0], weights)
        position = jnp.sum(ends[:-1] <= (point * total)[None], axis=0, dtype=jnp.int32)
        return labels[position], position
    sums = [weights[0]]
    for weight in weights[1:]:
        sums.append(sums[-1] + weight)
    label, position = jnp.full(point.shape, labels[0]), jnp.zeros(point.shape, jnp.int32)
    for index, end in enumerate(sums[:-1], 1):
        passed = end <= point * sums[-1]
        label, position = jnp.where(passed, labels[index], label), position + passed
    return label, position
