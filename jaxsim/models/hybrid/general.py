"""A user's own hybrid model: a drift, jump maps, and the rates of the jumps."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.checker import Counterexample
from jaxsim.cftp.driver import Coupling
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import Constant, is_traced, pytree, static
from jaxsim.core.sampler import Sampler
from jaxsim.core.validation import check_weights, real_array, require
from jaxsim.models.box import box_size, checked_corners, in_box
from jaxsim.models.event_model import named_functions, user_metric
from jaxsim.models.hybrid.forward import RuleDynamics
from jaxsim.models.hybrid.order import find_disorder
from jaxsim.models.hybrid.rules import HybridState, RuleBracket, Rules, finest_epsilon
from jaxsim.models.hybrid.settings import check_precision, check_settings, checked_pair
from jaxsim.variates.alias import MAX_OUTCOMES
from jaxsim.variates.stream import Stream

MAX_MODES = 256
MAX_FLUIDS = 1024
_REFUTED = Counterexample(
    "the order failed for the parameters that it was built with", None, {}, {}
)


@lru_cache(maxsize=64)
def _disorder(rules: Rules, values: Any, structure: Any, across_modes: bool) -> Any:
    leaves = [np.frombuffer(data).reshape(shape) for data, shape in values]
    parameters = jax.tree.unflatten(structure, leaves)
    return outside_traces(lambda: find_disorder(rules, parameters, across_modes))


@pytree
class HybridModel(Model):
    """See `hybrid_model`."""

    kind: ClassVar[str] = "hybrid_model"
    flow_fields: ClassVar[frozenset[str]] = frozenset({"parameters"})

    rates: Any
    parameters: Any
    rules: Rules = static()
    refuted: tuple[bool, ...] = static(default=())  # the values of `across_modes` that failed
    epsilon: float = static()
    integrator: str = static()
    reported: tuple[tuple[str, Callable[[HybridState], Array]], ...] = static()

    def __post_init__(self) -> None:
        vars(self).update(epsilon=check_settings(self.epsilon, self.integrator))

    def describe(self) -> str:
        return "hybrid model"

    def validate(self) -> None:
        if check_weights("rates", self.rates).shape != (self.rules.events,):
            raise InputError(f"rates must keep the shape {(self.rules.events,)}")
        for leaf in jax.tree.leaves(self.parameters):
            values = real_array("parameters", leaf)
            require("parameters", values, np.isfinite(values), "use finite numbers")

    def validate_sampling(self, method: str) -> None:
        check_precision(self.epsilon, finest_epsilon(self.rules))
        if found := self._disorder(across_modes=method == "monotone"):
            raise InputError(f"method {method!r} does not fit this model: {found}")

    def counterexample(self) -> Counterexample | None:
        return self._disorder(across_modes=self.rules.monotone)

    def methods(self) -> list[Method]:
        checked = "checked on random cases, which is no proof"
        pair = Method("monotone", False, "pass monotone=True if it is")
        if self.rules.monotone:
            found = self._disorder(across_modes=True)
            pair = Method("monotone", not found, str(found or f"declared monotone, and {checked}"))
        if (modes := box_size(*self.rules.modes)) > MAX_MODES:
            return [pair, Method("all-modes", False, f"there are more than {MAX_MODES} modes")]
        found = self._disorder(across_modes=False)
        reason = f"follows a bracket from each of the {modes} modes; its order was {checked}"
        return [pair, Method("all-modes", not found, str(found or reason))]

    def sampler(self, method: str) -> Sampler:
        return Coupling(RuleBracket(self, method))

    def gradient_sampler(self, method: str, directions: Any, pathwise: bool) -> Sampler:
        if pathwise:
            self.rules.check_continuity(self.parameters)
        unseen = jnp.any((self.rates == 0)[None] & (directions.rates != 0), axis=1)
        return RuleBracket(self, method).gradient_sampler(directions, pathwise, undefined=unseen)

    def metrics(self) -> dict[str, Metric]:
        mode, fluid = self.rules.modes[0], self.rules.fluids[0]
        state = HybridState(mode=mode, fluid=fluid, fluid_low=fluid, fluid_high=fluid)
        return {
            "mode": Metric(lambda state: state.mode, *self.rules.modes),
            "fluid": Metric(lambda state: state.fluid, *self.rules.fluids),
        } | {name: user_metric(value, state) for name, value in self.reported}

    def dynamics(self) -> RuleDynamics:
        return RuleDynamics(self)

    def checked_start(self, start: Any) -> Any:
        modes, fluids = self.rules.modes, self.rules.fluids
        return checked_pair((modes[0], fluids[0]) if start is None else start, modes, fluids)

    def holds(self, start: Any) -> Any:
        return in_box(start[0], *self.rules.modes) & in_box(start[1], *self.rules.fluids)

    def jump_rate(self) -> Any:
        return self.rates.sum()

    def follow(self, stream: Stream, start: Any, times: Array) -> tuple[Any, Any]:
        bracket = RuleBracket(self, "monotone" if self.rules.monotone else "all-modes")
        return bracket.follow(stream, start, times)

    def with_value(self, parameter: str, value: Any) -> Self:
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
    epsilon: float = 1e-3,
    integrator: str = "odeint",
    metrics: Mapping[str, Callable[[HybridState], Array]] | None = None,
) -> HybridModel:
    """A model whose integer mode jumps at random times and whose fluid follows an equation between.

    Within one mode, jumps and flows must keep fluids in order, entry by entry. A state has the
    fields `mode`, `fluid`, `fluid_low` and `fluid_high`.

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
        epsilon: The widest accepted bracket on the fluid.
        integrator: `"odeint"` or `"rk4"`.
        metrics: Name to function of the state, reported after `mode` and `fluid`.
    """
    rates = jnp.asarray(rates) if is_traced(rates) else real_array("rates", rates)
    if rates.ndim != 1 or not 1 <= rates.size <= MAX_OUTCOMES:
        raise InputError(f"rates must be a vector of 1 to {MAX_OUTCOMES:,} numbers, one per event")
    for key, pair in {"modes": modes, "fluids": fluids}.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"{key} must be a pair: the lowest and the highest value")
    levels = np.stack(np.broadcast_arrays(*(real_array("fluids", end) for end in fluids)))
    require(
        "fluids", levels, np.isfinite(levels) & (levels >= levels[0]), "use finite limits in order"
    )
    if math.prod(levels.shape[1:]) > MAX_FLUIDS:
        raise InputError(f"fluids must have at most {MAX_FLUIDS:,} entries")
    limits = Constant.of(checked_corners(*modes)), Constant.of(levels)
    rules = Rules(drift, jump, flow, len(rates), *limits, bool(monotone))
    rules.check_shapes(parameters)
    model = HybridModel(
        rates=rates,
        parameters=parameters,
        rules=rules,
        epsilon=epsilon,
        integrator=integrator,
        reported=named_functions(metrics),
    )
    if not is_traced(model):
        model.validate()
    claims = (False, True) if monotone else (False,)
    return model.replace(refuted=tuple(claim for claim in claims if model._disorder(claim)))
