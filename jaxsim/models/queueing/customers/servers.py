"""The parts of a step in which servers are given up and taken."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Flag, take
from jaxsim.models.queueing.customers.context import StepContext
from jaxsim.models.queueing.customers.queues import IN_LINE, picked
from jaxsim.models.queueing.customers.records import NOT_DELAYED
from jaxsim.models.queueing.customers.tables import SERVING, WAITING


def count_batch(step: StepContext, ends_service: Array, repeats: Flag, left_line: Flag) -> None:
    """Keeps the number of waiting customers who leave with the last one served."""
    run = step.run
    waiting = step.now.count(IN_LINE, step.queue) - left_line
    leads = ends_service & (take(run.records.work, step.slot) >= 0)
    left = jnp.where(leads, step.tables.batch - 1, run.batch_left) * ~(repeats & ends_service)
    left = jnp.where(_only_queue(step, step.queue), jnp.minimum(left, waiting), run.batch_left)
    step.run = run._replace(batch_left=left)


def vacate(step: StepContext, frees: Array) -> None:
    """Takes the step's customer out of the counts, and gives up its server if it `frees` one."""
    run = step.run
    if run.records.server is not None:
        bit = 1 << take(run.records.server, step.slot) % step.tables.server_speeds.shape[1]
        here = _only_queue(step, step.queue) & frees
        step.run = run._replace(taken=jnp.where(here, run.taken & ~bit, run.taken))
    step.recount(True, step.cell, -1)


def hand_over(step: StepContext, target: Array, stops: Flag, enters: Flag, departs: Flag) -> None:
    """Counts a customer who `stops` before its target or `enters` it after a wait. One who
    `departs` from the step's queue lets in the first who waits for that."""
    ahead = _only_queue(step, step.queue_of(target)) & (step.tables.handover > 0)
    entered = (ahead & enters).astype(jnp.int32)
    awaiting = step.run.awaiting + (ahead & stops) - entered
    invited = step.run.invited + (_only_queue(step, step.queue) & departs) - entered
    step.run = step.run._replace(awaiting=awaiting, invited=jnp.minimum(invited, awaiting))


def admit(step: StepContext, enters: Array, target: Array) -> tuple[Array, Array]:
    """Whether the customer's service begins at once, and on which server."""
    now, tables, queue = step.now, step.tables, step.queue_of(target)
    idle = now.is_idle(queue)
    begins = enters & idle & (now.count(IN_LINE, queue) == 0)
    server = _take_server(step, begins, queue)
    if "preempts" not in step.flags:
        return begins, server
    records = step.run.records
    others = now.at((SERVING,), queue) & (step.index != step.slot)
    last = now.next_in(others, queue, step.noise.order, last=True)
    ranks_ahead = (
        0 if records.rank is None else picked(last, records.rank) - take(tables.rank, target)
    )
    beats = (ranks_ahead > 0) | ((ranks_ahead == 0) & (take(tables.order, queue) < 0))
    may_preempt = (picked(last, records.cell) >= 0) & (take(tables.preempts, queue) > 0)
    preempts = enters & ~idle & beats & may_preempt
    step.pause(last, preempts)
    if records.server is not None:
        server = jnp.where(preempts, picked(last, records.server), server)
    return begins | preempts, server


def serve_next(step: StepContext, queue: Array, was_freed: Array) -> None:
    """Gives an idle server to the next in line, if there are both."""
    now, records = step.now, step.run.records
    idle = now.is_idle(queue)
    if step.flags >= {"batches", "schedule"}:  # a server finishes its batch before it goes
        idle |= was_freed & (take(step.run.batch_left, queue) > 0)
    if "handover" in step.flags:
        idle &= take(step.run.invited, queue) == 0
    chosen = now.next_in_line(queue, step.noise.order) & idle
    cell, clock, work = picked(chosen, records.cell), records.work, records.work
    place = lax.rem(cell, np.int32(step.places))
    if "batches" in step.flags:
        with_batch = (cell >= 0) & (take(step.run.batch_left, queue) > 0)
        left = step.run.batch_left - (_only_queue(step, queue) & with_batch)
        step.run = step.run._replace(batch_left=left)
        work = jnp.where(with_batch, -1, work)
        clock = jnp.maximum(work, 0)
    if "empty_waits" in step.flags:
        just_came = chosen & now.having(WAITING) & (records.ticket >= step.run.instant_began)
        step.note(place, {NOT_DELAYED: picked(just_came, step.index) >= 0})
    server, serving = _take_server(step, cell >= 0, queue), SERVING * step.places + place
    step.change(chosen, cell=serving, clock=clock, work=work, server=server)
    step.recount(cell >= 0, cell, serving)


def _take_server(step: StepContext, when: Array, queue: Array) -> Array:
    """The fastest that is idle, as its position in the table of unequal servers."""
    if "unequal" not in step.flags:
        return jnp.int32(0)
    run, taken = step.run, take(step.run.taken, queue)
    lowest_free = ~taken & (taken + 1)
    here = _only_queue(step, queue) & when & (step.tables.unequal > 0)
    step.run = run._replace(taken=jnp.where(here, run.taken | lowest_free, run.taken))
    return queue * step.tables.server_speeds.shape[1] + lax.population_count(lowest_free - 1)


def _only_queue(step: StepContext, queue: Array) -> Array:
    return np.arange(step.features.queues, dtype=np.int32) == queue
