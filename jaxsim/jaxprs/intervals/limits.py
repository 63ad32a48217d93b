"""The limits of a primitive's result, from those of its inputs, in plain Python numbers.

They prove that whole numbers cannot overflow, and give the sign of a factor. Either saves work at
every step.
"""

import math
from collections.abc import Sequence

from jax import lax
from jax.extend.core import JaxprEqn

from jaxsim.jaxprs.intervals.ranges import Limits, widest
from jaxsim.jaxprs.walker import aval_of

#: Each entry of the result is one of their first input's.
VIEWS = {"reshape", "squeeze", "expand_dims", "broadcast_in_dim", "transpose", "rev", "slice"}
VIEWS |= {"split", "unstack", "tile", "dynamic_slice", "gather"}
_SELECTING = {"reduce_max", "reduce_min", "cummax", "cummin", "sort", "stop_gradient"}
_ROUNDING = 1e-3
_JOINING = {"concatenate", "stack", "pad"}
_FIXED = {"logistic": Limits(0, 1), "exp": Limits(0, math.inf), "sqrt": Limits(0, math.inf)}
_FIXED |= dict.fromkeys(("tanh", "sin", "cos", "sign", "erf"), Limits(-1, 1))


def result_limits(equation: JaxprEqn, inputs: Sequence[Limits]) -> Limits:
    """Those of the true result, which may not fit its type."""
    found = _by_rule(equation, inputs)
    if not found.least <= found.most:  # infinity less infinity
        return Limits()
    if aval_of(equation.outvars[0]).dtype.kind != "f" or equation.primitive.name in VIEWS:
        return found
    # Floats are rounded, which moves a limit a little but never changes its sign.
    return Limits(
        found.least - _ROUNDING * abs(found.least), found.most + _ROUNDING * abs(found.most)
    )


def _by_rule(equation: JaxprEqn, inputs: Sequence[Limits]) -> Limits:
    name, params = equation.primitive.name, equation.params
    result = aval_of(equation.outvars[0])
    if result.dtype == bool or not inputs:
        return Limits(0, max(result.shape)) if name == "iota" else Limits.of_type(result.dtype)
    first, last = inputs[0], inputs[-1]
    if name == "gather" and params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return widest([first, Limits(params["fill_value"], params["fill_value"])])
    if name in VIEWS or name in _SELECTING:
        return first
    if name in _JOINING:
        return widest(inputs)
    terms = aval_of(equation.invars[0]).size // max(result.size, 1)
    match name:
        case "convert_element_type":
            truncates = result.dtype.kind != "f" and math.isfinite(first.most - first.least)
            is_float = aval_of(equation.invars[0]).dtype.kind == "f"
            if truncates and is_float:  # NaN becomes 0
                return Limits(min(int(first.least), 0), max(int(first.most), 0))
            return first
        case "add" | "add_any":
            return Limits(first.least + last.least, first.most + last.most)
        case "sub":
            return Limits(first.least - last.most, first.most - last.least)
        case "neg":
            return Limits(-first.most, -first.least)
        case "mul":
            return _product(first, last)
        case "abs":
            return Limits(0, max(-first.least, first.most))
        case "square" | "integer_pow" if params.get("y", 2) == 2:
            return Limits(0, _product(first, first).most)
        case "max" | "min":
            return Limits(*map(max if name == "max" else min, first, last))
        case "clamp":
            return Limits(*map(min, map(max, first, inputs[1]), last))
        case "select_n":
            return widest(inputs[1 + max(int(first.least), 0) : 2 + int(first.most)] or inputs[1:])
        case "dynamic_update_slice":
            return widest(inputs[:2])
        case "scatter" | "scatter-min" | "scatter-max":
            return widest([first, last])
        case "scatter-add":
            added = _product(last, Limits(0, aval_of(equation.invars[2]).size))
            return Limits(first.least + added.least, first.most + added.most)
        case "reduce_sum":
            return _product(first, Limits(terms, terms))
        case "cumsum":
            return _product(first, Limits(1, result.shape[params["axis"]]))
        case "dot_general":
            return _product(_product(first, last), Limits(0, aval_of(equation.invars[0]).size))
        case "div" if first.least >= 0 and last.least >= 1:
            return Limits(0, first.most)
        case "rem" if first.least >= 0 and last.least > 0:
            return Limits(0, last.most - (result.dtype.kind != "f"))
        case "argmin" | "argmax":
            return Limits(0, terms - 1)
        case "and" | "or" | "xor" if Limits(0, 1).holds(widest(inputs)):
            return Limits(0, 1)
    return _FIXED.get(name, Limits())


def _product(first: Limits, second: Limits) -> Limits:
    corners = [a * b if a and b else 0 for a in first for b in second]
    return Limits(min(corners), max(corners))
