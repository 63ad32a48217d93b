"""The first part of a step: finds the record that acts next, and lets the time until then pass."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import take
from jaxsim.models.queueing.customers.context import StepContext
from jaxsim.models.queueing.customers.queues import (
    IN_LINE,
    PRESENT,
    WITH_A_SERVER,
    Queues,
    least,
    picked,
)
from jaxsim.models.queueing.customers.records import DEADLOCKED, BlockSums
from jaxsim.models.queueing.customers.tables import (
    EVENT,
    FORKED,
    JOINED,
    PERIOD,
    SERVER,
    SERVING,
    SOURCE,
    STARTING,
    WAITING,
)

# The order of records that are due together, after those of forks. The manual states it.
_PRECEDENCE = STARTING, EVENT, PERIOD, SERVING, SERVER, WAITING, SOURCE
# With these flags a step can leave a server idle beside a line.
_LATE_STAFFING = frozenset({"schedule", "handover"})


class NextEvent(NamedTuple):
    """
    Attributes:
        slot: The position of the record that is due first.
        acts: Whether it does act. It does not if the run must stop first.
        unstaffed: A queue whose new server must first take a customer, or -1.
    """

    slot: Array
    acts: Array
    unstaffed: Array


def run_clocks(step: StepContext) -> NextEvent:
    now, run, clock = step.now, step.run, step.run.records.clock
    speeds = now.speeds()
    due = clock if speeds is None else jnp.where(clock > 0, clock / speeds, 0)
    if "timetable" in step.flags:
        due = _timetable_in_step(step, due)
    slot, wait = _first_due(step, due)
    if step.flags & {"hold", "wait"}:
        first = picked(now.first_unblocked, step.index)
        goes = first >= 0
        if "fork" in step.flags:
            goes &= picked(_of_forks(now) & (clock == 0), step.index) < 0
        slot, wait = jnp.where(goes, first, slot), jnp.where(goes, 0, wait)
    unstaffed = _unstaffed_queue(now) if step.flags & _LATE_STAFFING else jnp.int32(-1)
    wait = jnp.where((unstaffed >= 0) | (run.trouble > 0), 0, wait)
    never = jnp.isinf(jnp.minimum(wait, run.left))
    acts = (wait <= run.left) & (unstaffed < 0) & (run.trouble == 0) & ~never
    wait = jnp.where(never, 0, jnp.minimum(wait, run.left))

    passed = wait if speeds is None else wait * speeds
    reached = wait + step.tables.tolerance if "ties" in step.flags else wait
    records = run.records._replace(
        clock=jnp.where(due <= reached, 0, jnp.maximum(clock - passed, 0))
    )
    if "shortest_stay" in step.flags:
        records = records._replace(stay=records.stay + wait)
    if "timed" in step.flags:
        records = records._replace(
            waited=records.waited + jnp.where(now.having(WAITING), wait, 0),
            stayed=records.stayed + wait,
            lived=records.lived + wait,
        )
    if "empty_waits" in step.flags:
        run = run._replace(instant_began=jnp.where(wait > 0, run.step, run.instant_began))
    step.sums = _integrated(step.sums, now, wait)
    trouble = jnp.where(never, DEADLOCKED, run.trouble)
    step.run = run._replace(records=records, left=run.left - wait, trouble=trouble)
    return NextEvent(slot, acts, unstaffed)


def is_anything_due(now: Queues) -> Array:
    """Whether the next step would take no time."""
    due = now.run.records.clock.min() <= 0
    if now.flags & {"hold", "wait"}:
        due |= now.unblocked.any()
    if now.flags & _LATE_STAFFING:
        due |= _unstaffed_queue(now) >= 0
    return due


def _timetable_in_step(step: StepContext, due: Array) -> Array:
    """Of fixed arrivals and the end of the period, those that only rounding has parted from the
    next one are due with it."""
    tables, now = step.tables, step.now
    is_fixed = take(tables.arrivals.scale, jnp.asarray(tables.sources)) == 0
    on_timetable = jnp.pad(is_fixed, (0, len(due) - len(is_fixed))) | now.having(PERIOD)
    soonest = jnp.min(jnp.where(on_timetable, due, jnp.inf))
    return jnp.where(on_timetable & (due <= soonest + tables.timetable_tolerance), soonest, due)


def _first_due(step: StepContext, due: Array) -> tuple[Array, Array]:
    """The record's position, and the time until it is due."""
    order = lax.bitcast_convert_type(due, jnp.int32)  # times that are not negative sort alike
    soonest = jnp.min(order)
    wait = lax.bitcast_convert_type(soonest, jnp.float32)
    if "ties" not in step.flags:
        return picked(order == soonest, step.index), wait
    tied = due <= wait + step.tables.tolerance
    return picked(least(tied, _precedence(step)), step.index), wait


def _precedence(step: StepContext) -> Array:
    """For each record, one number that sorts by the kind of its event, then from the last queue to
    the first, then by class for arrivals, and then from the oldest."""
    now, records, (queues, classes) = step.now, step.run.records, step.features[:2]
    needs = {SERVER: "breakdowns", EVENT: "events"}
    statuses = [each for each in _PRECEDENCE if each not in needs or needs[each] in step.flags]
    stage = sum(at * now.having(status) for at, status in enumerate(statuses, 1))
    place = lax.rem(records.cell, np.int32(step.places))
    queue, kind = lax.div(place, np.int32(classes)), lax.rem(place, np.int32(classes))
    where = (queues - 1 - queue) * classes + jnp.where(now.having(SOURCE), kind, 0)
    ages = (1 << 30) >> ((len(statuses) + 1) * step.places).bit_length()
    age = jnp.minimum(step.run.step - records.ticket, ages - 1)
    return ((stage * step.places + where) * ages + ages - 1 - age).astype(jnp.int32)


def _of_forks(now: Queues) -> Array:
    return now.having(FORKED) | now.having(JOINED)


def _unstaffed_queue(now: Queues) -> Array:
    idle = now.counts(WITH_A_SERVER).sum(axis=1) < now.seats
    if "breakdowns" in now.flags:
        idle &= now.counts((SERVING,)).sum(axis=1) < now.working_seats
    if "handover" in now.flags:
        idle &= now.run.invited == 0
    has_line = now.counts(IN_LINE).sum(axis=1) > 0
    return picked(idle & has_line, jnp.arange(len(idle), dtype=jnp.int32))


def _integrated(sums: BlockSums, now: Queues, wait: Array) -> BlockSums:
    run = now.run
    sums = sums._replace(
        time=sums.time + wait, counts=sums.counts + wait * run.counts.astype(jnp.float32)
    )
    if sums.busy is not None:
        sums = sums._replace(busy=sums.busy + wait * now.busy)
    if sums.available is not None:
        sums = sums._replace(available=sums.available + wait * now.availability)
    if sums.jobs is not None:
        sums = sums._replace(jobs=sums.jobs + wait * run.jobs.astype(jnp.float32))
    if sums.by_period is not None:
        lengths = now.counts((*PRESENT, JOINED)).sum(axis=1, dtype=jnp.int32)
        row = wait * jnp.pad(lengths, (0, 1), constant_values=1).astype(jnp.float32)
        current = np.arange(len(sums.by_period), dtype=np.int32) == run.period
        sums = sums._replace(by_period=sums.by_period + jnp.where(current[:, None], row[None], 0))
    return sums
