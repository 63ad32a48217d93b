"""Derivatives in rates by forced occurrences.

Raising the rate of a move changes a mean by the total effect of one occurrence: make the move in a
stationary state, run that and the unchanged state on the same events until they meet, and integrate
the difference. The difference is read once a leap, from a random point within the first. The
unchanged state is stationary too, so a fixed number of leaps later it serves for the next.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import FULL_PRECISION
from jaxsim.core.compiling import kernel
from jaxsim.core.derivatives import Directions, directional_derivatives
from jaxsim.core.devices import lane_count
from jaxsim.core.metric import Observable
from jaxsim.jaxprs.fusing import fused_by_row
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.chains.walks import WalkOptions
from jaxsim.variates.stream import FORCED, Stream, stream_of
from jaxsim.variates.uniform import uniform
from jaxsim.variates.wide import choose

#: Beyond these, the score is better for ordinary rates: every direction shares its one run.
MAX_DIRECTIONS, MAX_ENTRIES = 64, 256
_LANES, _LONGEST_LEAP, _LEAPS_APART, _MOST_OCCURRENCES = 256, 64, 3, 64
_MOST_LEAPS_A_ROUND = 32
_MAX_EVENTS, _UNROLLED = 1 << 24, 48


class _ForcedLane(NamedTuple):
    row: Array
    done: Array  # occurrences of this sample
    leaps: Array  # since the present occurrence
    pair: Array
    following: Array  # the state for the next occurrence
    weights: Array  # [directions]: of the present occurrence
    total: Array  # [directions, series, ...]


@kernel(brief=True)
def moving_rates(chain: EventChain, directions: Directions) -> tuple[Array, Array]:
    """The derivatives of the moves' rates: of the dormant ones, and of the others."""
    slopes = directional_derivatives(lambda model: model.unit_rates(), chain, directions)
    dormant = chain.dormant_moves()[None]
    return jnp.where(dormant, slopes, 0), jnp.where(dormant, 0, slopes)


def occurrences_for(chain: EventChain, horizon: Array) -> Array:
    """How many occurrences cost a few times as much as a sample that goes back so far."""
    return jnp.clip(3 * horizon // (2 * _LEAPS_APART * _leap(chain)), 1, _MOST_OCCURRENCES)


def forced_terms(
    root: Array,
    chain: EventChain,
    slopes: Array,
    series: Observable,
    states: Array,
    occurrences: Array,
    options: WalkOptions,
) -> Array:
    """`[n, directions, series, ...]`: each sample's mean over so many occurrences. `slopes` is
    `[directions, moves]`, and a move is forced as often as its rate changes."""
    walk, events, count = chain.walk(options), _leap(chain), len(states)
    sizes = jnp.abs(slopes).sum(axis=0)
    sizes /= jnp.maximum(sizes.max(), 1e-30)
    occurrences *= sizes.any() & chain.parameters_valid()
    blank = jnp.zeros((len(slopes), *jax.eval_shape(series, states[0]).shape))

    def streams_of(lanes: _ForcedLane) -> Stream:
        own = stream_of(root, lanes.row.astype(jnp.uint32), FORCED)
        return own.child(lanes.done, 0).child(lanes.leaps, 0)

    def begin(lane: _ForcedLane) -> tuple[_ForcedLane, Array]:
        """Forces a move if one is due, and gives the share of a leap to go."""
        words, due = streams_of(lane).bits(0, 8), lane.leaps == 0
        move, total = _choose(sizes * chain.paces(lane.following), uniform(words[0]))
        weights = slopes[:, move] * jnp.where(total > 0, total / sizes[move], 0)
        pair = jnp.stack([lane.following, chain.make_move(lane.following, move.astype(jnp.int32))])
        lane = lane._replace(
            pair=jnp.where(due, pair, lane.pair), weights=jnp.where(due, weights, lane.weights)
        )
        return lane, jnp.where(due, uniform(words[1], dtype=jnp.float32), 1)

    def read(lane: _ForcedLane) -> _ForcedLane:
        gap = (series(lane.pair[1]) - series(lane.pair[0])) * (events / walk.rate)
        leaps, apart = lane.leaps + 1, jnp.any(lane.pair[0] != lane.pair[1])
        total = lane.total + jnp.tensordot(lane.weights, gap, axes=0, precision=FULL_PRECISION)
        lost = apart & (leaps >= _MAX_EVENTS // events)
        last = lane.done + 1 == occurrences
        ended = ~apart & (last | (leaps >= _LEAPS_APART)) | lost
        return lane._replace(
            done=lane.done + ended,
            leaps=jnp.where(ended, 0, leaps),
            following=jnp.where(leaps == _LEAPS_APART, lane.pair[0], lane.following),
            total=jnp.where(lost, jnp.nan, total),
        )

    def fresh(row: Array) -> _ForcedLane:
        state, zero = states.at[row].get(mode="clip"), jnp.int32(0)
        return _ForcedLane(
            row, zero, zero, jnp.stack([state, state]), state, jnp.zeros(len(slopes)), blank
        )

    def leap(lanes: _ForcedLane) -> _ForcedLane:
        lanes, share = jax.vmap(begin)(lanes)
        moved = walk.leap(lanes.pair, streams_of(lanes), events, share)
        return jax.vmap(read)(lanes._replace(pair=moved))

    def several_leaps(lanes: _ForcedLane) -> _ForcedLane:
        def turn(_: Array, lanes: _ForcedLane) -> _ForcedLane:
            return jax.vmap(choose)(lanes.done < occurrences, leap(lanes), lanes)

        return lax.fori_loop(
            jnp.int32(0), jnp.minimum(occurrences, _MOST_LEAPS_A_ROUND), turn, lanes
        )

    def run_round(carry: tuple[_ForcedLane, Array, Array]) -> tuple[_ForcedLane, Array, Array]:
        lanes = fused_by_row(several_leaps, carry[0]) if walk.fused else leap(carry[0])
        ended = (lanes.done == occurrences) & (lanes.row < count)
        totals = carry[2].at[jnp.where(ended, lanes.row, count)].set(lanes.total, mode="drop")
        taken = jnp.cumsum(ended, dtype=jnp.int32)
        return (
            jax.vmap(choose)(ended, jax.vmap(fresh)(carry[1] + taken - 1), lanes),
            carry[1] + taken[-1],
            totals,
        )

    lane_bytes = 16 * (states[0].size + sizes.size + blank.size)
    lanes = max(
        1,
        min(
            count,
            lane_count(jax.local_devices()[0], _LANES, lane_bytes),
            (1 << 24) // states[0].size,
        ),
    )
    start = (
        jax.vmap(fresh)(jnp.arange(lanes, dtype=jnp.int32)),
        jnp.int32(lanes),
        jnp.zeros((count, *blank.shape)),
    )
    totals = lax.while_loop(
        lambda carry: jnp.any(carry[0].row < count) & (occurrences > 0), run_round, start
    )[2]
    return totals / jnp.maximum(occurrences, 1)


def _choose(weights: Array, point: Array) -> tuple[Array, Array]:
    """A position, in proportion to the weights, and their sum."""
    if len(weights) > _UNROLLED:
        sums = jnp.cumsum(weights)
        return jnp.sum(sums[:-1] <= point * sums[-1]), sums[-1]
    *ends, total = itertools.accumulate(weights)
    return sum((end <= point * total for end in ends), jnp.int32(0)), total


def _leap(chain: EventChain) -> int:
    """About as many events as it takes for each move to occur twice."""
    return min(_LONGEST_LEAP, 1 << int(np.log2(chain.move_count()) + 1.5))
