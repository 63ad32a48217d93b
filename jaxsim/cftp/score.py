"""Adds the score of the events that a sample used to any bound.

The horizon at which a sample coalesces is a stopping time of its backward events, so
`E[f(state) * score]`, with the score summed over that horizon, is the derivative of `E[f(state)]`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.cftp.bound import Bound, Wrapper
from jaxsim.cftp.bounds import EventBound
from jaxsim.core.derivatives import Sensitive, along, frozen
from jaxsim.core.model import EventChain
from jaxsim.variates.stream import Stream


class Scored(Wrapper):
    """`inner`, whose states become `Sensitive`. `score(event)` has one entry per direction."""

    def __init__(self, inner: Bound, score: Callable[[Any], Array], directions: int) -> None:
        super().__init__(inner)
        self.score, self.directions = score, directions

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

    def corners(self, bound: tuple[Any, Array]) -> tuple[Any, Any]:
        return self.inner.corners(bound[0])

    def state(self, bound: tuple[Any, Array]) -> Sensitive:
        state = self.inner.state(bound[0])
        if isinstance(state, Sensitive):
            return state._replace(score=bound[1])
        return Sensitive(state, bound[1])


class _ScoredEvents(Scored):
    """Draws each event's index, which a tuned bound would not keep, and prepares it afterwards."""

    inner: EventBound

    def event(self, stream: Stream, time: Array) -> Array:
        return self.inner.table.draw(stream, time)

    def applied(self, events: Array) -> Array:
        return jax.vmap(jax.vmap(self.inner.prepare))(events)


def log_shares(weights: Array) -> Array:
    """The log of each weight's share. A zero weight is never drawn, and its entry is of no use."""
    return jnp.log(jnp.where(weights > 0, weights, 1)) - jnp.log(weights.sum())


def scored_events(chain: EventChain, bound: EventBound, directions: EventChain) -> Bound:
    """`bound` with scores, given that its table draws the chain's own events."""
    dormant = chain.dormant_events()
    scores = along(
        lambda model: log_shares(frozen(model.event_rates(), dormant)), chain, directions
    ).T
    return _ScoredEvents(bound, lambda event: scores[event], scores.shape[1])
