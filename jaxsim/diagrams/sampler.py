"""The sampler for a product-form law on the paths of a graph."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.sampler import Options, Sampler, Samples, Shapes, direct_samples
from jaxsim.diagrams.graph import Graph
from jaxsim.diagrams.weights import WeightedWalk, draw_paths, plan_walk
from jaxsim.variates.stream import stream_of


class PathSampler(Sampler[WeightedWalk]):
    """`state(choices)` turns the position of each layer's value into the model's state."""

    chunk = 1 << 13

    def __init__(self, graph: Graph, log_weights: Array, state: Callable[[Array], object]) -> None:
        self.graph, self.log_weights, self.state = graph, log_weights, state

    def state_shape(self) -> Shapes:
        return jax.eval_shape(self.state, jnp.zeros(self.graph.layers, jnp.int32))

    def plan(self, root: Array, options: Options) -> WeightedWalk:
        return plan_walk(self.graph, None, self.log_weights)

    def draw(
        self,
        root: Array,
        plan: WeightedWalk,
        first: Array,
        count: Array,
        rows: int,
        options: Options,
    ) -> Samples:
        streams = stream_of(root, first + jnp.arange(rows, dtype=jnp.uint32))
        choices = draw_paths(plan, streams, self.graph.layers)
        return direct_samples(jax.vmap(self.state)(choices), plan.valid)
