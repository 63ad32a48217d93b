"""Hybrid models forwards in time: flow for an exponential stay, look at the state, then jump.

The mean of an integral over a stay of rate `r` is the mean of its last value over `r`. So the state
just before a jump, with weight `1 / r`, gives time averages with no quadrature.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.cftp.bounds import Pair
from jaxsim.core.dynamics import Dynamics, Noise, Plan, Visit, trees_equal
from jaxsim.core.validation import are_weights
from jaxsim.models.hybrid import cache
from jaxsim.models.hybrid.cache_bounds import parameters_valid
from jaxsim.models.hybrid.integrators import INTEGRATORS
from jaxsim.models.hybrid.rules import System
from jaxsim.models.hybrid.settings import USUAL_EPSILON
from jaxsim.models.hybrid.state import HybridState
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import Words, is_first, unit_exponential

M = TypeVar("M", bound=cache.Cache | System)
# The error allowed over one stay, as a share of epsilon.
_ERROR_SHARE = 0.01


class _Hybrid(Dynamics[HybridState, Pair, Plan, Noise], Generic[M, Plan, Noise]):
    """It carries the discrete part and the fluid. A state's bracket is the fluid itself."""

    failure = "the fluid could not be integrated; check that its drift is finite, or raise epsilon"

    def __init__(self, model: M) -> None:
        self.model = model

    def enter(self, plan: Plan, state: HybridState, stream: Stream) -> Pair:
        return jnp.asarray(state.discrete, jnp.int32), jnp.asarray(state.fluid, float)

    def regenerates(self, carried: Pair, start: HybridState) -> Array:
        return trees_equal(carried, (start.discrete, start.fluid))

    def integrate(
        self,
        drift: Callable[[Array], Array],
        fluid: Array,
        duration: Array,
        share: Array | float = 1,
    ) -> Array:
        """The fluid after a stay, or NaN. The integrators take it as a single lane."""
        noise = 2 * jnp.finfo(fluid.dtype).eps * jnp.abs(fluid)
        epsilon = self.model.given_epsilon or USUAL_EPSILON  # the noise sees to the precision
        tolerance = jnp.maximum(_ERROR_SHARE * epsilon, noise) * share
        with jax.numpy_rank_promotion("allow"):
            return INTEGRATORS[self.model.integrator](
                lambda lane: drift(lane[..., 0])[..., None],
                fluid[..., None],
                duration[None],
                tolerance[..., None],
            )[0][..., 0]


class CacheDynamics(_Hybrid[cache.Cache, Array, tuple[Array, Words]]):
    """The Squirrel cache, one arrival or departure at a time."""

    def parameters_valid(self) -> Array:
        return parameters_valid(self.model)

    def plan(self) -> Array:
        return cache.relaxation(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self.model))[1]

    def noise(self, plan: Array, stream: Stream) -> tuple[Array, Words]:
        return unit_exponential(stream.bits(0)), stream.bits(1)

    def advance(
        self, plan: Array, carried: Pair, event: Array, noise: tuple[Array, Words]
    ) -> Visit:
        model, (nodes, fluid) = self.model, carried
        joins = jnp.asarray(model.join_rate * (model.max_nodes - nodes), float)
        leaves = jnp.asarray(model.leave_rate * nodes, float)
        duration = noise[0] / (joins + leaves)
        # Errors fade as the fluid relaxes, so a stay may add only as much as it takes away.
        share = jnp.clip(plan * duration, 1e-6, 1)
        fluid = self.integrate(lambda x: cache.drift(model, nodes, x), fluid, duration, share)
        fluid = jnp.clip(fluid, 0, model.files)
        grows = is_first(noise[1], joins, leaves)
        after = jnp.where(grows, fluid, fluid * (nodes - 1) / jnp.maximum(nodes, 1))
        weight = jnp.where(jnp.isnan(fluid), jnp.nan, 1 / (joins + leaves))
        return Visit(HybridState.of("nodes", nodes, fluid), weight, (nodes + grows - ~grows, after))


class RuleDynamics(_Hybrid[System, None, Array]):
    """A user's hybrid model."""

    def parameters_valid(self) -> Array:
        finite = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(self.model)]
        return jnp.all(jnp.stack(finite)) & are_weights(self.event_rates())

    def event_rates(self) -> Array:
        return jnp.asarray(self.model.rates)

    def noise(self, plan: None, stream: Stream) -> Array:
        return unit_exponential(stream.bits(0)) / self.event_rates().sum()

    def advance(self, plan: None, carried: tuple[Array, Array], event: Array, stay: Array) -> Visit:
        rules, parameters, (mode, fluid) = self.model.rules, self.model.parameters, carried
        if rules.flow is None:
            fluid = self.integrate(lambda x: rules.held_speed(mode, x, parameters), fluid, stay)
        else:
            fluid = jnp.asarray(rules.flow(mode, fluid, stay, parameters), float)
        fluid = rules.confine(fluid)
        weight = jnp.where(jnp.isnan(fluid).any(), jnp.nan, 1)
        after = rules.image(mode, fluid, event, parameters)
        return Visit(HybridState.of("mode", mode, fluid), weight, after)
