"""What all chains of independent events share, once they say which bound they use."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.bounds import EventBound
from jaxsim.cftp.driver import Coupling
from jaxsim.cftp.score import scored_events
from jaxsim.core.errors import InputError
from jaxsim.core.model import EventChain, choose_method
from jaxsim.core.sampler import Sampler
from jaxsim.models.box import checked_state, in_box
from jaxsim.variates.alias import SLOTS
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import unit_exponential


class CoupledChain(EventChain):
    """An event chain that is sampled by coupling, with score gradients in its rates."""

    @abstractmethod
    def bound(self, method: str) -> Bound:
        """The bound for a method that fits."""

    def scored_bound(self, method: str, directions: Any) -> Bound:
        """The bound with scores. By default it is an `EventBound` on the chain's own events."""
        bound = self.bound(method)
        assert isinstance(bound, EventBound)
        return scored_events(self, bound, directions)

    def sampler(self, method: str) -> Sampler:
        return Coupling(self.bound(method))

    def gradient_sampler(self, method: str, directions: Any, pathwise: bool) -> Sampler:
        return Coupling(self.scored_bound(method, directions))

    def checked_start(self, start: Any) -> Any:
        return self.initial_state() if start is None else checked_state(start, *self.box())

    def holds(self, start: Any) -> Any:
        return in_box(start, *self.box())

    def box(self) -> tuple[Any, Any]:
        """The lowest and the highest state, if every state between them is one."""
        raise InputError(f"the states of this {self.describe()} have no lowest and highest one")

    def follow(self, stream: Stream, start: Any, times: Array) -> tuple[Any, Any]:
        if not isinstance(bound := self.bound(choose_method(self, None).name), EventBound):
            raise InputError(f"this {self.describe()} has no envelopes to draw")
        total = self.event_rates().sum()

        def wait(count: Array) -> Array:
            return unit_exponential(stream.bits(count, SLOTS)) / total

        def apply(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, bounds, count, due = carry
            event = bound.table.draw(stream, count)
            block = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None, None], bound.prepare(event))
            return (
                self.step(state, event),
                bound.advance(bounds, block),
                count + 1,
                due + wait(count + 1),
            )

        def until(carry: tuple[Any, ...], time: Array) -> tuple[tuple[Any, ...], Any]:
            carry = lax.while_loop(lambda now: now[3] <= time, apply, carry)
            return carry, (
                carry[0],
                bound.corners(jax.tree.map(lambda leaf: leaf[..., 0], carry[1])),
            )

        lane = jax.tree.map(lambda leaf: leaf[..., None], bound.widest(None))
        first: tuple[Any, ...] = start, lane, jnp.int32(0), wait(jnp.int32(0))
        return lax.scan(until, first, times)[1]
