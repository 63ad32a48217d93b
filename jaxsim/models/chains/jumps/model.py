"""The model of counts whose events have rates that depend on the state."""

import math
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
from jaxsim.core.abilities import ListedLaw, ListedMoves
from jaxsim.core.constants import without_tangents
from jaxsim.core.derivatives import Directions, Summed
from jaxsim.core.dynamics import Dynamics
from jaxsim.core.errors import InputError, shown
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import Constant, is_traced, pytree, static
from jaxsim.core.state_space import StateSpace
from jaxsim.core.text import counted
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
)
from jaxsim.models.chains.reachable import conserved_total
from jaxsim.models.chains.scoring import by_paired_runs
from jaxsim.models.chains.walks import JumpWalk, WalkOptions
from jaxsim.variates.alias import SLOTS
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import unit_exponential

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
        self.check_states(self.rules.initial.array[None])

    def check_states(self, states: ArrayLike) -> None:
        """Refuses the first in which a rate makes no sense."""
        rates = outside_traces(lambda: forward.rates_in(self.rules, self.parameters, states))
        self.rules.check_rates(np.asarray(states), np.asarray(rates))

    def check_duration(self, start: object, duration: float) -> None:
        state = self.rules.initial.array if start is None else np.asarray(start)
        outside_traces(lambda: forward.check_duration(self.rules, self.parameters, state, duration))

    def methods(self) -> list[Method]:
        def solved(directions: Directions | None = None) -> OwnLaw:
            return OwnLaw(self, directions)

        def thinned() -> Coupling:
            thinning = Thinning(self.rules, self.parameters)
            return Coupling(replace(thinning.kernel(), fusable=self._is_fusable()))

        work = 0 if is_traced(self) else self.solving_work()
        reason = _TOO_MANY if work == math.inf else _SOLVED
        if work < math.inf and (remark := self.truncation_remark()):
            reason += f", {remark}"
        coupled = Method(
            "envelope",
            *self._thinning_verdict(),
            sampler=thinned,
            closing_obstacle=lambda: Thinning(self.rules, self.parameters).closing_obstacle(),
        )
        return [
            Method(
                "solved",
                work < math.inf,
                reason,
                sampler=solved,
                gradient_sampler=solved,
                summed=Summed.LAW,
                slow=work > _SLOW_WORK,
            ),
            by_paired_runs(coupled),
        ]

    def truncation_remark(self) -> str | None:
        """None if its counts are plainly bounded."""
        limit = f"with any truncation stopping under {law.NEGLIGIBLE_FLOW:.0e} of the jumps"
        return None if law.never_grows(self.rules) else limit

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
        known = without_tangents(self)
        if is_traced(known) or outside_traces(lambda: law.fixed_listing(self.rules)):
            return at._law_at_any_rates()
        has_zero = not all(np.all(leaf) for leaf in jax.tree.leaves(known.parameters))
        if not (is_traced(at) or has_zero):
            return known.listed_law()
        if not (listing := outside_traces(lambda: law.listing_nearby(self.rules, known._frozen()))):
            raise law.TooManyStatesError
        return at._law_on(listing.states, listing.targets)

    def listed_moves(self) -> tuple[np.ndarray, sparse.csr_array] | None:
        return law.listed_moves(self.rules, self._frozen())

    def traced_moves(self) -> ListedMoves | None:
        if not (listing := outside_traces(lambda: law.fixed_listing(self.rules))):
            return None
        rates = forward.rates_in(self.rules, self.parameters, listing.states)
        return ListedMoves(listing.states, listing.targets, rates)

    def move_rates(self, state: Array) -> Array:
        return self.rules.firing_rates(self.parameters, state)

    def make_move(self, state: Array, move: Array) -> Array:
        return self.rules.target(state, move)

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
            return thinning.step(now[0], event), thinning.image(now[1][0], now[1][1], event)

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
                f"{law.MAX_TRACED_STATES:,}; give highest, name the method envelope, or leave out "
                "jit and vmap"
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
        for count in np.flatnonzero(np.gcd.reduce(rules.changes.array, axis=0) > 1):
            name = shown(rules.names[count]) if rules.names else f"state[{count}]"
            return f"{name} changes only by multiples of a number, on which a box cannot close"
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
