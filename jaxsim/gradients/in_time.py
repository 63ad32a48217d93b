"""Unbiased derivatives of means at given times, from forward runs.

A whole state is differentiated by the likelihood ratio of its path, and a real one along its path.
A move that is too rare for the ratio to see is forced once in each run, at a random time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsim.core.abilities import HasMoves
from jaxsim.core.arrays import FULL_PRECISION
from jaxsim.core.batching import one_model_at_a_time
from jaxsim.core.compiling import kernel
from jaxsim.core.derivatives import frozen
from jaxsim.core.errors import NoGradientError
from jaxsim.core.metric import series_of
from jaxsim.core.model import Model
from jaxsim.gradients.moving import MovingLeaves
from jaxsim.gradients.paired import changing_moves, forced_pair, jump_together
from jaxsim.gradients.terms import require_smooth_metric
from jaxsim.models.chains.recurrences.model import Recurrence
from jaxsim.models.chains.recurrences.rules import Uniforms
from jaxsim.variates.stream import FORCED, Stream, stream_of
from jaxsim.variates.uniform import uniform

# A move is too rare where it would be made less often than this in the whole of a run.
_RARE = 0.01
_LANES, _MOST_JUMPS = 256, 1 << 26
# Beyond any slot that a step reads.
_OWN_SLOTS = 1 << 30
_einsum = partial(jnp.einsum, precision=FULL_PRECISION)


def require_slopes_in_time(model: Model) -> None:
    if not isinstance(model, HasMoves | Recurrence):
        raise NoGradientError(f"forward runs of this {model.describe()} have no derivative")


def all_series(model: Model, state: object) -> dict[str, Array]:
    """Each metric's value, stacked on its denominator if it has one."""
    return {name: series_of(metric)(state) for name, metric in model.metrics().items()}


@kernel("leaves", "groups", "size", brief=True)
def group_slopes(
    root: Array,
    model: Model,
    start: Array,
    times: Array,
    along: Array | None,
    *,
    leaves: MovingLeaves,
    groups: int,
    size: int,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """For independent groups of `size` runs: the means of `all_series`, `[groups, times, ...]`; and
    their derivatives through the law of the states, `[groups, parameters, times, ...]`.

    With `along`, each row of which is a direction, the derivatives are along those instead, and
    include a metric's own dependence on the parameters.
    """

    @one_model_at_a_time
    def run(model: Model, root: Array, start: Array, times: Array, along: Array | None) -> tuple:
        runs = _Runs(model, leaves, start, times, groups * size)

        def group(index: Array) -> tuple[Array, Array]:
            rows = index * np.uint32(size) + jnp.arange(size, dtype=jnp.uint32)
            states, slopes = runs.slopes(stream_of(root, rows, FORCED))
            if along is None:
                return runs.means(runs.vector, states), slopes
            means, own = jax.linearize(partial(runs.means, states=states), runs.vector)
            return means, _einsum("dp,ptk->dtk", along, slopes) + jax.vmap(own)(along)

        at_once = max(1, min(groups, _LANES // size))
        indices = jnp.arange(groups + -groups % at_once, dtype=jnp.uint32).reshape(-1, at_once)
        means, slopes = (
            part.reshape(-1, *part.shape[2:])[:groups] for part in lax.map(jax.vmap(group), indices)
        )
        by_name = jax.vmap(jax.vmap(ravel_pytree(all_series(model, start))[1]))
        return by_name(means), jax.vmap(by_name)(slopes)

    return run(model, root, start, times, along)


class _ScoredPath(NamedTuple):
    steps: Array  # or jumps
    states: Array  # of the copies that run together
    score: Array
    left: Array  # the time until the next reading
    until_forcing: Array
    to_force: Array  # the states at that time, once it has passed


class _Runs:
    """Values are flat: the entries of all the series, end to end."""

    def __init__(
        self, model: Any, leaves: MovingLeaves, start: Array, times: Array, count: int
    ) -> None:
        self.model, self.start, self.times, self.count = model, start, times, count
        self.vector = leaves.vector(model)
        self.at: Callable[[Array], Any] = partial(leaves.with_vector, model)
        self.direction = leaves.any_direction(model)

    def values(self, vector: Array, state: Array) -> Array:
        return ravel_pytree(all_series(self.at(vector), state))[0]

    def along_paths(self, vector: Array, states: Array) -> Array:
        """From `[runs, times, ...]`."""
        return jax.vmap(jax.vmap(partial(self.values, vector)))(states)

    def means(self, vector: Array, states: Array) -> Array:
        return self.along_paths(vector, states).mean(axis=0)

    def slopes(self, streams: Stream) -> tuple[Array, Array]:
        """The runs' states, and the `[parameters, times, values]` derivatives of their means."""
        if isinstance(self.model, Recurrence) and self.model.rules.is_real:
            return self._pathwise(streams)
        step = self._scored_step if isinstance(self.model, Recurrence) else self._scored_jump
        moments = self.times[-1] * uniform(*streams.bits(0, _OWN_SLOTS))
        run = partial(self._run, step, self.start[None], self.times)
        states, scores, to_force = jax.vmap(run)(streams, moments)
        values = self.along_paths(self.vector, states[:, :, 0])
        gaps = (values - values.mean(axis=0, keepdims=True)) / (len(values) - 1)
        slopes = _einsum("ntp,ntk->ptk", scores, gaps)
        if not isinstance(self.model, Recurrence):
            weights, effects = jax.vmap(self._forced)(streams, moments, to_force[:, 0])
            slopes += _einsum("np,ntk->ptk", weights, effects) / len(values)
        return states[:, :, 0], slopes

    def _run(
        self,
        step: Callable[[Stream, _ScoredPath], _ScoredPath],
        states: Array,
        times: Array,
        stream: Stream,
        moment: Array | float = 0,
    ) -> tuple[Array, Array, Array]:
        """The states and the score at each time, and the states at `moment`."""

        def until(path: _ScoredPath, gap: Array) -> tuple[_ScoredPath, tuple[Array, Array]]:
            path = lax.while_loop(
                lambda now: (now.left > 0) & (now.steps < _MOST_JUMPS),
                lambda now: step(stream, now)._replace(steps=now.steps + 1),
                path._replace(left=gap),
            )
            return path, (path.states, jnp.where(path.left > 0, np.nan, path.score))

        first = _ScoredPath(
            steps=jnp.int32(0),
            states=states,
            score=jnp.zeros_like(self.vector),
            left=jnp.zeros(()),
            until_forcing=jnp.asarray(moment, float),
            to_force=states,
        )
        readings = jnp.floor(times) if isinstance(self.model, Recurrence) else times
        last, read = lax.scan(until, first, jnp.diff(readings, prepend=0))
        return *read, last.to_force

    def _scored_step(self, stream: Stream, path: _ScoredPath) -> _ScoredPath:
        rules, parameters, state = self.model.rules, self.model.parameters, path.states[0]
        uniforms = Uniforms(rules.noise).event(stream, path.steps)

        def log_chance(vector: Array) -> Array:
            return rules.log_chance(self.at(vector).parameters, state, uniforms)

        change = jax.tree.map(lambda leaf: leaf[0], self.direction.tangents.parameters)
        is_missed = rules.hides_change(parameters, change, state, uniforms, self.count)
        return path._replace(
            states=rules.transition(parameters, state, uniforms)[None],
            score=jnp.where(is_missed, np.nan, path.score + jax.grad(log_chance)(self.vector)),
            left=path.left - 1,
        )

    def _rates(self, vector: Array, state: Array) -> Array:
        return self.at(vector).move_rates(state)

    def _is_rare(self, state: Array) -> Array:
        return self.model.move_rates(state) * self.times[-1] < _RARE

    def _jump(self, stream: Stream, path: _ScoredPath) -> _ScoredPath:
        return self._next_jump(stream, path)[0]

    def _next_jump(self, stream: Stream, path: _ScoredPath) -> tuple[_ScoredPath, Array]:
        """The path after it, or at the reading if that comes first; and the move, or -1. Waits have
        no memory, so one that is cut short can be drawn again."""
        jump = jump_together(self.model, stream, path.steps, path.states)
        is_made = (jump.wait < path.left) & (jump.total_rate > 0)
        stay = jnp.where(is_made, jump.wait, path.left)
        path = path._replace(
            states=jnp.where(is_made, jump.states, path.states),
            left=path.left - stay,
            until_forcing=path.until_forcing - stay,
            to_force=jnp.where(path.until_forcing > 0, path.states, path.to_force),
        )
        return path, jnp.where(is_made, jump.move, -1)

    def _scored_jump(self, stream: Stream, path: _ScoredPath) -> _ScoredPath:
        (after, move), state = self._next_jump(stream, path), path.states[0]

        def log_likelihood(vector: Array) -> Array:
            rates = frozen(self._rates(vector, state), self._is_rare(state))
            made = jnp.log(jnp.where(move >= 0, rates[move], 1))
            return made - (path.left - after.left) * rates.sum()

        return after._replace(score=path.score + jax.grad(log_likelihood)(self.vector))

    def _forced(self, stream: Stream, moment: Array, state: Array) -> tuple[Array, Array]:
        """The derivatives of one rare move's rate, over the density of its being chosen; and its
        effect at each time."""
        choice, after = (stream.child(part, _OWN_SLOTS) for part in (1, 2))
        is_tried = self._is_rare(state) & changing_moves(self.model, self.direction, state)
        pair, move, factor = forced_pair(self.model, choice, state, is_tried.astype(float))
        remaining = jnp.where(factor > 0, jnp.maximum(self.times - moment, 0), 0)
        pairs = self._run(self._jump, pair, remaining, after)[0]
        values = self.along_paths(self.vector, pairs)
        effects = jnp.where(remaining[:, None] > 0, values[:, 1] - values[:, 0], 0)
        slopes = jax.grad(lambda vector: self._rates(vector, state)[move])(self.vector)
        return slopes * (factor * self.times[-1]), effects

    def _pathwise(self, streams: Stream) -> tuple[Array, Array]:
        rules = self.model.rules
        rules.require_smooth(self.model.parameters)
        require_smooth_metric(partial(self.values, self.vector), self.start)

        def means(vector: Array) -> tuple[Array, Array]:
            def step(stream: Stream, path: _ScoredPath) -> _ScoredPath:
                uniforms = Uniforms(rules.noise).event(stream, path.steps)
                moved = rules.transition(self.at(vector).parameters, path.states, uniforms)
                return path._replace(states=moved, left=path.left - 1)

            states = jax.vmap(partial(self._run, step, self.start, self.times))(streams)[0]
            return self.means(self.vector, states), states

        slopes, states = jax.jacfwd(means, has_aux=True)(self.vector)
        return states, jnp.moveaxis(slopes, -1, 0)
