"""Checks a user's rates and changes, and makes a jump process of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.derivatives import refuse_derivatives_in_closures
from jaxsim.core.errors import InputError, shown, unknown
from jaxsim.core.metric import named_functions
from jaxsim.core.pytree import Constant, is_traced
from jaxsim.core.validation import function, listed, real_array, require
from jaxsim.models.chains.jumps.model import JumpProcess
from jaxsim.models.chains.jumps.rules import UNCAPPED, JumpRules
from jaxsim.models.chains.parameters import (
    checked_parameters,
)

MAX_COUNTS, MAX_EVENTS = 1 << 10, 1 << 12


def jump_process(
    rates: Callable[..., Array | Sequence],
    changes: ArrayLike | Sequence[Sequence[int]] | Callable[[Array, Array], Array],
    *,
    initial: ArrayLike | Sequence[int] | Mapping[str, int],
    parameters: object = None,
    highest: ArrayLike | Sequence[float] | Mapping[str, int] | None = None,
    names: Sequence[str] | None = None,
    metrics: Mapping[str, Callable[[Array], Array]] | None = None,
) -> JumpProcess:
    """A chain in continuous time on a vector of counts, such as reactions or an epidemic.

    Args:
        rates: `rates(state, parameters)` gives one rate for each event, in plain JAX.
        changes: A row to add to the state for each event; or a function `(state, event)` that gives
            the next state. An event that would go below 0 or above `highest` does not fire.
        initial: The first counts. The chain is what they can reach. A dict gives `names` too.
        parameters: Any pytree of numbers. It may be traced, and `sweep` and `replace` reach
            its leaves by name.
        highest: The most of each count, or of all. Those left out, or infinite, have no cap.
        names: One for each count.
        metrics: Name to function of the state. The metric `state` is always there.

    Returns:
        The model.

    >>> import jax.numpy as jnp, jaxsim
    >>> def rates(state, rate):
    ...     return jnp.array([rate["birth"], rate["death"] * state[0]])
    >>> given = {"birth": 2.0, "death": 0.5}
    >>> model = jaxsim.jump_process(rates, [[1], [-1]], initial=[0], parameters=given)
    >>> jaxsim.solve(model)["state"].mean.round(6)
    array([4.])
    """
    if names is None and isinstance(initial, Mapping):
        names = list(initial)
    labels = tuple(map(str, listed("names", () if names is None else names)))
    start = np.atleast_1d(_counts("initial", initial, labels, 0))
    if start.ndim != 1 or not 1 <= len(start) <= MAX_COUNTS:
        raise InputError(f"initial must be a list of 1 to {MAX_COUNTS:,} counts")
    if labels and not len(labels) == len(set(labels)) == len(start):
        raise InputError(f"names must hold {len(start)} different names, one for each count")
    caps = _counts("highest", np.inf if highest is None else highest, labels, np.inf)
    if caps.ndim and caps.shape != start.shape:
        raise InputError(f"highest holds {caps.size} numbers; give {len(start)}, or one for all")
    caps = np.broadcast_to(caps, start.shape)
    require(
        "initial",
        start,
        (start <= caps) & (start < UNCAPPED),
        "it must be at most highest, and under 2^30",
    )
    parameters = checked_parameters(parameters)
    rules = JumpRules(
        function("rates", rates),
        Constant.of(start[:0]),
        0,
        Constant.of(start),
        Constant.of(caps),
        labels,
    )
    refuse_derivatives_in_closures(rules.stated_rates, parameters, start)
    shape = jax.eval_shape(rules.stated_rates, parameters, start).shape
    if len(shape) != 1 or not 1 <= shape[0] <= MAX_EVENTS:
        raise InputError(
            f"rates gives the shape {shape} in the state {rules.shown_state(start)}; return a "
            f"vector of 1 to {MAX_EVENTS:,} rates"
        )
    rules = replace(rules, events=shape[0], changes=_checked_changes(changes, shape[0], start))
    model = JumpProcess(parameters=parameters, rules=rules, reported=named_functions(metrics))
    if not is_traced(model):
        model.validate()
    return model


def _counts(key: str, value: object, names: tuple[str, ...], missing: float) -> np.ndarray:
    if isinstance(value, Mapping):
        for name in value:
            if name not in names:
                raise unknown(f"name in {key}", name, names)
        value = [value.get(name, missing) for name in names]
    counts = real_array(key, value)
    require(
        key, counts, (counts >= 0) & (counts == np.round(counts)), "use a whole number, 0 or more"
    )
    return np.minimum(counts, UNCAPPED).astype(np.int32)


def _checked_changes(changes: Any, events: int, start: np.ndarray) -> Constant | Callable:
    if callable(changes):
        image = jax.eval_shape(changes, start, np.int32(0))
        if getattr(image, "shape", None) != start.shape or image.dtype.kind not in "iu":
            raise InputError(
                f"changes must return {len(start)} whole numbers, like {shown(start.tolist())}"
            )
        return changes
    rows = real_array("changes", changes)
    rows = rows[:, None] if rows.ndim == 1 and len(start) == 1 else rows
    if rows.shape != (events, len(start)):
        raise InputError(
            f"changes has the shape {rows.shape}; give a row of {len(start)} for each of the "
            f"{events} rates"
        )
    require(
        "changes",
        rows,
        (rows == np.round(rows)) & (abs(rows) <= 1 << 20),
        "use a whole number up to 2^20",
    )
    return Constant.of(rows.astype(np.int32))
