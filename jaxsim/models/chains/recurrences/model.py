"""The model `state' = step(state, uniforms, parameters)`."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxsim.cftp.bounds import Pair, all_states_verdict
from jaxsim.cftp.checker import Counterexample
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.cftp.replay import replay
from jaxsim.core.abilities import ListedLaw, ListedMoves
from jaxsim.core.arrays import Flag
from jaxsim.core.constants import without_tangents
from jaxsim.core.derivatives import Directions
from jaxsim.core.dynamics import Dynamics, Visit
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import is_traced, pytree, static
from jaxsim.core.state_space import StateSpace
from jaxsim.core.validation import check_precision
from jaxsim.models.chains.adjoint import Structure, traced_law
from jaxsim.models.chains.box import in_box
from jaxsim.models.chains.coupled import Verdict, coupled_method
from jaxsim.models.chains.derived import PROVED
from jaxsim.models.chains.parameters import (
    FrozenParameters,
    NamedFunctions,
    ParameterisedModel,
    as_arrays,
)
from jaxsim.models.chains.recurrences import coupling, law, outcomes
from jaxsim.models.chains.recurrences.rules import (
    StepRules,
    Uniforms,
    closing_obstacle,
    counterexample,
    structure_facts,
)
from jaxsim.models.chains.scoring import by_covariance, by_paired_runs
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
        self.check_bracket_width()

    def bracket_width(self) -> float | None:
        return self.rules.tolerance if self.rules.is_real else None

    def check_bracket_width(self) -> None:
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
                changes = directions.tangents.parameters
                return coupling.with_motion(kernel(), rules, self.parameters, changes)

            found = coupled_method(name, verdict, kernel, scored)
            if rules.log_weight:
                return by_covariance(found, self)
            return found if rules.is_real else by_paired_runs(found)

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
        rules = self.rules
        if obstacle := law.size_obstacle(rules):
            raise InputError(f"it has no exact solution, as {obstacle}; use jaxsim.expectation")
        if rules.log_weight and not rules.initial:
            states = law.all_states(rules)
            weights = law.log_weights(rules, at.parameters, states)
            return ListedLaw(states, jax.nn.softmax(weights), "from its log_weight")
        if is_traced(known := without_tangents(self.parameters)):
            raise InputError(
                "the chances of its step are found from the parameters' values; pass log_weight, "
                "call outside jit and vmap, or use jaxsim.expectation"
            )
        states, targets, chances = outcomes.traced_moves(rules, known, at.parameters)
        found = traced_law(chances, Structure(states, targets, from_first=bool(rules.initial)))
        return ListedLaw(states, found, "direct, with derivatives by the adjoint system")

    def traced_moves(self) -> ListedMoves | None:
        known = without_tangents(self.parameters)
        if is_traced(known) or law.size_obstacle(replace(self.rules, log_weight=None)):
            return None
        return outcomes.traced_moves(self.rules, known, self.parameters)

    def stationary_weight(self) -> Callable[[Array], Array] | None:
        log_weight = self.rules.log_weight
        return log_weight and (lambda state: log_weight(state, as_arrays(self.parameters)))

    def listed_moves(self) -> tuple[np.ndarray, sparse.csr_array] | None:
        if law.size_obstacle(replace(self.rules, log_weight=None)):
            return None
        try:
            matrix = law.step_matrix(self.rules, FrozenParameters.of(self.parameters))
        except InputError:  # its chances cannot be worked out
            return None
        return law.all_states(self.rules), matrix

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


def _check_precision(rules: StepRules) -> None:
    finest = 4 * np.finfo(rules.box[0].dtype).eps * float(np.abs(rules.corners.array).max())
    check_precision(rules.tolerance, finest)
