"""Tags a customer in each of many stationary states, and follows it until it leaves.

A customer who begins sees the stationary law weighted by the flow of such customers. So a rule is
drawn by the greatest flow that it could carry, and kept with the chance that it carries it here.
"""

import operator
from functools import partial, reduce
from itertools import accumulate
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Values, select_lanes
from jaxsim.core.compiling import kernel
from jaxsim.core.devices import lane_count
from jaxsim.core.model import Model
from jaxsim.core.pytree import single_precision
from jaxsim.jaxprs.fusing import fused_by_row
from jaxsim.models.queueing.counts.metrics import paces
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.transition import ByLane, Transition
from jaxsim.models.queueing.passages.kinds import TooLongError
from jaxsim.models.queueing.passages.tagging import FiredRule, Marks, fate_of, in_service, total
from jaxsim.variates.stream import TAGGED, Stream, stream_of
from jaxsim.variates.uniform import uniform
from jaxsim.variates.weighted import choose_weighted, fine_uniforms

_LANES, BLOCK = 256, 64
#: Why a lane has stopped. A customer who is moving on begins a visit to another queue.
_STAYING, _MOVING_ON, _FINISHED, _GONE = range(4)
_NOT_YET = -1


class Visits(NamedTuple):
    """A row for each visit to a queue.

    Attributes:
        customer: The row of its state.
        began: Whether its service did, as opposed to its leaving first.
        weight: How many customers it stands for, which a fork or a join changes.
        finished: Whether it ended the customer's time in the system, served.
    """

    customer: np.ndarray
    place: np.ndarray
    waited: np.ndarray
    stayed: np.ndarray
    began: np.ndarray
    weight: np.ndarray
    finished: np.ndarray


class _TaggedLane(NamedTuple):
    """A state and its tagged customer. `elapsed` and `waited` are over one block of steps."""

    state: Values
    place: Values
    position: Values
    waits: Values
    outcome: Values
    elapsed: Values
    waited: Values
    growth: Values


def follow(
    root: Array, network: CountedNetwork, states: np.ndarray, first: int, most_steps: float
) -> tuple[Visits, int]:
    """The visits, and the steps taken in all lanes. State `i` uses the stream of `first + i`. One
    in which nobody begins has no visit."""
    count = len(states)
    flat = np.array(states, np.int32).reshape(len(states), -1)
    place = np.full(count, _NOT_YET, np.int32)
    position = np.ones(count, np.int32)
    waits = np.zeros(count, bool)
    waited = np.zeros(count)
    stayed = np.zeros(count)
    weight = np.ones(count)
    times = np.zeros(count, np.int32)
    rates = jax.tree.map(np.float32, network)
    lanes = lane_count(jax.local_devices()[0], _LANES, 64 * BLOCK + 64 * flat.shape[1])
    found = []
    steps = 0
    active = np.zeros(0, np.int64)
    fresh = 0
    while len(active) or fresh < count:
        joining = np.arange(fresh, min(count, fresh + lanes - len(active)))
        active = np.append(active, joining)
        fresh = fresh + len(joining)
        steps += lanes * BLOCK
        if steps > most_steps:
            raise TooLongError("the customers stay for too many events to follow")
        rows = np.resize(active, lanes)
        given: tuple = (
            (first + rows).astype(np.uint32),
            times[rows],
            flat[rows],
            place[rows],
            position[rows],
            waits[rows],
        )
        lane = _TaggedLane._make(
            np.asarray(leaf)[: len(active)] for leaf in run_block(root, rates, *given)
        )
        times[active] += BLOCK
        waited[active] += lane.waited
        stayed[active] += lane.elapsed
        ends = (lane.outcome != _STAYING) & (place[active] != _NOT_YET)
        done = active[ends]
        onward = active[lane.outcome == _MOVING_ON]
        began = np.asarray(lane.waits[ends] == 0)
        found.append(
            Visits(
                customer=done,
                place=place[done],
                waited=waited[done],
                stayed=stayed[done],
                began=began,
                weight=weight[done],
                finished=np.asarray(lane.outcome[ends] == _FINISHED),
            )
        )
        flat[active] = lane.state
        place[active] = lane.place
        position[active] = lane.position
        waits[active] = lane.waits
        weight[active] *= lane.growth
        waited[onward], stayed[onward], waits[onward] = 0, 0, True
        active = active[lane.outcome <= _MOVING_ON]
    return Visits(*map(np.concatenate, zip(*found, strict=True))), steps


@kernel(brief=True)
def run_block(
    root: Array, network: CountedNetwork, indices: Array, first: Array, *lanes: Array
) -> _TaggedLane:
    """Some steps in each lane, which stops as its visit ends."""
    steps = partial(_steps, single_precision(network))
    return fused_by_row(steps, stream_of(root, indices, TAGGED), first, *lanes, registers=1)


def _steps(network: CountedNetwork, streams: Stream, first: Array, *lanes: Array) -> _TaggedLane:
    times = first[None] + jnp.arange(BLOCK, dtype=jnp.int32)[:, None]
    point, spare = fine_uniforms(streams, times)
    words = spare, *streams.bits_by_lane(times, 3)
    wait, *points = [uniform(word, dtype=jnp.float32) for word in words]
    zeros = jnp.zeros(len(first), jnp.float32)
    states, place, position, waits = lanes
    start = _TaggedLane(
        state=states.T,
        place=place,
        position=position,
        waits=waits,
        outcome=zeros.astype(jnp.int32),
        elapsed=zeros,
        waited=zeros,
        growth=zeros + 1,
    )
    step = partial(_step, network)
    end = lax.scan(step, start, (point, -jnp.log(wait), *points))[0]
    return end._replace(state=end.state.T)


def _step(
    network: CountedNetwork, lane: _TaggedLane, drawn: tuple[Array, ...]
) -> tuple[_TaggedLane, None]:
    """Makes one move in each lane whose visit has not ended.

    The uniforms choose a rule, the customer's fate, and which it is of those the rule gives.
    """
    which_rule, wait, chance, which = drawn
    layout = network.layout
    marks = Marks.of(layout)
    storage = ByLane()
    state = jnp.asarray(lane.state)
    starts = marks.starts.sum(axis=1, dtype=np.int32)
    new = lane.place == _NOT_YET
    peaks = np.where(starts > 0, network.tables.greatest_paces, 1).astype(np.float32)
    pace = paces(layout, state.T).T.astype(jnp.float32)
    greatest = (peaks * starts).astype(np.float32)[:, None]
    flows = network.unit_rates().astype(jnp.float32)[:, None] * jnp.where(new[None], greatest, pace)
    rule = choose_weighted(flows, which_rule, jnp.arange(len(peaks), dtype=jnp.int32))[0]

    transition = Transition(network.tables.rules, layout.ranks.array, storage)
    own = Marks(*(jnp.stack([storage.entry(term, rule) for term in each.T]) for each in marks))
    row = transition.row(rule)
    serving = in_service(jnp, layout, state.T).T
    fires, changes = transition.effect(state, row)
    before = [
        jnp.stack([storage.read(each, at) for at in own.place.clip(0)]) for each in (state, serving)
    ]
    move = FiredRule.of(jnp, own, fires, jnp.stack(changes), *before)
    fate = fate_of(jnp, move, lane.place, lane.position)
    given = total(move.given)
    if layout.groups:
        carried = storage.read(pace, rule) / storage.entry(peaks, rule) * fires
    else:
        carried = given / storage.entry(starts, rule)
    leaves = chance < jnp.where(new, carried, fate.leaves)
    advances = ~leaves & (chance < fate.leaves + fate.advances)
    moves_on = leaves & (given > 0) & (new | ~(fate.finished | fate.removed))
    outcome = jnp.where(leaves & fate.finished & ~new, _FINISHED, _GONE)
    outcome = jnp.where(moves_on, _MOVING_ON, jnp.where(new | leaves, outcome, _STAYING))
    outcome = outcome.astype(jnp.int32)

    place, position = _landing(move, (which * given).astype(jnp.int32))
    waits = lane.waits & (lane.position > storage.read(serving, jnp.maximum(lane.place, 0)))
    wait = wait / reduce(operator.add, list(flows))
    taken = total(move.taken * ~own.removes)
    moves_on = outcome == _MOVING_ON
    after = _TaggedLane(
        state=storage.add(state, [term.place for term in row.terms], changes),
        place=jnp.where(moves_on, place, lane.place),
        position=jnp.where(moves_on, position, lane.position - advances * fate.steps),
        waits=waits & ~(leaves & fate.served),
        outcome=outcome,
        elapsed=lane.elapsed + wait,
        waited=lane.waited + jnp.where(waits, wait, 0),
        growth=jnp.where(moves_on & ~new, given / jnp.maximum(taken, 1), 1).astype(jnp.float32),
    )
    return select_lanes(jnp.asarray(lane.outcome == _STAYING), after, lane), None


def _landing(move: FiredRule, which: Array) -> tuple[Array, Array]:
    """The place and the position of one of the customers that a move gives, counted from 0."""
    ends = jnp.stack(list(accumulate(move.given)))
    chosen = (ends - move.given <= which[None]) & (which[None] < ends)
    position = jnp.where(move.marks.shares, 1, move.last_positions() - (ends - 1 - which[None]))
    return total(chosen * move.marks.place), total(chosen * position)


def following_work(network: Model) -> int:
    """About the nanoseconds of one step of a tagged customer."""
    return 50 + 3 * cast(CountedNetwork, network).move_count()
