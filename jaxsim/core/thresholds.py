"""Finds thresholds in a user's function. A derivative along the path would miss their effect."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr

_UNRELATED, _CONTINUOUS, _STEPPED = range(3)
_STEPS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "argmin", "argmax"}
_POINT_TESTS = {"eq", "ne", "is_finite"}  # these hold at isolated values only


def has_threshold(function: Callable[..., object], argument: object) -> bool:
    """Whether the result depends on `argument` through a comparison or a rounding.

    `minimum`, `maximum`, `clip` and `abs` are continuous, and pass.
    """
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return _STEPPED in _dependence(jaxpr, [_CONTINUOUS] * len(jaxpr.invars))


def _dependence(jaxpr: Jaxpr, inputs: list[int]) -> list[int]:
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for equation in jaxpr.eqns:
        levels = [known.get(id(variable), _UNRELATED) for variable in equation.invars]
        name, level = equation.primitive.name, max(levels, default=_UNRELATED)
        if name == "jit":
            results = _dependence(equation.params["jaxpr"].jaxpr, levels)
        else:
            converts = name == "convert_element_type"
            truncates = converts and not jnp.issubdtype(equation.params["new_dtype"], jnp.floating)
            if level == _CONTINUOUS and (name in _STEPS or truncates):
                level = _STEPPED
            elif level == _CONTINUOUS and name in _POINT_TESTS:
                level = _UNRELATED
            results = [level] * len(equation.outvars)
        known.update(zip(map(id, equation.outvars), results, strict=True))
    return [known.get(id(variable), _UNRELATED) for variable in jaxpr.outvars]
