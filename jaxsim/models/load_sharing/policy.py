"""The events of load sharing. Each reads one node and its list, however many nodes exist."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.pytree import Constant

ARRIVAL, SERVICE, CONTROL = range(3)
POLICIES = ("push-on-arrival", "push-on-timer", "pull")


@dataclass(frozen=True)
class Policy:
    """The static part of the model."""

    nodes: int
    capacity: int
    name: str
    threshold: int
    list_size: int
    cluster_size: int | None  # None for a ring
    lists: Constant | None  # given node by node

    def touched(self, node: Array) -> Array:
        """Each of `node`, then its priority list, on a new first axis."""
        if self.lists is not None:
            table = np.column_stack([np.arange(self.nodes), self.lists.array]).astype(np.int32)
            return jnp.asarray(table.T)[:, node]
        rank = np.arange(self.list_size + 1, dtype=np.int32).reshape(-1, *[1] * node.ndim)
        if self.cluster_size is None:
            listed = node[None] + rank
            return jnp.where(listed < self.nodes, listed, listed - self.nodes)
        # Written in base cluster_size, a node's list changes its last digit, then the next, ...
        level, turn = np.divmod(np.maximum(rank - 1, 0), self.cluster_size - 1)
        span = self.cluster_size**level
        digit = node[None] // span % self.cluster_size
        turned = (digit + turn + (rank > 0)) % self.cluster_size
        return (node[None] + span * (turned - digit)) % self.nodes

    def effect(self, lengths: Any, kind: Array) -> tuple[Array, Array, Array]:
        """From the touched nodes' lengths: the node's own change, its partner's rank, and the
        partner's change. The partner is the first on the list that qualifies."""
        own, pulls = lengths[0], self.name == "pull"
        partner = jnp.zeros_like(own)
        for rank in range(self.list_size, 0, -1):
            qualifies = lengths[rank] > self.threshold if pulls else lengths[rank] < self.threshold
            partner = jnp.where(qualifies, rank, partner)
        arrives, served = (kind == ARRIVAL) & (own < self.capacity), (kind == SERVICE) & (own > 0)
        if self.name == "push-on-arrival":
            moves = (kind == ARRIVAL) & (own >= self.threshold) & (partner > 0)
            return (arrives & ~moves).astype(own.dtype) - served, partner, moves.astype(own.dtype)
        wants = own < self.threshold if pulls else own > self.threshold
        sent = ((kind == CONTROL) & wants & (partner > 0)).astype(own.dtype) * (-1 if pulls else 1)
        return arrives.astype(own.dtype) - served - sent, partner, sent

    def step(self, state: Array, node: Array, kind: Array) -> Array:
        """The plain transition."""
        touched = self.touched(node)
        own, partner, other = self.effect(state[touched], kind)
        return state.at[jnp.stack([node, touched[partner]])].add(jnp.stack([own, other]))
