"""The thresholds with which a function compares its uniforms.

If it reads them in no other way, its result is the same all over a box of them: each between the
nearest threshold below it and the nearest above. The volume of that box is the chance of the
outcome, and is a smooth function of whatever the thresholds depend on.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxsim.core.errors import NoGradientError
from jaxsim.jaxprs.walker import Walker

_REARRANGING = {"reshape", "squeeze", "slice", "dynamic_slice", "gather", "broadcast_in_dim"}
_REARRANGING |= {"transpose", "rev", "split", "unstack"}
_ENTRY_BY_ENTRY = {"lt", "le", "gt", "ge", "floor", "ceil", "convert_element_type", "add", "sub"}
_ENTRY_BY_ENTRY |= {"neg", "mul", "div", "log", "log1p"}
_LARGEST_EXPONENT = 80
# A thin box matters if its width changes at this many times its size.
_FAST = 100


class _FromUniform(NamedTuple):
    """`scale * inner + shift`, where `inner` is a uniform `u`, or else `log(slope * u + offset)`.
    Every field is an array of floats of the same shape, so that all are rearranged alike."""

    value: Array
    which: Array  # the position of `u` among the uniforms
    scale: Array
    shift: Array
    slope: Array | None = None
    offset: Array | None = None

    def uniform_at(self, level: Array) -> Array:
        """The `u` that would give this value; outside 0 to 1 if there is none."""
        exists = (self.scale != 0) & jnp.isfinite(level) & jnp.isfinite(self.scale + self.shift)
        gap = jnp.where(exists, level, 0) - jnp.where(exists, self.shift, 0)
        inner = gap / jnp.where(exists, self.scale, 1)
        if self.slope is not None and self.offset is not None:
            exists &= self.slope != 0
            power = jnp.exp(jnp.minimum(inner, _LARGEST_EXPONENT))
            inner = (power - self.offset) / jnp.where(exists, self.slope, 1)
        return jnp.where(exists, inner, -1)


_Value = Array | _FromUniform


class Thresholds(NamedTuple):
    """One entry for each comparison: which uniform, and with what."""

    which: Array
    levels: Array

    def box(self, uniforms: Array) -> tuple[Array, Array]:
        """The nearest threshold below each of the flattened uniforms, and the nearest above."""
        is_above = self.levels > uniforms[self.which]
        low = jnp.zeros_like(uniforms).at[self.which].max(jnp.where(is_above, -1, self.levels))
        high = jnp.ones_like(uniforms).at[self.which].min(jnp.where(is_above, self.levels, 2))
        return low, high

    def hides_change(self, uniforms: Array, speeds: Array, unseen: float) -> Array:
        """Whether, as the levels move at these speeds, a box beside this one changes quickly though
        it is narrower than `unseen`, so that draws would miss it. It has no width at all where two
        thresholds coincide, or where one is 0 or 1."""
        sides, side_speeds = jax.jvp(
            lambda levels: self._replace(levels=levels).box(uniforms), (self.levels,), (speeds,)
        )
        rounding = 8 * jnp.finfo(uniforms.dtype).eps

        def is_hidden(level: Array, speed: Array, other: Array, other_speed: Array) -> Array:
            width, fastest = abs(level - other), jnp.maximum(abs(speed), abs(other_speed))
            is_fast = abs(speed - other_speed) > _FAST * width + 1e-3 * fastest
            return jnp.any((width <= unseen + rounding * abs(level)) & is_fast)

        found = jnp.bool_(False)
        for edge, (side, speed) in enumerate(zip(sides, side_speeds, strict=True)):
            found |= is_hidden(side, speed, jnp.asarray(edge, side.dtype), 0 * speed)
            found |= is_hidden(side[self.which], speed[self.which], self.levels, speeds)
        return found


def thresholds_of(function: Callable[[Array], object], uniforms: Array) -> Thresholds:
    """Raises `NoGradientError` if the function reads a uniform in some other way."""
    positions = jnp.arange(uniforms.size, dtype=uniforms.dtype).reshape(uniforms.shape)
    zeros, walker = jnp.zeros_like(uniforms), _Comparisons()
    start = _FromUniform(uniforms, positions, zeros + 1, zeros)
    walker.run(jax.make_jaxpr(function)(uniforms), [start])
    # One that is never the nearest stands in, in case there are none.
    which = jnp.concatenate([jnp.zeros(1), *walker.which]).astype(jnp.int32)
    levels = jnp.concatenate([-jnp.ones(1), *walker.levels]).astype(uniforms.dtype)
    return Thresholds(which, levels)


class _Comparisons(Walker[_Value]):
    def __init__(self) -> None:
        super().__init__()
        self.which: list[Array] = []
        self.levels: list[Array] = []

    def constant(self, array: Array) -> Array:
        return array

    def _results(self, equation: JaxprEqn, inputs: list[_Value]) -> Sequence[_Value]:
        if any(isinstance(each, _FromUniform) for each in inputs):
            return super()._results(equation, inputs)
        return _bind(equation, inputs)  # whole, so that a call keeps its own rule of derivatives

    def apply(self, equation: JaxprEqn, inputs: list[_Value]) -> Sequence[_Value]:
        name = equation.primitive.name
        drawn, *more = (each for each in inputs if isinstance(each, _FromUniform))
        if more:
            raise _refusal(f"combines two uniforms by {name}")
        is_first = drawn is inputs[0]
        others = [each for each in inputs if not isinstance(each, _FromUniform)]
        if name in _REARRANGING and is_first:
            fields = (_bind(equation, [field, *others]) for field in jax.tree.leaves(drawn))
            return [_FromUniform(*parts) for parts in zip(*fields, strict=True)]
        if name not in _ENTRY_BY_ENTRY:
            raise _refusal(f"passes a uniform to {name}")

        (result, *_) = _bind(equation, [drawn.value if each is drawn else each for each in inputs])
        drawn = jax.tree.map(lambda field: jnp.broadcast_to(field, result.shape), drawn)
        other = jnp.broadcast_to(others[0], result.shape) if len(others) == 1 else result
        is_cast = name == "convert_element_type"
        if name in ("lt", "le", "gt", "ge"):
            self._note(drawn, other)
        elif name in ("floor", "ceil") or (is_cast and result.dtype.kind in "iu"):
            self._note(drawn, jnp.floor(drawn.value))
            self._note(drawn, jnp.floor(drawn.value) + 1)
        elif is_cast and result.dtype.kind == "f":
            return [jax.tree.map(lambda field: field.astype(result.dtype), drawn)]
        else:
            return [_transformed(name, drawn, other, is_first)._replace(value=result)]
        return [result]

    def _note(self, drawn: _FromUniform, level: Array) -> None:
        self.which.append(drawn.which.ravel())
        self.levels.append(drawn.uniform_at(level).ravel())


def _transformed(name: str, drawn: _FromUniform, other: Array, is_first: bool) -> _FromUniform:
    """All but the value, after one step of arithmetic."""
    scale, shift = drawn.scale, drawn.shift
    if name == "add":
        return drawn._replace(shift=shift + other)
    if name == "sub" and is_first:
        return drawn._replace(shift=shift - other)
    if name == "sub":
        return drawn._replace(scale=-scale, shift=other - shift)
    if name == "neg":
        return drawn._replace(scale=-scale, shift=-shift)
    if name == "mul":
        return drawn._replace(scale=scale * other, shift=shift * other)
    if name == "div" and is_first:
        factor = jnp.where(other == 0, 0, 1 / jnp.where(other == 0, 1, other))
        return drawn._replace(scale=scale * factor, shift=shift * factor)
    if name in ("log", "log1p") and drawn.slope is None:
        offset = shift + (name == "log1p")
        zeros = jnp.zeros_like(scale)
        return drawn._replace(scale=zeros + 1, shift=zeros, slope=scale, offset=offset)
    raise _refusal(f"passes a uniform to {name}")


def _bind(equation: JaxprEqn, inputs: Sequence[object]) -> list[Array]:
    primitive = equation.primitive
    results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _refusal(problem: str) -> NoGradientError:
    return NoGradientError(
        f"the step {problem}, so the chance of its outcome is unknown; compare each uniform with a "
        "threshold, as in u < chance or (u > jnp.cumsum(chances)).sum(), or pass log_weight"
    )
