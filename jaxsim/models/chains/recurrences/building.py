"""Checks a user's step, and makes a recurrence of it."""

import math
from collections.abc import Callable, Mapping, Sequence

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.derivatives import refuse_derivatives_in_closures
from jaxsim.core.errors import InputError, shown
from jaxsim.core.metric import named_functions
from jaxsim.core.pytree import Constant, is_traced
from jaxsim.core.validation import function, positive_number, whole_number
from jaxsim.models.chains.box import MAX_ENTRIES, checked_initial, typed_corners
from jaxsim.models.chains.parameters import (
    check_log_weight,
    checked_parameters,
)
from jaxsim.models.chains.recurrences.model import Recurrence
from jaxsim.models.chains.recurrences.rules import (
    StepRules,
)


def recurrence(
    step: Callable[..., Array],
    *,
    noise: int | Sequence[int],
    lowest: ArrayLike | Sequence[float],
    highest: ArrayLike | Sequence[float],
    parameters: object = None,
    initial: ArrayLike | Sequence[float] | None = None,
    monotone: bool = False,
    log_weight: Callable[..., Array] | None = None,
    epsilon: float | None = None,
    metrics: Mapping[str, Callable[[Array], Array]] | None = None,
) -> Recurrence:
    """A chain in discrete time, from its step. A bound for exact samples is derived from that.

    Args:
        step: `step(state, uniforms, parameters)` gives the next state, in plain JAX.
        noise: The shape of `uniforms`, whose entries are independent and strictly between 0 and 1.
        lowest, highest: The corners of a box that the step never leaves. The state has the shape
            and the type of `lowest`: whole, true or false, or real.
        parameters: Any pytree of numbers. It may be traced, and `sweep` and `replace` reach
            its leaves by name.
        initial: Where forward runs begin; by default at `lowest`.
        monotone: Whether the step keeps any two states in order, entry by entry. The claim is
            tested, and spares the derived bound.
        log_weight: `log_weight(state, parameters)`, the logarithm of the stationary law up to a
            constant, if you know it. Derivatives are then much more precise,
            and `solve` takes more states.
        epsilon: For a real state, the widest bracket of which a sample may be the middle. By
            default 1e-5 of the box's size in float32, and 1e-9 in float64.
        metrics: Name to function of the state. The metric `state` is always there.

    Returns:
        The model.

    >>> import jax, jax.numpy as jnp, jaxsim
    >>> def queue(length, uniform, load):
    ...     arrives = uniform < load / (1 + load)
    ...     return jnp.where(arrives, jnp.minimum(length + 1, 99), length - (length > 0))
    >>> model = jaxsim.recurrence(queue, noise=(), lowest=0, highest=99, parameters=0.5)
    >>> print(jaxsim.sample(jax.random.key(0), model, 10_000).states.mean().round())
    1.0
    """
    corners = typed_corners(lowest, highest)
    lengths = noise if isinstance(noise, Sequence) else [noise]
    shape = tuple(whole_number("noise", length, 1, MAX_ENTRIES) for length in lengths)
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"noise is {shown(noise)}; use at most {MAX_ENTRIES:,} uniforms")
    if epsilon is not None and corners.dtype.kind != "f":
        raise InputError("epsilon is for a real state; leave it out, or give lowest as floats")
    rules = StepRules(
        step=function("step", step),
        noise=shape,
        corners=Constant.of(corners),
        initial=None if initial is None else checked_initial(initial, corners),
        monotone=bool(monotone),
        log_weight=None if log_weight is None else function("log_weight", log_weight),
        epsilon=None if epsilon is None else positive_number("epsilon", epsilon),
    )
    model = Recurrence(
        parameters=checked_parameters(parameters), rules=rules, reported=named_functions(metrics)
    )
    _check_shapes(rules, model.parameters)
    if not is_traced(model):
        model.validate()
    return model


def _check_shapes(rules: StepRules, parameters: object) -> None:
    state, uniforms = rules.example()
    refuse_derivatives_in_closures(rules.step, state, uniforms, parameters)
    image = jax.eval_shape(rules.step, state, uniforms, parameters)
    if (shape := getattr(image, "shape", None)) != state.shape:
        found = "no array" if shape is None else f"the shape {shape}"
        raise InputError(
            f"step gives {found} from the state {shown(state.tolist())}; it must keep the shape "
            f"{state.shape} of lowest"
        )
    if image.dtype.kind == "f" and not rules.is_real:
        raise InputError(
            f"step gives real numbers from the whole state {shown(state.tolist())}; give lowest as "
            "floats, or convert the result with astype(int)"
        )
    check_log_weight(rules.log_weight, state, parameters)
