"""The kernels that run a network forwards, and the choice between events and jumps."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.kernel import BlockKernel
from jaxsim.cftp.table_events import TableEvents
from jaxsim.core.arrays import Values, take
from jaxsim.models.chains.walks import JumpWalk, copies_kernel
from jaxsim.models.queueing.counts import table as roles
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.counts.lowering import tables_of
from jaxsim.models.queueing.counts.metrics import paces
from jaxsim.models.queueing.counts.move_kernels import MOST_VISITED, move_kernel
from jaxsim.models.queueing.counts.packed import Packing
from jaxsim.models.queueing.counts.table import FIXED, PER_WAITING, Term, as_moves
from jaxsim.models.queueing.counts.transition import Indexed, Transition
from jaxsim.models.queueing.spec.parts import UNLIMITED
from jaxsim.variates.alias import AliasTable

_ROUNDS = 200


def event_kernel(layout: Layout, table: AliasTable) -> BlockKernel:
    events = tables_of(layout).events
    packing = Packing(layout.highest)
    if not (layout.further or layout.classes):
        kernel = move_kernel(table, as_moves(events), layout.highest, forward=True)
        if kernel:
            return kernel
    storage = packing if packing.fits and not layout.classes else Indexed()
    transition = Transition(events, layout.ranks.array, storage)
    return copies_kernel(TableEvents(table, transition.row), transition.step, storage)


def jump_walk(layout: Layout, rates: Array, fuses: bool) -> JumpWalk:
    """Runs a network forwards from jump to jump, given the rate of each rule."""
    rules = tables_of(layout).rules
    order = jnp.argsort(rates, stable=True)
    terms = rules.terms
    transition = Transition(rules, layout.ranks.array)
    special = np.isin(terms.role, (roles.RESET, roles.WHOLE, roles.CANDIDATE)).any()
    elementwise = not (special or layout.classes) and len(layout.highest) <= MOST_VISITED
    origin = terms.place[:, 0] * (rules.pace != FIXED)
    wide = np.s_[:, None, None]
    ordered_terms = [
        (jnp.asarray(place)[order], jnp.asarray(change)[order])
        for place, change in zip(terms.place.T, terms.change.T, strict=True)
    ]

    def plain_rates(states: Array) -> Array:
        held = states[origin]
        changes = jnp.bool_(False)
        passes = jnp.bool_(True)
        serving = jnp.minimum(held, layout.working_servers[origin % len(layout.names)][wide])
        pace = jnp.where((rules.pace == PER_WAITING)[wide], held - serving, serving)
        for term in map(Term, *(field.T for field in terms)):
            length = states[term.place]
            passes &= (term.low[wide] <= length) & (length <= term.high[wide])
            changes |= jnp.clip(length + term.change[wide], 0, term.room[wide]) != length
        return rates[wide] * jnp.where(
            passes & changes, jnp.where((rules.pace == FIXED)[wide], 1, pace), 0
        )

    def plain_move(states: Array, rule: Array, made: Array) -> Array:
        places = np.arange(len(states), dtype=np.int32)[wide]
        change = jnp.zeros_like(states)
        for columns in ordered_terms:
            place, amount = (take(column, rule)[None, None] for column in columns)
            change += jnp.where(made[None] & (places == place), amount, 0)
        return jnp.clip(states + change, 0, layout.highest[wide])

    def any_rates(state: Array) -> Array:
        changes = jnp.any(jnp.stack(transition.effect(state, transition.row())[1]) != 0, axis=0)
        return rates * paces(layout, state.reshape(-1)) * changes

    def any_move(state: Array, rule: Array, made: Array) -> Array:
        return jnp.where(made, transition.step(state, transition.row(order[rule])), state)

    every_rate = plain_rates if elementwise else jax.vmap(jax.vmap(any_rates, -1, -1), -1, -1)
    move = jax.vmap(jax.vmap(any_move, (-1, None, -1), -1), -1, -1)
    usual = jnp.asarray(usual_jump_rate(jnp, layout, rates))
    # With the slowest rules first, each keeps its relative precision.
    return JumpWalk(
        rates=lambda states: every_rate(states)[order],
        move=plain_move if elementwise else move,
        rate=usual,
        fused=fuses and elementwise,
    )


def jump_cost(layout: Layout) -> float:
    """The cost of a jump, counted in events. A jump visits every term of every rule."""
    return 3 + tables_of(layout).rules.terms.place.size / (2 if layout.classes else 8)


def usual_jump_rate(xp: ModuleType, layout: Layout, rates: Values) -> Values:
    """Roughly how often the state changes, were the customers a fluid that each queue passes on as
    fast as they come, or as it can. It is used for speed and for the meaning of a step alone."""
    tables = tables_of(layout)
    size = len(layout.highest)
    terms = tables.rules.terms
    fastest = rates * tables.greatest_paces.astype(rates.dtype)
    origin = terms.place[:, 0]
    leaves = terms.change[:, 0] < 0
    enters = (terms.change > 0) & (terms.role > roles.RESET)
    # A customer who may take one of several queues is shared among them.
    choices = np.maximum((terms.role == roles.CANDIDATE).sum(axis=1, keepdims=True), 1)
    given = (enters * terms.change / choices).astype(rates.dtype)

    def totals(places: np.ndarray, values: Values) -> Values:
        if xp is jnp:
            return xp.bincount(places.ravel(), values.ravel(), length=size)
        return xp.bincount(places.ravel(), values.ravel(), minlength=size)

    most, unit = totals(origin, fastest * leaves), totals(origin, rates * leaves)
    share = rates / xp.where(unit > 0, unit, 1)[origin]

    def flows(through: Values) -> Values:
        return xp.where(
            leaves, through[origin] * share, xp.where(terms.low[:, 0] > 0, rates, fastest)
        )

    def improve(_: object, through: Values) -> Values:
        inflow = totals(terms.place, flows(through)[:, None] * given)
        return (through + xp.minimum(most, inflow)) / 2

    through = most * bool(layout.groups)
    if xp is jnp:
        through = lax.fori_loop(0, _ROUNDS, improve, through)
    else:
        for turn in range(_ROUNDS):
            through = improve(turn, through)
    # Arrivals that a full queue turns away change nothing.
    admitted = xp.minimum(
        flows(through), xp.where(enters[:, 0] & (most[origin] > 0), most[origin], UNLIMITED * rates)
    )
    return admitted.sum()
