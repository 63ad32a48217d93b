"""Hybrid models forwards in time: flow for an exponential stay, look at the state, then jump.

The mean of an integral over a stay of rate `r` is the mean of its last value over `r`. So the state
just before a jump, with weight `1 / r`, gives time averages with no quadrature.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.dynamics import Dynamics, Visit
from jaxsim.core.validation import are_weights
from jaxsim.models.hybrid import cache
from jaxsim.models.hybrid.cache_bounds import is_sensible, relaxation
from jaxsim.models.hybrid.integrators import INTEGRATORS
from jaxsim.models.hybrid.rules import HybridState
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import is_first, unit_exponential

# The error allowed over one stay, as a share of epsilon.
_ERROR_SHARE = 0.01


class _Hybrid(Dynamics):
    """It carries the discrete part and the fluid. A state's bracket is the fluid itself."""

    failure = "the fluid could not be integrated; check that its drift is finite, or raise epsilon"
    state_type: Any
    discrete_field: str

    def __init__(self, model: Any) -> None:
        self.model = model

    def state(self, mode: Any, fluid: Any) -> Any:
        levels = dict.fromkeys(("fluid", "fluid_low", "fluid_high"), fluid)
        return self.state_type(**{self.discrete_field: mode}, **levels)

    def holds(self, state: Any) -> Any:
        return self.model.holds((state[self.discrete_field], state.fluid))

    def read(self, start: Any) -> Any:
        fields = self.discrete_field, "fluid"
        if isinstance(start, self.state_type) or (
            isinstance(start, Mapping) and set(start) == set(fields)
        ):
            start = [start[field] for field in fields]
        return self.state(*self.model.checked_start(start))

    def enter(self, plan: Any, state: Any, stream: Stream) -> tuple[Array, Array]:
        return jnp.asarray(state[self.discrete_field], jnp.int32), jnp.asarray(state.fluid, float)

    def regenerates(self, carried: tuple[Array, Array], home: Any) -> Array:
        return super().regenerates(carried, (home[self.discrete_field], home.fluid))

    def integrate(
        self, drift: Callable[[Array], Array], fluid: Array, duration: Array, share: Any = 1
    ) -> Array:
        """The fluid after a stay, or NaN. The integrators take it as a single lane."""
        noise = 2 * jnp.finfo(fluid.dtype).eps * jnp.abs(fluid)
        tolerance = jnp.maximum(_ERROR_SHARE * self.model.epsilon, noise) * share
        with jax.numpy_rank_promotion("allow"):
            return INTEGRATORS[self.model.integrator](
                lambda lane: drift(lane[..., 0])[..., None],
                fluid[..., None],
                duration[None],
                tolerance[..., None],
            )[0][..., 0]


class CacheDynamics(_Hybrid):
    """The Squirrel cache, one arrival or departure at a time."""

    state_type, discrete_field = cache.SquirrelState, "nodes"

    def initial_state(self) -> cache.SquirrelState:
        return self.state(np.zeros((), np.int32), np.zeros(()))

    def valid(self) -> Array:
        return is_sensible(self.model)

    def plan(self) -> Array:
        return relaxation(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self.model))[1]

    def noise(self, plan: Array, stream: Stream) -> Any:
        return unit_exponential(stream.bits(0)), stream.bits(1)

    def advance(self, plan: Array, carried: tuple[Array, Array], event: None, noise: Any) -> Visit:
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
        return Visit(self.state(nodes, fluid), weight, (nodes + grows - ~grows, after))


class RuleDynamics(_Hybrid):
    """A user's hybrid model."""

    state_type, discrete_field = HybridState, "mode"

    def initial_state(self) -> HybridState:
        return self.state(self.model.rules.modes[0], self.model.rules.fluids[0])

    def valid(self) -> Array:
        finite = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(self.model)]
        return jnp.all(jnp.stack(finite)) & are_weights(self.event_rates())

    def event_rates(self) -> Array:
        return jnp.asarray(self.model.rates)

    def noise(self, plan: Any, stream: Stream) -> Array:
        return unit_exponential(stream.bits(0)) / self.event_rates().sum()

    def advance(self, plan: Any, carried: tuple[Array, Array], event: Array, stay: Array) -> Visit:
        rules, parameters, (mode, fluid) = self.model.rules, self.model.parameters, carried
        if rules.flow is None:
            fluid = self.integrate(lambda x: rules.held_speed(mode, x, parameters), fluid, stay)
        else:
            fluid = jnp.asarray(rules.flow(mode, fluid, stay, parameters), float)
        fluid = rules.confine(fluid)
        weight = jnp.where(jnp.isnan(fluid).any(), jnp.nan, 1)
        return Visit(self.state(mode, fluid), weight, rules.image(mode, fluid, event, parameters))
