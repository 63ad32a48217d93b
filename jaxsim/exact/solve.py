"""Exact figures for a model."""

from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsim.core.abilities import (
    Formula,
    HasFormula,
    KnowsItsFormula,
    Listable,
    ListedBySearch,
    ListedLaw,
    Simulable,
    SolvesItself,
)
from jaxsim.core.arrays import Values
from jaxsim.core.devices import in_float64
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model, checked_model
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import is_traced
from jaxsim.estimates.intervals import Estimate, exact_estimate
from jaxsim.estimates.measures import measured_metrics, with_measures
from jaxsim.estimates.summary import Summary, metric_labels, metric_series
from jaxsim.exact.adjoint import traced_formula, traced_means
from jaxsim.models.chains.adjoint import structure_of, traced_law
from jaxsim.models.chains.rate_matrix import (
    MAX_STATES,
    MAX_WORK,
    check_size,
    move_entries,
    on_host,
    rate_matrix,
    recurrent_class,
    recurrent_classes,
)
from jaxsim.models.chains.stationary import stationary_law
from jaxsim.models.queueing.forms import solvable_form
from jaxsim.times.exact import exact_times
from jaxsim.times.request import Percentiles, TimeRequest, time_request, with_times

#: About the nanoseconds that a solve takes for each state, and for each number in their moves.
STATE_WORK, _ENTRY_WORK = 2e4, 119
# Of those numbers: the most that are solved where there is a formula, and that a traced call holds.
_FORMULA_ENTRIES, _TRACED_ENTRIES = 1 << 30, 1 << 28


@dataclass(frozen=True, repr=False)
class Solution(Summary):
    """A `Summary` whose figures are exact, with the law behind them.

    Attributes:
        states: Every state, one to a row; None if the figures come from a formula.
        probabilities: The stationary probability of each of them.
        method: How they were found.
    """

    states: np.ndarray | None = field(default=None, kw_only=True)
    probabilities: Any = field(default=None, kw_only=True)
    method: str = field(kw_only=True)


def _flatten(solution: Solution) -> tuple[tuple, tuple]:
    # A plain dict would come back with its metrics sorted.
    leaves = OrderedDict(solution.estimates), solution.states, solution.probabilities
    return leaves, (tuple(solution.labels.items()), solution.method, solution.notes)


def _unflatten(fixed: tuple, leaves: tuple) -> Solution:
    return Solution(
        dict(leaves[0]),
        dict(fixed[0]),
        states=leaves[1],
        probabilities=leaves[2],
        method=fixed[1],
        notes=fixed[2],
    )


jax.tree_util.register_pytree_node(Solution, _flatten, _unflatten)


@overload
def solve(
    model: Model,
    *,
    each_class: Literal[False] = False,
    within: float | None = None,
    percentile: Percentiles = None,
) -> Solution: ...
@overload
def solve(
    model: Model,
    *,
    each_class: Literal[True],
    within: float | None = None,
    percentile: Percentiles = None,
) -> list[Solution]: ...
def solve(
    model: Model,
    *,
    each_class: bool = False,
    within: float | None = None,
    percentile: Percentiles = None,
) -> Solution | list[Solution]:
    """The stationary law and the metrics of a model of up to two million states, in float64.

    Args:
        model: One whose states can be listed, or that has a formula. Under `jit`, `vmap` and
            `grad` the figures have JAX's default precision, and derivatives in every rate.
        each_class: Whether to give a list, with one solution for each recurrent class.
        within, percentile: As for `analyse`. Those times that have neither a formula nor a small
            absorbing chain are left out, and `notes` names them.

    Returns:
        A `Solution`: the exact metrics, and the `states` with their `probabilities`.

    >>> import jaxsim
    >>> queue = jaxsim.Queue("desk", capacity=2, arrival_rate=1, service_rate=2)
    >>> (7 * jaxsim.solve(jaxsim.open_network([queue])).probabilities).round(12)
    array([4., 2., 1.])
    """
    given, model = model, solvable_form(checked_model(model))
    named = [] if is_traced(model) else measured_metrics(given)
    asked = time_request(model, within, percentile, named)
    if each_class:
        return outside_traces(
            lambda: [_with_times(model, each, asked) for each in _solve_each_class(model)]
        )
    if not is_traced(model):
        return outside_traces(
            lambda: with_measures(given, _with_times(model, solve_states(model), asked))
        )
    if asked.explicit:
        raise InputError(
            "within and percentile need concrete rates; call solve outside jit, vmap and grad"
        )
    return _solve_traced(model)


def _with_times(model: Model, solution: Solution, asked: TimeRequest) -> Solution:
    if not asked.metrics:
        return solution
    with in_float64():
        model = jax.tree.map(_double_precision, model)
        times = exact_times(model, solution, solution.states, solution.probabilities, asked)
    names = ", ".join(times.left_out(asked))
    note = (
        f"left out {names}, with neither a formula nor a small chain; jaxsim analyse estimates them"
    )
    return with_times(solution, asked, times, *[note] * bool(names))


def solving_work(model: Listable) -> float:
    """About the nanoseconds that listing and solving it take; infinity beyond the limits."""
    if isinstance(model, ListedBySearch):
        return model.listing_work()
    if (states := model.state_count()) > MAX_STATES or _listed_entries(model) > MAX_WORK:
        return np.inf
    return max(states * STATE_WORK, _listed_entries(model) * _ENTRY_WORK)


def any_formula(model: Model) -> Formula | None:
    """None also where a model refuses to use its formula on its own values or size."""
    with in_float64(), suppress(InputError):
        if isinstance(model, HasFormula):
            return jax.tree.map(_double_precision, model).formula()
    return None


def formula_solution(model: Model, formula: Formula) -> Solution:
    with in_float64():
        return _solution(model, *formula)


def _listed_entries(model: Listable) -> float:
    state = model.state_space().initial if isinstance(model, Simulable) else model.states()[0]
    return model.state_count() * move_entries(model, state)


def solve_states(model: Model) -> Solution:
    """With only the metrics that are means over the states."""
    with in_float64():
        model = jax.tree.map(_double_precision, model)
        if isinstance(model, SolvesItself):
            found, model = model.listed_law(), cast(Model, model)
            return _own_solution(
                model, found, found.means or means_under(model, found.states, np.asarray(found.law))
            )
        chain = model if isinstance(model, Listable) else None
        wants_formula = (
            not chain
            or chain.state_count() > MAX_STATES
            or _listed_entries(chain) > _FORMULA_ENTRIES
        )
        if formula := model.formula() if wants_formula and isinstance(model, HasFormula) else None:
            return _solution(model, *formula)
        if not chain:
            raise InputError(f"this {model.describe()} has no exact solution; use jaxsim sample")
        states, law, method = _law(chain)
        return _solution(model, method, means_under(model, states, law), states, law)


def _solve_each_class(model: Model) -> list[Solution]:
    if is_traced(model) or not isinstance(model, Listable):
        raise InputError("each_class needs a chain whose states can be listed, and no traced rate")
    with in_float64():
        check_size(chain := jax.tree.map(_double_precision, model))
        rates, solutions = rate_matrix(chain, states := chain.states()), []
        if len(classes := recurrent_classes(rates)) * len(states) > _TRACED_ENTRIES // 16:
            raise InputError(
                f"its {len(classes):,} recurrent classes are too many to solve one by one"
            )
        for rows in classes:
            law = np.zeros(len(states))
            law[rows], method = stationary_law(rates[rows][:, rows])
            solutions.append(_solution(chain, method, means_under(chain, states, law), states, law))
    return solutions


def _solution(
    model: Model,
    method: str,
    means: Mapping[str, ArrayLike],
    states: np.ndarray | None = None,
    law: Values | None = None,
) -> Solution:
    labels = metric_labels(model)
    exact = (lambda mean: Estimate(mean, mean, mean)) if is_traced(means) else exact_estimate
    return Solution(
        {name: exact(means[name]) for name in labels},
        labels,
        states=states,
        probabilities=law,
        method=method,
    )


def _own_solution(model: Model, found: ListedLaw, means: Mapping[str, ArrayLike]) -> Solution:
    solution = _solution(model, found.method, means, found.states, found.law)
    unlisted = {name: exact_estimate(means[name]) for name in means if name not in solution}
    return replace(
        solution,
        estimates=unlisted | dict(solution.estimates),
        labels=dict.fromkeys(unlisted, ()) | dict(solution.labels),
        notes=(found.truncation,) if found.truncation else (),
    )


def solve_near(model: Any, at: Model) -> Solution:
    """For a model that `SolvesItself`, and `at`, a traced one of the same values."""
    found = model.traced_law(at)
    return _own_solution(at, found, traced_means(at, found.states, jnp.asarray(found.law)))


def _solve_traced(model: Model) -> Solution:
    if isinstance(model, SolvesItself):
        return solve_near(model, model)
    if (
        isinstance(model, Listable)
        and model.state_count() <= MAX_STATES
        and _listed_entries(model) <= _TRACED_ENTRIES
    ):
        structure = structure_of(model)
        law = traced_law(jax.vmap(model.moves)(jnp.asarray(structure.states))[1], structure)
        return _solution(
            model,
            "direct, with derivatives by the adjoint system",
            traced_means(model, structure.states, law),
            structure.states,
            law,
        )
    if isinstance(model, KnowsItsFormula) and model.has_formula():
        like = {name: jnp.zeros(jnp.shape(each.high)) for name, each in model.metrics().items()}
        return _solution(
            model, "a formula, with derivatives by differences", traced_formula(model, like)
        )
    raise InputError(
        f"this {model.describe()} cannot be solved with traced rates, as its states are too many "
        "or cannot be listed; call solve outside jit, vmap and grad, or use expectation"
    )


def _double_precision(leaf: ArrayLike) -> np.ndarray:
    values = np.asarray(leaf)
    return values.astype(np.float64) if values.dtype.kind == "f" else values


def _law(model: Listable) -> tuple[np.ndarray, np.ndarray, str]:
    check_size(model)
    states = model.states()
    rates = rate_matrix(model, states)
    recurrent = recurrent_class(rates, states)
    if len(recurrent) < len(states):
        rates = rates[recurrent][:, recurrent]
    law = np.zeros(len(states))
    law[recurrent], method = stationary_law(rates)
    return states, law, method


def means_under(model: Model, states: np.ndarray, law: np.ndarray) -> dict[str, np.ndarray]:
    """The metrics under a law of the states, or under each column of several."""
    if law.ndim == 1 and (host := on_host(model, states)):
        return host.host_means(states, law)
    sums: dict[str, np.ndarray] = {}
    for start, series in metric_series(model, states):
        for name, values in series.items():
            weights = law[start : start + values[0].shape[-1]]
            with np.errstate(invalid="ignore"):  # a metric may be NaN or infinite in some state
                sums[name] = sums.get(name, 0) + np.stack(values) @ weights
    with np.errstate(all="ignore"):
        return {name: row[0] / row[1] if len(row) > 1 else row[0] for name, row in sums.items()}
