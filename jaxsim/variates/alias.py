"""Walker's alias method on integer thresholds, built under `jit` from traced weights.

One 32-bit word draws from a table: its top bits pick a column, and the rest are compared with
the column's threshold. Where some outcome is too rare for 32 bits, a tie with the threshold is
settled by 128 more. Beyond `_COLUMNS` outcomes, one table picks a group and a second picks within
it, which keeps each column wide enough for the integer masses to be accurate.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim.core.arrays import ordered_sum, take
from jaxsim.core.validation import are_weights
from jaxsim.jaxprs.fusing import as_one_kernel
from jaxsim.variates.stream import Stream

_COLUMNS = 1 << 13
_MOST_COMPARED = 256
MAX_OUTCOMES = _COLUMNS**2
#: The slots of a stream that one draw may use.
SLOTS = 5

# A mass of at least this many 2^-32 is rounded to a whole number: a relative error under 8e-6.
_ROUNDED_MASS = 2.0**16


class Level(NamedTuple):
    """Tables of equal width, one to a row."""

    threshold: Array  # uint32 [tables, columns]: below it, the column keeps its own outcome
    tie: Array  # float32 [tables, columns]: the chance of keeping it at the threshold itself
    outcome: Array  # [tables, columns, 2]: the column's own outcome, then its alias


class AliasTable(NamedTuple):
    """Draws outcome `i` with probability `weights[i] / sum(weights)`, in constant time."""

    levels: tuple[Level, ...]
    has_ties: Array
    valid: Array  # False if the weights were negative, not finite or all zero

    def draw(
        self, stream: Stream, time: ArrayLike, slot: ArrayLike = 0, row: ArrayLike = 0
    ) -> Array:
        """One outcome, from the slots `slot` to `slot + SLOTS - 1` at `time`."""
        return self.outcome_of(stream.bits(time, slot), stream, time, slot, row)

    def outcome_of(
        self,
        words: Sequence[Array],
        stream: Stream,
        time: ArrayLike,
        slot: ArrayLike = 0,
        row: ArrayLike = 0,
    ) -> Array:
        """What a word for each level chooses. A tie is settled from the slots after `slot`."""

        def if_this_draw_is_tied() -> Array:
            """This is a rare branch in a fused kernel, and no branch at all under `vmap`."""
            choice, tied = self._descend(words, row)
            source = stream, time, slot
            return lax.cond(tied, lambda: self._descend(words, row, source)[0], lambda: choice)

        def if_the_table_has_ties() -> Array:
            """Each branch does all its own work, as XLA would store whatever they shared."""
            untied = partial(self._descend, words, row)
            return lax.cond(self.has_ties, if_this_draw_is_tied, lambda: untied()[0])

        # A GPU would wait for the host at a branch that all lanes share.
        return lax.platform_dependent(cuda=if_this_draw_is_tied, default=if_the_table_has_ties)

    def packed(self) -> Array | None:
        """For one level: each column's alias and threshold in one word."""
        if len(self.levels) > 1:
            return None
        threshold, outcome = self.levels[0].threshold[0], self.levels[0].outcome[0]
        width = np.uint32((1 << 32) // len(threshold))
        alias = jnp.where(threshold < width, outcome[:, 1], outcome[:, 0]).astype(jnp.uint32)
        return alias * width + jnp.minimum(threshold, width - 1)

    def draw_many(self, stream: Stream, times: Array, packed: Array | None = None) -> Array:
        """`draw` at each of `times`. Ties are so rare that their bits are left until one is met."""
        if packed is None:
            choices, tied = jax.vmap(lambda time: self._descend(stream.bits(time), 0))(times)
        else:
            word, spare = stream.bits(times)[0], 32 - (len(packed) - 1).bit_length()
            entry = take(packed, (word >> spare).astype(jnp.int32))
            rest, threshold = word << (32 - spare), entry << (32 - spare)
            choices = (jnp.where(rest < threshold, word, entry) >> spare).astype(jnp.int32)
            tied = rest == threshold
        # One array holds both, or the compiler would run the cipher once for each.
        marked = lax.optimization_barrier(jnp.where(tied, -1, choices))
        settled = jax.vmap(self.draw, (None, 0))
        return lax.cond(marked.min() < 0, lambda: settled(stream, times), lambda: marked)

    def _descend(
        self, words: Sequence[Array], row: ArrayLike, source: Any = None
    ) -> tuple[Array, Array]:
        """The outcome, and whether it met a tie. Those are settled if `source` has more bits."""
        choice, tied = jnp.asarray(row, jnp.int32), jnp.bool_(False)
        for depth, (level, word) in enumerate(zip(self.levels, words, strict=False)):
            columns = level.threshold.shape[1]
            spare = 32 - (columns - 1).bit_length()
            column = choice * columns + (word >> spare).astype(jnp.int32)
            rest, threshold = word & np.uint32((1 << spare) - 1), take(level.threshold, column)
            keep, tied = rest < threshold, tied | (rest == threshold)
            if source:
                stream, time, slot = source
                more = [*stream.bits(time, slot + 1 + 2 * depth)]
                more += stream.bits(time, slot + 2 + 2 * depth)
                keep |= (rest == threshold) & is_below(more, take(level.tie, column))
            choice = take(level.outcome, 2 * column + (~keep).astype(jnp.int32))
        return choice, tied


@jax.jit
def alias_table(weights: Array) -> AliasTable:
    """The table for a vector of at most `MAX_OUTCOMES` weights, of any common scale."""
    weights = lax.stop_gradient(weights)
    return as_one_kernel(lambda: _table(weights)) if len(weights) <= _COLUMNS else _table(weights)


def _table(weights: Array) -> AliasTable:
    valid = are_weights(weights)
    size = max(2, 1 << (len(weights) - 1).bit_length())
    weights = jnp.pad(rescale(jnp.where(valid, weights, 1)), (0, size - len(weights)))
    groups = weights.reshape(-1, min(size, _COLUMNS))
    levels = [_level(groups)]
    if len(groups) > 1:
        levels.insert(0, _level(jax.vmap(ordered_sum)(groups)[None]))
    has_ties = jnp.any(jnp.stack([jnp.any(level.tie > 0) for level in levels]))
    return AliasTable(tuple(levels), has_ties, valid)


def alias_tables(weights: Array) -> AliasTable:
    """A table for each row of a matrix. Only `levels` gains an axis, over which to `vmap`."""
    tables = jax.vmap(alias_table)(weights)
    return AliasTable(tables.levels, tables.has_ties.any(), tables.valid.all())


def alias_rows(weights: Array) -> AliasTable:
    """Those tables as one, for up to 2^13 columns. `draw` then takes the `row`."""
    tables = alias_tables(weights)
    (level,) = jax.tree.map(lambda leaf: leaf[:, 0], tables.levels)
    return tables._replace(levels=(level,))


def alias_levels(outcomes: int) -> int:
    """How many tables a draw goes through."""
    return 1 + (outcomes > _COLUMNS)


def is_below(words: list[Array], fraction: Array) -> Array:
    """Whether the binary fraction spelled by `words` is under `fraction`, which is in [0, 1)."""
    below, tied = jnp.bool_(False), jnp.bool_(True)
    for word in words:
        shifted = fraction * 2.0**32
        digit = jnp.floor(shifted)
        below |= tied & (word < digit.astype(jnp.uint32))
        tied &= word == digit.astype(jnp.uint32)
        fraction = shifted - digit
    return below


def rescale(weights: Array) -> Array:
    """Moves the largest weight to about 2^24, exactly, so that tiny ones stay normal float32s."""
    mantissa, exponent = jnp.frexp(weights)
    shift = jnp.clip(exponent - jnp.frexp(weights.max())[1] + 24, -127, 24) + 127
    power = lax.bitcast_convert_type(shift.astype(jnp.int32) << 23, jnp.float32)
    return mantissa.astype(jnp.float32) * power


def _level(groups: Array) -> Level:
    threshold, tie, alias = jax.vmap(_columns)(groups)
    own = jnp.arange(groups.size, dtype=jnp.int32).reshape(groups.shape)
    return Level(threshold, tie, jnp.stack([own, own[:, :1] + alias], axis=-1))


def _columns(weights: Array) -> tuple[Array, Array, Array]:
    """Fills each light column from a heavy one, all at once, by matching two prefix sums."""
    size = len(weights)
    width = np.uint32((1 << 32) // size)
    weights = jnp.where(jnp.any(weights > 0), rescale(weights), 1)
    mass, tie = _integer_masses(weights)
    # A mass of the whole 2^32 wraps to 0. The sums below wrap with it, but this test would not.
    heavy = (mass > width) | ((mass == 0) & (weights == weights.max()))
    lack = jnp.where(heavy, 0, width - mass)
    lack_end = jnp.cumsum(lack, dtype=jnp.uint32)
    excess_end = jnp.cumsum(jnp.where(heavy, mass - width, 0), dtype=jnp.uint32)

    def search(ends: Array, values: Array, is_before: Callable[[Array, Array], Array]) -> Array:
        """How many ends come before each value, not counting the last."""
        if size <= _MOST_COMPARED:
            return is_before(ends[None, :-1], values[:, None]).sum(axis=1, dtype=jnp.int32)

        def halve(turn: Array, count: Array) -> Array:
            tried = count + (size // 2 >> turn)
            return jnp.where(is_before(take(ends, tried - 1), values), tried, count)

        turns = np.int32(size.bit_length() - 1)
        return lax.fori_loop(np.int32(0), turns, halve, jnp.zeros(size, jnp.int32))

    # A heavy column gives until it drops below the width, then the next heavy one tops it up.
    overdrawn = lack_end[search(lack_end, excess_end, jnp.less)] - excess_end
    threshold = jnp.where(heavy, width - overdrawn, mass)
    donor = search(excess_end, jnp.where(heavy, excess_end, lack_end - lack), jnp.less_equal)
    return threshold, tie, donor


def _integer_masses(weights: Array) -> tuple[Array, Array]:
    """Whole masses that sum to exactly 2^32, and the fractions cut from the small ones."""
    exact = weights * (2.0**32 / ordered_sum(weights))
    small = exact < _ROUNDED_MASS
    whole = jnp.where(small, jnp.floor(exact), jnp.minimum(jnp.round(exact), 2.0**32 - 256))
    mass = whole.astype(jnp.uint32)
    # What rounding lost or gained is shared in proportion by the large masses.
    missing = lax.bitcast_convert_type(-jnp.sum(mass, dtype=jnp.uint32), jnp.int32)
    share_end = jnp.cumsum((mass >> 17).astype(jnp.int32), dtype=jnp.int32)
    given = jnp.diff(missing * share_end // share_end[-1], prepend=jnp.int32(0))
    mass += lax.bitcast_convert_type(given, jnp.uint32)
    return mass, jnp.where(small, exact - whole, 0)
