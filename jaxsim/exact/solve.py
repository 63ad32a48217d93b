"""Exact figures for a model."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsim.core.abilities import HasFormula, Listable
from jaxsim.core.devices import in_float64
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model, checked_model
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import is_traced
from jaxsim.estimates.intervals import exact_estimate
from jaxsim.estimates.summary import Summary, labels_of, metric_ranges, metric_series
from jaxsim.exact.stationary import stationary_law
from jaxsim.models.chains.rate_matrix import MAX_STATES, check_size, rate_matrix, recurrent_class


@dataclass(frozen=True, repr=False)
class Solution(Summary):
    """A `Summary` whose figures are exact, with the law behind them.

    Attributes:
        states: Every state, one to a row; None if the figures come from a formula.
        probabilities: The stationary probability of each of them.
        method: How they were found.
    """

    states: np.ndarray | None = field(default=None, kw_only=True)
    probabilities: np.ndarray | None = field(default=None, kw_only=True)
    method: str = field(kw_only=True)


def solve(model: Model) -> Solution:
    """The stationary law and the metrics of a model of up to two million states, in float64.

    Args:
        model: One whose states can be listed, or that has a formula. It cannot be traced.

    Returns:
        A `Solution`: the exact metrics, and the `states` with their `probabilities`.

    >>> import jaxsim
    >>> queue = jaxsim.Queue("desk", capacity=2, arrival_rate=1, service_rate=2)
    >>> (7 * jaxsim.solve(jaxsim.open_network([queue])).probabilities).round(12)
    array([4., 2., 1.])
    """
    if is_traced(checked_model(model)):
        raise InputError("solve runs on the host; call it outside jit, vmap and grad")
    return outside_traces(lambda: _solve(model))


def _solve(model: Model) -> Solution:
    with in_float64():
        model = jax.tree.map(_double_precision, model)
        chain = model if isinstance(model, Listable) else None
        wants_formula = not chain or chain.state_count() > MAX_STATES
        if formula := model.formula() if wants_formula and isinstance(model, HasFormula) else None:
            (method, means), states, law = formula, None, None
        elif chain:
            states, law, method = _law(chain)
            means = _means(model, states, law)
        else:
            raise InputError(f"this {model.describe()} has no exact solution; use jaxsim sample")
        labels = labels_of(metric_ranges(model))
    estimates = {name: exact_estimate(means[name]) for name in labels}
    return Solution(estimates, labels, states=states, probabilities=law, method=method)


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


def _means(model: Model, states: np.ndarray, law: np.ndarray) -> dict[str, ArrayLike]:
    sums: dict[str, np.ndarray] = {}
    for start, series in metric_series(model, states):
        for name, values in series.items():
            weights = law[start : start + values[0].shape[-1]]
            with np.errstate(invalid="ignore"):  # a metric may be NaN or infinite in some state
                sums[name] = sums.get(name, 0) + np.stack(values) @ weights
    with np.errstate(all="ignore"):
        return {name: row[0] / row[1] if len(row) > 1 else row[0] for name, row in sums.items()}
