"""Samplers for a chain that is given by a table of the moves of each state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bounds import AllStates, all_states_kernel
from jaxsim.cftp.driver import Coupling
from jaxsim.cftp.merging import Merging, merging_kernel
from jaxsim.cftp.past import Past
from jaxsim.core.abilities import Listable
from jaxsim.core.arrays import Flag
from jaxsim.core.model import Method
from jaxsim.core.pytree import single_precision
from jaxsim.models.chains import solved
from jaxsim.variates.alias import SLOTS, alias_rows
from jaxsim.variates.stream import Stream

#: Staying put now and then keeps the stationary law and makes a periodic chain coalesce.
LAZINESS = 0.25
# With so few rows, following all of them to the end costs less than finding those that have met.
_FEW_ROWS, _BLOCK = 32, 8


class IndependentRows(Past[None, tuple[Stream, Array]]):
    """Each state draws its successor on its own. With one shared uniform, some ergodic chains
    never coalesce; this way every chain with one recurrent class does."""

    def __init__(self, weights: Array, valid: Flag, targets: Array | None = None) -> None:
        self.count, self.targets, self.table = len(weights), targets, alias_rows(weights)
        self.valid = self.table.valid & valid

    def event(self, stream: Stream, time: Array) -> tuple[Stream, Array]:
        return stream, time

    def successor(self, row: Array, event: tuple[Stream, Array]) -> Array:
        drawn = self.table.draw(*event, SLOTS * row, row)
        return drawn if self.targets is None else self.targets[row, drawn]

    def coupling(self, finish: Callable[[Array], Array] = lambda row: row) -> Coupling:
        """Of the trajectories from every row. `finish` makes a sample from a row."""
        if self.count > _FEW_ROWS:
            bound: Merging = Merging(self.successor, self.count, finish)
            return Coupling(merging_kernel(self, bound, _BLOCK))
        return Coupling(all_states_kernel(_EveryRow(self), _AllRows(self.count, finish), _BLOCK))


class _EveryRow(Past[None, Array]):
    """The successors of all the rows, which can be drawn for a whole block at once."""

    def __init__(self, rows: IndependentRows) -> None:
        self.rows, self.valid = rows, rows.valid

    def event(self, stream: Stream, time: Array) -> Array:
        every = jnp.arange(self.rows.count, dtype=jnp.int32)
        return jax.vmap(self.rows.successor, (0, None))(every, (stream, time))


class _AllRows(AllStates):
    def __init__(self, count: int, finish: Callable[[Array], Array]) -> None:
        super().__init__(
            lambda row, successors: successors[row], jnp.arange(count, dtype=jnp.int32)
        )
        self.finish = finish

    def state(self, bound: Array) -> Array:
        return self.finish(super().state(bound))


def all_rows_method(count: int, sampler: Callable[[], Coupling]) -> Method:
    return Method("all-states", True, f"follows every one of the {count:,} states", sampler=sampler)


def tabulated_methods(
    chain: Listable, samples: np.ndarray, band: int, valid: Callable[[], Flag]
) -> list[Method]:
    """For states whose last entry is their row. `samples` has what stands for each in a sample."""
    count = len(samples)

    def moves() -> tuple[Array, Array]:
        moved, rates = jax.vmap(single_precision(chain).moves)(jnp.asarray(chain.states()))
        return moved[..., -1], rates.astype(jnp.float32)

    def coupling() -> Coupling:
        (targets, rates), own = moves(), jnp.arange(count, dtype=jnp.int32)
        staying = (1 + LAZINESS) * jnp.maximum(rates.sum(axis=1).max(), 1e-30) - rates.sum(axis=1)
        past = IndependentRows(
            jnp.column_stack([rates, staying]), valid(), jnp.column_stack([targets, own])
        )
        return past.coupling(lambda row: jnp.asarray(samples)[row])

    work = solved.solving_work(count, band, samples.shape[1] * 8)
    direct = solved.solved_method(chain, band, min(work, solved.MAX_WORK), valid, samples=samples)
    if work > solved.MAX_WORK:  # too wide to eliminate under `jit`
        direct = solved.on_host_method(chain, lambda: samples, moves, valid)
    return [direct, all_rows_method(count, coupling)]
