"""Exact means as differentiable functions of the rates, under `jit`, `vmap` and `grad`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.abilities import HasFormula
from jaxsim.core.arrays import FULL_PRECISION
from jaxsim.core.callbacks import on_host
from jaxsim.core.derivatives import undifferentiable
from jaxsim.core.metric import series_of
from jaxsim.core.model import Model

_SECOND_ORDER = (
    "this model is solved by a formula, which has first derivatives only; difference them for a "
    "second one"
)


def traced_means(model: Model, states: np.ndarray, law: Array) -> dict[str, Array]:
    means = {}
    for name, metric in model.metrics().items():
        sums = jnp.tensordot(law, jax.vmap(series_of(metric))(states), 1, precision=FULL_PRECISION)
        means[name] = sums[0] if len(sums) == 1 else ratio_or_nan(*sums)
    return means


def ratio_or_nan(numerator: Array, denominator: Array) -> Array:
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
        numbers = undifferentiable(primals[0], _SECOND_ORDER)
        return means_of(*primals), jax.tree.map(along, on_host(slopes, wide, numbers))

    return means_of(jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves]))
