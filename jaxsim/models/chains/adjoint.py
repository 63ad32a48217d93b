"""A stationary law as a differentiable function of the rates, under `jit`, `vmap` and `grad`.

The host solves for the law. A change in it solves one more linear system, `dp Q = -p dQ`, and
reverse mode solves that system's adjoint, once for all the rates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.abilities import Listable
from jaxsim.core.callbacks import on_host
from jaxsim.core.parallel import outside_traces
from jaxsim.models.chains.rate_matrix import matrix_of_moves, move_targets, recurrent_class
from jaxsim.models.chains.stationary import long_run_law, solve_balance, stationary_law


class Structure(NamedTuple):
    """What no rate changes: the states, and for each the row that each of its moves leads to.

    Attributes:
        from_first: Whether the chain is only what the first state reaches. Rates elsewhere may then
            make no sense.
    """

    states: np.ndarray
    targets: np.ndarray
    from_first: bool = False

    def law(self, rates: np.ndarray) -> np.ndarray:
        """NaN if a rate is negative or not finite."""
        is_sound = np.isfinite(rates) & (rates >= 0)
        law, matrix = (
            np.zeros(len(rates)),
            matrix_of_moves(self.targets, np.where(is_sound, rates, 0)),
        )
        rows = _reached(matrix, [0]) if self.from_first else np.arange(len(rates))
        if not is_sound[rows].all():
            return law + np.nan
        if self.from_first:
            law[rows] = long_run_law(matrix[rows][:, rows])[0]
        else:
            rows = recurrent_class(matrix, self.states)
            law[rows] = stationary_law(matrix[rows][:, rows])[0]
        return law

    def balanced(
        self, rates: np.ndarray, held: int, right: np.ndarray, transposed: bool
    ) -> np.ndarray:
        """As `solve_balance`, on the states that are sure to come to `held`. It is NaN where the
        law has no derivative, or has several recurrent classes."""
        matrix = matrix_of_moves(self.targets, rates)
        if not self.from_first:
            return solve_balance(matrix, held, right, transposed)
        everything, backwards = np.arange(len(right)), matrix.T.tocsr()
        traps = np.setdiff1d(everything, _reached(backwards, [held]))
        unsure = _reached(backwards, traps)
        if 0 in unsure or (not transposed and right[unsure].any()):
            return right + np.nan
        found, rows = np.zeros(len(right)), np.setdiff1d(everything, unsure)
        place = int(np.searchsorted(rows, held))
        found[rows] = solve_balance(matrix[rows][:, rows], place, right[rows], transposed)
        return found


def structure_of(model: Listable) -> Structure:
    """The model may be traced, since its rates play no part."""
    blank = jax.tree.map(lambda leaf: np.ones(np.shape(leaf), np.float32), model)
    return outside_traces(lambda: Structure(states := blank.states(), move_targets(blank, states)))


def _reached(matrix: sparse.csr_array, starts: "np.ndarray | list[int]") -> np.ndarray:
    """The rows that any of `starts` leads to, in order."""
    if not len(starts):
        return np.zeros(0, int)
    steps = csgraph.dijkstra(matrix, indices=starts, unweighted=True, min_only=True)
    return np.flatnonzero(np.isfinite(steps))


def traced_law(rates: Array, structure: Structure) -> Array:
    """The stationary probabilities, from `[states, moves]` rates."""
    count = len(structure.states)

    @jax.custom_jvp
    def law_of(rates: Array) -> Array:
        return on_host(structure.law, jnp.zeros(count), rates)

    @law_of.defjvp
    def law_and_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (rates,), law = primals, law_of(*primals)
        change_of_rates = tangents[0]
        if structure.from_first:
            is_sound = jnp.isfinite(rates) & (rates >= 0)
            rates, change_of_rates = (
                jnp.where(is_sound, each, 0) for each in (rates, change_of_rates)
            )
        # The balance of one state is implied by the others, so its weight is held instead.
        held = jnp.arange(count) == (pivot := jnp.argmax(lax.stop_gradient(law)))

        def inflow(weights: Array, rates: Array) -> Array:
            flows = weights[:, None] * rates
            return jnp.where(held, 0, (-flows.sum(axis=1)).at[structure.targets].add(flows))

        def solver(transposed: bool) -> Callable[[object, Array], Array]:
            def solve(rates: np.ndarray, pivot: np.ndarray, right: np.ndarray) -> np.ndarray:
                return structure.balanced(rates, int(pivot), right, transposed)

            return lambda _, right: on_host(
                solve, right, lax.stop_gradient(rates), pivot, right, throw=False
            )

        def balance(weights: Array) -> Array:
            return jnp.where(held, weights, inflow(jnp.where(held, 0, weights), rates))

        change = lax.custom_linear_solve(
            balance, -inflow(law, change_of_rates), solver(False), solver(True)
        )
        return law, change - law * change.sum()

    return law_of(rates.astype(float))
