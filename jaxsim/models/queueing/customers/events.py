"""The steps of a network's events: overflow, index routing, batches and negative customers.

An event has a record, whose clock runs at its rate. When it fires, the step is handed to the
customer whom it takes or removes, if there is one. An event that moves several customers takes one
step for each, with no time between them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Flag, take
from jaxsim.models.queueing.customers.context import NEVER, StepContext
from jaxsim.models.queueing.customers.event_tables import EventTables
from jaxsim.models.queueing.customers.queues import (
    IN_LINE,
    PRESENT,
    by_length,
    least,
    picked,
    scrambled,
)
from jaxsim.models.queueing.customers.records import NOT_DRAWN
from jaxsim.models.queueing.customers.routing import have_room, refusal
from jaxsim.models.queueing.customers.tables import (
    BLOCK,
    EVENT,
    HOLD,
    LOSE,
    PAUSED,
    SERVING,
    WAIT,
    WAITING,
)
from jaxsim.variates.uniform import uniform

# Indices in float32 that are this close differ only by rounding.
_SAME_INDEX = 1 + 5e-7


class Occurrence(NamedTuple):
    """What an event does in this step.

    Attributes:
        brings: Whether a customer comes from outside.
        is_lost: Whether that one belongs to a batch that does not fit.
        takes: Whether the step's customer is taken out of service, and moves on.
        gives_up, moves_on: Whether it leaves the line instead, and whether for another queue.
        removes: Whether the step's customer is removed.
        target, when_full: For one who is brought or taken.
    """

    brings: Flag = NEVER
    is_lost: Flag = NEVER
    takes: Flag = NEVER
    gives_up: Flag = NEVER
    moves_on: Flag = NEVER
    removes: Flag = NEVER
    target: Array | int = 0
    when_full: Array | int = LOSE


def fire_event(step: StepContext) -> Occurrence:
    tables, run = step.tables.events, step.run
    assert tables
    is_due = step.status == EVENT
    event = jnp.clip(step.slot - step.tables.first_event, 0, len(tables.place) - 1)
    happens = is_due & (take(run.records.work, step.slot) != NOT_DRAWN)
    begins = happens & (run.event_steps == 0)
    has_origin, victims = take(tables.has_origin, event) > 0, take(tables.victims, event)

    steps = jnp.where(has_origin & (victims >= 0), 2, take(tables.size, event))
    left = jnp.where(begins, steps, run.event_steps) - happens
    step.run = run._replace(event_steps=left.astype(jnp.int32))
    gap = -jnp.log(uniform(step.noise.event.gap, dtype=jnp.float32))
    step.change(step.only(step.slot, is_due), clock=jnp.where(left > 0, 0, gap), work=0)

    target = _destination(step, tables, event, has_origin)
    brings = happens & ~has_origin & (victims < 0)
    is_lost = (
        _batch_is_lost(step, target, steps, begins) if "batch_arrivals" in step.flags else NEVER
    )
    if "joining" in step.flags:
        queue = step.queue_of(jnp.maximum(target, 0))
        chance = by_length(step.tables.joining, queue, step.now.count(PRESENT, queue))
        brings &= is_lost | (uniform(step.noise.event.joining, dtype=jnp.float32) < chance)
    when_full, takes_waiting = take(tables.when_full, event), take(tables.takes_waiting, event) > 0
    takes: Flag = NEVER
    removes: Flag = NEVER
    if "taking_events" in step.flags:
        takes = _take_customer(step, begins & has_origin, takes_waiting, target, when_full)
    gives_up = takes & takes_waiting if "abandon_events" in step.flags else NEVER
    if "negative" in step.flags:
        is_last_step = happens & (victims >= 0) & (left == 0)
        removes = _hand_over(step, _last_removable(step, tables, victims.clip(0)), is_last_step)
    return Occurrence(
        brings=brings,
        is_lost=brings & is_lost,
        takes=takes & ~gives_up,
        gives_up=gives_up,
        moves_on=gives_up & (target >= 0),
        removes=removes,
        target=target,
        when_full=when_full,
    )


def _take_customer(
    step: StepContext, when: Array, from_line: Array, target: Array, when_full: Array
) -> Array:
    """Any of those in service at the event's place, or else in its line."""
    if "abandon_events" in step.flags:  # with no server to keep, one who is refused stays in line
        asks = from_line & (target >= 0)
        rule = refusal(step, asks, jnp.maximum(target, 0), when_full, jnp.bool_(True), NEVER)[0]
        when &= (rule != BLOCK) & (rule != HOLD)
    cell = jnp.where(from_line, WAITING, SERVING) * step.places + step.place
    chosen = step.now.any_of(step.run.records.cell == cell, step.noise.event.customer)
    return _hand_over(step, chosen, when)


def _hand_over(step: StepContext, chosen: Array, when: Array) -> Array:
    """Makes the customer in that mask the one who acts, and says whether there was one."""
    slot, cell = picked(chosen, step.index), picked(chosen, step.run.records.cell)
    found = when & (slot >= 0)
    step.act_on(jnp.where(found, slot, step.slot), jnp.where(found, cell, step.cell))
    return found


def _destination(step: StepContext, tables: EventTables, event: Array, has_origin: Array) -> Array:
    """Of those that have room, the one of least index; the first on a tie, or if none has."""
    width = tables.targets.shape[1]
    if width == 1:
        return take(tables.targets, event)
    order = jnp.arange(width, dtype=jnp.int32)
    count, drawn = take(tables.target_count, event), take(tables.drawn, event)
    words = scrambled(order, step.noise.event.destinations).astype(jnp.uint32)
    at_random = (words % jnp.maximum(count, 1).astype(jnp.uint32)).astype(jnp.int32)
    routes = event * width + jnp.where(drawn > 0, at_random, order)
    options = take(tables.targets, routes)
    allowed = (order < jnp.where(drawn > 0, drawn, count)) & have_room(step, options, has_origin)

    length = take(step.now.lengths, step.queue_of(jnp.maximum(options, 0)))
    entry = take(tables.index_start, routes) + jnp.minimum(length, take(tables.index_span, routes))
    index = take(tables.indices, entry) + take(tables.index_slope, routes) * length.astype(
        jnp.float32
    )
    best = allowed & (index <= jnp.where(allowed, index, jnp.inf).min() * np.float32(_SAME_INDEX))
    return take(options, jnp.maximum(picked(least(best, order), order), 0))


def _batch_is_lost(step: StepContext, target: Array, size: Array, begins: Array) -> Array:
    """It is decided as the first of the batch comes, and remembered for the others."""
    tables, now, target = step.tables, step.now, jnp.maximum(target, 0)
    rule = take(tables.if_full, target)
    is_lost = (rule != HOLD) & (rule != WAIT) & (take(now.queue_room, target) < size)
    if "regions" in step.flags:
        region = take(tables.region, step.queue_of(target))
        rule = take(
            tables.region_rule, region * step.features.classes + target % step.features.classes
        )
        is_lost |= (rule == LOSE) & (take(now.region_room, target) < size)
    is_lost = jnp.where(begins, is_lost & (size > 1), step.run.batch_lost)
    step.run = step.run._replace(batch_lost=is_lost)
    return is_lost


def _last_removable(step: StepContext, tables: EventTables, queue: Array) -> Array:
    """The mask of the customer whom the discipline would serve last."""
    now, records = step.now, step.run.records
    removable = take(tables.removable, records.cell % step.places) > 0

    def among(*statuses: int) -> tuple[Array, Array]:
        mask = now.at(statuses, queue) & removable
        return mask, picked(mask, step.index) >= 0

    (in_line, has_line), (serving, _) = among(*IN_LINE), among(SERVING)
    last = now.next_in(jnp.where(has_line, in_line, serving), queue, step.noise.order, last=True)
    if "breakdowns" not in step.flags:
        return last
    (waiting, any_waits), (paused, _) = among(WAITING), among(PAUSED)
    last_waiting = now.next_in(waiting, queue, step.noise.order, last=True)
    behind_the_paused = jnp.where(any_waits, last_waiting, least(paused, -records.paused_at))
    return jnp.where(has_line & (take(step.tables.preempts, queue) == 0), behind_the_paused, last)
