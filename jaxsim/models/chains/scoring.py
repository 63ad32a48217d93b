"""Gradient samplers that draw plain samples, and score them afterwards."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.abilities import MayKnowWeights
from jaxsim.core.derivatives import Directions, ScoredSample, Summed, directional_derivatives
from jaxsim.core.model import Method
from jaxsim.core.sampler import LaneSizes, Options, Sampler, Samples, Shapes
from jaxsim.models.chains.parameters import as_arrays


class _ScoredAfterwards(Sampler[object]):
    def __init__(self, inner: Sampler, score: Callable[[Array], Array | None]) -> None:
        self.inner, self.score = inner, score
        self.chunk, self.pilots = inner.chunk, inner.pilots
        self.newest_stream, self.plans_on_host = inner.newest_stream, inner.plans_on_host

    def is_fusable(self) -> bool:
        return self.inner.is_fusable()

    def lane_sizes(self) -> LaneSizes:
        return self.inner.lane_sizes()

    def plan_from_pilot(self, pilot: Samples, options: Options) -> object:
        return self.inner.plan_from_pilot(pilot, options)

    def plan(self, root: Array, options: Options) -> object:
        return self.inner.plan(root, options)

    def state_shape(self) -> Shapes:
        return jax.eval_shape(self._scored, self.inner.state_shape())

    def draw(
        self, root: Array, plan: object, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        samples = self.inner.draw(root, plan, first, count, rows, options)
        return replace(samples, states=jax.vmap(self._scored)(samples.states))

    def _scored(self, state: Array) -> ScoredSample:
        return ScoredSample(state, self.score(state))


def log_weight_in(model: MayKnowWeights, state: Array) -> Array:
    weight = model.stationary_weight()
    assert weight
    return jnp.asarray(weight(state), float)


def by_covariance(method: Method, model: MayKnowWeights) -> Method:
    """The derivative of a mean is its covariance with that of the log weight."""

    def sampler(directions: Directions) -> Sampler:
        def score(state: Array) -> Array:
            return directional_derivatives(
                lambda at: log_weight_in(at, state), as_arrays(model), directions
            )

        assert method.sampler
        return _ScoredAfterwards(method.sampler(), score)

    return replace(
        method, gradient_sampler=sampler, summed=Summed.WEIGHTS, follows=lambda directions: True
    )


def by_paired_runs(method: Method) -> Method:
    """Its samples have no score, and are only where the runs begin."""

    def sampler(directions: Directions) -> Sampler:
        assert method.sampler
        return _ScoredAfterwards(method.sampler(), lambda state: None)

    return replace(method, gradient_sampler=sampler, summed=Summed.PAIRS)
