"""A scan that keeps the axis of a `vmap` last in every array.

`vmap` moves its axis to the front. A step that searches short arrays then works along each lane's
own row, which a CPU does one entry at a time. Here the step is traced for one lane, and each of its
operations is rewritten as one over all lanes, which a CPU does with vector instructions.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxsim.core.arrays import pick, take
from jaxsim.core.compiling import materialise

Carry = TypeVar("Carry")
#: The compiler unrolls a shorter loop over lanes instead of vectorising it, so `vmap` is then used.
FEWEST_LANES = 48
_ENTRYWISE = {
    *("add", "sub", "mul", "div", "rem", "neg", "abs", "min", "max", "exp", "select_n"),
    *("and", "or", "xor", "not", "shift_left", "shift_right_logical", "shift_right_arithmetic"),
    *("eq", "ne", "lt", "le", "gt", "ge", "convert_element_type"),
}
_REDUCTIONS = {"reduce_min": lax.min, "reduce_max": lax.max, "reduce_sum": lax.add}
_MOST_UNROLLED, _MOST_PICKED, _MOST_RECOMPUTED = 32, 16, 4


class _LaneRewriter(NamedTuple):
    """A value that differs between lanes. One that they share is a plain array."""

    array: Array


def scan_with_lanes_last(
    step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, inputs: Any
) -> tuple[Carry, Any]:
    """The same values as `lax.scan`."""
    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs)
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(carry, first)

    def scan(evaluate: Callable[[list], list], carry: list, inputs: list) -> tuple[list, list]:
        def body(now: list, given: list) -> tuple[list, list]:
            results = evaluate([*now, *given])
            return results[: len(now)], results[len(now) :]

        return lax.scan(body, carry, inputs)

    @custom_vmap
    def in_one_lane(constants: list, carry: list, inputs: list) -> tuple[list, list]:
        return scan(lambda each: jax.core.eval_jaxpr(traced.jaxpr, constants, *each), carry, inputs)

    # A loop around the scan maps it several times, and `jit` traces it only once.
    @partial(jax.jit, static_argnums=0)
    def in_all_lanes(lanes: int, constants: list, carry: list, inputs: list) -> tuple[list, list]:
        def evaluate(values: list) -> list:
            results = _evaluate(traced.jaxpr, [*constants, *values], lanes)
            return [_LaneRewriter(_spread(each, lanes)) for each in results]

        return scan(evaluate, carry, inputs)

    @in_one_lane.def_vmap
    def mapped(lanes: int, is_mapped: list, *groups: list) -> tuple[Any, Any]:
        if lanes < FEWEST_LANES:
            axes = jax.tree.map(lambda has_lanes: 0 if has_lanes else None, tuple(is_mapped))
            results = jax.vmap(in_one_lane.fun, axes)(*groups)
            return results, jax.tree.map(lambda _: True, results)
        constants, carry, inputs = jax.tree.map(
            lambda leaf, has_lanes: _LaneRewriter(jnp.moveaxis(leaf, 0, -1)) if has_lanes else leaf,
            list(groups),
            list(is_mapped),
        )
        parts = in_all_lanes(
            lanes, constants, [_LaneRewriter(_spread(each, lanes)) for each in carry], inputs
        )
        results = tuple([jnp.moveaxis(each.array, -1, 0) for each in part] for part in parts)
        return results, jax.tree.map(lambda _: True, results)

    parts = in_one_lane(list(traced.consts), jax.tree.leaves(carry), jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), [*parts[0], *parts[1]])


def _evaluate(jaxpr: Jaxpr, arguments: Sequence[Any], lanes: int) -> list[Any]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(atom: Any) -> Any:
        dtype = atom.aval.dtype
        return np.asarray(atom.val, dtype) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if not any(isinstance(each, _LaneRewriter) for each in operands):
            results = _bound(equation, jaxpr)(*operands)
        elif equation.primitive.name == "jit":
            called = equation.params["jaxpr"]
            results = _evaluate(called.jaxpr, [*called.consts, *operands], lanes)
        elif (rewritten := _rewritten(equation, operands, lanes)) is not None:
            results = [_LaneRewriter(rewritten)]
        else:
            axes = [-1 if isinstance(each, _LaneRewriter) else None for each in operands]
            mapped = jax.vmap(_bound(equation, jaxpr), axes, -1)(*jax.tree.leaves(operands))
            results = list(map(_LaneRewriter, mapped))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _bound(equation: JaxprEqn, jaxpr: Jaxpr) -> Callable[..., list]:
    """One equation of `jaxpr`, as a function of its operands."""

    def apply(*operands: Array) -> list:
        pairs = zip(equation.invars, operands, strict=True)
        given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
        parts = {"constvars": [], "invars": list(given), "outvars": equation.outvars}
        alone = jaxpr.replace(
            **parts, eqns=[equation], debug_info=jaxpr.debug_info.with_unknown_names()
        )
        return jax.core.eval_jaxpr(alone, [], *given.values())

    return apply


def _rewritten(equation: JaxprEqn, operands: list[Any], lanes: int) -> Array | None:
    """The result with lanes last, or None where `vmap` will do."""
    name, params, first = equation.primitive.name, equation.params, jax.tree.leaves(operands)[0]
    shape = getattr(equation.outvars[0].aval, "shape", ())
    if name in _ENTRYWISE:
        spread = [_spread(each, lanes, shape) for each in operands]
        return equation.primitive.bind(*spread, **params)
    if name == "broadcast_in_dim":
        return _broadcast(first, (*shape, lanes), (*params["broadcast_dimensions"], len(shape)))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return first.reshape(*shape, lanes)
    folds = name in _REDUCTIONS and len(params["axes"]) == 1 and first.dtype.kind in "iu"
    if folds and 0 < first.shape[axis := params["axes"][0]] <= _MOST_UNROLLED:
        return materialise(reduce(_REDUCTIONS[name], jnp.unstack(first, axis=axis)))
    if name == "dynamic_slice" and shape == (1,):
        index = _spread(operands[1], lanes).clip(0, len(first) - 1).astype(jnp.int32)
        if len(first) <= _MOST_PICKED:
            return materialise(pick(_spread(operands[0], lanes), index))[None]
        if isinstance(operands[0], _LaneRewriter):
            index = index * lanes + np.arange(lanes, dtype=np.int32)
        return materialise(take(first, materialise(index)))[None]
    return None


def _spread(value: Any, lanes: int, shape: tuple[int, ...] | None = None) -> Array:
    """With an axis of lanes, and broadcast to `shape` before it."""
    array = (
        value.array
        if isinstance(value, _LaneRewriter)
        else lax.expand_dims(value, [np.ndim(value)])
    )
    shape = array.shape[:-1] if shape is None else shape
    kept = range(len(shape) + 1 - array.ndim, len(shape) + 1)
    return _broadcast(array, (*shape, lanes), tuple(kept))


def _broadcast(array: Array, shape: tuple[int, ...], kept: tuple[int, ...]) -> Array:
    """Unless it is stored, a CPU computes a small array again for each entry of the large one."""
    repeated = array.shape[-1] > 1 and math.prod(shape) > _MOST_RECOMPUTED * array.size
    return lax.broadcast_in_dim(materialise(array) if repeated else array, shape, kept)
