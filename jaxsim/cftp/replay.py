"""Runs jumps forwards in time, and reads the result at given times, for pictures."""

from collections.abc import Callable
from typing import Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.cftp.bound import State
from jaxsim.variates.stream import Stream

Value = TypeVar("Value")
Reading = TypeVar("Reading")
#: The value, the number of the next jump, and the times until that jump and the next reading.
_Carry = tuple[Value, Array, Array, Array]


@runtime_checkable
class HasEnvelopes(Protocol[State]):
    """A model whose trajectory can be drawn between a lower and an upper envelope."""

    def jump_rate(self) -> Array | float:
        """The events per unit of time that `trace_envelopes` goes through."""

    def trace_envelopes(
        self, stream: Stream, start: State | None, times: Array
    ) -> tuple[State, tuple[State, State]]:
        """The states at `times`, from `start` or else a default, and the envelopes around them."""


def replay(
    value: Value,
    times: Array,
    wait: Callable[[Array], Array],
    jump: Callable[[Value, Array], Value],
    read: Callable[[Value], Reading],
    flow: Callable[[Value, Array], Value] = lambda value, duration: value,
) -> Reading:
    """`read(value)` at each of `times`, which never fall.

    Args:
        wait: From a jump's number to the time since the jump before it.
        jump: The value after the jump with this number.
        flow: The value after a time without jumps.
    """

    def run(carry: _Carry[Value]) -> _Carry[Value]:
        value, count, until_jump, until_reading = carry
        duration, jumps = jnp.minimum(until_jump, until_reading), until_jump <= until_reading
        value = flow(value, duration)
        value = jax.tree.map(lambda *both: jnp.where(jumps, *both), jump(value, count), value)
        until_jump = jnp.where(jumps, wait(count + 1), until_jump - duration)
        return value, count + jumps, until_jump, until_reading - duration

    def to_reading(carry: _Carry[Value], gap: Array) -> tuple[_Carry[Value], Reading]:
        carry = lax.while_loop(lambda now: now[3] > 0, run, (*carry[:3], gap))
        return carry, read(carry[0])

    first, gaps = jnp.int32(0), jnp.diff(times, prepend=0)
    return lax.scan(to_reading, (value, first, wait(first), gaps[0]), gaps)[1]
