"""What the parts of a step share: the run so far, and the record that acts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Flag, Values
from jaxsim.models.queueing.customers.queues import Queues, picked, positions
from jaxsim.models.queueing.customers.records import BlockSums, RunState, counted_cells, event_kinds
from jaxsim.models.queueing.customers.tables import PAUSED, SERVING, SimulatorTables, StepShape

#: For what no feature of the network can cause, so that it compiles to nothing.
NEVER = np.False_


class Noise(NamedTuple):
    """The columns of each kind of draw, and some random words. In a synchronised run, those of
    services, arrivals and routes are tables for the whole block, with a row for each place."""

    service: Array
    arrival: Any
    patience: Array
    choice: Array  # of a route, or of an arrival's phase
    order: Array  # of a random discipline
    joining: Array
    event: Any = None  # an `EventNoise`
    breakdown: Any = None


class EventNoise(NamedTuple):
    gap: Array
    customer: Array
    destinations: Array
    joining: Array


class StepContext:
    """`run` and `sums` are changed as a step goes. A step has no branch: a flag says whether each
    thing happens, everything is computed, and only that is kept.

    Attributes:
        slot: The position of the record that acts. `status`, `place` and `queue` are its own.
    """

    slot: Array
    cell: Array
    status: Array
    place: Array
    queue: Array

    def __init__(
        self,
        features: StepShape,
        tables: SimulatorTables,
        run: RunState,
        sums: BlockSums,
        noise: Noise,
    ) -> None:
        self.features, self.tables, self.noise, self.flags = features, tables, noise, features.flags
        self.run, self.sums, self.places = run, sums, features.places
        self.index = positions(run.records)

    @property
    def now(self) -> Queues:
        return Queues(self.features, self.tables, self.run)

    def act_on(self, slot: Array, cell: Array) -> None:
        self.slot, self.cell = slot, cell
        self.status = lax.div(cell, np.int32(self.places))
        self.place = lax.rem(cell, np.int32(self.places))
        self.queue = self.queue_of(self.place)

    def queue_of(self, place: Array) -> Array:
        return lax.div(place, np.int32(self.features.classes))

    def only(self, slot: Array, when: Flag) -> Array:
        """The mask of one record, or of none."""
        return self.index == jnp.where(when, slot, -1)

    def change(self, mask: Array, **values: Values | float) -> None:
        self.run = self.run._replace(records=self.run.records.where(mask, **values))

    def recount(self, when: Flag, old: Array | int, new: Array | int) -> None:
        """For a record that goes from one cell to another."""
        cells, (before, after) = (
            counted_cells(self.features),
            (jnp.where(when, c, -1) for c in (old, new)),
        )
        self.run = self.run._replace(counts=self.run.counts + (cells == after) - (cells == before))

    def pause(self, chosen: Array, when: Flag) -> None:
        """Interrupts the service of the customer in that mask, and keeps the work that is left."""
        records = self.run.records
        cell, left = picked(chosen, records.cell), records.clock
        paused = cell + (PAUSED - SERVING) * self.places
        if "batches" in self.flags:
            left = jnp.where(records.work < 0, records.work, left)
        self.change(chosen & when, cell=paused, clock=jnp.inf, work=left, paused_at=self.run.step)
        self.recount(when, cell, paused)

    def note(self, place: Array, kinds: dict[int, Flag]) -> None:
        """Counts the last of these kinds of event that is true, if one is."""
        order, code = event_kinds(self.features), jnp.int32(-1)
        for kind in filter(order.__contains__, kinds):
            code = jnp.where(kinds[kind], order.index(kind) * self.places + place, code)
        every = np.arange(len(self.sums.events), dtype=np.int32)
        self.sums = self.sums._replace(events=self.sums.events + (every == code))
