"""A user's own hybrid model: a drift, jump maps, and the rates of the jumps."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim.cftp.checker import Counterexample
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.core.derivatives import Directions, refuse_derivatives_in_closures
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric, named_functions, user_metric
from jaxsim.core.model import Method
from jaxsim.core.parallel import is_transforming, outside_traces
from jaxsim.core.pytree import Constant, is_traced, pytree, static
from jaxsim.core.validation import check_precision, check_weights, concrete, real_array, require
from jaxsim.models.chains.box import Box, checked_corners
from jaxsim.models.chains.coupled import Verdict, coupled_method
from jaxsim.models.hybrid.bracket import TUNING, bracket_kernel, with_scores
from jaxsim.models.hybrid.forward import RuleDynamics
from jaxsim.models.hybrid.order import find_disorder
from jaxsim.models.hybrid.rules import HybridRules, RuleBracket, RuleJumps, System, finest_epsilon
from jaxsim.models.hybrid.settings import FluidModel
from jaxsim.models.hybrid.state import HybridSpace, HybridState
from jaxsim.variates.alias import MAX_OUTCOMES
from jaxsim.variates.stream import Stream

MAX_MODES = 256
MAX_FLUIDS = 1024
_REFUTED = Counterexample("the order failed for the parameters it was built with", None, {}, {})


@lru_cache(maxsize=64)
def _disorder(
    rules: HybridRules, values: Any, structure: Any, across_modes: bool
) -> Counterexample | None:
    leaves = [np.frombuffer(data).reshape(shape) for data, shape in values]
    parameters = jax.tree.unflatten(structure, leaves)
    return outside_traces(lambda: find_disorder(rules, parameters, across_modes))


@pytree
class HybridModel(FluidModel, System):
    """See `hybrid_model`."""

    kind: ClassVar[str] = "hybrid_model"
    flow_fields: ClassVar[frozenset[str]] = frozenset({"parameters"})

    refuted: tuple[bool, ...] = static(default=())  # the values of `across_modes` that failed
    reported: tuple[tuple[str, Callable[[HybridState], Array]], ...] = static()

    def describe(self) -> str:
        return "hybrid model"

    def validate(self) -> None:
        if check_weights("rates", self.rates).shape != (self.rules.events,):
            raise InputError(f"rates must keep the shape {(self.rules.events,)}")
        for leaf in jax.tree.leaves(self.parameters):
            values = real_array("parameters", leaf)
            require("parameters", values, np.isfinite(values), "use finite numbers")

    def counterexample(self) -> Counterexample | None:
        return self._disorder(across_modes=self.rules.monotone)

    def methods(self) -> list[Method]:
        checked = "checked on random cases, which is no proof"
        pair = False, "pass monotone=True if it is"
        if self.rules.monotone:
            found = self._disorder(across_modes=True)
            pair = not found, str(found or f"declared monotone, and {checked}")
        every = False, f"there are more than {MAX_MODES} modes"
        if (modes := Box(*self.rules.modes).count()) <= MAX_MODES:
            found = self._disorder(across_modes=False)
            reason = f"follows a bracket from each of the {modes} modes; its order was {checked}"
            every = not found, str(found or reason)
        return [self._method("monotone", pair), self._method("all-modes", every)]

    def _method(self, name: str, verdict: Verdict) -> Method:
        def kernel(directions: Directions | None = None) -> BlockKernel:
            bracket = RuleBracket(self, name == "monotone", directions)
            lanes = max(4, 2048 // (len(bracket.modes) * self.rules.fluids[0].size))
            found = bracket_kernel(RuleJumps(self), bracket, TUNING.with_lanes_up_to(lanes))
            return dataclasses.replace(found, fusable=self.rules.is_fusable(self.parameters))

        def scored(directions: Directions) -> BlockKernel:
            if directions.pathwise:
                self.rules.check_continuity(self.parameters)
            unseen = jnp.any((self.rates == 0)[None] & (directions.tangents.rates != 0), axis=1)
            return with_scores(kernel(directions), directions, undefined=unseen)

        return coupled_method(name, verdict, kernel, scored)

    def bracket_width(self) -> float:
        return self.epsilon

    def check_bracket_width(self) -> None:
        check_precision(self.epsilon, finest_epsilon(self.rules))

    def metrics(self) -> dict[str, Metric]:
        return {
            "mode": Metric(lambda state: state.mode, *self.rules.modes),
            "fluid": Metric(lambda state: state.fluid, *self.rules.fluids),
        } | {name: user_metric(value, self.state_space().initial) for name, value in self.reported}

    def dynamics(self) -> RuleDynamics:
        return RuleDynamics(self)

    def state_space(self) -> HybridSpace:
        return HybridSpace("mode", self.rules.modes, self.rules.fluids)

    def jump_rate(self) -> Array:
        return jnp.sum(self.rates)

    def trace_envelopes(
        self, stream: Stream, start: HybridState | None, times: Array
    ) -> tuple[HybridState, tuple[HybridState, HybridState]]:
        bracket, start = RuleBracket(self, self.rules.monotone), start or self.state_space().initial
        return bracket.trace(RuleJumps(self), stream, start, times)

    def with_value(self, parameter: str, value: ArrayLike) -> Self:
        if isinstance(self.parameters, dict) and parameter in self.parameters:
            return self.replace(parameters=self.parameters | {parameter: value})
        return super().with_value(parameter, value)

    def _disorder(self, across_modes: bool) -> Counterexample | None:
        if is_traced(self.parameters):
            # The values are not known yet, so the verdict on those it was built with stands.
            return _REFUTED if across_modes in self.refuted else None
        leaves, structure = jax.tree.flatten(self.parameters)
        values = tuple((np.asarray(leaf, float).tobytes(), np.shape(leaf)) for leaf in leaves)
        return _disorder(self.rules, values, structure, across_modes)


def hybrid_model(
    drift: Callable[[Array, Array, Any], Array],
    jump: Callable[[Array, Array, Array, Any], tuple[Array, Array]],
    rates: Any,
    *,
    modes: tuple[Any, Any],
    fluids: tuple[Any, Any],
    parameters: Any = None,
    monotone: bool = False,
    flow: Callable[[Array, Array, Array, Any], Array] | None = None,
    epsilon: float | None = None,
    integrator: str = "odeint",
    metrics: Mapping[str, Callable[[HybridState], Array]] | None = None,
) -> HybridModel:
    """A model whose integer mode jumps at random times and whose fluid follows an equation between.

    Within one mode, jumps and flows must keep fluids in order, entry by entry.

    Args:
        drift: `drift(mode, fluid, parameters)`, the fluid's speed. The fluid stops at its limits.
        jump: `jump(mode, fluid, event, parameters)` gives the next mode and fluid.
        rates: A vector: event `e` fires at `rates[e]` in every state.
        modes, fluids: Each a pair of the lowest and the highest value, scalars or arrays.
        parameters: Any pytree of floats. Like `rates`, they can be differentiated.
        monotone: Whether a higher mode also keeps the mode and the fluid higher. Otherwise a
            bracket is followed from every mode, and the next mode must not depend on the fluid.
        flow: `flow(mode, fluid, duration, parameters)`, a closed form to use in place of
            integrating the drift.
        epsilon: The widest accepted bracket on the fluid. By default it is 0.001, or the first
            power of ten that the precision can deliver.
        integrator: `"odeint"` or `"rk4"`.
        metrics: Name to function of the state, reported after `mode` and `fluid`.

    Returns:
        The model. A state has the fields `mode`, `fluid`, `fluid_low` and `fluid_high`.

    >>> tank = hybrid_model(
    ...     lambda tap, level, _: tap - level,
    ...     lambda tap, level, event, _: (event, level),  # event 0 shuts the tap, and 1 opens it
    ...     [3.0, 2.0], modes=(0, 1), fluids=(0, 1), monotone=True,
    ... )
    >>> list(tank.metrics())
    ['mode', 'fluid']
    """
    rates = jnp.asarray(rates) if is_traced(rates) else real_array("rates", rates)
    if rates.ndim != 1 or not 1 <= rates.size <= MAX_OUTCOMES:
        raise InputError(f"rates must be a vector of 1 to {MAX_OUTCOMES:,} numbers, one per event")
    for key, pair in {"modes": modes, "fluids": fluids}.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"{key} must be a pair: the lowest and the highest value")
    levels = np.stack(np.broadcast_arrays(*(real_array("fluids", end) for end in fluids)))
    in_order = np.isfinite(levels) & (levels >= levels[0])
    require("fluids", levels, in_order, "use finite limits in order")
    if math.prod(levels.shape[1:]) > MAX_FLUIDS:
        raise InputError(f"fluids must have at most {MAX_FLUIDS:,} entries")
    limits = Constant.of(checked_corners(*modes)), Constant.of(levels)
    monotone = bool(concrete("monotone", monotone))
    rules = HybridRules(drift, jump, flow, len(rates), *limits, monotone)
    rules.check_shapes(parameters)
    model = HybridModel(
        rates=rates,
        parameters=parameters,
        rules=rules,
        given_epsilon=epsilon,
        integrator=integrator,
        reported=named_functions(metrics),
    )
    if is_transforming():
        _refuse_derivatives_in_closures(model)
    if not is_traced(model):
        model.validate()
    claims = (False, True) if monotone else (False,)
    return model.replace(refuted=tuple(claim for claim in claims if model._disorder(claim)))


def _refuse_derivatives_in_closures(model: HybridModel) -> None:
    rules, state = model.rules, model.state_space().initial

    def outcomes(parameters: object, state: HybridState) -> object:
        metrics = [value(state) for _, value in model.reported]
        mode, fluid = jnp.asarray(state.discrete), jnp.asarray(state.fluid)
        return rules.outcomes(mode, fluid, jnp.int32(0), parameters), metrics

    refuse_derivatives_in_closures(outcomes, model.parameters, state)
