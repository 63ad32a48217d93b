"""Rewrites a JAX function of small arrays as one of scalars, which a GPU keeps in registers.

This is how a fused kernel shares its cipher, its look-up and its step with the portable one: it
runs the same functions, traced for a single lane. An array becomes a NumPy array of scalars, and
an operation that only moves entries about happens while tracing, at no cost in the kernel.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, primitives

#: Applies an elementwise primitive, with its parameters, to scalars.
Bind = Callable[[Primitive, Sequence[Array], dict[str, object]], Array]

_REARRANGING = {
    *("broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "rev", "slice"),
    *("concatenate", "pad", "split", "stack", "unstack", "tile", "copy", "copy_p"),
}
_UNCHANGING = {"stop_gradient", "optimization_barrier"}
_REDUCING = {
    "reduce_sum": lax.add_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_and": lax.and_p,
    "reduce_or": lax.or_p,
}
_CALLED = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


@dataclass(frozen=True)
class ScalarTable:
    """An array that stays in memory. `load` reads an entry by its position when flattened."""

    load: Callable[[Array | int], Array]
    shape: tuple[int, ...]


#: A table, an array of known numbers, or an array of objects that are traced scalars.
Value = ScalarTable | np.ndarray


def cells(scalars: Sequence[object], shape: Sequence[int]) -> np.ndarray:
    """The scalars as an array of objects."""
    array = np.empty(len(scalars), object)
    for position, scalar in enumerate(scalars):
        array[position] = scalar
    return array.reshape(shape)


def scalars_of(*values: Value) -> list[Array]:
    """Every entry of the values, in order."""
    return [
        entry
        for value in values
        for entry in (
            map(value.load, range(math.prod(value.shape)))
            if isinstance(value, ScalarTable)
            else value.flat
        )
    ]


def shaped_like(scalars: Sequence[Array], likes: Sequence[Any]) -> list[np.ndarray]:
    """The inverse of `scalars_of`, given something with the shape of each value."""
    ends = np.cumsum([0, *(math.prod(like.shape) for like in likes)])
    return [cells(scalars[ends[k] : ends[k + 1]], like.shape) for k, like in enumerate(likes)]


@dataclass(frozen=True)
class ScalarEvaluator:
    """Evaluates a jaxpr one scalar at a time. It raises on an operation that it does not know."""

    bind: Bind

    def run(
        self, jaxpr: Jaxpr, constants: Sequence[Value], arguments: Sequence[Value]
    ) -> list[Value]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Value:
            dtype = atom.aval.dtype
            return np.asarray(atom.val, dtype) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _call(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        return self.run(closed.jaxpr, list(map(np.asarray, closed.consts)), arguments)

    def _equation(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        shape = getattr(equation.outvars[0].aval, "shape", ()) if equation.outvars else ()
        if name in _CALLED:
            return self._call(params[_CALLED[name]], inputs)
        if name in _UNCHANGING:
            return inputs
        if name == "platform_index":  # the branch for CUDA, or else the default, which is last
            branches = [each is None or "cuda" in each for each in params["platforms"]]
            return [np.asarray(branches.index(True), np.int32)]
        if name in ("cond", "while"):
            return (self._branch if name == "cond" else self._loop)(equation, inputs)
        if all(map(_is_known, inputs)):
            return _on_host(equation.primitive, inputs, params)
        if name == "reshape" and isinstance(inputs[0], ScalarTable) and not params["dimensions"]:
            return [replace(inputs[0], shape=shape)]
        if name in ("gather", "dynamic_slice"):
            return [self._gather(equation, inputs)]
        if name in _REARRANGING:
            pool, ids = cells(scalars_of(*inputs), [-1]), _numbered(inputs)
            return [
                pool[np.ravel(at)].reshape(at.shape)
                for at in _on_host(equation.primitive, ids, params)
            ]
        arrays = [cells(scalars_of(value), value.shape) for value in inputs]
        if name in _REDUCING:
            axes = params["axes"]
            rows = np.moveaxis(arrays[0], axes, range(len(axes))).reshape(-1, math.prod(shape)).T
            return [cells([reduce(self._binary(_REDUCING[name]), row) for row in rows], shape)]
        if name == "scatter-add":
            return [self._add_at(equation, inputs, arrays[0], arrays[2])]
        primitive = (
            lax.add_p if equation.primitive is primitives.add_jaxvals_p else equation.primitive
        )
        entries = zip(*(np.broadcast_to(array, shape).flat for array in arrays), strict=True)
        return [cells([self.bind(primitive, each, params) for each in entries], shape)]

    def _binary(self, primitive: Primitive) -> Callable[[Array, Array], Array]:
        return lambda first, second: self.bind(primitive, (first, second), {})

    def _branch(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        (index,), operands, branches = (
            scalars_of(inputs[0]),
            inputs[1:],
            equation.params["branches"],
        )
        if _is_known(inputs[0]):
            return self._call(branches[int(index)], operands)
        taken = [lambda each=each: scalars_of(*self._call(each, operands)) for each in branches]
        return shaped_like(lax.switch(index, taken), [var.aval for var in equation.outvars])

    def _loop(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        params = equation.params
        body_from, carry_from = np.cumsum([params["cond_nconsts"], params["body_nconsts"]])
        start = inputs[carry_from:]

        def running(name: str, constants: list[Value]) -> Callable[[list[Array]], list[Array]]:
            return lambda carry: scalars_of(
                *self._call(params[name], [*constants, *shaped_like(carry, start)])
            )

        test = running("cond_jaxpr", inputs[:body_from])
        body = running("body_jaxpr", inputs[body_from:carry_from])
        return shaped_like(
            lax.while_loop(lambda carry: test(carry)[0], body, scalars_of(*start)), start
        )

    def _gather(self, equation: JaxprEqn, inputs: list[Value]) -> np.ndarray:
        """Each entry's position is where it would be for an index of 0, plus the index's offset."""
        source, params = inputs[0], equation.params
        strides = np.cumprod([1, *source.shape[:0:-1]], dtype=np.int32)[::-1]
        zeros = [np.zeros(var.aval.shape, var.aval.dtype) for var in equation.invars[1:]]  # type: ignore[attr-defined]
        (places,) = _on_host(equation.primitive, [*_numbered([source]), *zeros], params)
        axes, window = range(len(source.shape)), range(places.ndim)
        if numbers := params.get("dimension_numbers"):
            axes, window = numbers.start_index_map, numbers.offset_dims
        trusted = params.get("mode") == lax.GatherScatterMode.PROMISE_IN_BOUNDS

        def offset(index: np.ndarray) -> Array | int:
            total = 0
            for start, axis in zip(index, axes, strict=True):
                last = source.shape[axis] - params["slice_sizes"][axis]
                start = start.astype(np.int32)
                total += (start if trusted else start.clip(0, last)) * strides[axis]
            return total

        indices = cells(scalars_of(*inputs[1:]), [-1, len(axes)])
        batch = [1 if axis in window else size for axis, size in enumerate(places.shape)]
        offsets = np.broadcast_to(cells(list(map(offset, indices)), batch), places.shape)
        wanted = (start + place for start, place in zip(offsets.flat, places.flat, strict=True))
        return cells([self._entry(source, position) for position in wanted], places.shape)

    def _entry(self, source: Value, position: Array) -> Array:
        if isinstance(source, ScalarTable):
            return source.load(position)
        if not isinstance(position, jax.Array):
            return source.flat[position]
        found = source.flat[0]
        for place in range(1, source.size):
            found = lax.select(position == place, source.flat[place], found)
        return found

    def _add_at(
        self, equation: JaxprEqn, inputs: list[Value], sums: np.ndarray, added: np.ndarray
    ) -> np.ndarray:
        """For indices that are known and different."""
        numbers, (ids,) = equation.params["dimension_numbers"], _numbered([added])
        with jax.ensure_compile_time_eval():
            nowhere = np.full(sums.shape, -1, np.int32)
            landed = np.asarray(lax.scatter(nowhere, np.asarray(inputs[1]), ids, numbers))
        add, pairs = self._binary(lax.add_p), zip(sums.flat, landed.flat, strict=True)
        return cells([old if at < 0 else add(old, added.flat[at]) for old, at in pairs], sums.shape)


def _is_known(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype != object


def _numbered(values: Sequence[Value]) -> list[np.ndarray]:
    """Arrays of the values' shapes, that number all their entries."""
    ends = np.cumsum([0, *(math.prod(value.shape) for value in values)])
    return [
        np.arange(*ends[k : k + 2], dtype=np.int32).reshape(v.shape) for k, v in enumerate(values)
    ]


def _on_host(
    primitive: Primitive, inputs: Sequence[Value], params: dict[str, object]
) -> list[np.ndarray]:
    with jax.ensure_compile_time_eval():
        results = primitive.bind(*inputs, **params)
    return list(map(np.asarray, results if primitive.multiple_results else [results]))
