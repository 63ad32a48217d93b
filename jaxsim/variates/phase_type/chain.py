"""Generators for any representation: play the chain, or Neuts and Pagano's count of its visits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Values
from jaxsim.variates.alias import SLOTS, AliasTable, alias_rows, alias_table
from jaxsim.variates.phase_type.operations import MAX_VISITS, Cost, Generator, Product, first_choice
from jaxsim.variates.stream import Stream, stream_of
from jaxsim.variates.uniform import uniform
from jaxsim.variates.wide import choose

_CPU_LANES = 512


class Chain(NamedTuple):
    """A chain of `n` phases, in which phase `n` is absorption."""

    entry: Values  # [n + 1]
    moves: Values  # [n, n + 1]: the rates to other phases
    stride: Array | np.int32  # moves between two checks for finished draws; it affects speed alone


class _Tables(NamedTuple):
    entry: AliasTable
    moves: AliasTable
    mean_stay: Array


class _Walk(NamedTuple):
    stream: Stream
    phase: Array
    stays: Any
    cost: Cost


class Play(Generator[_Tables]):
    """Adds an exponential stay at each visit."""

    def __init__(self, chain: Chain, valid: Array) -> None:
        self.chain, self.valid, self.size = chain, valid, len(chain.moves)

    def no_stays(self) -> Array | Product:
        return jnp.zeros((), float)

    def stay(self, tables: _Tables, walk: _Walk, phase: Array, chance: Array) -> _Walk:
        stays = walk.stays - jnp.log(chance) * tables.mean_stay[phase]
        return walk._replace(stays=stays, cost=walk.cost.plus(logarithms=1))

    def total(self, tables: _Tables, walk: _Walk) -> tuple[Array, Cost]:
        return walk.stays, walk.cost

    def tables(self) -> tuple[_Tables, Array]:
        entry, moves = (jnp.asarray(part, jnp.float32) for part in self.chain[:2])
        # A chain that makes no sense might never end, so it is swapped for one that ends at once.
        entry = jnp.where(self.valid, entry, jnp.arange(self.size + 1) == self.size)
        mean_stay = 1 / jnp.asarray(self.chain.moves, float).sum(axis=1)
        tables = _Tables(alias_table(entry), alias_rows(moves), mean_stay)
        return tables, self.valid & tables.entry.valid & tables.moves.valid

    def counted(self, tables: _Tables, stream: Stream) -> tuple[Array, Cost]:
        start = self._start(tables, stream)
        end = lax.while_loop(self._running, lambda walk: self._move(tables, walk), start)
        return self._result(tables, end)

    def many(self, tables: _Tables, root: Array, indices: Array) -> Array:
        """Walks differ widely in length, so a lane takes its next sample as soon as one ends.

        Each lane has a fixed share of the samples, which for short walks beats `run_lanes`.
        """
        rows = len(indices)
        lanes = min(rows, _CPU_LANES if jax.default_backend() == "cpu" else 1 << 16)

        def start(row: Array) -> _Walk:
            return self._start(tables, stream_of(root, indices[jnp.minimum(row, rows - 1)]))

        def advance(row: Array, walk: _Walk) -> tuple[Array, _Walk, Array, Array]:
            def move(_: Array, walk: _Walk) -> _Walk:
                return choose(self._running(walk), self._move(tables, walk), walk)

            stride = jnp.asarray(self.chain.stride, jnp.int32)
            walk = lax.fori_loop(jnp.int32(0), stride, move, walk)
            ended = ~self._running(walk) & (row < rows)
            written, row = jnp.where(ended, row, rows), row + ended * jnp.int32(lanes)
            return row, choose(ended, start(row), walk), written, self._result(tables, walk)[0]

        def iterate(carry: tuple[Array, _Walk, Array]) -> tuple[Array, _Walk, Array]:
            row, walks, written, times = jax.vmap(advance)(*carry[:2])
            return row, walks, carry[2].at[written].set(times, mode="drop")

        row = jnp.arange(lanes, dtype=jnp.int32)
        carry = row, jax.vmap(start)(row), jnp.zeros(rows, float)
        return lax.while_loop(lambda carry: jnp.any(carry[0] < rows), iterate, carry)[2]

    def _start(self, tables: _Tables, stream: Stream) -> _Walk:
        return _Walk(stream, tables.entry.draw(stream, 0), self.no_stays(), first_choice())

    def _running(self, walk: _Walk) -> Array:
        return (walk.phase < self.size) & (walk.cost.phases < MAX_VISITS)

    def _move(self, tables: _Tables, walk: _Walk) -> _Walk:
        time, phase = walk.cost.phases + 1, jnp.minimum(walk.phase, self.size - 1)
        walk = self.stay(tables, walk, phase, uniform(walk.stream.bits(time, SLOTS)[0]))
        onward = tables.moves.draw(walk.stream, time, row=phase)
        return walk._replace(phase=onward, cost=walk.cost.plus(phases=1, uniforms=2))

    def _result(self, tables: _Tables, walk: _Walk) -> tuple[Array, Cost]:
        time, cost = self.total(tables, walk)
        return jnp.where(walk.phase < self.size, -1, time), cost


class NeutsPagano(Play):
    """Gathers the stays in each phase into one Erlang, which needs one logarithm."""

    def no_stays(self) -> Product:
        return Product.empty((self.size,))

    def stay(self, tables: _Tables, walk: _Walk, phase: Array, chance: Array) -> _Walk:
        factors = jnp.where(jnp.arange(self.size) == phase, chance, 1)
        return walk._replace(stays=walk.stays.times(factors))

    def total(self, tables: _Tables, walk: _Walk) -> tuple[Array, Cost]:
        erlangs = walk.stays.erlang()
        return jnp.sum(erlangs * tables.mean_stay), walk.cost.plus(logarithms=len(erlangs))
