"""Adds the score of the events that a sample used to any kernel.

The horizon at which a sample coalesces is a stopping time of its backward events, so
`E[f(state) * score]`, with the score summed over that horizon, is the derivative of `E[f(state)]`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.cftp.bound import Bound, Enclosure, Event
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.cftp.table_events import TableEvents
from jaxsim.core.derivatives import ScoredSample

# With more, adding up the scores takes most of the time, and XLA does that as well.
_FUSED_DIRECTIONS = 32


class Scored(Bound[tuple[Enclosure, Array], Event, ScoredSample], Generic[Enclosure, Event]):
    """The bound of `inner`, beside the sum of `score(event)`, which has an entry per direction."""

    steps_all_lanes = True

    def __init__(self, inner: BlockKernel, score: Callable[[Event], Array], count: int) -> None:
        self.inner, self.score, self.count = inner, score, count

    def widest(self, path: object) -> tuple[Enclosure, Array]:
        return self.inner.bound.widest(path), jnp.zeros(self.count)

    def step(self, bound: tuple[Enclosure, Array], event: Event) -> tuple[Enclosure, Array]:
        return self.apply(bound, jax.tree.map(lambda leaf: leaf[None], event))

    def apply(self, bounds: tuple[Enclosure, Array], events: Event) -> tuple[Enclosure, Array]:
        scores = jax.vmap(jax.vmap(self.score))(events).sum(axis=0).T
        return self.inner.apply(bounds[0], events), bounds[1] + scores

    def coalesced(self, bound: tuple[Enclosure, Array]) -> Array:
        return self.inner.bound.coalesced(bound[0])

    def broken(self, bound: tuple[Enclosure, Array]) -> Array:
        return self.inner.bound.broken(bound[0])

    def corners(self, bound: tuple[Enclosure, Array]) -> tuple[Array, Array]:
        return self.inner.bound.corners(bound[0])

    def state(self, bound: tuple[Enclosure, Array]) -> ScoredSample:
        state = self.inner.bound.state(bound[0])
        if isinstance(state, ScoredSample):
            return state._replace(score=bound[1])
        return ScoredSample(state, bound[1])


def scored_kernel(kernel: BlockKernel, score: Callable[[Event], Array], count: int) -> BlockKernel:
    bound: Scored = Scored(kernel, score, count)
    fusable = kernel.fusable and count <= _FUSED_DIRECTIONS
    to_fuse = kernel.to_fuse and scored_kernel(kernel.to_fuse, score, count)
    return BlockKernel(kernel.past, bound, kernel.tuning, bound.apply, fusable, to_fuse)


def scored_table_kernel(kernel: BlockKernel, scores: Array) -> BlockKernel:
    """For a kernel on `TableEvents`, and `[events, directions]` scores. It draws each event's
    index, which the kernel itself may not keep, and prepares it afterwards."""
    past = kernel.past
    assert isinstance(past, TableEvents)

    def apply(bounds: Enclosure, indices: Array) -> Enclosure:
        return kernel.apply(bounds, jax.vmap(jax.vmap(past.prepare))(indices))

    by_index = replace(kernel, past=TableEvents(past.table), tuned_apply=apply)
    return scored_kernel(by_index, scores.__getitem__, scores.shape[1])


def log_shares(weights: Array) -> Array:
    """The log of each weight's share. A zero weight is never drawn, and its entry is of no use."""
    return jnp.log(jnp.where(weights > 0, weights, 1)) - jnp.log(weights.sum())
