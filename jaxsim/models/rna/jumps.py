"""Blocks of jumps for a batch of trajectories: from a table, or with moves found on the host."""

import bisect
import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxsim.core.arrays import Values, take
from jaxsim.models.rna.landscape import Landscape, listed
from jaxsim.variates.coins import Coins
from jaxsim.variates.stream import Stream

_DEGREE_BITS = 10
_CACHED_BYTES = 1 << 28
#: The slots of random bits that choose a jump. Slot 0 gives the wait before it.
_CHOICE, _TIE = 1, 2


class Jumps(ABC):
    """The chain of jumps of one sequence, stopped at a target."""

    lanes: int
    max_horizon: int

    def __init__(self, sequence: str, rule: str, target: str) -> None:
        self.sequence, self.rule, self.target = sequence, rule, target

    def plan(self) -> tuple:
        """Arrays to pass to `run`."""
        return ()

    @abstractmethod
    def state(self, structure: str) -> np.ndarray:
        """How a lane holds a structure."""

    @abstractmethod
    def run(self, plan: Any, streams: Stream, times: Array, states: Array) -> tuple[Array, Array]:
        """Makes the jumps numbered `times`, which is `[jumps, lanes]`. Gives the new states, and
        the mean wait before each jump, which is 0 from the target on."""


class _Table(NamedTuple):
    """An alias table for each structure, end to end."""

    span: Values  # per structure: its first column in the high bits, its number of columns below
    wait: Values
    coins: Coins  # per column: heads for its own neighbour
    onward: Values  # per column: its alias, then its own neighbour


class Tabulated(Jumps):
    """For a sequence whose structures can be listed."""

    lanes, max_horizon = 128, 1 << 30

    def plan(self) -> _Table:
        return _table(self.sequence, self.rule, self.target)

    def state(self, structure: str) -> np.ndarray:
        return np.array(listed(self.sequence, self.rule).number[structure], np.int32)

    def run(
        self, plan: _Table, streams: Stream, times: Array, states: Array
    ) -> tuple[Array, Array]:
        def jump(state: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
            time, first, second = given
            span = take(plan.span, state)
            degree = span & np.uint32((1 << _DEGREE_BITS) - 1)
            column = ((span >> _DEGREE_BITS) + lax.mulhi(first, degree)).astype(jnp.int32)
            own = plan.coins.toss(column, second, lambda: streams.child(time, _TIE))
            return take(plan.onward, 2 * column + own.astype(jnp.int32)), state

        words = streams.bits_by_lane(times, _CHOICE)
        states, visited = lax.scan(jump, states, (times, *words))
        return states, take(plan.wait, visited)


@functools.lru_cache(maxsize=2)
def _table(sequence: str, rule: str, target: str) -> _Table:
    chain = listed(sequence, rule)
    is_target = np.arange(len(chain.number)) == chain.number[target]
    stays = sparse.diags_array(1.0 * is_target)
    rates = sparse.csr_array(sparse.diags_array(1.0 - is_target) @ chain.rates + stays)
    rates.eliminate_zeros()
    rates.sort_indices()
    degrees, leaving = np.diff(rates.indptr), rates.sum(axis=1)
    keep, alias = np.zeros(rates.nnz), np.zeros(rates.nnz, int)
    for degree in np.unique(degrees):
        rows = np.flatnonzero(degrees == degree)
        columns = rates.indptr[rows, None] + np.arange(degree)
        keep[columns], donors = alias_columns(rates.data[columns] / leaving[rows, None])
        alias[columns] = columns[:, :1] + donors
    return _Table(
        (rates.indptr[:-1].astype(np.uint32) << _DEGREE_BITS) | degrees.astype(np.uint32),
        np.where(is_target, 0, 1 / leaving).astype(np.float32),
        Coins.of(keep),
        np.column_stack([rates.indices[alias], rates.indices]).ravel().astype(np.int32),
    )


def alias_columns(laws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row's law, the chance that a column keeps its own outcome, and its alias."""
    rows, size = np.arange(len(laws)), laws.shape[1]
    left, keep, alias = laws * size, np.ones(laws.shape), np.tile(np.arange(size), (len(laws), 1))
    for _ in range(size - 1):
        light, heavy = np.nanargmin(left, 1), np.nanargmax(left, 1)
        keep[rows, light], alias[rows, light] = left[rows, light].clip(0, 1), heavy
        left[rows, heavy] -= 1 - keep[rows, light]
        left[rows, light] = np.nan
    return keep, alias


class OnDemand(Jumps):
    """For any sequence. The host makes the jumps, as only it can call ViennaRNA."""

    lanes, max_horizon = 16, 1 << 14

    def state(self, structure: str) -> np.ndarray:
        return np.frombuffer(structure.encode(), np.uint8)

    def run(self, plan: Any, streams: Stream, times: Array, states: Array) -> tuple[Array, Array]:
        pairs = (streams.bits_by_lane(times, slot) for slot in (_CHOICE, _TIE))
        words = jnp.stack([word for pair in pairs for word in pair], -1)
        # Always float32, as the callback's thread does not see a scoped x64 setting.
        waits = jax.ShapeDtypeStruct(times.shape, jnp.float32)
        shapes = jax.ShapeDtypeStruct(states.shape, states.dtype), waits
        return jax.pure_callback(self._on_host, shapes, states, words, vmap_method="sequential")

    def _on_host(self, states: Values, words: Values) -> tuple[np.ndarray, np.ndarray]:
        moves, states = _known_moves(self.sequence, self.rule), np.array(states)
        # Moves are ordered rarest first, as a uniform made of 128 bits is finest near 0.
        uniforms = (np.asarray(words) * 2.0 ** (-32 * np.arange(1, 5))).sum(-1)
        waits = np.zeros(uniforms.shape, np.float32)
        for lane, row in enumerate(uniforms.T.tolist()):
            structure = states[:, lane].tobytes().decode()
            for step, uniform in enumerate(row):
                if structure == self.target:
                    break
                onward, ends, waits[step, lane] = moves(structure)
                structure = onward[bisect.bisect_right(ends, uniform)]
            states[:, lane] = self.state(structure)
        return states, waits


@functools.lru_cache(maxsize=2)
def _known_moves(sequence: str, rule: str) -> Callable[[str], tuple[list[str], list[float], float]]:
    landscape, length = Landscape(sequence, rule), len(sequence)

    @functools.lru_cache(maxsize=_CACHED_BYTES // (2 * length * (length + 100)))
    def moves(structure: str) -> tuple[list[str], list[float], float]:
        rates = landscape.moves(structure)
        onward = sorted(rates, key=rates.__getitem__)
        *ends, total = itertools.accumulate(map(rates.__getitem__, onward))
        return onward, [end / total for end in ends], 1 / total

    return moves
