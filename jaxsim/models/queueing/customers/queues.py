"""What the simulator knows of the queues at one moment: who is there, who fits, and how fast."""

from functools import cached_property, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Flag, Values, take
from jaxsim.models.queueing.customers.records import DOWN, LATEST, Records, RunState, counted_cells
from jaxsim.models.queueing.customers.tables import (
    HELD,
    PAUSED,
    QUEUED_OUTSIDE,
    SERVING,
    WAITING,
    SimulatorTables,
    StepShape,
)
from jaxsim.models.queueing.spec.parts import UNLIMITED
from jaxsim.models.queueing.spec.sharing import server_shares

PRESENT, WITH_A_SERVER, IN_LINE = (
    (SERVING, WAITING, PAUSED, HELD),
    (SERVING, HELD),
    (WAITING, PAUSED),
)


_MOST_CHOSEN, _MOST_WORDS = 16, 8


class Queues:
    """Whatever is not asked for is never compiled."""

    def __init__(self, features: StepShape, tables: SimulatorTables, run: RunState) -> None:
        self.features, self.tables, self.run, self.flags = features, tables, run, features.flags

    def counts(self, statuses: tuple[int, ...]) -> Array:
        """`[queues, classes]`."""
        rows = self.run.counts.reshape(-1, self.features.queues, self.features.classes)
        chosen = [
            row
            for row, status in zip(rows, self.features.counted, strict=True)
            if status in statuses
        ]
        return sum(chosen[1:], chosen[0]) if chosen else 0 * rows[0]

    def count(self, statuses: tuple[int, ...], queue: Array) -> Array:
        status, place = np.divmod(counted_cells(self.features), self.features.places)
        queues = np.where(np.isin(status, statuses), place // self.features.classes, -1)
        own = jnp.where(queues.astype(np.int32) == queue, self.run.counts, 0)
        return own.sum(dtype=own.dtype)

    def at(self, statuses: tuple[int, ...], queue: Array) -> Array:
        """The mask of those records."""
        features, mask = self.features, jnp.bool_(False)
        for status in sorted(set(statuses) & set(features.counted)):
            first = status * features.places + queue * features.classes
            mask |= (self.run.records.cell - first).astype(jnp.uint32) < features.classes
        return mask

    def having(self, status: int) -> Array:
        first = status * self.features.places
        return (self.run.records.cell - first).astype(jnp.uint32) < self.features.places

    @cached_property
    def lengths(self) -> Array:
        return self.counts(PRESENT).sum(axis=1, dtype=jnp.int32)

    @cached_property
    def servers(self) -> Array:
        return self._now(self.tables.servers)

    @cached_property
    def seats(self) -> Array:
        """How many customers each queue serves at once."""
        return (
            jnp.where(self.tables.shares > 0, UNLIMITED, self.servers)
            if "shares" in self.flags
            else self.servers
        )

    @cached_property
    def servers_up(self) -> Array:
        """For each queue, those on duty that have not broken down."""
        tables = self.tables.breakdowns
        assert tables
        on_duty = tables.number < take(self.servers, jnp.asarray(tables.queue))
        return self.servers - self._servers_down(on_duty)

    @cached_property
    def availability(self) -> Array:
        """For each queue, the share of all its servers that are up."""
        every = jnp.max(self.tables.servers, axis=0).astype(jnp.float32)
        return 1 - self._servers_down(np.True_).astype(jnp.float32) / every

    def _servers_down(self, counted: Values | Flag) -> Array:
        tables = self.tables
        assert tables.breakdowns
        is_down = self.run.records.work[tables.first_server : tables.period_slot] == DOWN
        queues = np.arange(self.features.queues, dtype=np.int32)
        own = tables.breakdowns.queue[None] == queues[:, None]
        return jnp.sum(own & (is_down & counted)[None], axis=1, dtype=jnp.int32)

    @cached_property
    def working_seats(self) -> Array:
        """How many customers each queue can have in service, given its breakdowns."""
        assert self.tables.breakdowns
        breaks_down = self.tables.breakdowns.means[: self.features.queues] > 0
        return jnp.where(breaks_down & (self.tables.shares == 0), self.servers_up, UNLIMITED)

    def is_idle(self, queue: Array) -> Array:
        """Whether a service could begin there."""
        idle = self.count(WITH_A_SERVER, queue) < take(self.seats, queue)
        if "breakdowns" in self.flags:
            idle &= self.count((SERVING,), queue) < take(self.working_seats, queue)
        return idle

    @cached_property
    def has_room(self) -> Array:
        """For each place."""
        lengths, own = self.lengths, self.counts(PRESENT)
        if "handover" in self.flags:
            gone = self.counts((HELD,)) * self.tables.handover[:, None]
            lengths = lengths - gone.sum(axis=1, dtype=jnp.int32) + self.run.awaiting
            own = own - gone
        fits = self._by_place(lengths) < self.tables.admitted_below
        return fits & (own.ravel() < self.tables.class_capacity)

    @cached_property
    def queue_room(self) -> Array:
        """For each place, how many more customers its own limits admit."""
        in_all = self.tables.admitted_below - self._by_place(self.lengths)
        return jnp.minimum(in_all, self.tables.class_capacity - self.counts(PRESENT).ravel())

    @cached_property
    def region_room(self) -> Array:
        """The same for the limits of its region."""
        tables, regions = self.tables, np.arange(len(self.tables.region_capacity), dtype=np.int32)
        members = tables.region[None] == regions[:, None]
        inside = jnp.sum(members[..., None] * self.counts(PRESENT)[None], axis=1, dtype=jnp.int32)
        in_all = tables.region_capacity - inside.sum(axis=1, dtype=jnp.int32)
        room = jnp.minimum(in_all[:, None], tables.region_class_capacity - inside)
        return room[tables.region].ravel()

    @cached_property
    def region_has_room(self) -> Array:
        return self.region_room > 0

    @cached_property
    def copies_fit(self) -> Array:
        """`[places, routes]`: whether each copy of a fork would."""
        targets, (in_queue, in_place) = jnp.maximum(self.tables.targets, 0), self.tables.copy_limits
        lengths = take(self._by_place(self.lengths), targets)
        return (lengths < in_queue) & (take(self.counts(PRESENT), targets) < in_place)

    @cached_property
    def unblocked(self) -> Array:
        """The mask of the blocked customers who now fit."""
        fits = self.has_room
        if "handover" in self.flags:
            hands_over = self._by_place(jnp.asarray(self.tables.handover)) > 0
            fits = jnp.where(hands_over, self._by_place(self.run.invited) > 0, fits)
        if "regions" in self.flags:
            fits = jnp.append(fits, fits & self.region_has_room)
        if "gated_forks" in self.flags:
            fits = jnp.append(fits, self.copies_fit.all(axis=1))
        blocked = self.having(HELD) | self.having(QUEUED_OUTSIDE)
        targets = jnp.where(blocked, self.run.records.target, 0)
        if len(fits) > 32 * _MOST_WORDS:
            return blocked & (take(fits.astype(jnp.int32), targets) > 0)
        word = jnp.uint32(0)  # a shift vectorises, and a look-up does not
        for first in range(0, len(fits), 32):
            part = fits[first : first + 32].astype(jnp.uint32)
            bits = jnp.sum(part << np.arange(len(part), dtype=np.uint32), dtype=jnp.uint32)
            word = jnp.where(targets >= first, bits, word) if first else bits
        return blocked & (word >> (targets & 31).astype(jnp.uint32) & 1 > 0)

    @cached_property
    def first_unblocked(self) -> Array:
        """The mask of the one of them who moves first."""
        mask, records = self.unblocked, self.run.records
        if "region_ranks" in self.flags:
            awaited = jnp.where(mask, records.target, 0) % self.features.places
            mask = least(mask, take(self.tables.entry_rank, awaited))
        return least(mask, records.ticket)

    @cached_property
    def busy(self) -> Array:
        """The servers at work for each place, which sharing can make a fraction."""
        serving, servers = (
            self.counts((SERVING,)).astype(jnp.float32),
            self.servers.astype(jnp.float32),
        )
        if "hold" in self.flags:  # one who is held keeps a whole server
            servers = jnp.maximum(servers - self.counts((HELD,)).sum(axis=1), 0)
        if "breakdowns" in self.flags:
            servers = jnp.minimum(servers, self.servers_up.astype(jnp.float32))
        shares = self.tables.shares[:, None]
        if "weights" in self.flags:
            weights = self.tables.weight.reshape(serving.shape) * jnp.where(shares == 1, serving, 1)
            shared = server_shares(jnp, serving, servers, weights)
        else:
            total = self.counts((SERVING,)).sum(axis=1).astype(jnp.float32)
            shared = serving * jnp.minimum(servers / jnp.maximum(total, 1), 1)[:, None]
        return jnp.where(shares > 0, shared, serving).ravel()

    def speeds(self) -> Array | None:
        """Of each record's clock; None if all are 1."""
        features, tables, records, speeds = self.features, self.tables, self.run.records, None
        if self.flags & {"shares", "speeds", "schedule"}:
            served = jnp.ones(features.places, jnp.float32)
            if "shares" in self.flags:
                served = self.busy / jnp.maximum(self.counts((SERVING,)).ravel(), 1).astype(
                    jnp.float32
                )
            if "speeds" in self.flags:
                own = by_length(
                    tables.speeds, jnp.arange(features.queues, dtype=jnp.int32), self.lengths - 1
                )
                served *= self._by_place(own)
            table = self._now(tables.rate_factors) * jnp.pad(
                served, (features.places, 0), constant_values=1
            )
            speeds = _looked_up(
                table, records.cell, 0 if "schedule" in self.flags else features.places
            )
        if records.server is not None:
            own = jnp.where(self.having(SERVING), take(tables.server_speeds, records.server), 1)
            speeds = own if speeds is None else speeds * own
        if tables.events:
            after = len(records.cell) - tables.first_server
            own = jnp.pad(self._event_rates(), (tables.first_event, after), constant_values=1)
            speeds = own if speeds is None else speeds * own
        return speeds

    def _event_rates(self) -> Array:
        events = self.tables.events
        assert events
        rows, place = jnp.arange(len(events.place), dtype=jnp.int32), jnp.asarray(events.place)
        queue = place // self.features.classes
        rate = by_length(events.rates, rows, take(self.lengths, queue) - events.has_origin)
        if "taking_events" not in self.flags:
            return rate
        busy = take(self.busy, place)
        # A list gives the rate of all the classes together.
        by_class = self.busy.reshape(self.features.queues, -1)
        all_busy = take(reduce(jnp.add, list(by_class.T)), queue)
        share = busy / jnp.where((events.by_length > 0) & (all_busy > 0), all_busy, 1)
        if "abandon_events" in self.flags:
            waiting = take(self.counts((WAITING,)), place).astype(jnp.float32)
            share = jnp.where(events.takes_waiting > 0, waiting, share)
        return rate * jnp.where(events.has_origin > 0, share, 1)

    def next_in_line(self, queue: Array, word: Array) -> Array:
        """The mask of the customer who is served next."""
        chosen = self.next_in(self.at(IN_LINE, queue), queue, word)
        if "breakdowns" not in self.flags:
            return chosen
        resumes = (self.count((PAUSED,), queue) > 0) & (take(self.tables.preempts, queue) == 0)
        return jnp.where(
            resumes, least(self.at((PAUSED,), queue), self.run.records.paused_at), chosen
        )

    def any_of(self, mask: Array, word: Array) -> Array:
        """Of the marked customers, the mask of one at random."""
        return least(mask, scrambled(self.run.records.ticket, word))

    def next_in(self, mask: Array, queue: Array, word: Array, last: bool = False) -> Array:
        """Of the marked records, the mask of the one that the queue's discipline puts first, or
        last. A random order is that of the tickets under a hash that `word` chooses."""
        records, sign = self.run.records, -1 if last else 1
        order = records.ticket
        if "orders" in self.flags:
            rule = take(self.tables.order, queue)
            order = jnp.where(rule == 0, scrambled(order, word), rule * order)
        if records.rank is not None:
            mask = least(mask, sign * records.rank)
        return least(mask, sign * order)

    def _by_place(self, values: Array) -> Array:
        return jnp.broadcast_to(values[:, None], (len(values), self.features.classes)).ravel()

    def _now(self, table: Values) -> Array:
        table = jnp.asarray(table)
        return table[self.run.period] if "schedule" in self.flags else table[0]


def by_length(table: Values, queue: Array, length: Array) -> Array:
    """The entry of a queue's row, whose last holds from there on."""
    return take(table, queue * table.shape[1] + jnp.clip(length, 0, table.shape[1] - 1))


def least(mask: Array, order: Array) -> Array:
    return mask & (order == jnp.min(jnp.where(mask, order, LATEST)))


def picked(mask: Array, values: Array) -> Array:
    """The greatest of the marked values, which are not negative; -1 if none is marked."""
    return jnp.max(jnp.where(mask, values, -1))


def positions(records: Records) -> Array:
    return jnp.arange(len(records.cell), dtype=jnp.int32)


def _looked_up(table: Array, cells: Array, first: int) -> Array:
    """Each cell's entry, which is 1 before `first` and past the table. A few are chosen faster
    than they are looked up."""
    if len(table) - first > _MOST_CHOSEN:
        return take(jnp.pad(table, (0, 1), constant_values=1), jnp.minimum(cells, len(table)))
    found = jnp.ones(cells.shape, table.dtype)
    for cell in range(first, len(table)):
        found = jnp.where(cells == cell, table[cell], found)
    return found


def scrambled(tickets: Array, word: Array) -> Array:
    """A different permutation of the integers for each word: three rounds of multiply and shift."""
    bits = tickets.astype(jnp.uint32) + word
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * np.uint32(factor)
    return (bits ^ (bits >> 16)).astype(jnp.int32)
