"""Walks through a jaxpr. A subclass says what its values are, and what each primitive does."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal

Value = TypeVar("Value")
#: A jaxpr with or without its constants. Newer JAX has one class for both.
Traced = Any

#: The primitives that only call a function, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_UNCHANGING = {"copy", "copy_p", "device_put", "name", "stage", "xla_metadata_value"}
_UNCHANGING |= {"reshard", "sharding_constraint", "pvary"}  # under a mesh of devices


class Walker(ABC, Generic[Value]):
    """Calls are followed into. An equation whose results are never used is skipped.

    Attributes:
        frames: For each jaxpr that is being walked, the values that it has yet to read.
    """

    def __init__(self) -> None:
        self.frames: list[dict[object, Value]] = []

    @abstractmethod
    def constant(self, array: Any) -> Value:
        """The value of a literal, or of an array that the function closes over."""

    @abstractmethod
    def apply(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        """The results of one equation."""

    def run(self, traced: Traced, arguments: Sequence[Value]) -> list[Value]:
        jaxpr: Any = getattr(traced, "jaxpr", traced)
        constants = [self.constant(array) for array in getattr(traced, "consts", ())]
        equations, last_reader = _needed(jaxpr)
        given = zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True)
        known = {variable: value for variable, value in given if variable in last_reader}

        def read(atom: Any) -> Value:
            if isinstance(atom, Literal):
                return self.constant(np.asarray(atom.val, aval_of(atom).dtype))
            return known[atom]

        self.frames.append(known)
        for equation in equations:
            inputs = list(map(read, equation.invars))
            for variable in _variables(equation.invars):
                if last_reader[variable] is equation:
                    known.pop(variable, None)
            results = zip(equation.outvars, self._results(equation, inputs), strict=True)
            known.update(pair for pair in results if pair[0] in last_reader)
        self.frames.pop()
        return list(map(read, jaxpr.outvars))

    def _results(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        if name in _CALLS:
            return self.run(equation.params[_CALLS[name]], inputs)
        return inputs if name in _UNCHANGING else self.apply(equation, inputs)


def aval_of(atom: Any) -> ShapedArray:
    """The shape and type of a variable or a literal."""
    return atom.aval


def _variables(atoms: Sequence[object]) -> Iterator[object]:
    return (atom for atom in atoms if not isinstance(atom, Literal))


def _needed(jaxpr: Any) -> tuple[list[JaxprEqn], dict[object, JaxprEqn | None]]:
    """The equations that the results depend on, and the last of them to read each variable."""
    last_reader: dict[object, JaxprEqn | None] = dict.fromkeys(_variables(jaxpr.outvars))
    needed = []
    for equation in reversed(jaxpr.eqns):
        if any(variable in last_reader for variable in equation.outvars):
            needed.append(equation)
            for variable in _variables(equation.invars):
                last_reader.setdefault(variable, equation)
    return needed[::-1], last_reader


class LoopInputs(NamedTuple, Generic[Value]):
    """The inputs of a loop. `extra` are the rows of a scan, or the constants of a while's test."""

    constants: list[Value]
    carry: list[Value]
    extra: list[Value]


def while_inputs(equation: JaxprEqn, inputs: list[Value]) -> LoopInputs[Value]:
    body_from = equation.params["cond_nconsts"]
    carry_from = body_from + equation.params["body_nconsts"]
    return LoopInputs(inputs[body_from:carry_from], inputs[carry_from:], inputs[:body_from])


def scan_inputs(equation: JaxprEqn, inputs: list[Value]) -> LoopInputs[Value]:
    """What is scanned has one more axis outside the body than in it, on every version of JAX."""
    body = equation.params["jaxpr"]

    def unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(outside, inside, strict=True))

    rows_from = unscanned(equation.invars, body.in_avals)
    carry_from = rows_from - unscanned(equation.outvars, body.out_avals)
    return LoopInputs(inputs[:carry_from], inputs[carry_from:rows_from], inputs[rows_from:])
