"""Offers a method of one model to another model that has the same law."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.derivatives import Directions, ScoredSample
from jaxsim.core.model import Method, Model
from jaxsim.core.sampler import LaneSizes, Options, Sampler, Samples, Shapes, no_states


def converted_method(
    method: Method, model: Model, convert: Callable[[Any], Any], finish: Callable[[Array], Array]
) -> Method:
    """`method` is one of `convert(model)`, and `finish` makes a sample of `model` from its own."""

    def converted(directions: Directions) -> Directions:
        own = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)

        def tangent_of(tangent: Model) -> Model:
            return jax.jvp(convert, (own,), (tangent,))[1]

        return Directions(tangents=jax.vmap(tangent_of)(directions.tangents))

    def sampler() -> Sampler:
        assert method.sampler
        return _Converted(method.sampler(), finish)

    def gradient_sampler(directions: Directions) -> Sampler:
        assert method.gradient_sampler
        return _Converted(method.gradient_sampler(converted(directions)), finish)

    return Method(
        name=method.name,
        fits=method.fits,
        reason=method.reason,
        sampler=sampler,
        gradient_sampler=gradient_sampler if method.gradient_sampler else None,
        follows=lambda directions: method.follows(converted(directions)),
        validate=method.validate,
    )


class _Converted(Sampler[Any]):
    def __init__(self, inner: Sampler, finish: Callable[[Array], Array]) -> None:
        self.inner, self.finish = inner, finish
        self.chunk, self.pilots = inner.chunk, inner.pilots
        self.newest_stream = inner.newest_stream

    def is_fusable(self) -> bool:
        return self.inner.is_fusable()

    def lane_sizes(self) -> LaneSizes:
        return self.inner.lane_sizes()

    def plan_from_pilot(self, pilot: Samples, options: Options) -> Any:
        return self.inner.plan_from_pilot(pilot, options)

    def plan(self, root: Array, options: Options) -> Any:
        return self.inner.plan(root, options)

    def state_shape(self) -> Shapes:
        return jax.eval_shape(self._finished, self.inner.state_shape())

    def draw(
        self, root: Array, plan: Any, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        drawn = self.inner.draw(root, plan, first, count, rows, options)
        states = jax.tree.map(
            lambda found, marker: jnp.where(drawn.coalesced[:, None], found, marker),
            jax.vmap(self._finished)(drawn.states),
            no_states(self.state_shape(), rows),
        )
        return replace(drawn, states=states)

    def _finished(self, state: Any) -> Any:
        if isinstance(state, ScoredSample):
            return state._replace(state=self.finish(state.state))
        return self.finish(state)
