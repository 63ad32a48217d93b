"""Direct samplers whose tables are built once per run."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.core.sampler import Options, Sampler, Samples, direct_samples
from jaxsim.variates.stream import Stream, stream_of

# A loop under `vmap` waits for its slowest draw, so a CPU takes the rows a few at a time.
_CPU_TILE = 1024

Tables = TypeVar("Tables")


def in_tiles(draw: Callable[[Array], Array], indices: Array, tile: int) -> Array:
    """`draw(indices)`, which a CPU takes `tile` at a time."""
    if len(indices) <= tile or jax.default_backend() != "cpu":
        return draw(indices)
    tiles = jnp.pad(indices, (0, -len(indices) % tile), mode="edge").reshape(-1, tile)
    return lax.map(draw, tiles).reshape(-1)[: len(indices)]


class Tabled(Sampler[tuple[Tables, Array]]):
    """Draws numbers from tables. The forward simulators use `tables` and `one` for lifetimes."""

    @abstractmethod
    def tables(self) -> tuple[Tables, Array]:
        """The tables, and False if traced parameters make no sense."""

    @abstractmethod
    def one(self, tables: Tables, stream: Stream) -> Array:
        """One draw. It is negative if a loop reached its cap."""

    def many(self, tables: Tables, root: Array, indices: Array) -> Array:
        """The samples with these indices."""
        draw = jax.vmap(self.one, (None, 0))
        return in_tiles(lambda part: draw(tables, stream_of(root, part)), indices, _CPU_TILE)

    def plan(self, root: Array, options: Options) -> tuple[Tables, Array]:
        return self.tables()

    def draw(
        self, root: Array, plan: tuple, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        tables, valid = plan
        states = self.many(tables, root, first + jnp.arange(rows, dtype=jnp.uint32))
        return direct_samples(states, valid & (states >= 0))
