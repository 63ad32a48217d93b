"""What all chains of independent events share: their methods, their dynamics, their envelopes."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsim.cftp.bounds import (
    AllStates,
    Pair,
    Storage,
    all_states_kernel,
    all_states_verdict,
    pair_kernel,
)
from jaxsim.cftp.driver import Coupling
from jaxsim.cftp.envelopes import SPLIT_STATES, Envelope, splitting_kernel
from jaxsim.cftp.fused import fused, has_fused_form
from jaxsim.cftp.kernel import BlockKernel, only_lane
from jaxsim.cftp.past import Past
from jaxsim.cftp.replay import replay
from jaxsim.cftp.score import log_shares, scored_table_kernel
from jaxsim.cftp.table_events import TableEvents
from jaxsim.core.abilities import event_moves
from jaxsim.core.arrays import Flag
from jaxsim.core.derivatives import Directions, Summed, directional_derivatives, frozen, is_dormant
from jaxsim.core.dynamics import Dynamics, Visit
from jaxsim.core.errors import InputError
from jaxsim.core.model import Method, Model
from jaxsim.core.pytree import single_precision
from jaxsim.models.chains import solved
from jaxsim.models.chains.box import ListedSpace
from jaxsim.models.chains.walks import EventWalk, Walk, WalkOptions, copies_kernel
from jaxsim.variates.alias import SLOTS, AliasTable, alias_table
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import unit_exponential

#: Whether a method fits, and why.
Verdict = tuple[bool, str]
SPLITS = f"an envelope that, if it stalls, becomes the set of its last {SPLIT_STATES:,} states"
# With so few states, following all of them costs no more than an envelope does.
_FEW_STATES = 32
# The work of solving that equals one more event in each of 10,000 samples.
_WORK_PER_EVENT = 100_000


@dataclass(frozen=True, kw_only=True)
class CoupledMethod(Method):
    """A method of coupling from the past. Early stopping and pictures reuse its kernels."""

    kernel: Callable[[], BlockKernel] = field(repr=False)
    scored_kernel: Callable[[Directions], BlockKernel] = field(repr=False)
    #: Whether its bound can run forwards beside the chain, between a lower and an upper state.
    has_envelopes: bool = False


def coupled_method(
    name: str,
    verdict: Verdict,
    kernel: Callable[[], BlockKernel],
    scored_kernel: Callable[[Directions], BlockKernel],
    validate: Callable[[], object] | None = None,
) -> CoupledMethod:
    return CoupledMethod(
        name,
        *verdict,
        kernel=kernel,
        scored_kernel=scored_kernel,
        sampler=lambda: Coupling(kernel()),
        gradient_sampler=lambda directions: Coupling(scored_kernel(directions)),
        validate=validate,
    )


class EventChain(Model):
    """A chain in which event `e` fires at a fixed rate, and does nothing where it cannot apply.

    From its three abstract methods it can be listed, simulated and drawn between envelopes.
    """

    integer_kernel = True

    @abstractmethod
    def state_space(self) -> ListedSpace: ...

    @abstractmethod
    def event_rates(self) -> Array:
        """The rate of each event, as a differentiable function of the leaves."""

    @abstractmethod
    def step(self, state: Array, event: Array) -> Array:
        """The plain transition, which every tuned kernel must equal."""

    def drawn_rates(self) -> Array:
        """The rates of the events that are drawn: all but any at the end that must stay at 0."""
        return self.event_rates()

    def dormant_events(self) -> Array:
        """The events too rare for a score. Their derivatives come from forced occurrences."""
        return is_dormant(rates := self.event_rates(), rates.max())

    def event_obstacle(self) -> str | None:
        """Why the events are too many to draw from, if they are."""
        return None

    def unit_rates(self) -> Array:
        """The rate of each move at a pace of 1. Without paces, the moves are the events."""
        return self.event_rates()

    def move_count(self) -> int:
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self))

    def paces(self, state: Array) -> Array:
        """What each move's rate is multiplied by in a state."""
        return jnp.ones(1)

    def move_rates(self, state: Array) -> Array:
        return self.unit_rates() * self.paces(state)

    def make_move(self, state: Array, move: Array) -> Array:
        return self.step(state, move)

    def dormant_moves(self) -> Array:
        return self.dormant_events()

    def band(self) -> int:
        """The furthest that a move goes in the list of states."""
        return int(self.state_count()) - 1

    def parameters_valid(self) -> Flag:
        """The part of `validate` that can be done on traced rates."""
        rates = self.unit_rates()
        numbers = jnp.concatenate([rates, *map(jnp.ravel, jax.tree.leaves(self))])
        return jnp.all(jnp.isfinite(numbers) & (numbers >= 0)) & jnp.any(rates > 0)

    def state_count(self) -> int | float:
        return self.state_space().count()

    def states(self) -> NDArray[np.int32]:
        return self.state_space().states()

    def moves(self, state: Array) -> tuple[Array, Array]:
        return event_moves(self, state)

    def dynamics(self) -> Dynamics:
        return _Uniformised(self)

    def step_is_fusable(self) -> bool:
        """False if it calls a user's function that the emitter cannot do exactly."""
        return True

    def forward_kernel(self, table: AliasTable) -> BlockKernel:
        """The kernel that applies events to `Copies` of a state."""
        return copies_kernel(TableEvents(table), self.step, Storage())

    def forward_work(self) -> int:
        """About the nanoseconds of an event in that kernel, if it reads the whole state; or 0."""
        return 0

    def prefers_jumps(self) -> bool:
        """Whether so many events do nothing that it is cheaper to draw only those that do."""
        return False

    def walk(self, options: WalkOptions, table: AliasTable | None = None) -> Walk:
        """Only a chain that can prefer jumps heeds `by_jumps`."""
        kernel = self.forward_kernel(table or self.event_table()).on_stream(options.stream)
        entries = 2 * np.size(self.state_space().initial)
        is_fused = options.fused and self.step_is_fusable() and has_fused_form(kernel, entries)
        return EventWalk(fused(kernel) if is_fused else kernel, self.jump_rate())

    def jump_rate(self) -> Array:
        return self.event_rates().sum()

    def trace_envelopes(
        self, stream: Stream, start: Array | None, times: Array
    ) -> tuple[Array, Pair]:
        fitting = (m for m in self.methods() if m.fits and isinstance(m, CoupledMethod))
        kernel = next((method.kernel() for method in fitting if method.has_envelopes), None)
        if kernel is None or not isinstance(past := kernel.past, TableEvents):
            raise InputError(f"this {self.describe()} has no envelopes to draw; use jaxsim.sample")

        def jump(both: tuple[Array, object], count: Array) -> tuple[Array, object]:
            event = past.table.draw(stream, count)
            return self.step(both[0], event), kernel.apply_one(both[1], past.prepare(event))

        total, state = self.jump_rate(), self.state_space().initial if start is None else start
        return replay(
            (jnp.asarray(state), kernel.widest_lane()),
            times,
            lambda count: unit_exponential(stream.bits(count, SLOTS)) / total,
            jump,
            lambda both: (both[0], kernel.bound.corners(only_lane(both[1]))),
        )

    def event_table(self) -> AliasTable:
        """The table from which samplers draw events."""
        return alias_table(self.drawn_rates())


class _Uniformised(Dynamics[Array, Array, None, None]):
    def __init__(self, chain: EventChain) -> None:
        self.chain = chain

    def parameters_valid(self) -> Flag:
        return self.chain.parameters_valid()

    def event_rates(self) -> Array | None:
        return None if self.chain.event_obstacle() else self.chain.drawn_rates()

    def advance(self, plan: None, carried: Array, event: Array, noise: None) -> Visit:
        return Visit(carried, 1, self.chain.step(carried, event))


def event_method(
    chain: EventChain,
    name: str,
    verdict: Verdict,
    kernel: Callable[[AliasTable], BlockKernel],
    has_envelopes: bool = True,
) -> CoupledMethod:
    """A method that follows the chain's own events. All such methods draw the same samples."""

    def plain() -> BlockKernel:
        found = kernel(chain.event_table())
        return replace(found, fusable=found.fusable and chain.step_is_fusable())

    def scored(directions: Directions) -> BlockKernel:
        dormant = chain.dormant_events()
        scores = directional_derivatives(
            lambda model: log_shares(frozen(model.event_rates(), dormant)), chain, directions
        )
        return scored_table_kernel(plain(), scores.T)

    verdict = (False, fault) if (fault := chain.event_obstacle()) else verdict
    method = coupled_method(name, verdict, plain, scored)
    return replace(method, has_envelopes=has_envelopes, summed=Summed.EVENTS)


def with_solved(chain: EventChain, methods: list[Method], horizon: float) -> list[Method]:
    """`methods` and the solved law, which goes first if solving takes little work, or less than
    a usual run of samples that each go back `horizon` events."""

    def scored_moves(model: EventChain) -> solved.Moves:
        rates = frozen(model.unit_rates(), chain.dormant_moves())
        return lambda state: (model.moves(state)[0], rates * model.paces(state))

    def listed_moves() -> tuple[Array, Array]:
        states = chain.states()
        targets, rates = jax.vmap(single_precision(chain).moves)(jnp.asarray(states))
        return solved.rows_among(states, targets.reshape(*rates.shape, -1)), rates

    band, work, entries = 0, np.inf, np.inf
    if (count := chain.state_count()) <= solved.MAX_STATES:
        band, entries = chain.band(), chain.move_count() * np.size(chain.state_space().initial)
        work = solved.solving_work(count, band, int(entries))
    method = solved.solved_method(chain, band, work, chain.parameters_valid, scored_moves)
    first = work <= max(solved.LITTLE_WORK, _WORK_PER_EVENT * horizon)
    if not method.fits and count <= solved.MAX_LISTED / entries:
        method = solved.on_host_method(chain, chain.states, listed_moves, chain.parameters_valid)
        method = replace(method, follows=lambda directions: False)
        first = all(other.name == "all-states" for other in methods if other.fits)
    return [method, *methods] if first and method.fits else [*methods, method]


def all_states_method(chain: EventChain) -> CoupledMethod:
    def kernel(table: AliasTable) -> BlockKernel:
        bound = AllStates(chain.step, jnp.asarray(chain.states()))
        return all_states_kernel(TableEvents(table), bound)

    return event_method(chain, "all-states", all_states_verdict(chain.state_count()), kernel)


def box_methods(
    chain: EventChain,
    pair: CoupledMethod,
    verdict: Verdict,
    envelope: Callable[[AliasTable], tuple[Past, Envelope]],
) -> list[Method]:
    """The methods for a chain on a box of states, cheapest first. `verdict` is on its envelope."""
    splits = verdict[0], SPLITS if verdict[0] else "it needs an envelope"
    boxes = [
        event_method(chain, "splitting", splits, lambda table: splitting_kernel(*envelope(table))),
        event_method(chain, "envelope", verdict, lambda table: pair_kernel(*envelope(table))),
    ]
    if chain.state_count() <= _FEW_STATES:
        return [pair, all_states_method(chain), *boxes]
    return [pair, *boxes, all_states_method(chain)]
