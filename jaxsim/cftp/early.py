"""Early stopping: a monotone metric is known as soon as it agrees on a bound's two corners."""

from collections.abc import Callable
from typing import Generic

import jax.numpy as jnp
from jax import Array

from jaxsim.cftp.bound import Bound, Enclosure, Event
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.cftp.score import Scored
from jaxsim.core.arrays import Flag
from jaxsim.core.derivatives import ScoredSample


class EarlyStopping(Bound[Enclosure, Event, Array | ScoredSample], Generic[Enclosure, Event]):
    """`inner`, with the metric's value for its state. `undefined` marks the directions in which
    a score must be NaN."""

    def __init__(self, inner: Bound, metric: Callable[[Array], Array], undefined: Flag) -> None:
        self.inner, self.metric, self.undefined = inner, metric, undefined
        self.steps_all_lanes = inner.steps_all_lanes

    def widest(self, path: object) -> Enclosure:
        return self.inner.widest(path)

    def step(self, bound: Enclosure, event: Event) -> Enclosure:
        return self.inner.step(bound, event)

    def coalesced(self, bound: Enclosure) -> Array:
        lower, upper = self.inner.corners(bound)
        return jnp.all(self.metric(lower) == self.metric(upper))

    def state(self, bound: Enclosure) -> Array | ScoredSample:
        value = jnp.asarray(self.metric(self.inner.corners(bound)[0]))
        if not isinstance(self.inner, Scored):
            return value
        score = self.inner.state(bound).score  # type: ignore[arg-type]
        assert score is not None
        return ScoredSample(value, jnp.where(self.undefined, jnp.nan, score))


def early_stopping_kernel(
    kernel: BlockKernel, metric: Callable[[Array], Array], undefined: Flag = False
) -> BlockKernel:
    bound: EarlyStopping = EarlyStopping(kernel.bound, metric, undefined)
    return BlockKernel(
        kernel.past, bound, kernel.tuning, kernel.apply, kernel.fusable, kernel.to_fuse
    )
