"""Generators for laws made of Erlang blocks in series, which need no choice of a next phase.

Hyper-Erlang, CF-1 and monocyclic forms differ only in how their blocks are cut and linked.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.core.arrays import Values
from jaxsim.variates.alias import AliasTable, alias_table
from jaxsim.variates.phase_type.operations import MAX_VISITS, Cost, Generator, Product, first_choice
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform

_WHOLE_FIELDS = ("crossed", "length", "successor")


class StageSeries(NamedTuple):
    """Stages that each pass through one block and lead to a later one. Stage `n` is the end."""

    entry: Values  # [n + 1]
    crossed: Values  # phases from where the stage enters its block to the block's end
    length: Values  # phases in each further loop
    rate: Values
    odds: Values | None  # of looping again, against leaving; None if no block loops
    successor: Values


class Stages(Generator[AliasTable]):
    """Draws one Erlang for each stage, after a geometric number of loops."""

    def __init__(self, series: StageSeries, valid: Array, *, as_published: bool) -> None:
        """As published, every block draws its loops, feedback or not, and with two logarithms."""
        # Callers may have turned every leaf of the model into floats.
        whole = {name: jnp.asarray(getattr(series, name), jnp.int32) for name in _WHOLE_FIELDS}
        self.series = jax.tree.map(jnp.asarray, series._replace(**whole))
        self.valid, self.as_published = valid, as_published

    def tables(self) -> tuple[AliasTable, Array]:
        table = alias_table(self.series.entry.astype(jnp.float32))
        return table, self.valid & table.valid

    def counted(self, tables: AliasTable, stream: Stream) -> tuple[Array, Cost]:
        series, end = self.series, len(self.series.rate)

        def cross(carry: tuple[Array, Array, Cost]) -> tuple[Array, Array, Cost]:
            stage, total, cost = carry
            time, phases = stage + 1, series.crossed[stage]
            if series.odds is not None:
                odds = series.odds[stage]
                again = _log_chance(odds) if self.as_published else _log_chance(series.odds)[stage]
                loops = jnp.log(uniform(*stream.bits(time))) / again
                extra = jnp.minimum(jnp.floor(loops) * series.length[stage], MAX_VISITS)
                phases += extra.astype(phases.dtype)
                drawn = self.as_published | (odds > 0)
                logarithms = jnp.int32(1 + self.as_published) * drawn
                cost = cost.plus(uniforms=drawn, logarithms=logarithms)
            product, factors = _product(stream, time, phases)
            total += product.erlang() / series.rate[stage]
            return series.successor[stage], total, cost.plus(phases, factors, logarithms=1)

        start = tables.draw(stream, 0), jnp.zeros((), float), first_choice()
        _, total, cost = lax.while_loop(lambda carry: carry[0] < end, cross, start)
        return jnp.where(cost.phases < MAX_VISITS, total, -1), cost


def _log_chance(odds: Array) -> Array:
    """The logarithm of the chance of looping again."""
    return -jnp.log1p(1 / odds)


def _product(stream: Stream, time: Array, count: Array) -> tuple[Product, Array]:
    """`count` uniforms multiplied together, two to a slot, and how many went in."""

    def multiply(carry: tuple[Product, Array]) -> tuple[Product, Array]:
        product, factors = carry
        first, second = map(uniform, stream.bits(time, factors + 1))
        both = factors + 1 < count
        return product.times(first * jnp.where(both, second, 1)), factors + 1 + both

    return lax.while_loop(lambda carry: carry[1] < count, multiply, (Product.empty(), jnp.int32(0)))
