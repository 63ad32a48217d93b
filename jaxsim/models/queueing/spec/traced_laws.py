"""Reads a law with phases whose rates, probabilities or scv are traced.

The numbers that are not traced say which moves can never happen, and so fix the states.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Flag
from jaxsim.core.constants import folded, without_tangents
from jaxsim.core.errors import InputError
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import mapping, positive_number, real_array
from jaxsim.models.queueing.spec.law_entries import START, is_modulated, mean_of, stored_law
from jaxsim.models.queueing.spec.laws import (
    EXPONENTIAL,
    Law,
    law_name,
    rare_chance,
    shorter_chance,
    time_law,
)
from jaxsim.models.queueing.spec.phase_laws import MAX_PHASES

_ROUNDING = 1e-5


class _Numbers(NamedTuple):
    values: Array
    known: np.ndarray  # NaN where they are traced


class _TracedTable(NamedTuple):
    """As `law_entries` lays it out, at any scale."""

    values: Array
    may_be_used: np.ndarray
    valid: Flag = True


def any_time_law(table: object, entries: list[Any]) -> tuple[Any, Law]:
    """As `time_law`, but a shape that is traced is added to `entries`. Numbers that make no sense
    give NaN."""
    given = dict(mapping("a law", table := folded(table)))
    name = law_name(given.pop("law", "fitted"))
    mean = given.pop("mean", None)
    keys, build = _BUILDERS.get((name, mean is not None), ((), None))
    if not (build and set(keys) == given.keys() and is_traced(given)):
        return time_law(table)
    found = build(*(_numbers(key, given[key]) for key in keys))
    own_mean, values = _scaled(found)
    if mean is None:
        mean = own_mean
    elif not is_traced(mean):
        mean = positive_number("mean", mean)
    if values.shape == (2, 2):
        return 1 / mean, EXPONENTIAL
    return 1 / mean, stored_law(values, found.may_be_used, entries)


def _numbers(key: str, value: object) -> _Numbers:
    blank = jax.tree.map(lambda x: np.full(x.shape, np.nan) if is_traced(x) else x, value)
    known = real_array(key, blank)
    return _Numbers(jnp.asarray(value, float), known)


def _scaled(table: _TracedTable) -> tuple[Array, Array]:
    """The mean, and the table for a mean of 1."""
    values = table.values
    valid = table.valid & jnp.all(values >= -_ROUNDING * values.sum(axis=1, keepdims=True))
    values -= lax.stop_gradient(jnp.minimum(values, 0))
    # A product, unlike a choice, makes the derivatives NaN as well.
    mean = mean_of(jnp, values) * jnp.where(valid, 1, jnp.nan)
    if is_modulated(values):
        return mean, values * mean
    return mean, values.at[:START].multiply(mean, unique_indices=True)


def _of_phases(initial: _Numbers, moves: Array, may_move: np.ndarray) -> _TracedTable:
    """`moves` has the rates of ending as its last column."""
    total = initial.values.sum()
    return _TracedTable(
        values=jnp.vstack([moves, jnp.append(initial.values / total, 0)]),
        may_be_used=np.vstack([may_move, np.append(initial.known != 0, False)]),
        valid=abs(total - 1) <= _ROUNDING,
    )


def _phase_count(numbers: _Numbers, other_fits: Callable[[int], bool], remedy: str) -> int:
    count = len(numbers.known) if numbers.known.ndim else 0
    if not (1 <= count <= MAX_PHASES and other_fits(count)):
        raise InputError(f"{remedy}, for 1 to {MAX_PHASES} phases")
    return count


def _mixture(probabilities: _Numbers, rates: _Numbers) -> _TracedTable:
    count = _phase_count(
        rates,
        lambda count: probabilities.known.shape == rates.known.shape == (count,),
        "probabilities and rates must be lists of one length",
    )
    ends = np.tile(np.arange(count + 1) == count, (count, 1))
    return _of_phases(probabilities, jnp.where(ends, rates.values[:, None], 0), ends)


def _coxian(stages: _Numbers, onward: _Numbers) -> _TracedTable:
    count = _phase_count(
        stages,
        lambda count: stages.known.ndim == 1 and onward.known.shape == (count - 1,),
        "stages must be a list, and onward one number shorter",
    )
    going_on, known = jnp.append(onward.values, 0), np.append(onward.known, 0)
    moves = jnp.diag(stages.values[:-1] * onward.values, 1)
    return _of_phases(
        _numbers("initial", np.eye(count)[0]),
        jnp.column_stack([moves, stages.values * (1 - going_on)]),
        np.column_stack([np.diag(onward.known != 0, 1), known != 1]),
    )


def _phase_type(initial: _Numbers, generator: _Numbers) -> _TracedTable:
    count = _phase_count(
        initial,
        lambda count: initial.known.ndim == 1 and generator.known.shape == (count, count),
        "generator must be square, with a row for each entry of initial",
    )
    is_move, known = ~np.eye(count, dtype=bool), generator.known
    never_ends = abs(known.sum(axis=1)) <= -1e-12 * np.diag(known)
    ending = jnp.where(never_ends, 0, -generator.values.sum(axis=1))
    return _of_phases(
        initial,
        jnp.column_stack([jnp.where(is_move, generator.values, 0), ending]),
        np.column_stack([is_move & (known != 0), ~never_ends]),
    )


def _modulated(rates: _Numbers, generator: _Numbers) -> _TracedTable:
    if rates.known.ndim == 1:
        rates = _Numbers(jnp.diag(rates.values), np.diag(rates.known))
    count = _phase_count(
        rates,
        lambda count: generator.known.shape == rates.known.shape == (count, count),
        "generator must be square, with a row for each of the rates",
    )
    is_move = ~np.eye(count, dtype=bool)
    return _TracedTable(
        values=jnp.hstack([jnp.where(is_move, generator.values, 0), rates.values]),
        may_be_used=np.hstack([is_move & (generator.known != 0), rates.known != 0]),
    )


def _balanced(scv: _Numbers) -> _TracedTable:
    rare = rare_chance(_one("scv", scv), jnp.sqrt)
    chances = _Numbers(jnp.stack([1 - rare, rare]), np.full(2, np.nan))
    return _mixture(chances, chances)


def _fitted(scv: _Numbers) -> _TracedTable:
    """Its phases depend on the value, which `grad` alone still shows."""
    value = without_tangents(_one("scv", scv))
    inverse = 0.0 if is_traced(value) else float(1 / value)
    if not 0 < inverse < MAX_PHASES or math.isclose(inverse, round(inverse), rel_tol=1e-6):
        raise InputError(
            "scv sets the number of phases of a fitted law, so it cannot be traced under jit or "
            f"vmap, at 1, 1/2, 1/3, ..., or below 1/{MAX_PHASES}; name the law, as in "
            '"hyperexponential" for an scv above 1, or "coxian" with its stages and onward'
        )
    if (count := math.ceil(inverse)) == 1:
        return _balanced(scv)
    onward = [1.0] * (count - 2) + [1 - shorter_chance(count, scv.values, jnp.sqrt)]
    return _coxian(_numbers("stages", np.ones(count)), _numbers("onward", onward))


def _one(key: str, numbers: _Numbers) -> Array:
    if numbers.known.ndim:
        raise InputError(f"{key} holds several numbers; give one")
    return numbers.values


#: By the law and whether it is given a mean: its other keys, and from those to its table.
_BUILDERS: dict[tuple[str, bool], tuple[tuple[str, ...], Callable[..., _TracedTable]]] = {
    ("hyperexponential", False): (("probabilities", "rates"), _mixture),
    ("hyperexponential", True): (("scv",), _balanced),
    ("coxian", False): (("stages", "onward"), _coxian),
    ("phase_type", False): (("initial", "generator"), _phase_type),
    ("modulated", False): (("rates", "generator"), _modulated),
    ("fitted", True): (("scv",), _fitted),
}
