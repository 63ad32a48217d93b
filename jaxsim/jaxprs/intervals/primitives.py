"""One equation on intervals: its rule, the limits of its result, and any overflow."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxsim.jaxprs.intervals import rules
from jaxsim.jaxprs.intervals.indexing import INDICES, indexed
from jaxsim.jaxprs.intervals.limits import VIEWS, result_limits
from jaxsim.jaxprs.intervals.ranges import CannotBoundError, Limits, Range
from jaxsim.jaxprs.walker import aval_of

_MOVING = {*VIEWS, "concatenate", "stack", "pad"} - set(INDICES)
_ALONG_AXES = ("reduce", "cum", "arg", "dot", "sort")


def apply_rule(equation: JaxprEqn, inputs: list[Range]) -> list[Range]:
    name, dtype = equation.primitive.name, aval_of(equation.outvars[0]).dtype
    if all(each.is_exact for each in inputs):
        return _exactly(equation, inputs)
    true_limits = result_limits(equation, [each.limits for each in inputs])
    fits = Limits.of_type(dtype).holds(true_limits)
    limits = true_limits if fits else Limits.of_type(dtype)
    if name in _MOVING:
        lows, highs = (_listed(ends) for ends in rules.rising(equation, *inputs))
        return [Range(low, high, limits) for low, high in zip(lows, highs, strict=True)]
    if name in rules.COMPARISONS and (outcome := _decided(name, *inputs)) is not None:
        return [Range.exactly(np.full(aval_of(equation.outvars[0]).shape, outcome))]
    if name == "select_n" and inputs[0].limits.least == inputs[0].limits.most:
        chosen = inputs[1 + int(inputs[0].limits.least)]
        return [Range(*chosen.ends, chosen.limits, chosen.written)]
    if name not in INDICES and name not in rules.RULES:
        raise CannotBoundError(f"the primitive {name}")
    rule = partial(indexed if name in INDICES else rules.RULES[name], equation)
    ends = rule(*inputs)
    if not fits and name in rules.ARITHMETIC:
        ends = rules.allowing_overflow(rule, inputs, ends)
    elif not fits and name == "scatter-add":
        ends = rules.allowing_overflow(lambda a, b: rule(a, inputs[1], b), inputs[::2], ends)
    elif not fits and name == "convert_element_type" and inputs[0].dtype.kind != "f":
        ends = rules.allowing_overflow(lambda value: value.ends, inputs, ends)
    result = Range(*ends, limits)
    if name == "scatter" and inputs[1].is_exact:
        index = inputs[1].low
        result.written = inputs[0], inputs[2], lambda a, b: rules.bound(equation, a, index, b)
    return [result]


def _exactly(equation: JaxprEqn, inputs: list[Range]) -> list[Range]:
    settings = equation.primitive.get_bind_params(equation.params)
    functions, params = settings if isinstance(settings, tuple) else ((), settings)
    values = _listed(equation.primitive.bind(*functions, *(each.low for each in inputs), **params))
    results = []
    for value in values:
        limits = Limits.of_type(value.dtype)
        if isinstance(value.dtype, np.dtype) and len(values) == 1:
            true_limits = result_limits(equation, [each.limits for each in inputs])
            limits = true_limits if limits.holds(true_limits) else limits
        results.append(Range.exactly(value, limits))
    return results


def _listed(results: object) -> list[jax.Array]:
    return list(results) if isinstance(results, list | tuple) else [results]  # type: ignore[list-item]


def _decided(name: str, a: Range, b: Range) -> bool | None:
    """The outcome of a comparison of whole numbers, if their limits settle it."""
    if a.dtype.kind == "f":
        return None
    if name in ("gt", "le"):
        a, b = b, a
    if a.limits.most < b.limits.least:
        return name in ("lt", "gt", "ne")
    if name in ("eq", "ne"):
        return name == "ne" if a.limits.least > b.limits.most else None
    return name in ("ge", "le") if a.limits.least >= b.limits.most else None


def is_view(equation: JaxprEqn, limits: Limits) -> bool:
    """Whether each entry of the result equals one of the first input's, which has these limits."""
    if equation.primitive.name != "convert_element_type":
        return equation.primitive.name in VIEWS
    old, new = (aval_of(atom).dtype for atom in (equation.invars[0], equation.outvars[0]))
    if new.kind != "f":
        return old.kind != "f" and Limits.of_type(new).holds(limits)
    exact = 2 ** (jnp.finfo(new).nmant + 1)
    return new.itemsize >= old.itemsize if old.kind == "f" else Limits(-exact, exact).holds(limits)


def is_entrywise(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    return name in rules.RULES and not name.startswith(_ALONG_AXES)
