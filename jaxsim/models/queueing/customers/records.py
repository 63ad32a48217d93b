"""The state of one run: a fixed array of records, and the counts that follow from them.

A record's `cell` is `status * places + place`. A step changes records under a mask instead of by
index, which vectorises, and finds one by two reductions of integers, for the same reason.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Values
from jaxsim.models.queueing.customers.indexes import Lines
from jaxsim.models.queueing.customers.tables import (
    EVENT,
    FREE,
    PERIOD,
    SERVER,
    SOURCE,
    STARTING,
    SimulatorTables,
    StepShape,
)

#: Why a run has stopped.
OUTGROWN, DEADLOCKED = 1, 2
LOGGED_STEPS = 4096
LATEST = np.iinfo(np.int32).max
#: What is counted in each place.
(
    SERVED,
    EXITED,
    ABANDONED,
    REPEATED,
    HOLDS,
    BEGAN,  # entered, and found a server
    DELAYED,  # entered, and found none
    NOT_DELAYED,  # of those, began within the same instant all the same
    LOST,
    RETURNED,
    JOB_ENDED,
    REMOVED,  # by a negative customer
    ARRIVED,  # from outside
) = range(13)
#: The `work` of a source, an event or a server before its first draw, and of a server afterwards.
NOT_DRAWN, UP, DOWN = -1, 0, 1


class Records(NamedTuple):
    """A field is None where no feature needs it.

    Attributes:
        clock: The work or the time left until its event.
        work: What one who waits has yet to be served. It is -1 for one who is served with a batch.
            A source keeps its phase here, and a server whether it is UP or DOWN.
        ticket: The step at which it joined its line.
        target: What it waits for: see `StepShape.first_fork`. For a forked job, the join that its
            copies came to, or how the last one left.
        server: Its position in the table of unequal servers.
        paused_at: The step at which a breakdown interrupted it.
        parent: A copy's job.
        unsent, unfinished: Of a forked job's copies.
        stay: Its time in this queue so far, for routing to go by.
        waited, stayed, lived: So far: until its service began, in this queue, and in the system.
    """

    cell: Array
    clock: Array
    work: Array
    ticket: Array
    target: Any = None
    rank: Array | None = None
    server: Array | None = None
    paused_at: Any = None
    parent: Any = None
    unsent: Any = None
    unfinished: Any = None
    stay: Any = None
    waited: Any = None
    stayed: Any = None
    lived: Any = None

    def where(self, mask: Array, **values: Values | float) -> "Records":
        """With these values in the records that are marked."""
        old = {name: getattr(self, name) for name in values if getattr(self, name) is not None}
        return self._replace(
            **{
                name: jnp.where(mask, jnp.asarray(values[name], old[name].dtype), old[name])
                for name in old
            }
        )


class Departures(NamedTuple):
    """For each of a run's last steps, the times of a customer who left its place then.

    Attributes:
        served: Whether its service had begun.
        stayed: -1 if nobody left.
        lived: -1 unless a job was finished.
    """

    place: Array
    served: Array
    waited: Array
    stayed: Array
    lived: Array


class RunState(NamedTuple):
    """
    Attributes:
        counts: The records in each counted cell.
        jobs: In the system, by class, where copies make that differ from the counts.
        turns: Of each place's round robin.
        batch_left: For each queue, the waiting customers who leave with the last one served.
        taken: For each queue of unequal servers, a bit for each that is taken.
        period, tick: Of the schedules, and within that period.
        instant_began: The first step since time last passed.
        left: The time until the run must stop.
        event_steps, batch_lost: The further steps that the event in progress needs, and whether
            the batch that it brings is lost.
        awaiting, invited: For each queue with `handover`, the customers who wait to enter it, and
            how many of them its departures have let in.
        last_service, last_stay: The length of the last one that ended in each place.
        log: Of a timed run.
        lines: Of an indexed run.
        stream, drawn: Of a synchronised run: its randomness, and the services begun and ended and
            the arrivals in each place, `[3, places]`.
    """

    records: Records
    counts: Array
    jobs: Array
    turns: Array
    batch_left: Array
    taken: Array
    period: Array
    tick: Array
    step: Array
    instant_began: Array
    left: Array
    trouble: Array
    event_steps: Any = None
    batch_lost: Any = None
    awaiting: Any = None
    invited: Any = None
    last_service: Any = None
    last_stay: Any = None
    log: Any = None
    lines: Any = None
    stream: Any = None
    drawn: Any = None


class BlockSums(NamedTuple):
    """Over some steps: their length of time, integrals over it, and numbers of events."""

    time: Array
    counts: Array
    busy: Array | None  # where servers are shared
    jobs: Array | None
    by_period: Array | None  # [periods, queues + 1]: customers, and then time
    events: Array
    available: Array | None  # [queues]: the share of the servers that are up


def counted_cells(features: StepShape) -> np.ndarray:
    places = np.arange(features.places, dtype=np.int32)
    return np.concatenate([status * features.places + places for status in features.counted])


def event_kinds(features: StepShape) -> tuple[int, ...]:
    optional = {ABANDONED: "abandons", REPEATED: "block", HOLDS: "hold", LOST: "lose"}
    optional |= {NOT_DELAYED: "empty_waits", RETURNED: "loops", JOB_ENDED: "fork"}
    optional |= {REMOVED: "negative", ARRIVED: "events"}
    return (
        SERVED,
        EXITED,
        BEGAN,
        DELAYED,
        *(kind for kind, flag in optional.items() if flag in features.flags),
    )


def no_sums(features: StepShape, tables: SimulatorTables) -> BlockSums:
    def zeros(flag: str, *shape: int) -> Array | None:
        return jnp.zeros(shape, jnp.float32) if flag in features.flags else None

    return BlockSums(
        time=jnp.float32(0),
        counts=jnp.zeros(len(counted_cells(features)), jnp.float32),
        busy=zeros("shares", features.places),
        jobs=zeros("fork", features.classes),
        by_period=zeros("schedule", len(tables.servers), features.queues + 1),
        events=jnp.zeros(len(event_kinds(features)) * features.places, jnp.int32),
        available=zeros("breakdowns", features.queues),
    )


def first_run(features: StepShape, tables: SimulatorTables, counts: Array, size: int) -> RunState:
    """With so many records. Those in `counts` enter by steps of their own, which take no time."""
    flags, places, counts = features.flags, features.places, counts.ravel().astype(jnp.int32)
    timers = [SOURCE * places + jnp.asarray(tables.sources)]
    if tables.events:
        timers.append(EVENT * places + jnp.asarray(tables.events.place))
    if tables.breakdowns:
        timers.append(SERVER * places + jnp.asarray(tables.breakdowns.queue) * features.classes)
    if "schedule" in flags:
        timers.append(jnp.array([PERIOD * places]))
    cells = jnp.concatenate(timers).astype(jnp.int32)
    order = np.arange(places, dtype=np.int32).reshape(features.queues, features.classes)
    # Where the order of the classes can last for ever, they must enter in it. The last record
    # acts first, so there it gets the first class.
    order_lasts = (jnp.asarray(tables.unequal) > 0) | (features.classes > 2)
    filled = jnp.where(order_lasts[:, None], order[:, ::-1], order).ravel()
    position = jnp.searchsorted(jnp.cumsum(counts[filled]), jnp.arange(size - len(cells)), "right")
    place = jnp.append(filled, places)[position]
    cell = jnp.append(
        cells, jnp.where(place < places, STARTING * places + place, FREE * places)
    ).astype(jnp.int32)
    clock = jnp.select([cell == FREE * places, cell == PERIOD * places], [jnp.inf, tables.tick], 0)

    def column(needed: bool, value: int = 0) -> Array | None:
        return jnp.full(size, value, jnp.int32) if needed else None

    forks = "fork" in flags
    records = Records(
        cell=cell,
        clock=clock.astype(jnp.float32),
        work=jnp.full(size, NOT_DRAWN, jnp.float32),
        ticket=jnp.zeros(size, jnp.int32),
        paused_at=column("breakdowns" in flags),
        target=column(bool(flags & {"hold", "wait", "fork"})),
        rank=column("ranks" in flags),
        server=column("unequal" in flags),
        parent=column(forks, -1),
        unsent=column(forks),
        unfinished=column(forks),
        stay=jnp.zeros(size, jnp.float32) if "shortest_stay" in flags else None,
    )
    if "timed" in flags:
        no_time = jnp.zeros(size, jnp.float32)
        records = records._replace(waited=no_time, stayed=no_time, lived=no_time)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, jnp.int32)

    return RunState(
        records=records,
        counts=zeros(len(counted_cells(features))),
        jobs=zeros(features.classes),
        turns=zeros(places),
        batch_left=zeros(features.queues),
        taken=zeros(features.queues),
        period=zeros(),
        tick=zeros(),
        step=zeros(),
        instant_began=zeros(),
        left=jnp.float32(jnp.inf),
        trouble=jnp.where(counts.sum() + len(cells) > size, OUTGROWN, 0).astype(jnp.int32),
        event_steps=zeros() if "events" in flags else None,
        batch_lost=jnp.bool_(False) if "batch_arrivals" in flags else None,
        awaiting=zeros(features.queues) if "handover" in flags else None,
        invited=zeros(features.queues) if "handover" in flags else None,
        last_service=jnp.zeros(places, jnp.float32) if "fastest_service" in flags else None,
        last_stay=jnp.zeros(places, jnp.float32) if "shortest_stay" in flags else None,
        log=empty_log() if "timed" in flags else None,
        lines=Lines.empty(places, size) if "indexed" in flags else None,
    )


def empty_log() -> Departures:
    types = jnp.int32, jnp.int32, jnp.float32, jnp.float32, jnp.float32
    return Departures(*(jnp.full(LOGGED_STEPS, -1, each) for each in types))


def enlarged(features: StepShape, runs: RunState, size: int) -> RunState:
    """Runs, side by side, with more free records. What they do next stays the same."""
    free = {"cell": FREE * features.places, "clock": np.inf, "parent": -1}  # and otherwise 0
    records = jax.device_get(runs.records)
    padding = [(0, 0), (0, size - records.cell.shape[1])]
    padded = {
        name: jnp.pad(column, padding, constant_values=free.get(name, 0))
        for name, column in records._asdict().items()
        if column is not None
    }
    lines = jax.tree.map(lambda links: jnp.pad(links, padding), runs.lines)
    return runs._replace(records=Records(**padded), lines=lines)
