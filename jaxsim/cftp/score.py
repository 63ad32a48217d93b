"""Adds the score of the events that a sample used to any bound.

The horizon at which a sample coalesces is a stopping time of its backward events, so
`E[f(state) * score]`, with the score summed over that horizon, is the derivative of `E[f(state)]`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.bounds import EventBound
from jaxsim.cftp.driver import Coupling
from jaxsim.core.derivatives import Sensitive, along
from jaxsim.core.model import EventChain
from jaxsim.core.sampler import Sampler
from jaxsim.variates.stream import Stream


class Scored(Bound):
    """`inner`, whose states become `Sensitive`. `score(event)` has one entry per direction."""

    def __init__(self, inner: Bound, score: Callable[[Any], Array], directions: int) -> None:
        self.inner, self.score, self.directions = inner, score, directions
        for name in ("block", "lanes", "pilots", "turns", "max_horizon"):
            setattr(self, name, getattr(inner, name))

    def valid(self) -> Array:
        return self.inner.valid()

    def present(self, stream: Stream) -> Any:
        return self.inner.present(stream)

    def event(self, stream: Stream, time: Array) -> Any:
        return self.inner.event(stream, time)

    def retreat(self, stream: Stream, time: Array, after: Any) -> tuple[Any, Any]:
        return self.inner.retreat(stream, time, after)

    def widest(self, path: Any) -> tuple[Any, Array]:
        return self.inner.widest(path), jnp.zeros(self.directions)

    def advance(self, bounds: tuple[Any, Array], events: Any) -> tuple[Any, Array]:
        scores = jax.vmap(jax.vmap(self.score))(events).sum(axis=0).T
        return self.inner.advance(bounds[0], self.applied(events)), bounds[1] + scores

    def applied(self, events: Any) -> Any:
        """The events as `inner` takes them."""
        return events

    def coalesced(self, bound: tuple[Any, Array]) -> Array:
        return self.inner.coalesced(bound[0])

    def broken(self, bound: tuple[Any, Array]) -> Array:
        return self.inner.broken(bound[0])

    def state(self, bound: tuple[Any, Array]) -> Sensitive:
        state = self.inner.state(bound[0])
        if isinstance(state, Sensitive):
            return state._replace(score=bound[1])
        return Sensitive(state, bound[1])


class _ScoredEvents(Scored):
    """Draws each event's index, which a tuned bound would not keep, and relabels it afterwards."""

    inner: EventBound

    def event(self, stream: Stream, time: Array) -> Array:
        return self.inner.table.draw(stream, time)

    def applied(self, events: Array) -> Array:
        return events if self.inner.labels is None else jnp.asarray(self.inner.labels)[events]


def log_shares(weights: Array) -> Array:
    """The log of each weight's share. A zero weight is never drawn, and its entry is of no use."""
    return jnp.log(jnp.where(weights > 0, weights, 1)) - jnp.log(weights.sum(-1, keepdims=True))


def scored_events(chain: EventChain, bound: EventBound, directions: EventChain) -> Sampler:
    """The gradient sampler of a chain whose bound draws the chain's own events."""
    scores = along(lambda model: log_shares(model.event_rates()), chain, directions).T
    return Coupling(_ScoredEvents(bound, lambda event: scores[event], scores.shape[1]))
