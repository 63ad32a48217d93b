"""Draws a product form without its diagram, at a cost that hardly grows with the customers.

Multiplying each customer's weight by a factor for its class leaves the law as it is. The factors
are chosen so that, were the queues independent, they would hold the right totals on average. A
trial draws them independently, all but the one that varies most. That one takes the customers who
are left, and the trial is accepted in proportion to the weight of that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import FULL_PRECISION, Flag
from jaxsim.core.sampler import Options, Sampler, Samples, Shapes, no_states
from jaxsim.models.queueing.counts.closed.states import ClosedStates
from jaxsim.variates.alias import SLOTS, AliasTable, Level, alias_tables
from jaxsim.variates.lanes import run_lanes
from jaxsim.variates.stream import Stream, stream_of
from jaxsim.variates.uniform import coin

#: The queues times the ways to fill one of them.
MAX_CELLS = 1 << 24
_MOST_TRIALS, _LANES, _TRIALS_AT_ONCE = 1 << 24, 512, 4


def tilted(cells: np.ndarray, log_weights: Array, totals: np.ndarray) -> tuple[Array, Array]:
    """Each queue's law, `[queues, cells]`, and the log of the volume over which it spreads.

    Newton's method finds the factors. Any factors give the right law, so it need not converge.
    """
    # Counts are taken from each queue's likeliest, so that products with them stay small.
    likeliest = jnp.asarray(cells)[jnp.argmax(log_weights, axis=1)]
    counts = (cells[None] - likeliest[:, None]).astype(log_weights.dtype)
    missing = (totals.astype(np.int32) - likeliest.sum(axis=0)).astype(log_weights.dtype)
    floor = 1e-3 * jnp.eye(len(totals), dtype=log_weights.dtype)

    def measure(logs: Array) -> tuple[Array, Array, Array, Array]:
        shifted = log_weights + jnp.sum(counts * logs[None, None], axis=2)
        laws = jax.nn.softmax(shifted, axis=1)
        means = jnp.sum(laws[..., None] * counts, axis=1)
        gaps = counts - means[:, None]
        spreads = (
            jnp.einsum("kv,kvr,kvs->krs", laws, gaps, gaps, precision=FULL_PRECISION) + floor[None]
        )
        cost = jax.nn.logsumexp(shifted, axis=1).sum() - jnp.sum(logs * missing)
        return cost, means.sum(axis=0) - missing, spreads, laws

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, logs, best, step, size, decrement = carry
        tried = logs + size * step
        cost, excess, spreads, _ = measure(tried)
        newton = -_solve(spreads.sum(axis=0), excess)
        better = cost < best
        shortened = newton / jnp.maximum(1, jnp.abs(newton).max() / 2)
        found = tried, cost, shortened, jnp.ones_like(size), -jnp.sum(newton * excess)
        kept = logs, best, step, size / 4, decrement
        return turn + 1, *(
            jnp.where(better, new, old) for new, old in zip(found, kept, strict=True)
        )

    one = jnp.ones((), log_weights.dtype)
    zeros = jnp.zeros_like(missing)
    start: tuple[Array, ...] = jnp.int32(0), zeros, one * jnp.inf, zeros, one, one
    logs = lax.while_loop(lambda carry: (carry[0] < 100) & (carry[-1] > 1e-2), improve, start)[1]
    _, _, spreads, laws = measure(logs)
    pivots = jax.vmap(lambda spread: _reduced(spread, 0 * missing)[1])(spreads)
    return laws, jnp.log(pivots).sum(axis=1)


def _reduced(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination of a small positive definite system: the solution and the pivots."""
    system = jnp.column_stack([matrix, vector])
    pivots = []
    for index in range(len(matrix)):
        pivots.append(system[index, index])
        row = system[index] / pivots[-1]
        system = (system - system[:, index, None] * row[None]).at[index].set(row)
    return system[:, -1], jnp.stack(pivots)


def _solve(matrix: Array, vector: Array) -> Array:
    return _reduced(matrix, vector)[0]


class _TiltedLaws(NamedTuple):
    laws: AliasTable
    last: Array  # the queue that takes the rest
    acceptance: Array  # for each cell of that queue


class TiltedSampler(Sampler[_TiltedLaws]):
    """Draws the product form of one group by rejection from independent queues.

    `log_weights` is `[queues, cells]`. `finish` is applied to each state.
    """

    chunk = 1 << 15

    def __init__(
        self,
        states: ClosedStates,
        log_weights: Array,
        valid: Flag,
        finish: Callable[[Array], object],
    ) -> None:
        self.states, self.log_weights, self.valid, self.finish = states, log_weights, valid, finish
        self.sides = states.values[-1] + 1

    def state_shape(self) -> Shapes:
        return jax.eval_shape(self.finish, jnp.zeros(self.states.layout.state_shape, jnp.int32))

    def plan(self, root: Array, options: Options) -> _TiltedLaws:
        laws, volumes = tilted(
            self.states.values, lax.stop_gradient(self.log_weights), self.states.totals
        )
        last = jnp.argmax(volumes).astype(jnp.int32)
        return _TiltedLaws(
            laws=alias_tables(laws),
            last=last,
            acceptance=(laws[last] / laws[last].max()).astype(jnp.float32),
        )

    def draw(
        self,
        root: Array,
        plan: _TiltedLaws,
        first: Array,
        count: Array,
        rows: int,
        options: Options,
    ) -> Samples:
        limit = options.max_horizon or _MOST_TRIALS
        valid = self.valid & plan.laws.valid

        def search(stream: Stream, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            trials = carry[0] + jnp.arange(_TRIALS_AT_ONCE, dtype=jnp.int32)
            accepted = jax.vmap(lambda trial: self._trial(plan, stream, trial)[1])(trials)
            reached = jnp.where(accepted.any(), trials[jnp.argmax(accepted)], trials[-1] + 1)
            return reached, accepted.any()

        def outcome(carry: tuple[Array, Array]) -> tuple[Array, Array, tuple[Array, Array]]:
            trial, accepted = carry
            failed = ~accepted & (trial >= limit)
            return accepted | failed, failed & options.stop_on_failure, carry

        start = (jnp.int32(0), jnp.bool_(False))
        lanes = options.lanes or _LANES
        trial, found = run_lanes(
            root, first, count * valid, rows, lanes, start, jax.vmap(search), outcome
        )
        streams = stream_of(root, first + jnp.arange(rows, dtype=jnp.uint32))
        counts = jax.vmap(lambda *both: self._trial(plan, *both)[0])(streams, trial)
        states = jax.vmap(self.finish)(counts.reshape(rows, *self.states.layout.state_shape))

        def mark(drawn: Array, blank: Array) -> Array:
            return jnp.where(found.reshape(-1, *[1] * (drawn.ndim - 1)), drawn, blank)

        states = jax.tree.map(mark, states, no_states(self.state_shape(), rows))
        return Samples(states=states, horizon=jnp.where(found, 0, trial), coalesced=found)

    def _trial(self, plan: _TiltedLaws, stream: Stream, trial: Array) -> tuple[Array, Array]:
        """The counts, `[queues, classes]`, and whether they are accepted."""

        def cell(levels: tuple[Level, ...], queue: Array) -> Array:
            return plan.laws._replace(levels=levels).draw(stream, trial, SLOTS * (queue + 1))

        queues = jnp.arange(len(self.log_weights), dtype=jnp.int32)
        cells = jax.vmap(cell)(plan.laws.levels, queues)
        drawn = jnp.stack(jnp.unravel_index(cells, tuple(self.sides)), axis=1).astype(jnp.int32)
        drawn *= (queues != plan.last)[:, None]
        rest = self.states.totals.astype(np.int32) - drawn.sum(axis=0, dtype=jnp.int32)
        place = jnp.ravel_multi_index(tuple(rest), tuple(self.sides), mode="clip")
        rest_fits = jnp.all((rest >= 0) & (rest < self.sides))
        accepted = rest_fits & coin(stream, trial, 0, plan.acceptance[place])
        return jnp.where((queues == plan.last)[:, None], rest[None], drawn), accepted
