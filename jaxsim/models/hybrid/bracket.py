"""The bound for hybrid systems: a few trajectories whose fluids bracket all the others."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.kernel import BlockKernel, Tuning, only_lane
from jaxsim.cftp.past import Past, Path
from jaxsim.cftp.replay import replay
from jaxsim.cftp.score import scored_kernel
from jaxsim.core.arrays import Flag
from jaxsim.core.derivatives import Directions, ScoredSample, directional_derivatives
from jaxsim.models.hybrid.integrators import FUSED_INTEGRATORS, INTEGRATORS, Field
from jaxsim.models.hybrid.state import HybridState
from jaxsim.variates.stream import Stream

M = TypeVar("M")  # the model
TUNING = Tuning(
    lanes=128, pilots=32, samples_per_lane=64, max_horizon=1 << 22, step_work=60, registers=1
)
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


class Stays(Past[Path, Stay], Generic[Path, M]):
    """The past of a hybrid model."""

    def log_likelihood(self, model: M, stay: Stay) -> Array:
        """The log-density of a stay, up to a constant."""
        raise NotImplementedError


class Bracket(Bound[Sides, Stay, HybridState | ScoredSample], Generic[M]):
    """Subclasses give the dynamics as functions of a `model`, so that it can be differentiated.

    After each flow the sides move apart by the integrator's error, so they keep enclosing the
    exact solution. With `tangents`, the sides carry derivatives, which must agree in the end too.
    """

    steps_all_lanes = True
    mode_name = "mode"

    def __init__(self, model: Any, directions: Directions | None = None) -> None:
        self.model: M = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)
        self.epsilon, self.integrator = model.epsilon, INTEGRATORS[model.integrator]
        self.tangents = directions.tangents if directions and directions.pathwise else None

    @abstractmethod
    def starts(self, model: M, path: Any) -> tuple[Array, Array]:
        """The modes and the fluids that the sides start from."""

    @abstractmethod
    def jump(self, model: M, modes: Array, fluids: Array, mark: Any) -> tuple[Array, Array]:
        """The sides after a jump."""

    @abstractmethod
    def drift(self, model: M, mode: Array, fluid: Array) -> Array:
        """The speed of one side's fluid."""

    @abstractmethod
    def confine(self, model: M, fluid: Array) -> Array:
        """The nearest fluid inside the state space."""

    @abstractmethod
    def tolerance(self, fluids: Array, stay: Stay) -> Array:
        """The integration error allowed over one stay."""

    def rounding(self, high: Array) -> Array:
        """How far rounding may have moved a side that ends at `high`."""
        return 2 * jnp.finfo(high.dtype).eps * jnp.abs(high)

    def widest(self, path: Any) -> Sides:
        modes, fluids = self.starts(self.model, path)
        count = 0 if self.tangents is None else len(jax.tree.leaves(self.tangents)[0])
        return Sides(modes, jnp.concatenate([fluids[None], jnp.zeros((count, *fluids.shape))]))

    def step(self, bound: Sides, event: Stay) -> Sides:
        return self.flow(self.leap(bound, event.mark), event)

    def integrate(
        self, field: Field, fluid: Array, duration: Array, tolerance: Array
    ) -> tuple[Array, Array]:
        """The levels and their derivatives after a flow, and the error of each."""
        return self.integrator(field, fluid, duration, tolerance)

    def leap(self, sides: Sides, marks: Any) -> Sides:
        """Every lane's jump."""

        def one(sides: Sides, mark: Any) -> Sides:
            def fluids(model: M, fluid: Array) -> Array:
                return self.jump(model, sides.mode, fluid, mark)[1]

            modes = self.jump(self.model, sides.mode, sides.fluid[0], mark)[0]
            return Sides(modes, self.carry(fluids, sides.fluid))

        return jax.vmap(one, in_axes=(-1, 0), out_axes=-1)(sides, marks)

    def flow(self, sides: Sides, stay: Stay) -> Sides:
        """Every lane's flow."""

        def field(fluid: Array) -> Array:
            def speeds(model: M, fluid: Array) -> Array:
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

    def carry(self, function: Callable[[M, Array], Array], fluid: Array) -> Array:
        """`function(model, levels)`, stacked on its derivatives by the chain rule."""
        if self.tangents is None:
            return function(self.model, fluid[0])[None]
        levels, linear = jax.linearize(function, self.model, fluid[0])
        return jnp.concatenate([levels[None], jax.vmap(linear)(self.tangents, fluid[1:])])

    def coalesced(self, bound: Sides) -> Array:
        low, high = self._ends(bound.fluid[0])
        epsilon, derivatives = self.epsilon, bound.fluid[1:]
        size = jnp.abs(derivatives).max(axis=1) / jnp.maximum(jnp.abs(high), epsilon)[None]
        allowed = _DERIVATIVE_SLACK * epsilon * (size + _first_axis(self._per_unit(), size))
        closed = jnp.all(high - low <= epsilon) & jnp.all(jnp.ptp(derivatives, axis=1) <= allowed)
        return closed & jnp.all(bound.mode == bound.mode[:1]) & ~self.broken(bound)

    def broken(self, bound: Sides) -> Array:
        return ~jnp.all(jnp.isfinite(bound.fluid))

    def state(self, bound: Sides) -> HybridState | ScoredSample:
        low, high = self._ends(bound.fluid[0])
        state = HybridState.of(self.mode_name, bound.mode[0], (low + high) / 2, low, high)
        if self.tangents is None:
            return state
        motion = bound.fluid[1:].mean(axis=1)
        moving = HybridState.of(self.mode_name, None, motion)
        return ScoredSample(state, jnp.zeros(len(motion)), moving)

    def _ends(self, levels: Array) -> tuple[Array, Array]:
        low, high = levels.min(axis=0), levels.max(axis=0)
        margin = self.rounding(high)
        low, high = self.confine(self.model, jnp.stack([low - margin, high + margin]))
        return low, high

    def _per_unit(self) -> Array:
        """For each direction, the relative change of the parameters per unit step along it."""
        if self.tangents is None:
            return jnp.zeros(0)

        def relative(value: Array, direction: Array) -> Array:
            change = jnp.abs(direction) / jnp.where(value == 0, 1, jnp.abs(value))[None]
            return change.reshape(len(direction), -1).sum(axis=1)

        total = sum(jax.tree.leaves(jax.tree.map(relative, self.model, self.tangents)))
        return jnp.where(total > 0, total, 1)

    def trace(
        self, past: Stays, stream: Stream, start: HybridState, times: Array
    ) -> tuple[HybridState, tuple[HybridState, HybridState]]:
        """One trajectory from `start`, and the sides from their corners, at `times`."""
        own = Sides(jnp.stack([start.discrete] * 2), jnp.stack([start.fluid] * 2)[None])

        def stay(count: Array) -> Stay:
            return jax.vmap(past.event, in_axes=(None, 0))(stream, count[None])

        def flow(pairs: list[Sides], duration: Array) -> list[Sides]:
            piece = Stay(None, duration[None], jnp.zeros(1, jnp.int32))
            return [self.flow(sides, piece) for sides in pairs]

        def read(pairs: list[Sides]) -> tuple[HybridState, tuple[HybridState, HybridState]]:
            (own, sides), name = only_lane(pairs), self.mode_name
            lower, upper = (
                HybridState.of(name, pick(sides.mode, 0), pick(sides.fluid[0], 0))
                for pick in (jnp.min, jnp.max)
            )
            state = HybridState.of(name, own.mode[0], own.fluid[0].mean(axis=0), *own.fluid[0])
            return state, (lower, upper)

        return replay(
            jax.tree.map(lambda leaf: leaf[..., None], [own, self.widest(None)]),
            times,
            lambda count: stay(count).duration[0],
            lambda pairs, count: [self.leap(sides, stay(count + 1).mark) for sides in pairs],
            read,
            flow,
        )


def bracket_kernel(past: Stays, bracket: Bracket, tuning: Tuning) -> BlockKernel:
    """`odeint` integrates all lanes as one system, so the fused form takes its steps itself."""
    one_lane = copy.copy(bracket)
    one_lane.integrator = FUSED_INTEGRATORS[bracket.model.integrator]
    return BlockKernel(past, bracket, tuning, to_fuse=BlockKernel(past, one_lane, tuning))


def with_scores(
    kernel: BlockKernel, directions: Directions, undefined: Flag = False
) -> BlockKernel:
    """Scores the stays of a bracket's kernel. `undefined` marks directions that must give NaN."""
    past, bracket = kernel.past, kernel.bound
    assert isinstance(past, Stays) and isinstance(bracket, Bracket)

    def score(stay: Stay) -> Array:
        likelihood = partial(past.log_likelihood, stay=stay)
        scores = directional_derivatives(likelihood, bracket.model, directions)
        return jnp.where(undefined, jnp.nan, scores)

    return scored_kernel(kernel, score, directions.count)


def _first_axis(vector: Array, like: Array) -> Array:
    return vector.reshape(-1, *[1] * (like.ndim - 1))
