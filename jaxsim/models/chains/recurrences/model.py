"""The model `state' = step(state, uniforms, parameters)`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse

from jaxsim.cftp.bounds import Pair, all_states_verdict
from jaxsim.cftp.checker import Counterexample
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.cftp.replay import replay
from jaxsim.core.abilities import ListedLaw
from jaxsim.core.arrays import Flag
from jaxsim.core.derivatives import Directions, directional_derivatives
from jaxsim.core.dynamics import Dynamics, Visit
from jaxsim.core.errors import InputError, NoGradientError, shown
from jaxsim.core.metric import Metric, named_functions
from jaxsim.core.model import Method
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import Constant, is_traced, pytree, static
from jaxsim.core.state_space import StateSpace
from jaxsim.core.validation import check_precision, function, positive_number, whole_number
from jaxsim.models.chains.box import MAX_ENTRIES, checked_initial, in_box, typed_corners
from jaxsim.models.chains.coupled import Verdict, coupled_method
from jaxsim.models.chains.derived import PROVED
from jaxsim.models.chains.parameters import (
    FrozenParameters,
    NamedFunctions,
    ParameterisedModel,
    as_arrays,
    checked_parameters,
)
from jaxsim.models.chains.recurrences import coupling, law
from jaxsim.models.chains.recurrences.rules import (
    StepRules,
    Uniforms,
    closing_obstacle,
    counterexample,
    structure_facts,
)
from jaxsim.variates.stream import Stream

# With so few states, following all of them costs little more than a box, and always closes.
_FEW_STATES = 64
# About the nanoseconds that solving takes for a state: from its weight, and by intervals.
_WEIGHT_WORK, _INTERVAL_WORK = 2e3, 2e6


@pytree
class Recurrence(ParameterisedModel):
    """See `recurrence`."""

    kind: ClassVar[str] = "recurrence"
    continuous: ClassVar[bool] = False

    parameters: Any
    rules: StepRules = static()
    reported: NamedFunctions = static()

    def describe(self) -> str:
        shape = self.rules.box[0].shape
        numbers = " by ".join(map(str, shape)) + " numbers" if shape else "one number"
        return f"recurrence on {numbers}"

    def validate(self) -> None:
        ParameterisedModel.validate(self)
        if found := self._refutation("in the box"):
            raise InputError(f"{found}; widen lowest and highest, or clip the step's result")
        if self.rules.is_real:
            _check_precision(self.rules)

    def counterexample(self) -> Counterexample | None:
        return self._refutation("monotone") if self.rules.monotone else None

    def methods(self) -> list[Method]:
        rules, (obstacle, fusable) = self.rules, self._facts()
        ordered: Verdict = False, "pass monotone=True if it is"
        if rules.monotone:
            found = self.counterexample()
            ordered = (
                not found,
                str(found or "claimed, and checked on random cases, which is no proof"),
            )
        count = math.inf if rules.is_real else law.whole_box(rules).count()
        listed = (
            (False, "its states are real numbers") if rules.is_real else all_states_verdict(count)
        )

        def method(name: str, verdict: Verdict, build: Callable[..., BlockKernel]) -> Method:
            def kernel() -> BlockKernel:
                return replace(build(rules, self.parameters), fusable=fusable)

            def scored(directions: Directions) -> BlockKernel:
                return coupling.with_weight_scores(kernel(), self._weight_score(directions))

            return coupled_method(name, verdict, kernel, scored)

        pair = method("monotone", ordered, partial(coupling.box_kernel, monotone=True))
        box = method(
            "envelope",
            (not obstacle, obstacle or PROVED),
            partial(coupling.box_kernel, monotone=False),
        )
        box = replace(box, closing_obstacle=self._closing_obstacle)
        every = method("all-states", listed, coupling.every_state_kernel)
        # All give the same samples, so the order may depend on what only concrete values show.
        is_tried = every.fits and box.fits and not (pair.fits or is_traced(self))
        if count <= _FEW_STATES or (is_tried and self._closing_obstacle()):
            return [pair, every, box]
        return [pair, box, every]

    def metrics(self) -> dict[str, Metric]:
        low, high = self.rules.box
        state = Metric(lambda state: state, low.astype(np.float32), high.astype(np.float32))
        return self._with_user_metrics({"state": state}, low)

    def default_samples(self) -> int:
        return int(np.clip((1 << 22) // self.rules.box[0].size, 64, 10_000))

    def state_space(self) -> StateSpace:
        rules, (low, high) = self.rules, self.rules.box
        if rules.initial:
            return StateSpace(
                rules.initial.array.astype(low.dtype), partial(in_box, lowest=low, highest=high)
            )
        return StateSpace(low, partial(in_box, lowest=low, highest=high), far=high)

    def dynamics(self) -> Dynamics:
        return _RecurrenceSteps(self)

    def solving_obstacle(self) -> str | None:
        if obstacle := law.size_obstacle(self.rules):
            return obstacle
        try:
            self.listed_law()
        except InputError as error:
            return error.args[0].partition(";")[0]
        return None

    def solving_work(self) -> float:
        if law.size_obstacle(self.rules):
            return math.inf
        is_weighted = self.rules.log_weight and self.rules.initial is None
        return law.whole_box(self.rules).count() * (_WEIGHT_WORK if is_weighted else _INTERVAL_WORK)

    def listed_law(self) -> ListedLaw:
        return outside_traces(
            lambda: law.listed_law(self.rules, FrozenParameters.of(self.parameters))
        )

    def traced_law(self, at: Self) -> ListedLaw:
        if law.size_obstacle(self.rules) or not self.rules.log_weight or self.rules.initial:
            raise NoGradientError(
                "a recurrence has exact derivatives only with "
                "a log_weight, few states and no initial"
            )
        states = law.all_states(self.rules)
        weights = law.log_weights(self.rules, at.parameters, states)
        return ListedLaw(states, jax.nn.softmax(weights), "from its log_weight")

    def listed_moves(self) -> tuple[np.ndarray, sparse.csr_array] | None:
        if law.size_obstacle(replace(self.rules, log_weight=None)):
            return None
        return law.all_states(self.rules), law.step_matrix(
            self.rules, FrozenParameters.of(self.parameters)
        )

    def jump_rate(self) -> float:
        return 1

    def trace_envelopes(
        self, stream: Stream, start: Array | None, times: Array
    ) -> tuple[Array, Pair | tuple[None, None]]:
        rules, past, is_bounded = self.rules, Uniforms(self.rules.noise), not self._facts()[0]

        def step(now: tuple, count: Array) -> tuple:
            uniforms = past.event(stream, count)
            box = (
                rules.image(self.parameters, now[1][0], now[1][1], uniforms)
                if is_bounded
                else now[1]
            )
            return rules.transition(self.parameters, now[0], uniforms), box

        state = jnp.asarray(self.state_space().initial if start is None else start)
        box: Any = tuple(map(jnp.asarray, rules.box)) if is_bounded else (None, None)
        return replay(
            (state, box), jnp.floor(times), lambda count: jnp.ones(()), step, lambda now: now
        )

    def _facts(self) -> tuple[str | None, bool]:
        shapes = jax.tree.map(lambda leaf: np.ones(np.shape(leaf)), self.parameters)
        return structure_facts(
            self.rules, FrozenParameters.of(shapes), jax.config.read("jax_enable_x64")
        )

    def _refutation(self, claim: str) -> Counterexample | None:
        if is_traced(self):
            return None
        return counterexample(self.rules, FrozenParameters.of(self.parameters), claim)

    def _closing_obstacle(self) -> str | None:
        return closing_obstacle(
            self.rules, FrozenParameters.of(self.parameters), jax.config.read("jax_enable_x64")
        )

    def _weight_score(self, directions: Directions) -> Callable[[Array], Array]:
        if not (log_weight := self.rules.log_weight):
            raise NoGradientError("a recurrence has derivatives only if it is given its log_weight")

        def score(state: Array) -> Array:
            def weight(model: Recurrence) -> Array:
                return jnp.asarray(log_weight(state, model.parameters), float)

            return directional_derivatives(weight, as_arrays(self), directions)

        return score


class _RecurrenceSteps(Dynamics[Array, Array, None, Array]):
    is_fusable = True

    def __init__(self, model: Recurrence) -> None:
        self.model, self.rules = model, model.rules

    def parameters_valid(self) -> Flag:
        return jnp.all(
            jnp.array([jnp.isfinite(a).all() for a in jax.tree.leaves(self.model)], bool)
        )

    def noise(self, plan: None, stream: Stream) -> Array:
        return Uniforms(self.rules.noise).event(stream, jnp.int32(0))

    def advance(self, plan: None, carried: Array, event: Array, noise: Array) -> Visit:
        moved = self.rules.transition(self.model.parameters, carried, noise)
        return Visit(carried, 1, moved)


def recurrence(
    step: Callable[..., Array],
    *,
    noise: int | Sequence[int],
    lowest: ArrayLike | Sequence[float],
    highest: ArrayLike | Sequence[float],
    parameters: object = None,
    initial: ArrayLike | Sequence[float] | None = None,
    monotone: bool = False,
    log_weight: Callable[..., Array] | None = None,
    epsilon: float | None = None,
    metrics: Mapping[str, Callable[[Array], Array]] | None = None,
) -> Recurrence:
    """A chain in discrete time, from its step. A bound for exact samples is derived from that.

    Args:
        step: `step(state, uniforms, parameters)` gives the next state, in plain JAX.
        noise: The shape of `uniforms`, whose entries are independent and strictly between 0 and 1.
        lowest, highest: The corners of a box that the step never leaves. The state has the shape
            and the type of `lowest`: whole, true or false, or real.
        parameters: Any pytree of numbers. It may be traced, and `sweep` and `replace` reach
            its leaves by name.
        initial: Where forward runs begin; by default at `lowest`.
        monotone: Whether the step keeps any two states in order, entry by entry. The claim is
            tested, and spares the derived bound.
        log_weight: `log_weight(state, parameters)`, the logarithm of the stationary law up to a
            constant, if you know it. It gives derivatives, and `solve`.
        epsilon: For a real state, the widest bracket of which a sample may be the middle. By
            default 1e-5 of the box's size in float32, and 1e-9 in float64.
        metrics: Name to function of the state. The metric `state` is always there.

    Returns:
        The model.

    >>> import jax, jax.numpy as jnp, jaxsim
    >>> def queue(length, uniform, load):
    ...     arrives = uniform < load / (1 + load)
    ...     return jnp.where(arrives, jnp.minimum(length + 1, 99), length - (length > 0))
    >>> model = jaxsim.recurrence(queue, noise=(), lowest=0, highest=99, parameters=0.5)
    >>> print(jaxsim.sample(jax.random.key(0), model, 10_000).states.mean().round())
    1.0
    """
    corners = typed_corners(lowest, highest)
    lengths = noise if isinstance(noise, Sequence) else [noise]
    shape = tuple(whole_number("noise", length, 1, MAX_ENTRIES) for length in lengths)
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"noise is {shown(noise)}; use at most {MAX_ENTRIES:,} uniforms")
    if epsilon is not None and corners.dtype.kind != "f":
        raise InputError("epsilon is for a real state; leave it out, or give lowest as floats")
    rules = StepRules(
        step=function("step", step),
        noise=shape,
        corners=Constant.of(corners),
        initial=None if initial is None else checked_initial(initial, corners),
        monotone=bool(monotone),
        log_weight=None if log_weight is None else function("log_weight", log_weight),
        epsilon=None if epsilon is None else positive_number("epsilon", epsilon),
    )
    model = Recurrence(
        parameters=checked_parameters(parameters), rules=rules, reported=named_functions(metrics)
    )
    _check_shapes(rules, model.parameters)
    if not is_traced(model):
        model.validate()
    return model


def _check_shapes(rules: StepRules, parameters: object) -> None:
    state, uniforms = rules.example()
    image = jax.eval_shape(rules.step, state, uniforms, parameters)
    if (shape := getattr(image, "shape", None)) != state.shape:
        found = "no array" if shape is None else f"the shape {shape}"
        raise InputError(
            f"step gives {found} from the state {shown(state.tolist())}; it must keep the shape "
            f"{state.shape} of lowest"
        )
    if image.dtype.kind == "f" and not rules.is_real:
        raise InputError(
            f"step gives real numbers from the whole state {shown(state.tolist())}; give lowest as "
            "floats, or convert the result with astype(int)"
        )
    if rules.log_weight and jax.eval_shape(rules.log_weight, state, parameters).shape:
        raise InputError("log_weight must return one number; sum it over the entries")


def _check_precision(rules: StepRules) -> None:
    finest = 4 * np.finfo(rules.box[0].dtype).eps * float(np.abs(rules.corners.array).max())
    check_precision(rules.tolerance, finest)
