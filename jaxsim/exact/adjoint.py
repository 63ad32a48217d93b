"""Exact figures as a differentiable function of the rates, under `jit`, `vmap` and `grad`.

The host solves for the law. A change in it solves one more linear system, `dp Q = -p dQ`, and
reverse mode solves that system's adjoint, once for all the rates.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxsim.core.abilities import HasFormula, Listable
from jaxsim.core.arrays import FULL_PRECISION
from jaxsim.core.callbacks import on_host
from jaxsim.core.metric import series_of
from jaxsim.core.model import Model
from jaxsim.models.chains.rate_matrix import recurrent_class
from jaxsim.models.chains.stationary import solve_balance, stationary_law


class Structure(NamedTuple):
    """What no rate changes: the states, and for each the row that each of its moves leads to."""

    states: np.ndarray
    targets: np.ndarray

    def matrix(self, rates: np.ndarray) -> sparse.csr_array:
        row, move = np.nonzero((rates != 0) & (self.targets != np.arange(len(rates))[:, None]))
        return sparse.csr_array(
            (rates[row, move], (row, self.targets[row, move])), shape=(len(rates),) * 2
        )


def traced_law(model: Listable, structure: Structure) -> Array:
    """The stationary probabilities; NaN if a rate is negative or not finite."""
    count = len(structure.states)

    def on_the_host(rates: np.ndarray) -> np.ndarray:
        if not np.all(np.isfinite(rates) & (rates >= 0)):
            return np.full(count, np.nan)
        law, matrix = np.zeros(count), structure.matrix(rates)
        recurrent = recurrent_class(matrix, structure.states)
        law[recurrent] = stationary_law(matrix[recurrent][:, recurrent])[0]
        return law

    @jax.custom_jvp
    def law_of(rates: Array) -> Array:
        return on_host(on_the_host, jnp.zeros(count), rates)

    @law_of.defjvp
    def law_and_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (rates,), law = primals, law_of(*primals)
        # The balance of one state is implied by the others, so its weight is held instead.
        held = jnp.arange(count) == (pivot := jnp.argmax(lax.stop_gradient(law)))

        def inflow(weights: Array, rates: Array) -> Array:
            flows = weights[:, None] * rates
            return jnp.where(held, 0, (-flows.sum(axis=1)).at[structure.targets].add(flows))

        def solver(transposed: bool) -> Callable[[object, Array], Array]:
            def solve(rates: np.ndarray, pivot: np.ndarray, right: np.ndarray) -> np.ndarray:
                return solve_balance(structure.matrix(rates), int(pivot), right, transposed)

            return lambda _, right: on_host(
                solve, right, lax.stop_gradient(rates), pivot, right, throw=False
            )

        def balance(weights: Array) -> Array:
            return jnp.where(held, weights, inflow(jnp.where(held, 0, weights), rates))

        change = lax.custom_linear_solve(
            balance, -inflow(law, tangents[0]), solver(False), solver(True)
        )
        return law, change - law * change.sum()

    return law_of(jax.vmap(model.moves)(jnp.asarray(structure.states))[1].astype(float))


def traced_means(model: Model, states: np.ndarray, law: Array) -> dict[str, Array]:
    means = {}
    for name, metric in model.metrics().items():
        sums = jnp.tensordot(law, jax.vmap(series_of(metric))(states), 1, precision=FULL_PRECISION)
        means[name] = sums[0] if len(sums) == 1 else _ratio(*sums)
    return means


def _ratio(numerator: Array, denominator: Array) -> Array:
    """An entry that is undefined must not spoil the derivatives of the others."""
    return jnp.where(
        denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), jnp.nan
    )


def traced_formula(model: HasFormula, like: dict[str, Array]) -> dict[str, Array]:
    """A formula's means. Their derivatives are differences of second order in float64, taken on
    the side of greater rates, and good to about eight digits."""
    leaves, structure = jax.tree.flatten(model)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def means(numbers: np.ndarray) -> dict[str, np.ndarray]:
        parts = (
            part.reshape(np.shape(leaf))
            for part, leaf in zip(np.split(numbers, ends), leaves, strict=True)
        )
        found = jax.tree.unflatten(structure, parts).formula()
        return {
            name: np.asarray(found[1][name] if found else np.nan * np.ones(like[name].shape))
            for name in like
        }

    def slopes(numbers: np.ndarray) -> dict[str, np.ndarray]:
        steps, rows, here = (
            1e-6 * np.where(numbers > 0, numbers, numbers.max() * 1e-2),
            [],
            means(numbers),
        )
        for shift, step in zip(np.diag(steps), steps, strict=True):
            slope = partial(
                lambda step, a, b, c: np.nan_to_num((4 * b - 3 * a - c) / (2 * step)), step
            )
            rows.append(
                jax.tree.map(slope, here, means(numbers + shift), means(numbers + 2 * shift))
            )
        return jax.tree.map(lambda *each: np.stack(each), *rows)

    @jax.custom_jvp
    def means_of(numbers: Array) -> dict[str, Array]:
        return on_host(means, like, numbers)

    @means_of.defjvp
    def means_and_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[dict, dict]:
        wide = {name: jnp.zeros((len(primals[0]), *value.shape)) for name, value in like.items()}
        along = partial(jnp.tensordot, tangents[0], axes=1, precision=FULL_PRECISION)
        return means_of(*primals), jax.tree.map(along, on_host(slopes, wide, *primals))

    return means_of(jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves]))
