"""The values behind tracers, where they can be had."""

from typing import Any, TypeVar

import jax
from jax import lax

from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import is_traced

T = TypeVar("T")


class _VariesError(Exception):
    """A value depends on an argument of the traced function."""


def folded(tree: T) -> T:
    """`tree`, with an array for each tracer that depends on no argument.

    Under `jit`, even `jnp.zeros(3)` is a tracer. JAX has no public way to its value, so this reads
    the equations that made it. Where a version keeps them otherwise, the tracer stays.
    """

    def fold(leaf: object) -> object:
        try:
            return _evaluate(leaf, {})
        except (_VariesError, AttributeError, RecursionError):
            return leaf

    return jax.tree.map(fold, tree) if is_traced(tree) else tree


def _evaluate(value: Any, known: dict[int, object]) -> object:
    if not isinstance(value, jax.core.Tracer):
        return value
    if id(value) not in known:
        known[id(value)] = _evaluate_tracer(value, known)
    return known[id(value)]


def _evaluate_tracer(tracer: Any, known: dict[int, object]) -> object:
    if (equation := tracer.parent) is None:
        if (constant := tracer.get_const()) is None:
            raise _VariesError
        return _evaluate(constant, known)
    if equation.effects:
        raise _VariesError
    inputs = [_evaluate(each, known) for each in equation.in_tracers]
    primitive = equation.primitive
    results = outside_traces(
        lambda: primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    )
    return results[equation.outvars.index(tracer.val)] if primitive.multiple_results else results


def without_tangents(tree: T) -> T:
    """Under `grad` or `jacfwd` alone, its leaves are then no longer traced."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
