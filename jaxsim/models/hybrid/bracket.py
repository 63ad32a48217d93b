"""The bound for hybrid systems: a few trajectories whose fluids bracket all the others."""

from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.driver import Coupling
from jaxsim.cftp.score import Scored
from jaxsim.core.derivatives import Sensitive, along
from jaxsim.core.sampler import Sampler
from jaxsim.models.hybrid.integrators import INTEGRATORS, Field
from jaxsim.variates.stream import Stream

# The two sides' derivatives may differ by this many epsilons, per relative change of a parameter.
_DERIVATIVE_SLACK = 8


class Stay(NamedTuple):
    """A jump, then a flow. A sample is read at the end of a flow, since the law just after a jump
    is not the stationary one."""

    mark: Any  # which jump
    duration: Array
    time: Array


class Sides(NamedTuple):
    """The trajectories: the first half start at the lowest fluid, the second at the highest."""

    mode: Array  # [sides, ...]
    fluid: Array  # [1 + directions, sides, ...]: the levels, then their derivatives


class Bracket(Bound):
    """Subclasses give the dynamics as functions of a `model`, so that it can be differentiated.

    After each flow the sides move apart by the integrator's error, so they keep enclosing the
    exact solution. With `directions`, the sides carry derivatives, which must agree in the end too.
    """

    lanes = 128
    pilots = 32
    turns = 64
    max_horizon = 1 << 22

    def __init__(self, model: Any) -> None:
        self.model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)
        self.directions: Any = None

    @abstractmethod
    def starts(self, model: Any, path: Any) -> tuple[Array, Array]:
        """The modes and the fluids that the sides start from."""

    @abstractmethod
    def jump(self, model: Any, modes: Array, fluids: Array, mark: Any) -> tuple[Array, Array]:
        """The sides after a jump."""

    @abstractmethod
    def drift(self, model: Any, mode: Array, fluid: Array) -> Array:
        """The speed of one side's fluid."""

    @abstractmethod
    def confine(self, model: Any, fluid: Array) -> Array:
        """The nearest fluid inside the state space."""

    @abstractmethod
    def tolerance(self, fluids: Array, stay: Stay) -> Array:
        """The integration error allowed over one stay."""

    @abstractmethod
    def log_likelihood(self, model: Any, stay: Stay) -> Array:
        """The log-density of a stay, up to a constant."""

    @abstractmethod
    def assemble(self, mode: Any, fluid: Any, low: Any, high: Any) -> Any:
        """The state that users see."""

    def rounding(self, high: Array) -> Array:
        """How far rounding may have moved a side that ends at `high`."""
        return 2 * jnp.finfo(high.dtype).eps * jnp.abs(high)

    def gradient_sampler(self, directions: Any, pathwise: bool, undefined: Any = False) -> Sampler:
        """Scores the jumps and, if the fluid depends on what changes, follows its derivative.
        `undefined` marks the directions that must come out as NaN."""
        self.directions = directions if pathwise else None

        def score(stay: Stay) -> Array:
            scores = along(lambda model: self.log_likelihood(model, stay), self.model, directions)
            return jnp.where(undefined, jnp.nan, scores)

        return Coupling(Scored(self, score, len(jax.tree.leaves(directions)[0])))

    def widest(self, path: Any) -> Sides:
        modes, fluids = self.starts(self.model, path)
        count = 0 if self.directions is None else len(jax.tree.leaves(self.directions)[0])
        return Sides(modes, jnp.concatenate([fluids[None], jnp.zeros((count, *fluids.shape))]))

    def advance(self, bounds: Sides, events: Stay) -> Sides:
        def step(sides: Sides, stay: Stay) -> tuple[Sides, None]:
            return self.stay(sides, stay), None

        return lax.scan(step, bounds, events)[0]

    def stay(self, sides: Sides, stay: Stay) -> Sides:
        """Every lane's jump and flow."""
        return self.flow(self.leap(sides, stay.mark), stay)

    def integrate(
        self, field: Field, fluid: Array, duration: Array, tolerance: Array
    ) -> tuple[Array, Array]:
        """The levels and their derivatives after a flow, and the error of each."""
        return INTEGRATORS[self.model.integrator](field, fluid, duration, tolerance)

    def leap(self, sides: Sides, marks: Any) -> Sides:
        """Every lane's jump."""

        def one(sides: Sides, mark: Any) -> Sides:
            def fluids(model: Any, fluid: Array) -> Array:
                return self.jump(model, sides.mode, fluid, mark)[1]

            modes = self.jump(self.model, sides.mode, sides.fluid[0], mark)[0]
            return Sides(modes, self.carry(fluids, sides.fluid))

        return jax.vmap(one, in_axes=(-1, 0), out_axes=-1)(sides, marks)

    def flow(self, sides: Sides, stay: Stay) -> Sides:
        """Every lane's flow."""

        def field(fluid: Array) -> Array:
            def speeds(model: Any, fluid: Array) -> Array:
                one = jax.vmap(self.drift, in_axes=(None, -1, -1), out_axes=-1)
                return jax.vmap(one, in_axes=(None, 0, 0))(model, sides.mode, fluid)

            return self.carry(speeds, fluid)

        tolerance = jax.vmap(self.tolerance, in_axes=(-1, 0))(sides.fluid[0], stay)
        scale = jnp.concatenate([jnp.ones(1), _DERIVATIVE_SLACK * self._per_unit()])
        tolerances = jnp.broadcast_to(_first_axis(scale, sides.fluid), sides.fluid.shape)
        tolerances *= jnp.broadcast_to(tolerance, tolerances.shape)
        duration = jnp.broadcast_to(stay.duration, tolerance.shape)
        with jax.numpy_rank_promotion("allow"):
            fluid, error = self.integrate(field, sides.fluid, duration, tolerances)
        outward = jnp.repeat(jnp.array([-1.0, 1.0]), len(sides.mode) // 2)
        fluid = fluid.at[0].add(_first_axis(outward, error[0]) * error[0])
        confine = jax.vmap(self.confine, in_axes=(None, -1), out_axes=-1)
        return sides._replace(fluid=self.carry(confine, fluid))

    def carry(self, function: Any, fluid: Array) -> Array:
        """`function(model, levels)`, stacked on its derivatives by the chain rule."""
        if self.directions is None:
            return function(self.model, fluid[0])[None]
        levels, linear = jax.linearize(function, self.model, fluid[0])
        return jnp.concatenate([levels[None], jax.vmap(linear)(self.directions, fluid[1:])])

    def coalesced(self, bound: Sides) -> Array:
        low, high = self._ends(bound.fluid[0])
        epsilon, derivatives = self.model.epsilon, bound.fluid[1:]
        size = jnp.abs(derivatives).max(axis=1) / jnp.maximum(jnp.abs(high), epsilon)[None]
        allowed = _DERIVATIVE_SLACK * epsilon * (size + _first_axis(self._per_unit(), size))
        closed = jnp.all(high - low <= epsilon) & jnp.all(jnp.ptp(derivatives, axis=1) <= allowed)
        return closed & jnp.all(bound.mode == bound.mode[:1]) & ~self.broken(bound)

    def broken(self, bound: Sides) -> Array:
        return ~jnp.all(jnp.isfinite(bound.fluid))

    def state(self, bound: Sides) -> Any:
        low, high = self._ends(bound.fluid[0])
        state = self.assemble(bound.mode[0], (low + high) / 2, low, high)
        if self.directions is None:
            return state
        motion = bound.fluid[1:].mean(axis=1)
        return Sensitive(state, jnp.zeros(len(motion)), self.assemble(None, motion, motion, motion))

    def _ends(self, levels: Array) -> tuple[Array, Array]:
        low, high = levels.min(axis=0), levels.max(axis=0)
        margin = self.rounding(high)
        low, high = self.confine(self.model, jnp.stack([low - margin, high + margin]))
        return low, high

    def _per_unit(self) -> Array:
        """For each direction, the relative change of the parameters per unit step along it."""
        if self.directions is None:
            return jnp.zeros(0)

        def relative(value: Array, direction: Array) -> Array:
            change = jnp.abs(direction) / jnp.where(value == 0, 1, jnp.abs(value))[None]
            return change.reshape(len(direction), -1).sum(axis=1)

        total = sum(jax.tree.leaves(jax.tree.map(relative, self.model, self.directions)))
        return jnp.where(total > 0, total, 1)

    def follow(self, stream: Stream, start: tuple[Array, Array], times: Array) -> tuple[Any, Any]:
        """One trajectory from `start`, and the sides from their corners, at evenly spaced times."""
        spacing = times[1] - times[0]
        own = Sides(jnp.stack([start[0]] * 2), jnp.stack([start[1]] * 2)[None])
        pairs = jax.tree.map(lambda leaf: leaf[..., None], (own, self.widest(None)))

        def stay(count: Array) -> Stay:
            return jax.vmap(self.event, in_axes=(None, 0))(stream, count[None])

        def run(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            pairs, count, wait, left = carry
            piece = stay(count)._replace(
                duration=jnp.minimum(wait, left)[None], time=0 * count[None]
            )
            pairs, jumps = tuple(self.flow(sides, piece) for sides in pairs), wait <= left
            following = stay(count + 1)
            jumped = tuple(self.leap(sides, following.mark) for sides in pairs)
            pairs = jax.tree.map(lambda new, old: jnp.where(jumps, new, old), jumped, pairs)
            wait = jnp.where(jumps, following.duration[0], wait - left)
            return pairs, count + jumps, wait, left - piece.duration[0]

        def to_next(carry: tuple[Any, ...], _: Any) -> tuple[tuple[Any, ...], Any]:
            return lax.while_loop(lambda now: now[3] > 0, run, (*carry, spacing))[:3], carry[0]

        first = jnp.int32(0)
        history = lax.scan(to_next, (pairs, first, stay(first).duration[0]), times)[1]
        own, sides = jax.tree.map(lambda leaf: leaf[..., 0], history)

        def corner(sides: Sides, pick: Any) -> Any:
            fluid = pick(sides.fluid[:, 0], axis=1)
            return self.assemble(pick(sides.mode, axis=1), fluid, fluid, fluid)

        middle = own.fluid[:, 0].mean(axis=1)
        state = self.assemble(own.mode[:, 0], middle, own.fluid[:, 0, 0], own.fluid[:, 0, 1])
        return state, (corner(sides, jnp.min), corner(sides, jnp.max))


def _first_axis(vector: Array, like: Array) -> Array:
    return vector.reshape(-1, *[1] * (like.ndim - 1))
