"""Samplers that need no coupling: each sample is a function of its own stream."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.arrays import Flag
from jaxsim.core.sampler import Options, Sampler, Samples, Shapes, direct_samples
from jaxsim.variates.stream import Stream, stream_of


class Direct(Sampler):
    """Maps `one` over the samples. `valid` is False if traced parameters make no sense."""

    def __init__(self, one: Callable[[Stream], object], valid: Flag = True) -> None:
        self.one, self.valid = one, valid

    def state_shape(self) -> Shapes:
        return jax.eval_shape(self.one, Stream(jnp.uint32(0), jnp.uint32(0)))

    def draw(
        self, root: Array, plan: object, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        states = jax.vmap(self.one)(stream_of(root, first + jnp.arange(rows, dtype=jnp.uint32)))
        return direct_samples(states, self.valid)
