"""The primitives that read or write at an index. An index that is itself uncertain is tried at
each of its values."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxsim.core.arrays import Values
from jaxsim.jaxprs.intervals.ranges import (
    CannotBoundError,
    Ends,
    Range,
    hull,
    hull_of_rows,
    where_possible,
    widest,
)
from jaxsim.jaxprs.intervals.rules import bound
from jaxsim.jaxprs.walker import aval_of

SCATTERS = {"scatter", "scatter-add", "scatter-min", "scatter-max"}
#: Which inputs of each are indices.
INDICES = {
    "gather": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    **dict.fromkeys(SCATTERS, slice(1, 2)),
}
# The values of an index that are tried, times the entries of the result.
_MOST_ENTRIES = 1 << 22
_MOST_UNROLLED = 16


def indexed(equation: JaxprEqn, *inputs: Range) -> Ends:
    name = equation.primitive.name
    where = INDICES[name]
    if name == "scatter" and equation.params["update_jaxpr"] is not None:
        raise CannotBoundError("an update by at[...].apply")

    def at(*indices: Array) -> Ends:
        lows, highs = (list(ends) for ends in zip(*(each.ends for each in inputs), strict=True))
        lows[where] = highs[where] = indices
        if name == "scatter-add":  # its parameters name a type, and this must take floats too
            numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
            add = partial(lax.scatter_add, dimension_numbers=numbers, mode=mode)
            return add(*lows), add(*highs)
        return bound(equation, *lows), bound(equation, *highs)

    indices = inputs[where]
    if all(index.is_exact for index in indices):
        return at(*(index.low for index in indices))
    shape = inputs[0].low.shape
    if name.startswith("dynamic"):
        low, high = (jnp.stack(ends) for ends in zip(*(each.ends for each in indices), strict=True))
        return _over_starts(
            equation,
            lambda start: at(*start),
            Range(low, high, widest([each.limits for each in indices])),
            shape,
        )
    (index,), numbers = indices, equation.params["dimension_numbers"]
    if name != "gather" and math.prod(index.low.shape[:-1]) > 1:
        raise CannotBoundError("an update at several indices that depend on the state")
    axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims

    def at_every(start: Array) -> Ends:
        return at(jnp.broadcast_to(start, index.low.shape))

    return _over_starts(equation, at_every, index, [shape[axis] for axis in axes])


def _over_starts(
    equation: JaxprEqn, at: Callable[[Array], Ends], index: Range, lengths: Sequence[int]
) -> Ends:
    """The hull over the indices within `index`, whose last axis has their parts. One
    value past each end of an axis stands for all that are out of range there."""
    result = aval_of(equation.outvars[0])
    if math.prod(length + 2 for length in lengths) * result.size > _MOST_ENTRIES:
        raise CannotBoundError("an index that depends on the state, into so large an array")
    starts = np.array(list(np.ndindex(*(length + 2 for length in lengths))), np.int32) - 1
    most = np.array(lengths, np.int32)
    first, last = (np.clip(float(limit), -1, most) for limit in index.limits)
    starts = starts[np.all((first <= starts) & (starts <= last), axis=1)]
    low, high = (
        jnp.clip(jnp.minimum(end, most.max()).astype(jnp.int32), -1, most) for end in index.ends
    )
    window_axes = getattr(equation.params.get("dimension_numbers"), "offset_dims", None)

    def tried(start: Values) -> tuple[Ends, Array]:
        start_here = jnp.broadcast_to(start, low.shape)
        possible = jnp.all((low <= start_here) & (start_here <= high), axis=-1)
        possible = possible.all() if window_axes is None else jnp.expand_dims(possible, window_axes)
        return at(jnp.asarray(start, index.dtype)), jnp.broadcast_to(possible, result.shape)

    if len(starts) > _MOST_UNROLLED:
        return hull_of_rows(*jax.vmap(tried)(starts))
    # One at a time, they need no array but the result.
    lows, highs = zip(*(where_possible(*tried(start)) for start in starts), strict=True)
    return hull(lows)[0], hull(highs)[1]
