"""What is read off a run: the averages of a block of steps, and whether it has deadlocked."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import take
from jaxsim.models.queueing.customers import records as events
from jaxsim.models.queueing.customers.queues import IN_LINE, PRESENT, WITH_A_SERVER, Queues
from jaxsim.models.queueing.customers.records import BlockSums, RunState, event_kinds
from jaxsim.models.queueing.customers.tables import (
    HELD,
    JOINED,
    QUEUED_OUTSIDE,
    SERVING,
    WAITING,
    SimulatorTables,
    StepShape,
)
from jaxsim.models.queueing.figures import QueueTotals


class BlockAverages(NamedTuple):
    reading: QueueTotals
    by_period: Array | None


def block_averages(
    features: StepShape, tables: SimulatorTables, sums: BlockSums, time: Array
) -> BlockAverages:
    """The sums, per unit of time."""
    shape = features.queues, features.classes
    areas = dict(zip(features.counted, sums.counts.reshape(-1, *shape), strict=True))
    numbers = dict(
        zip(event_kinds(features), sums.events.astype(jnp.float32).reshape(-1, *shape), strict=True)
    )

    def total(table: dict[int, Array], *keys: int) -> Array:
        return (
            sum((table[key] for key in keys if key in table), jnp.zeros(shape, jnp.float32)) / time
        )

    present, outside = total(areas, *PRESENT), total(areas, QUEUED_OUTSIDE)
    completed, returned = (
        total(numbers, events.SERVED, events.EXITED),
        total(numbers, events.RETURNED),
    )
    jobs = (
        present + outside
        if sums.jobs is None
        else jnp.zeros(shape, jnp.float32).at[0].set(sums.jobs / time)
    )
    available = jnp.zeros(shape, jnp.float32)
    if sums.available is not None:
        available = available.at[:, 0].set(sums.available / time)
    reading = QueueTotals(
        present=present,
        busy=total(areas, SERVING) if sums.busy is None else sums.busy.reshape(shape) / time,
        waiting=total(areas, WAITING),
        holding=total(areas, HELD),
        outside=outside,
        jobs=jobs,
        completed=completed,
        repeated=total(numbers, events.REPEATED),
        held=total(numbers, events.HOLDS),
        abandoned=total(numbers, events.ABANDONED),
        removed=total(numbers, events.REMOVED),
        arrived=total(numbers, events.ARRIVED),
        available=available,
        entered=jnp.maximum(total(numbers, events.BEGAN, events.DELAYED) - returned, 0),
        returned=returned,
        delayed=total(numbers, events.DELAYED) - total(numbers, events.NOT_DELAYED),
        lost=total(numbers, events.LOST),
        turned_away=0 * present,
        finished=total(numbers, events.EXITED, events.JOB_ENDED)
        + completed * (tables.ends_cycle > 0).reshape(shape),
        unjoined=total(areas, JOINED),
    )
    return BlockAverages(reading, None if sums.by_period is None else sums.by_period / time)


def at_this_moment(
    features: StepShape, tables: SimulatorTables, run: RunState, sums: BlockSums, time: Array
) -> BlockAverages:
    """The customers as they are now, with the flows of the time just gone."""
    now = Queues(features, tables, run)
    sums = sums._replace(
        counts=run.counts.astype(jnp.float32) * time,
        busy=None if sums.busy is None else now.busy * time,
        jobs=None if sums.jobs is None else run.jobs.astype(jnp.float32) * time,
        available=None if sums.available is None else now.availability * time,
    )
    return block_averages(features, tables, sums, time)


def deadlocked(
    features: StepShape, tables: SimulatorTables, run: RunState, certain: bool = False
) -> Array:
    """The queues where nobody is served, and everyone held waits for another such queue. If a
    deadlock is `certain` and there are none, those that hold anyone."""
    now, records = Queues(features, tables, run), run.records
    occupied = now.counts((*PRESENT, QUEUED_OUTSIDE, JOINED)).any(axis=1)
    if "hold" not in features.flags:
        return occupied & certain
    waiting, holding = (now.counts(statuses).sum(axis=1) for statuses in (IN_LINE, WITH_A_SERVER))
    patient = jnp.isinf(tables.patience.offset).reshape(features.queues, -1).all(axis=1)
    if tables.events:
        patient &= tables.events.line_shrinks == 0
    settled = (waiting == 0) | (patient & (holding >= tables.servers.max(axis=0)))
    all_held = now.counts((HELD,)).sum(axis=1) >= tables.servers.max(axis=0)
    stopped = ~now.counts((SERVING,)).any(axis=1) | (all_held & (tables.shares > 0))
    start = (holding > 0) & stopped & settled & ~now.unblocked.any()
    awaited = records.target % features.places
    if "gated_forks" in features.flags:  # a job is taken to wait for its first copy that lacks room
        lacking = jnp.argmin(now.copies_fit, axis=1, keepdims=True)
        first = jnp.take_along_axis(tables.targets, lacking, axis=1).clip(0)
        awaited = jnp.where(records.target >= features.first_fork, take(first, awaited), awaited)
    own, wanted = records.cell % features.places // features.classes, awaited // features.classes

    def narrowed(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        escapes = now.having(HELD) & ~take(carry[0], wanted)
        stuck = carry[0] & ~jnp.any(
            escapes[None] & (own[None] == np.arange(features.queues, dtype=np.int32)[:, None]),
            axis=1,
        )
        return stuck, jnp.any(stuck != carry[0])

    stuck = lax.while_loop(
        lambda carry: carry[1] & carry[0].any(), narrowed, (start, jnp.bool_(True))
    )[0]
    return jnp.where(stuck.any(), stuck, occupied & certain)
