"""Derivatives of a stationary mean by paired runs, for chains that have no score of their own.

From a sample, one copy takes a changed first step and the other an ordinary one. Both then see the
same randomness until they meet, and the sum of their difference is the effect of the change. The
derivative is that effect times the derivative of the first step's rate or log chance. The effects
serve every parameter, so the runs cost the same for any number of them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.abilities import HasMoves
from jaxsim.core.batching import one_model_at_a_time
from jaxsim.core.compiling import kernel, materialise
from jaxsim.core.derivatives import Directions, directional_derivatives
from jaxsim.core.model import Model
from jaxsim.gradients.series import Series
from jaxsim.jaxprs.fusing import fused_by_row
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.chains.recurrences.model import Recurrence
from jaxsim.models.chains.recurrences.rules import Uniforms
from jaxsim.variates.stream import FORCED, Stream, stream_of
from jaxsim.variates.uniform import uniform
from jaxsim.variates.weighted import choose_weighted

#: From each sample. A pair that has not met after the most steps gives NaN.
_PAIRS, _MOST_STEPS = 4, 1 << 22


class PairedRuns(NamedTuple):
    """All are `[samples, pairs, ...]`. A change is a move's number, or a step's uniforms."""

    starts: Array
    changes: Array
    effects: Array

    def weights(self, model: Model) -> Array:
        """`[samples, pairs]`. A sample's term is the sum of their derivatives times the effects."""
        return _weights(model, self.starts, self.changes)


@jax.jit
def _weights(model: Model, starts: Array, changes: Array) -> Array:
    def weight(state: Array, change: Array) -> Array:
        if isinstance(model, Recurrence):
            return model.rules.log_chance(model.parameters, state, change)
        return cast(HasMoves, model).move_rates(state)[change]

    return jax.vmap(jax.vmap(weight))(starts, changes)


@kernel("function")
def paired_runs(
    root: Array,
    model: Model,
    directions: Directions,
    constants: list[Array],
    states: Array,
    *,
    function: Series,
) -> PairedRuns:
    """Only what changes along `directions` is tried. In a chain of events, that is only among the
    dormant moves, since the score covers the rest."""

    @one_model_at_a_time
    def run(
        model: Any, root: Array, directions: Directions, constants: list[Array], starts: Array
    ) -> PairedRuns:
        rows = jnp.arange(len(starts), dtype=jnp.uint32)
        streams = stream_of(root, rows // _PAIRS, FORCED).child(rows % _PAIRS, 0)
        begin: Callable = _force
        step: Callable = _jump
        if isinstance(model, Recurrence):
            begin, step = partial(_first_steps, draws=len(starts)), _step
        pairs, changes, factors = jax.vmap(partial(begin, model, directions))(streams, starts)
        total = partial(_summed_difference, partial(step, model), partial(function, constants))
        sums = fused_by_row(jax.vmap(total), streams, pairs, registers=1)
        return PairedRuns(starts, changes, jax.vmap(jnp.multiply)(sums, factors / _PAIRS))

    runs = run(model, root, directions, constants, jnp.repeat(states, _PAIRS, axis=0))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, _PAIRS, *leaf.shape[1:]), runs)


def _summed_difference(
    step: Callable[[Stream, Array, Array], tuple[Array, Array]],
    series: Callable[[Array], Array],
    stream: Stream,
    pair: Array,
) -> Array:
    """`step` gives the next pair, and how long this one lasts on average. The first step has had
    times 0 and 1 of the stream."""

    def is_apart(carry: tuple[Array, Array, Array]) -> Array:
        count, pair, total = carry
        return jnp.any(pair[0] != pair[1]) & (count < _MOST_STEPS) & jnp.isfinite(total).all()

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, pair, total = carry
        moved, stay = step(stream, count + 2, pair)
        return count + 1, moved, total + stay * (series(pair[1]) - series(pair[0]))

    zeros = jnp.zeros(jax.eval_shape(series, pair[0]).shape)
    _, pair, total = lax.while_loop(is_apart, advance, (jnp.int32(0), pair, zeros))
    return jnp.where(jnp.any(pair[0] != pair[1]), np.nan, total)


def _first_steps(
    model: Recurrence, directions: Directions, stream: Stream, state: Array, draws: int
) -> tuple[Array, Array, Array]:
    """Two on independent noise. The score has a mean of 0, so the first is only a baseline."""
    rules, noise = model.rules, Uniforms(model.rules.noise)
    both = [noise.event(stream, jnp.int32(copy)) for copy in (0, 1)]
    pair = jnp.stack([rules.transition(model.parameters, state, each) for each in both])
    hides = partial(
        rules.hides_change, model.parameters, state=state, uniforms=both[1], draws=draws
    )
    is_missed = jax.vmap(hides)(directions.tangents.parameters).any()
    return pair, both[1], jnp.where(is_missed, np.nan, 1.0)


def _step(model: Recurrence, stream: Stream, time: Array, pair: Array) -> tuple[Array, Array]:
    uniforms = Uniforms(model.rules.noise).event(stream, time)
    moved = [model.rules.transition(model.parameters, state, uniforms) for state in pair]
    return jnp.stack(moved), jnp.ones(())


def _force(
    model: HasMoves, directions: Directions, stream: Stream, state: Array
) -> tuple[Array, Array, Array]:
    is_tried = changing_moves(model, directions, state)
    if isinstance(model, EventChain):
        is_tried &= model.dormant_moves()
    # Often enough for a fast move's large derivative, and never too seldom for a slow one's.
    rates = jnp.where(is_tried, model.move_rates(state), 0)
    weights = is_tried * (rates / jnp.maximum(rates.sum(), 1e-30) + 1 / len(rates))
    return forced_pair(model, stream, state, weights)


def changing_moves(model: HasMoves, directions: Directions, state: Array) -> Array:
    slopes = directional_derivatives(lambda at: at.move_rates(state), model, directions)
    return jnp.any(slopes != 0, axis=0)


def forced_pair(
    model: HasMoves, stream: Stream, state: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """The state beside its image under a move that is chosen by weight; that move; and 1 over its
    chance. If every weight is 0, no move is made."""
    move, total = _choose(weights, uniform(*stream.bits(0)))
    moved = jnp.where(total > 0, model.make_move(state, move), state)
    return jnp.stack([state, moved]), move, jnp.where(total > 0, total / weights[move], 0)


def _jump(model: HasMoves, stream: Stream, time: Array, pair: Array) -> tuple[Array, Array]:
    jump = jump_together(model, stream, time, pair)
    return jump.states, 1 / jump.total_rate


class SharedJump(NamedTuple):
    states: Array
    move: Array
    total_rate: Array
    wait: Array


def jump_together(model: HasMoves, stream: Stream, time: Array, states: Array) -> SharedJump:
    """Each move is drawn at its highest rate among the states, and made in each by its share of
    that."""
    rates = jax.vmap(model.move_rates)(states)
    # Stored, or XLA would compile the cipher again for each use of its words.
    for_move, (for_share, for_wait) = materialise((stream.bits(time), stream.bits(time, 1)))
    move, total = _choose(rates.max(axis=0), uniform(*for_move))
    bar = uniform(for_share) * rates[:, move].max()

    def after(own: Array, state: Array) -> Array:
        return jnp.where(own[move] > bar, model.make_move(state, move), state)

    wait = -jnp.log(uniform(for_wait)) / total
    return SharedJump(jax.vmap(after)(rates, states), move, total, wait)


def _choose(weights: Array, point: Array) -> tuple[Array, Array]:
    positions = jnp.arange(len(weights), dtype=jnp.int32)
    return choose_weighted(weights, point, positions)[1], weights.sum()
