"""The model of counts whose events have rates that depend on the state."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse

from jaxsim.cftp.driver import Coupling
from jaxsim.cftp.replay import replay
from jaxsim.core.abilities import ListedLaw
from jaxsim.core.derivatives import Directions
from jaxsim.core.dynamics import Dynamics
from jaxsim.core.errors import InputError, shown, unknown
from jaxsim.core.metric import Metric, named_functions
from jaxsim.core.model import Method
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import Constant, is_traced, pytree, static
from jaxsim.core.state_space import StateSpace
from jaxsim.core.text import counted
from jaxsim.core.validation import function, listed, real_array, require
from jaxsim.jaxprs.fusing import can_fuse
from jaxsim.models.chains.adjoint import Structure, traced_law
from jaxsim.models.chains.box import in_box
from jaxsim.models.chains.coupled import Verdict
from jaxsim.models.chains.derived import derivation_obstacle
from jaxsim.models.chains.jumps import forward, law
from jaxsim.models.chains.jumps.rules import UNCAPPED, JumpRules
from jaxsim.models.chains.jumps.thinning import Thinning
from jaxsim.models.chains.own_law import OwnLaw
from jaxsim.models.chains.parameters import (
    FrozenParameters,
    NamedFunctions,
    ParameterisedModel,
    checked_parameters,
)
from jaxsim.models.chains.reachable import conserved_total
from jaxsim.models.chains.walks import JumpWalk, WalkOptions
from jaxsim.variates.alias import SLOTS
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import unit_exponential

MAX_COUNTS, MAX_EVENTS = 1 << 10, 1 << 12
# About the nanoseconds that listing and solving take for a state.
_STATE_WORK = 8e3
# Past this, forward runs warm up sooner than they could begin in samples.
_SLOW_WORK = 4e9
_TOO_MANY = "it reaches too many states to list"
# A step of a derived bound works out the rates twice for each count.
_MOST_COUPLED_COUNTS = 64
_SOLVED = "lists the states that its start can reach, solves for their law, and draws from that"
_THINNED = "intervals through its rates enclose every state, which proves the bound"


@pytree
class JumpProcess(ParameterisedModel):
    """See `jump_process`. `state_metric` is the name under which the counts are reported."""

    kind: ClassVar[str] = "jump_process"
    continuous: ClassVar[bool] = True

    parameters: Any
    rules: JumpRules = static()
    reported: NamedFunctions = static()
    state_metric: str = static(default="state")

    def describe(self) -> str:
        counts = counted(self.rules.initial.array.size, "count")
        return f"jump process of {counts} and {counted(self.rules.events, 'event')}"

    def validate(self) -> None:
        ParameterisedModel.validate(self)
        states = self.rules.initial.array[None]
        rates = outside_traces(
            lambda: np.asarray(forward.rates_in(self.rules, self.parameters, states))
        )
        self.rules.check_rates(states, rates)

    def methods(self) -> list[Method]:
        def solved(directions: Directions | None = None) -> OwnLaw:
            return OwnLaw(self, directions)

        def thinned() -> Coupling:
            thinning = Thinning(self.rules, self.parameters)
            return Coupling(replace(thinning.kernel(), fusable=self._is_fusable()))

        work = 0 if is_traced(self) else self.solving_work()
        reason = _TOO_MANY if work == math.inf else _SOLVED
        if work < math.inf and not law.never_grows(self.rules):
            reason += f", with any truncation stopping under {law.NEGLIGIBLE_FLOW:.0e} of the jumps"
        return [
            Method(
                "solved",
                work < math.inf,
                reason,
                sampler=solved,
                gradient_sampler=solved,
                slow=work > _SLOW_WORK,
            ),
            Method(
                "envelope",
                *self._thinning_verdict(),
                sampler=thinned,
                closing_obstacle=lambda: Thinning(self.rules, self.parameters).trial().obstacle(),
            ),
        ]

    def metrics(self) -> dict[str, Metric]:
        highest = self.rules.highest.array
        most = np.where(highest < UNCAPPED, highest, np.inf).astype(np.float32)
        counts = Metric(lambda state: state, 0 * highest, most, labels=self.rules.names)
        return self._with_user_metrics({self.state_metric: counts}, self.rules.initial.array)

    def columns(self) -> tuple[str, ...]:
        return self.rules.names

    def state_space(self) -> StateSpace:
        return _Counts(self)

    def dynamics(self) -> Dynamics:
        return forward.GillespieJumps(self.rules, self.parameters)

    def walk(self, options: WalkOptions) -> JumpWalk:
        return forward.jump_walk(self.rules, self.parameters, options.fused and self._is_fusable())

    def solving_obstacle(self) -> str | None:
        """A chain with no steady state, or a rate that makes no sense, raises instead."""
        try:
            if self.solving_work() < math.inf:
                self.listed_law()
                return None
        except law.TooManyStatesError:
            pass
        return _TOO_MANY

    def solving_work(self) -> float:
        return _STATE_WORK * outside_traces(lambda: law.likely_count(self.rules, self._frozen()))

    def listed_law(self) -> ListedLaw:
        return outside_traces(lambda: law.solved(self.rules, self._frozen())).law

    def traced_law(self, at: Self) -> ListedLaw:
        """Where they can be, its states are those at any rates, so that `jit` changes no sample."""
        if is_traced(self) or outside_traces(lambda: law.fixed_listing(self.rules)):
            return at._law_at_any_rates()
        found = outside_traces(lambda: law.solved(self.rules, self._frozen()))
        return at._law_on(found.law.states, found.targets) if is_traced(at) else found.law

    def listed_moves(self) -> tuple[np.ndarray, sparse.csr_array] | None:
        return law.listed_moves(self.rules, self._frozen())

    def jump_rate(self) -> Array:
        return self.rules.firing_rates(self.parameters, self.rules.initial.array).sum()

    def trace_envelopes(
        self, stream: Stream, start: Array | None, times: Array
    ) -> tuple[Array, Any]:
        state = jnp.asarray(self.rules.initial.array if start is None else start)
        if not self._thinning_verdict()[0]:
            walk = self.walk(WalkOptions(by_jumps=True))
            return walk.states_at(state[None], Stream(*(w[None] for w in stream)), times)[:, 0], (
                None,
                None,
            )
        thinning = Thinning(self.rules, self.parameters)

        def attempt(now: tuple, count: Array) -> tuple:
            event = thinning.event(stream, count)
            return thinning.step(now[0], event), thinning.image(*now[1], event)

        def wait(count: Array) -> Array:
            return unit_exponential(stream.bits(count, SLOTS + 1)) / thinning.greatest.sum()

        return replay(
            (state, tuple(map(jnp.asarray, thinning.box))), times, wait, attempt, lambda now: now
        )

    def _frozen(self) -> FrozenParameters:
        return FrozenParameters.of(self.parameters)

    def _law_at_any_rates(self) -> ListedLaw:
        if not (listing := outside_traces(lambda: law.fixed_listing(self.rules))):
            raise InputError(
                "with traced parameters its states must be known whatever the rates, and at most "
                f"{law.MAX_TRACED_STATES:,}; give highest, or call it outside jit and vmap"
            )
        return self._law_on(listing.states, listing.targets)

    def _law_on(self, states: np.ndarray, targets: np.ndarray) -> ListedLaw:
        rates = forward.rates_in(self.rules, self.parameters, states)
        structure = Structure(states, targets, from_first=True)
        return ListedLaw(
            states, traced_law(rates, structure), "direct, with derivatives by the adjoint system"
        )

    def _shapes(self) -> FrozenParameters:
        return FrozenParameters.of(
            jax.tree.map(lambda leaf: np.ones(np.shape(leaf)), self.parameters)
        )

    def _is_fusable(self) -> bool:
        state = self.rules.initial.array
        return can_fuse(self.rules.firing_rates, self._shapes().values, state, exactly=False)

    def _thinning_verdict(self) -> Verdict:
        obstacle = _thinning_obstacle(self.rules, self._shapes())
        return not obstacle, obstacle or _THINNED


@lru_cache(maxsize=64)
def _thinning_obstacle(rules: JumpRules, shapes: FrozenParameters) -> str | None:
    highest = rules.highest.array
    if not rules.is_capped:
        return "it needs highest for every count"
    if len(highest) > _MOST_COUPLED_COUNTS:
        return f"there are over {_MOST_COUPLED_COUNTS} counts"
    if isinstance(rules.changes, Constant):
        total = conserved_total(rules.changes.array, 0 * highest, highest, rules.names)
        if total:
            return f"its events conserve {total}, on which a box cannot close"

    def image(parameters: object, state: Array) -> object:
        return Thinning(rules, parameters).image(state, state, (jnp.int32(0), jnp.zeros(())))

    return derivation_obstacle(image, shapes.values, highest)  # type: ignore[arg-type]


class _Counts(StateSpace[np.ndarray]):
    def __init__(self, model: JumpProcess) -> None:
        highest = model.rules.highest.array
        super().__init__(model.rules.initial.array, lambda state: in_box(state, 0, highest))
        self.model = model

    def check_initial(self) -> None:
        """Long runs of a chain that keeps growing would give figures that mean nothing."""
        if not is_traced(self.model):
            law.first_caps(self.model.rules, FrozenParameters.of(self.model.parameters))


def jump_process(
    rates: Callable[..., Array],
    changes: ArrayLike | Sequence[Sequence[int]] | Callable[[Array, Array], Array],
    *,
    initial: ArrayLike | Sequence[int] | Mapping[str, int],
    parameters: object = None,
    highest: ArrayLike | Sequence[float] | Mapping[str, int] | None = None,
    names: Sequence[str] | None = None,
    metrics: Mapping[str, Callable[[Array], Array]] | None = None,
) -> JumpProcess:
    """A chain in continuous time on a vector of counts, such as reactions or an epidemic.

    Args:
        rates: `rates(state, parameters)` gives one rate for each event, in plain JAX.
        changes: A row to add to the state for each event; or a function `(state, event)` that gives
            the next state. An event that would go below 0 or above `highest` does not fire.
        initial: The counts at the start. The chain is what they can reach. A dict gives `names` too.
        parameters: Any pytree of numbers. It may be traced, and `sweep` and `replace` reach its
            leaves by name.
        highest: The most of each count, or of all. Those left out, or infinite, have no cap.
        names: One for each count.
        metrics: Name to function of the state. The metric `state` is always there.

    Returns:
        The model.

    >>> import jax.numpy as jnp, jaxsim
    >>> def rates(state, rate):
    ...     return jnp.array([rate["birth"], rate["death"] * state[0]])
    >>> given = {"birth": 2.0, "death": 0.5}
    >>> model = jaxsim.jump_process(rates, [[1], [-1]], initial=[0], parameters=given)
    >>> jaxsim.solve(model)["state"].mean.round(6)
    array([4.])
    """
    if names is None and isinstance(initial, Mapping):
        names = list(initial)
    labels = tuple(map(str, listed("names", () if names is None else names)))
    start = np.atleast_1d(_counts("initial", initial, labels, 0))
    if start.ndim != 1 or not 1 <= len(start) <= MAX_COUNTS:
        raise InputError(f"initial must be a list of 1 to {MAX_COUNTS:,} counts")
    if labels and not len(labels) == len(set(labels)) == len(start):
        raise InputError(f"names must hold {len(start)} different names, one for each count")
    caps = _counts("highest", np.inf if highest is None else highest, labels, np.inf)
    if caps.ndim and caps.shape != start.shape:
        raise InputError(f"highest holds {caps.size} numbers; give {len(start)}, or one for all")
    caps = np.broadcast_to(caps, start.shape)
    require(
        "initial",
        start,
        (start <= caps) & (start < UNCAPPED),
        "it must be at most highest, and under 2^30",
    )
    parameters = checked_parameters(parameters)
    rules = JumpRules(
        function("rates", rates), function, 0, Constant.of(start), Constant.of(caps), labels
    )
    shape = jax.eval_shape(rules.stated_rates, parameters, start).shape
    if len(shape) != 1 or not 1 <= shape[0] <= MAX_EVENTS:
        raise InputError(
            f"rates gives the shape {shape} in the state {rules.shown_state(start)}; return a vector "
            f"of 1 to {MAX_EVENTS:,} rates"
        )
    rules = replace(rules, events=shape[0], changes=_checked_changes(changes, shape[0], start))
    model = JumpProcess(parameters=parameters, rules=rules, reported=named_functions(metrics))
    if not is_traced(model):
        model.validate()
    return model


def _counts(key: str, value: object, names: tuple[str, ...], missing: float) -> np.ndarray:
    if is_traced(value):
        raise InputError(f"{key} decides which states there are, so it cannot be traced; use NumPy")
    if isinstance(value, Mapping):
        for name in value:
            if name not in names:
                raise unknown(f"name in {key}", name, names)
        value = [value.get(name, missing) for name in names]
    counts = real_array(key, value)
    require(
        key, counts, (counts >= 0) & (counts == np.round(counts)), "use a whole number, 0 or more"
    )
    return np.minimum(counts, UNCAPPED).astype(np.int32)


def _checked_changes(changes: Any, events: int, start: np.ndarray) -> Constant | Callable:
    if callable(changes):
        image = jax.eval_shape(changes, start, np.int32(0))
        if getattr(image, "shape", None) != start.shape or image.dtype.kind not in "iu":
            raise InputError(
                f"changes must return {len(start)} whole numbers, like the state {shown(start.tolist())}"
            )
        return changes
    if is_traced(changes):
        raise InputError(
            "changes decides which states there are, so it cannot be traced; use NumPy"
        )
    rows = real_array("changes", changes)
    rows = rows[:, None] if rows.ndim == 1 and len(start) == 1 else rows
    if rows.shape != (events, len(start)):
        raise InputError(
            f"changes has the shape {rows.shape}; give a row of {len(start)} for each of the "
            f"{events} rates"
        )
    require(
        "changes",
        rows,
        (rows == np.round(rows)) & (abs(rows) <= 1 << 20),
        "use a whole number up to 2^20",
    )
    return Constant.of(rows.astype(np.int32))
