"""The steps of a large, plain network, at a cost that hardly grows with its size.

`step.py` looks at every record and every place in each step, which is quickest while they are few.
This does the same from the same random numbers, and a test says so. It finds the next event in a
tree and the next customer in a linked line. Within a block of steps, clocks hold the time at which
they run out, and an integral is touched only when its count changes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim.core.arrays import Flag, take
from jaxsim.models.queueing.customers import records as counting
from jaxsim.models.queueing.customers.context import NEVER, Noise
from jaxsim.models.queueing.customers.indexes import Lines, Tournament, add, put
from jaxsim.models.queueing.customers.records import (
    DEADLOCKED,
    LATEST,
    OUTGROWN,
    BlockSums,
    Departures,
    Records,
    RunState,
    event_kinds,
)
from jaxsim.models.queueing.customers.tables import (
    FREE,
    SERVING,
    SOURCE,
    STARTING,
    WAITING,
    SimulatorTables,
    StepShape,
)
from jaxsim.models.queueing.spec.parts import OUTSIDE
from jaxsim.variates.uniform import uniform

#: A network with any other flag takes the steps of `step.py`.
SUPPORTED_FLAGS = frozenset(
    {"open", "probabilities", "limits", "lose", "patience", "abandons", "ranks"}
    | {"loops", "empty_waits", "timed"}
)


class _Block(NamedTuple):
    """A run within a block of steps. Times are counted from the block's start.

    Attributes:
        records: With a spare one at the end, which takes the changes that are not to be made. An
            age that is growing is kept less the time.
        free, free_count: A stack of the slots that are free.
        busy, present: For each queue.
        moments: For each counted cell, the sum of its changes times their times.
    """

    time: Array
    step: Array
    trouble: Array
    records: Records
    due: Tournament
    lines: Lines
    free: Array
    free_count: Array
    counts: Array
    busy: Array
    present: Array
    moments: Array
    events: Array


def take_indexed_steps(
    features: StepShape, tables: SimulatorTables, run: RunState, sums: BlockSums, noise: Noise
) -> tuple[tuple[RunState, BlockSums], Departures | None]:
    """One for each row of the noise."""
    size, by_queue = len(run.records.cell), run.counts.reshape(2, features.queues, -1)

    def push_if_free(slot: Array, stack: tuple[Array, Array]) -> tuple[Array, Array]:
        is_free = take(run.records.cell, slot) == FREE * features.places
        return put(stack[0], stack[1], slot), stack[1] + is_free

    stack = jnp.zeros(size + 1, jnp.int32), jnp.int32(0)
    free, free_count = lax.fori_loop(np.int32(0), np.int32(size), push_if_free, stack)
    records = run.records._replace(clock=None, rank=None)  # type: ignore[arg-type]
    start = _Block(
        time=jnp.float32(0),
        step=run.step,
        trouble=run.trouble,
        records=jax.tree.map(lambda column: jnp.pad(column, (0, 1)), records),
        due=Tournament.of(run.records.clock),
        lines=run.lines,
        free=free,
        free_count=free_count,
        counts=run.counts,
        busy=by_queue[0].sum(axis=1, dtype=jnp.int32),
        present=by_queue.sum(axis=(0, 2), dtype=jnp.int32),
        moments=jnp.zeros_like(sums.counts),
        events=sums.events,
    )

    def step(block: _Block, drawn: Noise) -> tuple[_Block, Departures | None]:
        return _IndexedStep(features, tables, block, drawn).take(run.left)

    end, departures = lax.scan(step, start, noise)
    records = jax.tree.map(lambda column: column[:size], end.records)
    records = records._replace(clock=end.due.clocks[:size] - end.time, rank=run.records.rank)
    if "timed" in features.flags:
        is_waiting = records.cell // features.places == WAITING
        records = records._replace(
            waited=records.waited + jnp.where(is_waiting, end.time, 0),
            stayed=records.stayed + end.time,
            lived=records.lived + end.time,
        )
    run = run._replace(
        records=records,
        lines=end.lines,
        counts=end.counts,
        step=end.step,
        left=run.left - end.time,
        trouble=end.trouble,
    )
    areas = jnp.maximum(end.counts.astype(jnp.float32) * end.time - end.moments, 0)
    sums = sums._replace(time=sums.time + end.time, counts=sums.counts + areas, events=end.events)
    return (run, sums), departures


class _IndexedStep:
    """As in `step.py`, a flag says whether each thing happens."""

    def __init__(
        self, features: StepShape, tables: SimulatorTables, block: _Block, noise: Noise
    ) -> None:
        self.features, self.tables, self.block, self.noise = features, tables, block, noise
        self.flags, self.places = features.flags, features.places
        self.spare = np.int32(len(block.records.cell) - 1)

    def take(self, until: Array) -> tuple[_Block, Departures | None]:
        slot, status, place = self._next_event(until)
        finishes, starts = status == SERVING, status == STARTING
        gives_up = status == WAITING if "patience" in self.flags else NEVER
        fires = status == SOURCE if "open" in self.flags else NEVER
        arrives = fires & (take(self.block.records.work, slot) >= 0)  # its first brings nobody

        route = self.tables.choices.draw(place, uniform(self.noise.choice, dtype=jnp.float32))
        destination = jnp.where(finishes, route, place)
        target = jnp.maximum(destination, 0)
        goes_on = (finishes & (destination >= 0)) | arrives
        comes_back = finishes & (self._queue_of(target) == self._queue_of(place))
        lost = goes_on & ~comes_back & ~self._has_room(target) if "lose" in self.flags else NEVER
        enters = (goes_on & ~lost) | starts
        exits = finishes & (destination == OUTSIDE)
        departure = self._departure(slot, place, finishes, gives_up, exits)

        self._recount(place, serving=-1 * finishes, waiting=-1 * gives_up)
        if "patience" in self.flags:
            self._change(lines=self.block.lines.left(self.places, slot, gives_up))
        self._release(slot, (finishes | gives_up) & ~enters)
        mover = jnp.where(arrives, self._new_record(arrives & enters), slot)
        mover = jnp.where(enters, mover, self.spare)
        begins = self._enter(mover, target, enters)
        if departure:
            self._write(mover, waited=jnp.where(begins, 0, -self.now), stayed=-self.now)
            self._write(
                jnp.where(arrives | (departure.lived >= 0), mover, self.spare), lived=-self.now
            )
        self._renew_or_stop(slot, place, fires, stops=(finishes | gives_up) & ~enters)
        served = self._serve_next(self._queue_of(place))

        kind = jnp.where(lost, self._kind(counting.LOST), self._kind(counting.DELAYED))
        self._note(jnp.where(begins, self._kind(counting.BEGAN), kind), target, goes_on)
        kind = jnp.where(destination < 0, self._kind(counting.EXITED), self._kind(counting.SERVED))
        kind = jnp.where(gives_up, self._kind(counting.ABANDONED), kind)
        self._note(kind, place, finishes | gives_up)
        if "loops" in self.flags:
            self._note(self._kind(counting.RETURNED), target, enters & comes_back)
            self._note(self._kind(counting.NOT_DELAYED), target, enters & (served == mover))
        return self.block._replace(step=self.block.step + 1), departure

    def _next_event(self, until: Array) -> tuple[Array, Array, Array]:
        """Lets time pass. It gives the slot, status and place of the record that acts, if any."""
        block = self.block
        slot, due = block.due.first()
        is_stuck = jnp.isinf(jnp.minimum(due, until)) & (block.trouble == 0)
        is_running = (block.trouble == 0) & ~is_stuck
        self.now = jnp.where(is_running, jnp.minimum(due, until), block.time)
        self._change(time=self.now, trouble=jnp.where(is_stuck, DEADLOCKED, block.trouble))
        acts = is_running & (due <= until)
        slot = jnp.where(acts, slot, self.spare)
        cell = jnp.where(acts, take(block.records.cell, slot), FREE * self.places)
        return slot, lax.div(cell, np.int32(self.places)), lax.rem(cell, np.int32(self.places))

    def _has_room(self, place: Array) -> Array:
        block, tables = self.block, self.tables
        own = take(block.counts, place) + take(block.counts, self.places + place)
        in_queue = take(block.present, self._queue_of(place))
        return (in_queue < take(tables.admitted_below, place)) & (
            own < take(tables.class_capacity, place)
        )

    def _departure(
        self, slot: Array, place: Array, finishes: Array, gives_up: Flag, exits: Array
    ) -> Departures | None:
        if "timed" not in self.flags:
            return None
        records = self.block.records
        ends_job = exits | finishes & (take(self.tables.ends_cycle, place) > 0)
        return Departures(
            place=place,
            served=finishes.astype(jnp.int32),
            waited=take(records.waited, slot) + jnp.where(gives_up, self.now, 0),
            stayed=jnp.where(finishes | gives_up, take(records.stayed, slot) + self.now, -1),
            lived=jnp.where(ends_job, take(records.lived, slot) + self.now, -1),
        )

    def _release(self, slot: Array, when: Array) -> None:
        block = self.block
        self._change(
            free=put(block.free, block.free_count, slot), free_count=block.free_count + when
        )
        self._write(jnp.where(when, slot, self.spare), cell=jnp.int32(FREE * self.places))

    def _new_record(self, when: Array) -> Array:
        block = self.block
        is_taken, is_lacking = when & (block.free_count > 0), when & (block.free_count == 0)
        count = block.free_count - is_taken
        self._change(free_count=count, trouble=jnp.where(is_lacking, OUTGROWN, block.trouble))
        return jnp.where(is_taken, take(block.free, count), self.spare)

    def _enter(self, slot: Array, place: Array, when: Array) -> Array:
        """It says whether the service begins at once."""
        features, tables, queue = self.features, self.tables, self._queue_of(place)
        when &= slot != self.spare
        busy, present = take(self.block.busy, queue), take(self.block.present, queue)
        begins = when & (busy < take(tables.servers, queue)) & (busy == present)
        waits = when & ~begins
        work = tables.services.time(features.services, self.noise.service, place)
        patience: Array | float = np.inf
        if "patience" in self.flags:
            patience = tables.patience.time(features.patience, self.noise.patience, place)
        clock = jnp.where(begins, work, jnp.where(waits, patience, np.inf))
        cell = jnp.where(begins, SERVING, WAITING) * self.places + place
        self._write(slot, cell=cell, work=work, ticket=self.block.step)
        self._change(
            due=self.block.due.with_time(slot, self.now + clock),
            lines=self.block.lines.joined(self.places, place, slot, waits),
        )
        self._recount(place, serving=1 * begins, waiting=1 * waits)
        return begins

    def _renew_or_stop(self, slot: Array, place: Array, fires: Flag, stops: Array) -> None:
        """Sets the clock of a source, or of a customer who has gone."""
        gap = self.tables.arrivals.time(self.features.arrivals, self.noise.arrival, place)
        self._write(jnp.where(fires, slot, self.spare), work=jnp.float32(0))
        due = self.block.due.with_time(
            jnp.where(fires | stops, slot, self.spare), jnp.where(fires, self.now + gap, np.inf)
        )
        self._change(due=due)

    def _serve_next(self, queue: Array) -> Array:
        """The slot of the customer who is given an idle server, if there are both."""
        block, classes = self.block, self.features.classes
        places = queue * classes + jnp.arange(classes, dtype=jnp.int32)
        slots = block.lines.first(self.places, places)
        is_next = slots >= 0
        for order in take(self.tables.rank, places), take(block.records.ticket, slots.clip(0)):
            is_next &= order == jnp.where(is_next, order, LATEST).min()
        slot, place = (jnp.where(is_next, each, 0).max() for each in (slots, places))
        begins = is_next.any() & (take(block.busy, queue) < take(self.tables.servers, queue))
        slot = jnp.where(begins, slot, self.spare)
        ends = jnp.where(begins, self.now + take(block.records.work, slot), np.inf)
        self._change(
            due=block.due.with_time(slot, ends), lines=block.lines.left(self.places, slot, begins)
        )
        self._write(slot, cell=SERVING * self.places + place)
        if "timed" in self.flags:
            self._write(slot, waited=take(block.records.waited, slot) + self.now)
        self._recount(place, serving=1 * begins, waiting=-1 * begins)
        return slot

    def _recount(self, place: Array, serving: ArrayLike, waiting: ArrayLike) -> None:
        """By these changes in its numbers."""
        block, queue = self.block, self._queue_of(place)
        counts, moments = block.counts, block.moments
        served, queued = jnp.asarray(serving, jnp.int32), jnp.asarray(waiting, jnp.int32)
        for cell, change in (place, served), (self.places + place, queued):
            counts = add(counts, cell, change)
            moments = add(moments, cell, change.astype(jnp.float32) * self.now)
        self._change(
            counts=counts,
            moments=moments,
            busy=add(block.busy, queue, served),
            present=add(block.present, queue, served + queued),
        )

    def _kind(self, kind: int) -> np.int32:
        """Its row among the events. One that cannot happen has none, and is never noted."""
        kinds = event_kinds(self.features)
        return np.int32(kinds.index(kind) if kind in kinds else 0)

    def _note(self, row: Array | np.int32, place: Array, when: Array) -> None:
        events = add(self.block.events, row * self.places + place, when.astype(jnp.int32))
        self._change(events=events)

    def _queue_of(self, place: Array) -> Array:
        return lax.div(place, np.int32(self.features.classes))

    def _write(self, slot: Array, **values: Array) -> None:
        records = self.block.records
        columns = {name: put(getattr(records, name), slot, each) for name, each in values.items()}
        self._change(records=records._replace(**columns))

    def _change(self, **fields: object) -> None:
        self.block = self.block._replace(**fields)  # type: ignore[arg-type]
