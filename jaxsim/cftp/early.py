"""Early stopping: a monotone metric is known as soon as it agrees on a bound's two corners."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsim.cftp.bound import Bound, Wrapper
from jaxsim.cftp.score import Scored
from jaxsim.core.derivatives import Sensitive


class EarlyStopping(Wrapper):
    """`inner`, with the metric's value for its state."""

    def __init__(
        self, inner: Bound, metric: Callable[[Any], Array], undefined: Any = False
    ) -> None:
        """`undefined` marks the directions in which a score must be NaN."""
        super().__init__(inner)
        self.metric, self.undefined = metric, undefined

    def widest(self, path: Any) -> Any:
        return self.inner.widest(path)

    def advance(self, bounds: Any, events: Any) -> Any:
        return self.inner.advance(bounds, events)

    def coalesced(self, bound: Any) -> Array:
        lower, upper = self.inner.corners(bound)
        return jnp.all(self.metric(lower) == self.metric(upper))

    def state(self, bound: Any) -> Any:
        value = jnp.asarray(self.metric(self.inner.corners(bound)[0]))
        if not isinstance(self.inner, Scored):
            return value
        return Sensitive(value, jnp.where(self.undefined, jnp.nan, self.inner.state(bound).score))
