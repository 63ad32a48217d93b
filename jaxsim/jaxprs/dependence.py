"""Which results of a function depend on which of its arguments, and how."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxsim.jaxprs.walker import Walker, scan_inputs, while_inputs

_UNRELATED, _CONTINUOUS, _STEPPED = range(3)
_STEPS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "argmin", "argmax"}
_POINT_TESTS = {"eq", "ne", "is_finite"}  # these hold at isolated values only


class Dependence(Walker[int]):
    """Each value has a level: 0 for a constant, and otherwise the highest among its inputs."""

    def constant(self, array: object) -> int:
        return 0

    def apply(self, equation: JaxprEqn, inputs: list[int]) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params
        if name == "cond":
            chooser, *operands = inputs
            branches = [self.run(branch, operands) for branch in params["branches"]]
            return [max(chooser, *levels) for levels in zip(*branches, strict=True)]
        if name == "while":
            constants, carry, test_constants = while_inputs(equation, inputs)

            def turn(carry: list[int]) -> list[int]:
                (going,) = self.run(params["cond_jaxpr"], [*test_constants, *carry])
                after = self.run(params["body_jaxpr"], [*constants, *carry])
                return [max(going, level) for level in after]

            return _settled(turn, carry)
        if name == "scan":
            constants, carry, rows = scan_inputs(equation, inputs)
            return _settled(lambda now: self.run(params["jaxpr"], [*constants, *now, *rows]), carry)
        if name == "optimization_barrier":
            return inputs
        return [self.level_of(equation, max(inputs, default=0))] * len(equation.outvars)

    def level_of(self, equation: JaxprEqn, highest_input: int) -> int:
        return highest_input


def _settled(turn: Callable[[list[int]], list[int]], carry: list[int]) -> list[int]:
    """The levels of a loop's results, after as many turns as it takes for them to stop rising."""
    while True:
        results = turn(carry)
        raised = list(map(max, carry, results))
        if raised == carry:
            return [*carry, *results[len(carry) :]]
        carry = raised


class _Smoothness(Dependence):
    def level_of(self, equation: JaxprEqn, highest_input: int) -> int:
        name = equation.primitive.name
        if highest_input != _CONTINUOUS:
            return highest_input
        if name == "convert_element_type":
            is_float = jnp.issubdtype(equation.params["new_dtype"], jnp.floating)
            return _CONTINUOUS if is_float else _STEPPED
        if name in _STEPS:
            return _STEPPED
        return _UNRELATED if name in _POINT_TESTS else _CONTINUOUS


def has_threshold(function: Callable[..., object], argument: object) -> bool:
    """Whether the result depends on `argument` through a comparison or a rounding, whose effect a
    derivative along the path would miss.

    `minimum`, `maximum`, `clip` and `abs` are continuous, and pass.
    """
    traced = jax.make_jaxpr(function)(argument)
    return _STEPPED in _Smoothness().run(traced, [_CONTINUOUS] * len(traced.in_avals))
