"""The derivative of a mean in any number of parameters at once, from plain samples.

Each estimate here is a function of the model whose own derivative is the one wanted. JAX then
takes that in either mode, so reverse mode costs the same for thousands of parameters as for one.
"""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.cftp.score import log_shares
from jaxsim.cftp.table_events import TableEvents
from jaxsim.core.abilities import MayKnowWeights, SolvesItself
from jaxsim.core.arrays import FULL_PRECISION, Values
from jaxsim.core.compiling import kernel
from jaxsim.core.derivatives import Directions, Summed, frozen
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Samples
from jaxsim.gradients.paired import paired_runs
from jaxsim.gradients.series import Series, series_values
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.chains.scoring import log_weight_in
from jaxsim.variates.stream import stream_of

#: The entries of the metric times the events, which are held at once.
MAX_TOTALS = 1 << 28
_LANES, _BLOCK, _COUNTS_AT_ONCE = 64, 256, 1 << 24
_weighted_sum = partial(jnp.tensordot, precision=FULL_PRECISION)


def surrogate(
    how: Summed,
    root: Array,
    model: Model,
    direction: Directions,
    function: tuple[Series, list[Array]],
    samples: Samples,
) -> Callable[[Model], Array]:
    """`direction` changes every parameter that the derivative will be taken in."""
    series, constants = function

    def by_law(at: Model) -> Array:
        found = cast(SolvesItself, model).traced_law(at)  # type: ignore[arg-type]
        return _weighted_sum(found.law, series_values(series, constants, found.states), 1)

    def by_pairs() -> Callable[[Model], Array]:
        runs = paired_runs(root, model, direction, constants, samples.states, function=series)
        return lambda at: _weighted_sum(runs.weights(at), runs.effects, 2) / len(runs.effects)

    if how is Summed.LAW:
        return by_law
    if how is Summed.PAIRS:
        return by_pairs()
    values = series_values(series, constants, samples.states)
    # Dividing by n - 1 makes up for the baseline being these samples' own mean.
    gaps = (values - values.mean(axis=0, keepdims=True)) / (len(values) - 1)
    if how is Summed.WEIGHTS:
        return lambda at: _weighted_sum(_log_weights(at, samples.states), gaps, 1)

    assert isinstance(model, EventChain)
    dormant = model.dormant_events()
    if dormant.size * gaps[0].size > MAX_TOTALS:
        raise InputError(
            f"the metric has {gaps[0].size:,} entries for each of {dormant.size:,} events, over "
            f"{MAX_TOTALS:,} in all; use a smaller metric, or give the model parameters"
        )
    totals = _event_totals(root, model, samples.horizon, gaps, stream=samples.stream)
    dormant_moves = model.dormant_moves()
    missed = by_pairs() if is_traced(dormant_moves) or dormant_moves.any() else lambda at: 0

    def by_events(at: Model) -> Array:
        shares = log_shares(frozen(cast(EventChain, at).event_rates(), dormant))
        return _weighted_sum(shares, totals, 1) + missed(at)

    return by_events


@jax.jit
def _log_weights(model: MayKnowWeights, states: Array) -> Array:
    return jax.vmap(partial(log_weight_in, model))(states)


@kernel("stream")
def _event_totals(
    root: Array, chain: EventChain, horizons: Values, gaps: Array, *, stream: int
) -> Array:
    """`[events, ...]`: the sum over the samples of an event's count times the sample's gap. The
    events are drawn again from the samples' streams."""
    past: TableEvents = TableEvents(chain.event_table()).on_stream(stream)
    events = len(chain.event_rates())
    lanes = max(1, min(_LANES, len(gaps), _COUNTS_AT_ONCE // events))
    in_each_lane = jax.vmap(jax.vmap(past.index, (None, 0)), (0, None))

    def add_lanes(turn: Array, totals: Array) -> Array:
        rows = turn * lanes + jnp.arange(lanes, dtype=jnp.int32)
        streams = stream_of(root, rows.astype(jnp.uint32))
        own_horizons = jnp.asarray(horizons).at[rows].get(mode="fill", fill_value=0)

        def count_block(block: Array, counts: Array) -> Array:
            times = block * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.int32)
            was_used = (times[None] < own_horizons[:, None]).astype(jnp.int32)
            return counts.at[jnp.arange(lanes)[:, None], in_each_lane(streams, times)].add(was_used)

        blocks, zeros = -(-own_horizons.max() // _BLOCK), jnp.zeros((lanes, events), jnp.int32)
        counts = lax.fori_loop(jnp.int32(0), blocks, count_block, zeros)
        return totals + _weighted_sum(counts.T.astype(float), gaps.at[rows].get(mode="clip"), 1)

    turns, zeros = jnp.int32(-(-len(gaps) // lanes)), jnp.zeros((events, *gaps.shape[1:]))
    return lax.fori_loop(jnp.int32(0), turns, add_lanes, zeros)
