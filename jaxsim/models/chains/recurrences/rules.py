"""The static part of a recurrence, its noise, and the checks of what its user claims."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bounds import Pair
from jaxsim.cftp.checker import CaseSearch, Counterexample
from jaxsim.cftp.past import Past
from jaxsim.core.errors import NoGradientError
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import Constant
from jaxsim.jaxprs.dependence import has_threshold
from jaxsim.jaxprs.fusing import can_fuse
from jaxsim.jaxprs.intervals.ranges import Limits
from jaxsim.jaxprs.thresholds import Thresholds, thresholds_of
from jaxsim.models.chains.derived import BoundTrial, Corners, derivation_obstacle, derived_image
from jaxsim.models.chains.parameters import FrozenParameters, as_arrays
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform

#: An `epsilon` that is left out is this share of the state's size, in float32 and in float64.
_USUAL_EPSILON = {4: 1e-5, 8: 1e-9}
# The checker tries a real state on a grid of so many steps, and so many draws of the noise.
_GRID, _TRIED_DRAWS = 1 << 20, 1 << 12
_FEWEST_HITS = 4
# Each new value of the parameters is tried, so the search is brief.
_TRIED_ENTRIES, _FEWEST_CASES = 1 << 17, 16


@dataclass(frozen=True)
class StepRules:
    step: Callable[..., Array]
    noise: tuple[int, ...]
    corners: Constant
    initial: Constant | None
    monotone: bool
    log_weight: Callable[..., Array] | None
    epsilon: float | None

    @property
    def is_real(self) -> bool:
        return np.dtype(self.corners.dtype).kind == "f"

    @property
    def box(self) -> Corners:
        """The lowest and the highest state. Real ones have JAX's default precision."""
        corners = self.corners.array
        corners = corners.astype(jax.dtypes.canonicalize_dtype(corners.dtype))
        return corners[0, ...], corners[1, ...]

    @property
    def tolerance(self) -> float:
        """The widest bracket that counts as one state."""
        if not self.is_real:
            return 0
        usual = _USUAL_EPSILON[self.box[0].itemsize] * float(np.abs(self.corners.array).max())
        return self.epsilon or usual

    def transition(self, parameters: object, state: Array, uniforms: Array) -> Array:
        moved = self.step(state, uniforms, as_arrays(parameters))
        return jnp.asarray(moved).astype(self.box[0].dtype)

    def image(self, parameters: object, low: Array, high: Array, uniforms: Array) -> Pair:
        step = partial(self.transition, parameters)
        return derived_image(step, self.box, low, high, uniforms, Limits(0, 1))

    def thresholds(self, parameters: object, state: Array, uniforms: Array) -> Thresholds:
        return thresholds_of(partial(self.transition, parameters, state), uniforms)

    def log_chance(self, parameters: object, state: Array, uniforms: Array) -> Array:
        """Of the box of uniforms around these, over which a whole step does the same."""
        low, high = self.thresholds(parameters, state, uniforms).box(uniforms.ravel())
        return jnp.log(high - low).sum()

    def hides_change(
        self, parameters: object, change: object, state: Array, uniforms: Array, draws: float
    ) -> Array:
        """Whether so many draws would miss a part of the derivative along this change."""
        found, speeds = jax.jvp(
            lambda at: self.thresholds(at, state, uniforms), (as_arrays(parameters),), (change,)
        )
        return found.hides_change(uniforms.ravel(), speeds.levels, _FEWEST_HITS / draws)

    def require_smooth(self, parameters: object) -> None:
        """Refuses a real step whose derivative along the path would miss a jump."""
        state, uniforms = self.box[0], jnp.full(self.noise, 0.5)
        given = as_arrays(parameters), state
        if has_threshold(lambda both: self.transition(both[0], both[1], uniforms), given):
            raise NoGradientError(
                "the step compares or rounds its real state or a parameter, which a derivative "
                "along the path would miss; write a kink with minimum, maximum or clip, or pass "
                "log_weight"
            )

    def example(self) -> tuple[np.ndarray, Array]:
        """A state and a draw of the noise, for tracing."""
        return self.box[0], jax.ShapeDtypeStruct(self.noise, jnp.result_type(float))  # type: ignore[return-value]


class Uniforms(Past[None, Array]):
    """Each has 32 random bits in float32, and 64 in float64, of which the first 32 are the same."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def event(self, stream: Stream, time: Array) -> Array:
        count = math.prod(self.shape)
        slots = jnp.arange((count + 1) // 2, dtype=jnp.uint32)
        spread = Stream(stream.high[None], stream.low[None])
        words = [spread.bits(jnp.asarray(time)[None], slots)]
        if jnp.result_type(float) == np.float64:
            words.append(spread.bits(jnp.asarray(time)[None], slots + np.uint32(1 << 31)))
        halves = [uniform(*parts) for parts in zip(*words, strict=True)]
        return jnp.concatenate(halves)[:count].reshape(self.shape)


@lru_cache(maxsize=64)
def structure_facts(
    rules: StepRules, shapes: FrozenParameters, x64: bool
) -> tuple[str | None, bool]:
    """Why no bound can be derived, if none can; and whether the emitter can do the step."""
    (state, uniforms), parameters = rules.example(), shapes.values
    obstacle = derivation_obstacle(rules.image, parameters, state, state, uniforms)
    return obstacle, can_fuse(rules.transition, parameters, state, uniforms, exactly=False)


@lru_cache(maxsize=64)
def closing_obstacle(rules: StepRules, parameters: FrozenParameters, x64: bool) -> str | None:
    step = partial(rules.transition, parameters.values)
    image = partial(rules.image, parameters.values)
    return outside_traces(
        BoundTrial(Uniforms(rules.noise), step, image, rules.box, rules.tolerance).obstacle
    )


@dataclass(frozen=True)
class _Numbered:
    """The step as the checker takes it: on whole states, with a number for each draw."""

    rules: StepRules

    def state(self, whole: Array) -> Array:
        low, high = self.rules.box
        return (low + (high - low) * (whole / _GRID) if self.rules.is_real else whole).astype(
            low.dtype
        )

    def uniforms(self, draw: Array) -> Array:
        """The first two draws are the extremes."""
        drawn = Uniforms(self.rules.noise).event(Stream(jnp.uint32(1), jnp.uint32(2)), draw)
        gap = jnp.finfo(drawn.dtype).epsneg
        return jnp.where(draw == 0, gap, jnp.where(draw == 1, 1 - gap, drawn))

    def __call__(self, whole: Array, draw: Array, parameters: object) -> Array:
        """The next state, before it takes the state's type and could wrap round."""
        state = self.state(whole).clip(*self.rules.box)
        return jnp.asarray(self.rules.step(state, self.uniforms(draw), as_arrays(parameters)))


@lru_cache(maxsize=64)
def counterexample(
    rules: StepRules, parameters: FrozenParameters, claim: str
) -> Counterexample | None:
    """A draw that leaves the box, or if the `claim` is "monotone" one that swaps two states."""
    step, (low, high) = _Numbered(rules), rules.box
    corners = [np.full(low.shape, end) for end in (0, _GRID)] if rules.is_real else [low, high]
    lowest, highest = (corner.astype(np.int32) for corner in corners)
    slack = 4 * np.finfo(low.dtype).eps * np.maximum(abs(low), abs(high)) if rules.is_real else 0
    budget = (
        max(_TRIED_ENTRIES, _FEWEST_CASES * low.size)
        * low.size
        // max(low.size, math.prod(rules.noise))
    )
    search = CaseSearch(
        step, lowest, highest, _TRIED_DRAWS, (parameters.values,), (low, high), slack, budget
    )

    def look() -> Counterexample | None:
        if not (found := search.fault(monotone=claim == "monotone")):
            return None
        states = {
            name: np.asarray(step.state(jnp.asarray(state))) for name, state in found.states.items()
        }
        uniforms = np.asarray(step.uniforms(jnp.int32(found.event)))
        return Counterexample(
            found.problem, uniforms, states, found.images, "the step, on uniforms"
        )

    return outside_traces(look)
