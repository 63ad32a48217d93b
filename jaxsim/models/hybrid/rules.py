"""A user's hybrid dynamics, and the bracket that runs them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Values, select_lanes
from jaxsim.core.derivatives import Directions
from jaxsim.core.errors import InputError, NoGradientError
from jaxsim.core.pytree import Constant, pytree, static
from jaxsim.jaxprs.dependence import has_threshold
from jaxsim.jaxprs.fusing import can_fuse
from jaxsim.models.chains.box import Box
from jaxsim.models.hybrid.bracket import Bracket, Sides, Stay, Stays
from jaxsim.models.hybrid.integrators import Field, by_rk4
from jaxsim.models.hybrid.settings import default_epsilon
from jaxsim.variates.alias import SLOTS, alias_table
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import unit_exponential


@dataclass(frozen=True)
class HybridRules:
    """The static part of a hybrid model."""

    drift: Callable[..., Array]
    jump: Callable[..., tuple[Array, Array]]
    flow: Callable[..., Array] | None
    events: int
    mode_limits: Constant
    fluid_limits: Constant
    monotone: bool

    @property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest mode."""
        return self.mode_limits.array[0, ...], self.mode_limits.array[1, ...]

    @property
    def fluids(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest fluid."""
        return self.fluid_limits.array[0, ...], self.fluid_limits.array[1, ...]

    def check_shapes(self, parameters: object) -> None:
        """Refuses functions whose results are not shaped like their arguments."""
        mode, fluid = self.modes[0], self.fluids[0]
        if jax.eval_shape(self.speed, mode, fluid, parameters).shape != fluid.shape:
            raise InputError(f"drift must return the fluid's shape, {fluid.shape}")
        image = jax.eval_shape(self.jump, mode, fluid, np.int32(0), parameters)
        if [leaf.shape for leaf in jax.tree.leaves(image)] != [mode.shape, fluid.shape]:
            raise InputError(
                f"jump must return (mode, fluid) of shapes {mode.shape}, {fluid.shape}"
            )

    def check_continuity(self, parameters: object) -> None:
        """Refuses derivatives along the path of dynamics in which a threshold could move."""

        def outcomes(point: tuple[Array, object]) -> object:
            mode, (fluid, parameters) = jnp.asarray(self.modes[0]), point
            flowed = (
                self.flow(mode, fluid, jnp.ones(()), parameters)
                if self.flow
                else self.drift(mode, fluid, parameters)
            )
            return flowed, self.jump(mode, fluid, jnp.int32(0), parameters)

        if has_threshold(outcomes, (self.fluids[0], parameters)):
            raise NoGradientError(
                "the drift or the jump has a threshold in the fluid or in a parameter, which a "
                "derivative along the path misses"
            )

    def is_fusable(self, parameters: object) -> bool:
        """Whether the emitter can do the user's functions."""
        mode, fluid = self.modes[0], jnp.asarray(self.fluids[0], float)
        return can_fuse(self.outcomes, mode, fluid, np.int32(0), parameters, exactly=False)

    def outcomes(self, mode: Array, fluid: Array, event: Array, parameters: object) -> object:
        """One call of each of the user's functions."""
        flowed = self.flow and self.flow(mode, fluid, jnp.ones(()), parameters)
        speed = self.speed(mode, fluid, parameters)
        return flowed, speed, self.image(mode, fluid, event, parameters)

    def speed(self, mode: Array, fluid: Array, parameters: object) -> Array:
        """The drift, as floats."""
        return jnp.asarray(self.drift(mode, fluid, parameters), float)

    def held_speed(self, mode: Array, fluid: Array, parameters: object) -> Array:
        """The drift of a fluid that stops at its limits."""
        speed = self.speed(mode, self.confine(fluid), parameters)
        if fluid.size == 1:
            return speed  # a lone fluid never turns back within a stay, so it is stopped afterwards
        low, high = self.fluids
        return jnp.where((fluid <= low) & (speed < 0) | (fluid >= high) & (speed > 0), 0, speed)

    def image(
        self, mode: Array, fluid: Array, event: Array, parameters: object
    ) -> tuple[Array, Array]:
        """The jump, with the state's types."""
        mode, fluid = self.jump(mode, fluid, event, parameters)
        return jnp.asarray(mode, jnp.int32), self.confine(jnp.asarray(fluid, float))

    def confine(self, fluid: Array) -> Array:
        """The nearest fluid within the limits, whose derivative is 0 on them."""
        low, high = (jnp.broadcast_to(jnp.asarray(end, float), fluid.shape) for end in self.fluids)
        return jnp.where(fluid <= low, low, jnp.where(fluid >= high, high, fluid))


def finest_epsilon(rules: HybridRules) -> float:
    """The narrowest bracket that JAX's default precision can deliver."""
    scale = float(np.abs(rules.fluid_limits.array).max())
    return 64 * float(jnp.finfo(jnp.result_type(float)).eps) * scale


@pytree
class System:
    """A user's hybrid model, as far as its dynamics go."""

    rates: Values
    parameters: Any
    rules: HybridRules = static()
    given_epsilon: float | None = static()
    integrator: str = static()

    @property
    def epsilon(self) -> float:
        """The widest accepted bracket."""
        return self.given_epsilon or float(default_epsilon(finest_epsilon(self.rules), np))


class RuleJumps(Stays[None, System]):
    def __init__(self, model: System) -> None:
        self.rates = jnp.asarray(model.rates, float)
        self.table = alias_table(self.rates)
        self.valid = self.table.valid & (model.epsilon >= finest_epsilon(model.rules))

    def event(self, stream: Stream, time: Array) -> Stay:
        duration = unit_exponential(stream.bits(time, SLOTS)) / self.rates.sum()
        return Stay(self.table.draw(stream, time), duration, time)

    def log_likelihood(self, model: System, stay: Stay) -> Array:
        return jnp.log(model.rates[stay.mark]) - model.rates.sum() * stay.duration


class RuleBracket(Bracket[System]):
    """Runs from the lowest and the highest state, or from both ends of the fluid in every mode."""

    def __init__(self, model: System, monotone: bool, directions: Directions | None = None) -> None:
        super().__init__(model, directions)
        self.rules, self.modes = model.rules, model.rules.mode_limits.array
        if not monotone:
            self.modes = np.concatenate([Box(*self.rules.modes).states()] * 2)

    def starts(self, model: System, path: None) -> tuple[Array, Array]:
        fluids = np.repeat(self.rules.fluid_limits.array, len(self.modes) // 2, axis=0)
        return jnp.asarray(self.modes), jnp.asarray(fluids, float)

    def jump(self, model: System, modes: Array, fluids: Array, mark: Array) -> tuple[Array, Array]:
        return jax.vmap(self.rules.image, (0, 0, None, None))(modes, fluids, mark, model.parameters)

    def drift(self, model: System, mode: Array, fluid: Array) -> Array:
        return self.rules.held_speed(mode, fluid, model.parameters)

    def confine(self, model: System, fluid: Array) -> Array:
        return self.rules.confine(fluid)

    def step(self, bound: Sides, event: Stay) -> Sides:
        """A derivative jumps where its fluid meets a limit or a kink. If that happens inside the
        bracket, no longer past makes the sides agree, so once they have agreed they share one."""
        after = super().step(bound, event)
        if self.tangents is None:
            return after
        agreed = jax.vmap(self.coalesced, in_axes=-1)(bound)
        own = after.fluid[1:]
        shared = jnp.broadcast_to(own.mean(axis=1, keepdims=True), own.shape)
        return after._replace(fluid=after.fluid.at[1:].set(select_lanes(agreed, shared, own)))

    def integrate(
        self, field: Field, fluid: Array, duration: Array, tolerance: Array
    ) -> tuple[Array, Array]:
        if self.tangents is None or self.rules.fluids[0].size == 1:
            return super().integrate(field, fluid, duration, tolerance)
        # One of several fluids can reach a limit and leave it within a stay. Its derivative must
        # restart from 0 there, which odeint offers no way to do.
        low, high = (np.asarray(end)[..., None] for end in self.rules.fluids)

        def restart(fluid: Array) -> Array:
            return fluid.at[1:].multiply((fluid[0] > low) & (fluid[0] < high))

        return by_rk4(field, fluid, duration, tolerance, restart)

    def flow(self, sides: Sides, stay: Stay) -> Sides:
        if self.rules.flow is None:
            return super().flow(sides, stay)
        every_side = jax.vmap(self.rules.flow, in_axes=(0, 0, None, None))

        def one(sides: Sides, duration: Array) -> Array:
            def levels(model: System, fluid: Array) -> Array:
                return self.rules.confine(every_side(sides.mode, fluid, duration, model.parameters))

            return self.carry(levels, sides.fluid)

        return sides._replace(fluid=jax.vmap(one, (-1, 0), -1)(sides, stay.duration))

    def tolerance(self, fluids: Array, stay: Stay) -> Array:
        """Nothing is known of the contraction, so the allowances sum to a fraction of epsilon over
        the whole past. While the bracket is wide they grow with it."""
        age = stay.time.astype(float) + 3
        width = jnp.maximum(jnp.ptp(fluids, axis=0).max(), self.model.epsilon)
        noise = finest_epsilon(self.rules) / 256
        return jnp.maximum(0.15 * width / (age * jnp.log(age) ** 2), noise)
