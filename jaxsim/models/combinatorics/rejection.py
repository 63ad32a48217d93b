"""Runs an automaton until it makes an object whose size is in the window.

Rejected attempts are most of the work, so the search keeps only sizes and records nothing. The
choice at step t depends on `(key, i, t)`, so the accepted attempt is run again to record it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import select_lanes, take
from jaxsim.core.sampler import Options, Sampler, Samples, Shapes, no_states
from jaxsim.models.combinatorics.automaton import Automaton
from jaxsim.variates.coins import Coins
from jaxsim.variates.lanes import run_lanes
from jaxsim.variates.stream import Stream, stream_of

MAX_HORIZON = 1 << 28
WORD = 32
_LANES = 256
_MOST_COMPARED = 8


class Encoded(NamedTuple):
    """An object and what it cost.

    Attributes:
        code: The sampler's choices, 32 to a word. `decode` reads them.
        too_small, too_large: The attempts rejected before it, for falling short of `min_size` and
            for outgrowing the buffer of `max_size`.
    """

    code: Array
    size: Array
    too_small: Array
    too_large: Array


class _Attempt(NamedTuple):
    state: Array  # -1 once no hole is left
    size: Array
    holes: Array  # [types, lanes], without the one being filled


class _Search(NamedTuple):
    attempt: _Attempt
    time: Array
    begin: Array  # when the present attempt began
    end: Array  # 0 until an attempt is accepted
    size: Array
    too_small: Array
    too_large: Array


class SizeRejection(Sampler):
    """`words` must hold the choices of any object of up to `max_size`."""

    chunk = 1 << 14

    def __init__(self, machine: Automaton, min_size: int, max_size: int, words: int) -> None:
        self.min_size, self.max_size, self.words = min_size, max_size, words
        self.types, self.coins = machine.types, Coins.of(np.array(machine.chances, float))
        number = machine.number
        rows = [(number(e.onward), e.atoms, number(e.hole), e.holes) for e in machine.edges]
        self.edges = np.array(rows, np.int32).T

    def state_shape(self) -> Shapes:
        count = jax.ShapeDtypeStruct((), jnp.int32)
        return Encoded._make([jax.ShapeDtypeStruct((self.words,), jnp.uint32), count, count, count])

    def draw(
        self, root: Array, plan: object, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        limit, zero = options.max_horizon or MAX_HORIZON, jnp.int32(0)

        def outcome(search: _Search) -> tuple[Array, Array, tuple[Array, ...]]:
            found = (search.end > 0) & (search.end <= limit)
            horizon = jnp.where(found, search.end, limit)
            result = found, horizon, search.begin, search.size, search.too_small, search.too_large
            return found | (search.time >= limit), ~found & options.stop_on_failure, result

        start = _Search(_Attempt(zero, zero, jnp.zeros(self.types, jnp.int32)), *[zero] * 6)
        found, horizon, begin, *counts = run_lanes(
            root, first, count, rows, options.lanes or _LANES, start, self._search, outcome
        )
        streams = stream_of(root, first + jnp.arange(rows, dtype=jnp.uint32))
        code = self._record(streams, begin, jnp.where(found, horizon - begin, 0))
        blank = no_states(self.state_shape(), rows)
        code = jnp.where(found[:, None], code, blank.code)
        counts = [jnp.where(found, count, blank.size) for count in counts]
        return Samples(states=Encoded(code, *counts), horizon=horizon, coalesced=found)

    def _step(
        self, streams: Stream, time: Array, word: Array, attempt: _Attempt
    ) -> tuple[_Attempt, Array]:
        """One choice in each lane, and whether it took the rarer edge."""
        state = jnp.maximum(attempt.state, 0)
        rare = self.coins.toss(state, word, lambda: streams.child(time, 1))
        edge = 2 * state + rare.astype(jnp.int32)
        onward, atoms, hole, opened = (_look_up(column, edge) for column in self.edges)
        types = jnp.arange(self.types, dtype=jnp.int32)[:, None]
        holes = attempt.holes + jnp.where(types == hole[None], opened[None], 0)
        lowest = jnp.where(holes > 0, types, self.types).min(0)
        holes -= ((types == lowest[None]) & (onward < 0)[None]).astype(jnp.int32)
        state = jnp.where(onward >= 0, onward, jnp.where(lowest < self.types, lowest, -1))
        return _Attempt(state, attempt.size + atoms, holes), rare

    def _search(self, streams: Stream, search: _Search) -> _Search:
        """A block of steps. The loop only notes the size of each attempt that ends."""

        def step(attempt: _Attempt, given: tuple[Array, Array]) -> tuple[_Attempt, Array]:
            attempt, _ = self._step(streams, search.time + given[0], given[1], attempt)
            over = (attempt.state < 0) | (attempt.size > self.max_size)
            reset = select_lanes(over, jax.tree.map(jnp.zeros_like, attempt), attempt)
            return reset, jnp.where(over, attempt.size, -1)

        steps = jnp.arange(WORD, dtype=jnp.int32)
        attempt, sizes = lax.scan(step, search.attempt, (steps, _words(streams, search.time)))
        ended, small = _mask(sizes >= 0), _mask((sizes >= 0) & (sizes < self.min_size))
        large = _mask(sizes > self.max_size)
        # Only an attempt that began in an earlier block can have more choices than its buffer.
        first = ended & -ended
        is_long = search.time + _count(first - 1) - search.begin >= WORD * self.words
        large |= jnp.where(is_long, first & ~small, 0)
        fitting = ended & ~small & ~large
        earlier = (fitting & -fitting) - 1  # every step, if none is accepted
        since = WORD - lax.clz(ended & earlier).astype(jnp.int32)
        return _Search(
            attempt,
            search.time + WORD,
            jnp.where(since > 0, search.time + since, search.begin),
            jnp.where(fitting > 0, search.time + _count(earlier) + 1, 0),
            jnp.take_along_axis(sizes, _count(earlier)[None], 0, mode="clip")[0],
            search.too_small + _count(small & earlier),
            search.too_large + _count(large & earlier),
        )

    def _record(self, streams: Stream, begin: Array, length: Array) -> Array:
        def record_word(index: Array, carry: tuple[_Attempt, Array]) -> tuple[_Attempt, Array]:
            def step(attempt: _Attempt, given: tuple[Array, Array]) -> tuple[_Attempt, Array]:
                bit, word = given
                done = WORD * index + bit
                attempt, rare = self._step(streams, begin + done, word, attempt)
                return attempt, rare & (done < length)

            given = jnp.arange(WORD, dtype=jnp.int32), _words(streams, begin + WORD * index)
            attempt, bits = lax.scan(step, carry[0], given)
            return attempt, carry[1].at[index].set(_mask(bits))

        zeros = jnp.zeros_like(begin)
        attempt = _Attempt(zeros, zeros, jnp.zeros((self.types, len(begin)), jnp.int32))
        start = attempt, jnp.zeros((self.words, len(begin)), jnp.uint32)
        return lax.fori_loop(jnp.int32(0), -(-length.max() // WORD), record_word, start)[1].T


def _words(streams: Stream, time: Array) -> Array:
    """`[WORD, lanes]`: the random word of each of the next steps."""
    times = time[None] + jnp.arange(WORD, dtype=jnp.int32)[:, None]
    return streams.bits_by_lane(times)[0]


def _mask(flags: Array) -> Array:
    """From `[WORD, lanes]` to a word for each lane, whose bit k is about step k."""
    bits = flags.astype(jnp.uint32) << jnp.arange(WORD, dtype=jnp.uint32)[:, None]
    return bits.sum(0, dtype=jnp.uint32)


def _count(mask: Array) -> Array:
    return lax.population_count(mask).astype(jnp.int32)


def _look_up(table: np.ndarray, index: Array) -> Array:
    """A few comparisons vectorise, where a gather does not."""
    if len(table) > _MOST_COMPARED:
        return take(table, index)
    found = jnp.full_like(index, table[0])
    for position in np.flatnonzero(table != table[0]).tolist():
        found = jnp.where(index == position, table[position], found)
    return found
