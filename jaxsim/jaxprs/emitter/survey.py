"""Finds out, before any code is written, whether a function can be emitted and in what form."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import JaxprEqn

from jaxsim.jaxprs import elementary
from jaxsim.jaxprs.emitter import control, indexing, kernel, rearranging
from jaxsim.jaxprs.emitter.code import CannotEmitError, element_type
from jaxsim.jaxprs.walker import Traced, Walker

# The arrays that are kept in registers are as large as this many instructions allow.
_MOST_INSTRUCTIONS = 6000
_REGISTER_LIMITS = (128, 64, 32, 16, 8)
# These take no instructions of their own.
_FREE = {*rearranging.RULES, *control.RULES, *kernel.SPECIAL}


class Survey(Walker[None]):
    """Raises `CannotEmitError` unless every primitive of the function has a rule.

    Attributes:
        names: Those of the primitives.
        sizes: Of the array that each instruction works on.
    """

    def __init__(self, traced: Traced) -> None:
        super().__init__()
        self.names: set[str] = set()
        self.sizes: list[int] = []
        self.run(traced, [None] * len(traced.in_avals))

    def most_unrolled(self) -> int:
        for limit in _REGISTER_LIMITS:
            if sum(size for size in self.sizes if size <= limit) <= _MOST_INSTRUCTIONS:
                break
        return limit

    def constant(self, array: object) -> None:
        return None

    def apply(self, equation: JaxprEqn, inputs: list[None]) -> Sequence[None]:
        name = equation.primitive.name
        if name not in kernel.PRIMITIVES:
            raise CannotEmitError(f"it uses the primitive {name}")
        avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        for aval in avals:
            element_type(aval.dtype)
        if name == "bitcast_convert_type" and avals[0].shape != avals[1].shape:
            raise CannotEmitError("it reads a number's bits as a type of another size")
        if name == "rem" and avals[0].dtype.kind == "f":
            raise CannotEmitError("it takes a remainder of floats")
        if name == "mulhi" and avals[0].dtype.itemsize == 8:
            raise CannotEmitError("it takes the high half of a product of 64-bit numbers")
        if name == "scatter" and equation.params["update_jaxpr"] is not None:
            raise CannotEmitError("it applies a function at an index")
        self.names.add(name)
        if name not in _FREE:
            size = max(aval.size for aval in (avals[-1:] if name in indexing.RULES else avals))
            self.sizes += [size] * (kernel.ELEMENTARY_WORK if name in elementary.FUNCTIONS else 1)
        for inner in _bodies(equation):
            self.run(inner, [None] * len(inner.in_avals))
        return [None] * len(equation.outvars)


def _bodies(equation: JaxprEqn) -> list[Traced]:
    params = equation.params
    if equation.primitive.name == kernel.FUSED:
        return [params["function"].traced] if kernel.is_inlined(equation) else []
    if equation.primitive.name not in control.RULES:
        return []
    bodies = [params[name] for name in ("jaxpr", "cond_jaxpr", "body_jaxpr") if name in params]
    return [*bodies, *params.get("branches", ())]
