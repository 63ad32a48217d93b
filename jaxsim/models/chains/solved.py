"""Draws a small chain's states from its stationary law, which is solved for under `jit`.

The solver is Grassmann, Taksar and Heyman's elimination, on a window that slides along the band of
the rate matrix. It never subtracts, so even float32 gives tiny probabilities to several digits.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxsim.core.abilities import Listable
from jaxsim.core.arrays import Flag
from jaxsim.core.callbacks import on_host
from jaxsim.core.derivatives import Directions, ScoredSample, directional_derivatives
from jaxsim.core.model import Method
from jaxsim.core.pytree import single_precision
from jaxsim.core.sampler import NO_SINGLE_LAW, Options, Sampler, Samples, Shapes, direct_samples
from jaxsim.models.chains.rate_matrix import recurrent_class
from jaxsim.models.chains.stationary import stationary_law
from jaxsim.variates.alias import AliasTable, alias_table
from jaxsim.variates.stream import stream_of

#: In the units of `solving_work`: about two seconds of a CPU core, and about a twentieth of one.
MAX_WORK, LITTLE_WORK = 1 << 32, 1 << 27
MAX_STATES = 1 << 21
MAX_LISTED = 1 << 25

#: The states that a state can move to, and the rate of each move.
Moves = Callable[[Array], tuple[Array, Array]]


def solving_work(states: int | float, band: int, entries: int) -> float:
    """`band` is the furthest that a move goes in the list of states, and `entries` the numbers in
    all the moves of one state."""
    if states > MAX_STATES or states * max(entries, band) > MAX_LISTED:
        return np.inf
    return states * (band**2 + 20 * entries + 300)


class _Law(NamedTuple):
    table: AliasTable
    valid: Array
    unique: Array
    scores: Array | None  # [states, directions]


class Solved(Sampler[_Law]):
    def __init__(self, states: np.ndarray, solve: Callable[[], _Law]) -> None:
        self.states, self.solve = states, solve

    def state_shape(self) -> Shapes:
        return jax.eval_shape(lambda: self._sample(self.solve(), jnp.int32(0)))

    def plan(self, root: Array, options: Options) -> _Law:
        return self.solve()

    def draw(
        self, root: Array, plan: _Law, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        streams = stream_of(root, first + jnp.arange(rows, dtype=jnp.uint32))
        states = jax.vmap(lambda stream: self._sample(plan, plan.table.draw(stream, 0)))(streams)
        samples = direct_samples(states, plan.valid & plan.unique)
        horizon = jnp.where(plan.valid & ~plan.unique, NO_SINGLE_LAW, samples.horizon)
        return Samples(states=samples.states, horizon=horizon, coalesced=samples.coalesced)

    def _sample(self, law: _Law, row: Array) -> object:
        state = lax.optimization_barrier(jnp.asarray(self.states))[row]
        return state if law.scores is None else ScoredSample(state, law.scores[row])


def solved_method(
    chain: Listable,
    band: int,
    work: float,
    valid: Callable[[], object],
    scored_moves: Callable[..., Moves] | None = None,
    samples: np.ndarray | None = None,
) -> Method:
    """`scored_moves` gives a chain's moves with no derivative in the rates that a score misses.
    `samples` has what stands for each state in a sample, if that is not the state itself."""

    def sampler(solve: Callable[[], _Law]) -> Solved:
        return Solved(chain.states() if samples is None else samples, solve)

    def law() -> _Law:
        weights, unique = log_weights(single_precision(chain).moves, chain.states(), band)
        table = alias_table(jnp.exp(weights.astype(jnp.float32)))
        return _Law(table, jnp.asarray(valid()) & (table.valid | ~unique), unique, None)

    def gradient_sampler(directions: Directions) -> Solved:
        def logarithms(chain: Listable) -> Array:
            return log_weights(cast(Callable, scored_moves)(chain), chain.states(), band)[0]

        def scored() -> _Law:
            return law()._replace(scores=directional_derivatives(logarithms, chain, directions).T)

        return sampler(scored)

    reason = "its states are too many, or too widely linked, to solve for their law at once"
    if fits := work <= MAX_WORK:
        reason = f"solves for the law of its {chain.state_count():,} states, and draws from that"
    gradients = gradient_sampler if scored_moves else None
    return Method("solved", fits, reason, sampler=lambda: sampler(law), gradient_sampler=gradients)


def on_host_method(
    chain: Listable,
    samples: Callable[[], np.ndarray],
    moves: Callable[[], tuple[Array, Array]],
    valid: Callable[[], Flag],
) -> Method:
    """For a chain too widely linked to eliminate under `jit`. `moves` gives the row that each move
    of each state leads to, and its rate."""

    count = int(chain.state_count())

    def sparse_law(targets: np.ndarray, rates: np.ndarray, is_valid: np.ndarray) -> np.ndarray:
        law, (rows, _) = np.zeros(count), np.nonzero(rates > 0)
        if is_valid:
            ends = rows, targets[rates > 0].astype(int)
            matrix = sparse.csr_array((rates[rates > 0], ends), (len(law),) * 2)
            recurrent = recurrent_class(matrix, chain.states())
            law[recurrent] = stationary_law(matrix[recurrent][:, recurrent])[0]
        return law.clip(0)

    def weights() -> Array:
        return on_host(sparse_law, jnp.zeros(count), *moves(), valid())

    return Method(
        name="solved",
        fits=True,
        reason=f"solves for the law of its {count:,} states, and draws from that",
        sampler=lambda: given_law(samples(), weights),
    )


def given_law(states: np.ndarray, weights: Callable[[], Array]) -> Solved:
    """For a law that is found in some other way. Weights that are all 0 give no samples."""

    def law() -> _Law:
        table = alias_table(weights().astype(jnp.float32))
        return _Law(table, table.valid, jnp.bool_(True), None)

    return Solved(states, law)


def log_weights(moves: Moves, states: np.ndarray, band: int) -> tuple[Array, Array]:
    """The log of each state's probability over the greatest; and whether that law is unique."""
    band = max(1, band)
    shares, heads = _eliminate(*_banded_rates(moves, states, band))
    own, scales = _substitute(shares, heads)
    # Summed outwards from the likeliest state, so that the states that matter keep their digits.
    place, peak = jnp.arange(len(own), dtype=jnp.int32), jnp.argmax(jnp.cumsum(scales) + own)
    later = jnp.cumsum(jnp.where(place > peak, scales, 0))
    earlier = lax.cumsum(jnp.where(place < peak, jnp.roll(scales, -1), 0), reverse=True)
    return later - earlier + own - own[peak], heads.sum() == 1


def _banded_rates(moves: Moves, states: np.ndarray, band: int) -> tuple[Array, Array]:
    """`[states, band]`: the rates from each state to those that follow it, and from them to it."""
    count = len(states)
    targets, rates = jax.vmap(moves, out_axes=1)(lax.optimization_barrier(states))
    found = rows_among(states, targets.reshape(*rates.shape, -1))
    rows = jnp.arange(count, dtype=jnp.int32)

    def add(matrix: Array, move: tuple[Array, Array]) -> tuple[Array, None]:
        """One move at a time, since a GPU adds at a repeated place in any order."""
        other, rates = move
        place = jnp.minimum(rows, other), band + other - rows
        return matrix.at[place].add(rates, mode="drop"), None

    matrix = lax.scan(add, jnp.zeros((count, 2 * band + 1), rates.dtype), (found, rates))[0]
    return matrix[:, band + 1 :], matrix[:, band - 1 :: -1]


def rows_among(states: np.ndarray, wanted: Array) -> Array:
    """The row in `states` of each of the flattened states on the last axis of `wanted`."""
    weights = _code_weights(flat := states.reshape(len(states), -1).astype(np.uint32))
    order = np.argsort(codes := flat @ weights).astype(np.int32)
    order, codes = lax.optimization_barrier((order, codes[order]))
    digits = wanted.astype(jnp.uint32) * np.broadcast_to(
        weights, (*(1,) * (wanted.ndim - 1), len(weights))
    )
    return jnp.asarray(order)[jnp.searchsorted(codes, digits.sum(-1, dtype=jnp.uint32))]


def _code_weights(flat: np.ndarray) -> np.ndarray:
    """Weights that give each state a 32-bit code of its own."""
    sides = np.ptp(flat.view(np.int32), axis=0).astype(np.int64) + 1
    if np.log2(sides).sum() < 32:
        return np.cumprod(np.append(1, sides[:0:-1]))[::-1].astype(np.uint32)
    random = np.random.default_rng(0)
    while True:
        weights = random.integers(1 << 32, size=len(sides), dtype=np.uint32)
        if len(np.unique(flat @ weights)) == len(flat):
            return weights


def _eliminate(up: Array, down: Array) -> tuple[Array, Array]:
    """Removes the states from the last to the first. For each: what those before it contribute to
    its weight, and whether it is the first of a recurrent class."""
    count, band = up.shape
    up, down = (jnp.pad(rates, ((band + 1, 0), (0, 0))) for rates in (up, down))

    def remove(carry: tuple[Array, Array], entering: tuple[Array, Array]) -> tuple:
        window, escape = carry  # `escape` is the rate to removed states that never lead back
        leaving = window[-1, :-1].sum() + escape[-1]
        head = leaving == 0
        shares = window[:-1, -1] / jnp.where(head, 1, leaving)
        rest = window[:-1, :-1] + shares[:, None] * window[-1:, :-1]
        escape = escape[:-1] + shares * jnp.where(head, 1, escape[-1])
        top, left = jnp.pad(entering[0], (1, 0))[None], entering[1][:, None]
        window = jnp.concatenate([top, jnp.concatenate([left, rest], axis=1)])
        return (window, jnp.pad(escape, (1, 0))), (shares, head)

    row, column = (lax.broadcasted_iota(jnp.int32, (band + 1,) * 2, axis) for axis in (0, 1))
    place = count + jnp.minimum(row, column), abs(row - column) - 1
    start = jnp.where(row < column, up[place], down[place]), jnp.zeros(band + 1, up.dtype)
    return lax.scan(remove, start, (up[:count], down[:count]), reverse=True)[1]


def _substitute(shares: Array, heads: Array) -> tuple[Array, Array]:
    """The log of each weight is the first result plus the running sum of the second. The weights
    are rescaled at every step, as they may span far more than a float can."""

    def next_weight(recent: Array, state: tuple[Array, Array]) -> tuple[Array, tuple]:
        weight = jnp.where(state[1], 1, jnp.sum(recent * state[0]))
        recent = jnp.append(recent[1:], weight)
        scale = jnp.where(recent.max() > 0, recent.max(), 1)
        return recent / scale, (weight / scale, scale)

    start = jnp.zeros(shares.shape[1], shares.dtype)
    own, scales = lax.scan(next_weight, start, (shares, heads))[1]
    return jnp.where(own == 0, -jnp.inf, jnp.log(jnp.where(own == 0, 1, own))), jnp.log(scales)
