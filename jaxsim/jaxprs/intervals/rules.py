"""What each primitive does to intervals. A rule gives the ends of its one result.

Every rule encloses all the values that the primitive can give, and gives a single value when its
inputs are single values. The second property is what lets a bound close.
"""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxsim.jaxprs.intervals.ranges import CannotBoundError, Ends, Limits, Range, hull, unless

Rule = Callable[..., Ends]

#: They never fall when an input rises. Outside its domain each gives NaN, which says nothing.
RISING = {"max", "min", "clamp", "floor", "ceil", "round", "sign", "sqrt", "cbrt", "exp", "exp2"}
RISING |= {"expm1", "log", "log1p", "logistic", "tanh", "sinh", "asinh", "atan", "erf", "erf_inv"}
RISING |= {"reduce_max", "reduce_min", "cummax", "cummin", "stop_gradient"}
_FALLING = {"not", "erfc", "rsqrt"}
_ON_BITS = {"shift_left", "shift_right_logical", "shift_right_arithmetic", "population_count"}


def bound(equation: JaxprEqn, *values: Array) -> Array:
    return equation.primitive.bind(*values, **equation.params)


def rising(equation: JaxprEqn, *inputs: Range) -> Ends:
    lows, highs = zip(*(each.ends for each in inputs), strict=True)
    return bound(equation, *lows), bound(equation, *highs)


def _falling(equation: JaxprEqn, value: Range) -> Ends:
    return bound(equation, value.high), bound(equation, value.low)


def _are_points(*inputs: Range) -> Array:
    return reduce(jnp.logical_and, (each.low == each.high for each in inputs))


def _only_on_points(equation: JaxprEqn, *inputs: Range) -> Ends:
    value = bound(equation, *(each.low for each in inputs))
    return unless(~_are_points(*inputs), (value, value))


def _corners(operation: Callable[[Array, Array], Array], a: Range, b: Range) -> Ends:
    """For an operation that is monotone in each input while the other stands still."""
    firsts, seconds = (each.ends[: 1 if each.is_exact else 2] for each in (a, b))
    return hull([operation(first, second) for first in firsts for second in seconds])


def _multiply(equation: JaxprEqn, a: Range, b: Range) -> Ends:
    if a.limits.least >= 0 and b.limits.least >= 0:
        return a.low * b.low, a.high * b.high
    for factor, other in ((a, b), (b, a)):
        if factor.is_exact and factor.limits.least >= 0:
            return lax.mul(factor.low, other.low), lax.mul(factor.low, other.high)
    return _corners(lax.mul, a, b)


def _divide(equation: JaxprEqn, a: Range, b: Range) -> Ends:
    passes_zero = ~((b.low > 0) | (b.high < 0))
    if a.dtype.kind == "i":  # the least number over -1 wraps round
        passes_zero |= (a.low == Limits.of_type(a.dtype).least) & (b.low < 0)
    return unless(passes_zero & ~_are_points(a, b), _corners(lax.div, a, b))


def _remainder(equation: JaxprEqn, a: Range, b: Range) -> Ends:
    """It rises with `a` between two multiples of `b`. Otherwise it is smaller than `b` in size."""
    low, high = lax.rem(a.low, b.low), lax.rem(a.high, b.low)
    in_one_period = (b.low == b.high) & (a.low - low == a.high - high)
    size = b.high - (b.dtype.kind != "f")
    low = jnp.where(in_one_period, low, jnp.where(a.low < 0, -size, 0))
    high = jnp.where(in_one_period, high, jnp.where(a.high > 0, size, 0))
    return unless(~((b.low > 0) & a.is_number() | _are_points(a, b)), (low, high))


def _size(value: Range) -> Ends:
    if value.limits.least >= 0:
        return value.ends
    nearest = jnp.maximum(jnp.maximum(value.low, -value.high), 0)
    return nearest, jnp.maximum(-value.low, value.high)


def _whole_power(equation: JaxprEqn, value: Range) -> Ends:
    exponent = equation.params.get("y", 2)
    low, high = value.ends if exponent % 2 else _size(value)
    low, high = lax.integer_pow(low, abs(exponent)), lax.integer_pow(high, abs(exponent))
    if exponent >= 0:
        return low, high
    return _divide(equation, Range.exactly(jnp.ones_like(low)), Range(low, high, Limits()))


def _power(equation: JaxprEqn, base: Range, exponent: Range) -> Ends:
    is_unknown = ~(base.low >= 0) & ~_are_points(base, exponent)
    return unless(is_unknown, _corners(lax.pow, base, exponent))


def _wave(equation: JaxprEqn, value: Range) -> Ends:
    """Sine and cosine change no faster than their argument."""
    radius = (value.high - value.low) / 2
    middle = bound(equation, value.low + radius)
    return jnp.maximum(middle - radius, -1), jnp.minimum(middle + radius, 1)


def _order(less: Callable[[Array, Array], Array], a: Range, b: Range) -> Ends:
    are_numbers = a.is_number() & b.is_number()
    return less(a.high, b.low) & are_numbers, less(a.low, b.high) | jnp.logical_not(are_numbers)


def _equal(equation: JaxprEqn | None, a: Range, b: Range) -> Ends:
    overlap = _order(lax.le, a, b)[1] & _order(lax.le, b, a)[1]
    return _are_points(a, b) & (a.low == b.low), overlap


def _unequal(equation: JaxprEqn | None, a: Range, b: Range) -> Ends:
    surely, possibly = _equal(equation, a, b)
    return ~possibly, ~surely


def _logic(equation: JaxprEqn, *inputs: Range) -> Ends:
    if not all(Limits(0, 1).holds(each.limits) for each in inputs):
        if equation.primitive.name.startswith("reduce"):
            raise CannotBoundError(f"the primitive {equation.primitive.name} on whole numbers")
        return _only_on_points(equation, *inputs)
    if equation.primitive.name != "xor":
        return rising(equation, *inputs)
    low, high = _unequal(equation, *inputs)
    return low.astype(inputs[0].dtype), high.astype(inputs[0].dtype)


def _select(equation: JaxprEqn, which: Range, *cases: Range) -> Ends:
    lows, highs = zip(*(case.ends for case in cases), strict=True)
    choices = list(which.ends[: 1 if which.is_exact else 2])
    choices += [jnp.clip(k, *which.ends) for k in range(1, len(cases) - 1) if not which.is_exact]
    return (
        hull([lax.select_n(choice, *lows) for choice in choices])[0],
        hull([lax.select_n(choice, *highs) for choice in choices])[1],
    )


def _convert(equation: JaxprEqn, value: Range) -> Ends:
    dtype = equation.params["new_dtype"]
    if dtype == jnp.bool_:
        return _unequal(equation, value, Range.exactly(jnp.zeros((), value.dtype)))
    ends = rising(equation, value)
    if value.dtype.kind == "f" and dtype.kind != "f":
        return unless(jnp.logical_not(value.is_number()), ends)
    return ends


def _is_finite(equation: JaxprEqn, value: Range) -> Ends:
    surely = jnp.isfinite(value.low) & jnp.isfinite(value.high)
    return surely, surely | (value.low != value.high)


def _sort(equation: JaxprEqn, *inputs: Range) -> Ends:
    if len(inputs) > 1 or inputs[0].dtype.kind == "f":
        raise CannotBoundError("the primitive sort, but for one array of whole numbers")
    (low,), (high,) = rising(equation, *inputs)
    return low, high


def _position_of_extreme(equation: JaxprEqn, value: Range) -> Ends:
    """An entry may win if its best beats the worst of the entry whose worst is best."""
    (axis,), dtype = equation.params["axes"], equation.params["index_dtype"]
    is_least = equation.primitive.name == "argmin"
    best, worst = value.ends if is_least else value.ends[::-1]
    surest = jnp.expand_dims(bound(equation, worst), axis)
    bar = jnp.take_along_axis(worst, surest, axis, mode="clip")
    place = lax.broadcasted_iota(dtype, best.shape, axis)
    beats = best < bar if is_least else best > bar
    may_win = beats | (best == bar) & (place <= surest)
    may_win |= ~jnp.all(jnp.broadcast_to(value.is_number(), best.shape), axis, keepdims=True)
    last = best.shape[axis] - 1
    return jnp.where(may_win, place, last).min(axis), jnp.where(may_win, place, 0).max(axis)


def _dot(equation: JaxprEqn, a: Range, b: Range) -> Ends:
    def dot(first: Array, second: Array) -> Array:
        numbers = equation.params["dimension_numbers"]
        dtype = None if a.dtype.kind == "f" else equation.params["preferred_element_type"]
        found = lax.dot_general(first, second, numbers, "highest", dtype)
        return found.astype(
            jnp.result_type(found, equation.params["preferred_element_type"] or found)
        )

    if a.limits.least >= 0 and b.limits.least >= 0:
        return dot(a.low, b.low), dot(a.high, b.high)
    if not (a.is_exact or b.is_exact):
        raise CannotBoundError("a matrix product of two signed arrays that depend on the state")
    weights, other = (a, b) if a.is_exact else (b, a)
    product = dot if a.is_exact else lambda weights, other: dot(other, weights)
    up, down = jnp.maximum(weights.low, 0), jnp.minimum(weights.low, 0)
    return (
        product(up, other.low) + product(down, other.high),
        product(up, other.high) + product(down, other.low),
    )


def _summed(equation: JaxprEqn, value: Range) -> Ends:
    axes = equation.params["axes"]
    return lax.reduce_sum(value.low, axes), lax.reduce_sum(value.high, axes)


#: The rules whose results can overflow. They work on floats too, which is how that is found out.
ARITHMETIC: dict[str, Rule] = {
    "add": lambda _, a, b: (lax.add(a.low, b.low), lax.add(a.high, b.high)),
    "sub": lambda _, a, b: (lax.sub(a.low, b.high), lax.sub(a.high, b.low)),
    "neg": lambda _, value: (lax.neg(value.high), lax.neg(value.low)),
    "abs": lambda _, value: _size(value),
    "mul": _multiply,
    "square": _whole_power,
    "integer_pow": _whole_power,
    "reduce_sum": _summed,
    "cumsum": rising,
    "dot_general": _dot,
}
COMPARISONS: dict[str, Rule] = {
    "lt": lambda _, a, b: _order(lax.lt, a, b),
    "le": lambda _, a, b: _order(lax.le, a, b),
    "gt": lambda _, a, b: _order(lax.lt, b, a),
    "ge": lambda _, a, b: _order(lax.le, b, a),
    "eq": _equal,
    "ne": _unequal,
}
RULES: dict[str, Rule] = {
    **dict.fromkeys(RISING, rising),
    **dict.fromkeys(_FALLING, _falling),
    **dict.fromkeys(_ON_BITS, _only_on_points),
    **dict.fromkeys(("and", "or", "xor", "reduce_and", "reduce_or"), _logic),
    **dict.fromkeys(("sin", "cos"), _wave),
    **dict.fromkeys(("argmin", "argmax"), _position_of_extreme),
    **ARITHMETIC,
    **COMPARISONS,
    "div": _divide,
    "rem": _remainder,
    "pow": _power,
    "select_n": _select,
    "convert_element_type": _convert,
    "is_finite": _is_finite,
    "sort": _sort,
}


def allowing_overflow(rule: Rule, inputs: list[Range], ends: Ends) -> Ends:
    """`ends`, or anything where the true result may not fit its type. `rule` takes the `inputs`."""
    low, high = rule(*map(_as_floats, inputs))
    least, most = Limits.of_type(ends[0].dtype)
    margin = (most - least) // 4096  # for the rounding of the floats
    wraps = (low < least + margin * (least < 0)) | (high > most - margin)
    return unless(wraps & ((low != high) | (ends[0] != ends[1])), ends)


def _as_floats(value: Range) -> Range:
    low = jnp.asarray(value.low, jnp.float32)
    return Range(low, low if value.is_exact else jnp.asarray(value.high, jnp.float32), value.limits)
