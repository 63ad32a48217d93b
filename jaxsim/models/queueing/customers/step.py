"""One step of the Matthes scheme: the first clock to run out moves one customer.

Whatever must follow at once, such as a blocked customer's move or the next copy of a fork, is a
step of its own that takes no time. So a step does a fixed amount of work.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Flag, take
from jaxsim.models.queueing.customers import forks, routing
from jaxsim.models.queueing.customers import records as counting
from jaxsim.models.queueing.customers import tables as codes
from jaxsim.models.queueing.customers.clocks import run_clocks
from jaxsim.models.queueing.customers.moment import NEVER, Moment
from jaxsim.models.queueing.customers.queues import (
    IN_LINE,
    PRESENT,
    WITH_A_SERVER,
    by_length,
    folded,
    picked,
)
from jaxsim.models.queueing.customers.records import OUTGROWN, Departures, Run, Sums
from jaxsim.models.queueing.customers.tables import (
    FORKED,
    FREE,
    HELD,
    JOINED,
    PAUSED,
    PERIOD,
    QUEUED_OUTSIDE,
    SERVING,
    SOURCE,
    STARTING,
    WAITING,
)
from jaxsim.models.queueing.table import OUTSIDE
from jaxsim.variates.uniform import uniform

T = TypeVar("T")
_BEGUN, _ENDED, _ARRIVED = range(3)


class Step(Moment):
    departure: Departures | None = None

    def take(self) -> tuple[tuple[Run, Sums], Departures | None]:
        slot, acts, unstaffed = run_clocks(self)
        records, flags = self.run.records, self.flags
        cell = jnp.where(acts, take(records.cell, slot), FREE * self.places)
        self.slot, self.cell = slot, cell
        self.status, self.place = (
            lax.div(cell, np.int32(self.places)),
            lax.rem(cell, np.int32(self.places)),
        )
        self.queue = self._queue_of(self.place)
        self.finishes, self.gives_up = self.status == SERVING, self.is_(WAITING, "patience")
        self.released = self.is_(HELD, "hold") | self.is_(QUEUED_OUTSIDE, "wait")
        self.has_server = self.finishes | self.is_(HELD, "hold")
        if "synchronised" in flags:
            self._use_own_draws()
        self.arrives = self._renew_source() if "open" in flags else NEVER
        self.fork = (
            forks.Forking(self, self.finishes, self.is_(HELD, "hold"), self.arrives)
            if "fork" in flags
            else forks.NoForking()
        )
        frees = self._move()
        queue = self.queue
        if "schedule" in flags:
            self._end_tick()
            queue = jnp.where(unstaffed >= 0, unstaffed, queue)
        self._serve_next(queue, frees)
        self.run = self.run._replace(step=self.run.step + 1)
        return (self.run, self.sums), self.departure

    def is_(self, status: int, flag: str) -> Flag:
        return self.status == status if flag in self.flags else NEVER

    def _renew_source(self) -> Array:
        """Draws the time to a stream's next event, and says whether this one brings a customer."""
        tables, fires = self.tables, self.status == SOURCE
        phase = take(self.run.records.work, self.slot).astype(jnp.int32) * fires
        gap = tables.arrivals.time(self.features.arrivals, self.noise.arrival, self.place)
        comes, after = phase >= 0, jnp.int32(0)
        if "modulated" in self.flags:
            count = tables.stays.shape[1]
            drawn = tables.phases.draw(
                self.place * (count + 1) + phase + 1, uniform(self.noise.choice, dtype=jnp.float32)
            )
            comes, after = drawn >= count, drawn % count
            gap *= take(tables.stays, self.place * count + after)
        if "joining" in self.flags:
            chance = by_length(tables.joining, self.queue, self.now.count(PRESENT, self.queue))
            comes &= uniform(self.noise.joining, dtype=jnp.float32) < chance
        self.change(self.only(self.slot, fires), clock=gap, work=after)
        return fires & comes

    def _move(self) -> Array:
        """The customer leaves where it is, and enters its next queue if it can. It says whether
        that frees a server."""
        places, fork, starts = self.places, self.fork, self.status == STARTING
        target = jnp.where(self.finishes, routing.next_place(self, self.finishes), self.place)
        if self.run.records.target is not None:
            stored = take(self.run.records.target, self.slot)
            target = fork.target(
                jnp.where(self.released, lax.rem(stored, np.int32(places)), target), stored
            )
        goes_on = (self.finishes | self.released) & ~fork.is_served
        moves = goes_on | self.arrives | starts | fork.moves
        leaves, to = moves & (target < 0), jnp.maximum(target, 0)
        rule, crossing = self._refusal(moves & ~leaves & ~self.released & ~starts, to)
        rule = fork.rule(rule)
        lost, repeats, holds, waits = (
            rule == code if name in self.flags else NEVER
            for code, name in enumerate(("lose", "block", "hold", "wait"))
        )
        admitted = moves & ~leaves & ~(lost | repeats | holds | waits)
        joins = fork.joins(admitted, to)
        enters, frees = admitted & ~joins, self.has_server & ~repeats & ~holds
        mover = self._record_for(self.arrives | fork.sends, enters | waits | joins)
        self._vacate(frees, repeats)
        begins, server = self._admit(enters, to)

        status = jnp.where(begins | repeats, SERVING, WAITING)
        for when, other in (
            (holds, HELD),
            (waits, QUEUED_OUTSIDE),
            (joins, JOINED),
            (fork.begins, FORKED),
        ):
            status = status if when is NEVER else jnp.where(when, other, status)
        stays = repeats | holds | fork.begins
        kept = enters | waits | joins | stays
        cell = jnp.where(kept, status * places + jnp.where(stays, self.place, to), FREE * places)
        served_at, drawn = jnp.where(repeats, self.place, to), self.noise.service
        if "synchronised" in self.flags:
            drawn = self._next_draw(_BEGUN, served_at, enters | repeats, drawn)
        work = self.tables.services.time(self.features.services, drawn, served_at)
        clock = jnp.where(begins | repeats, work, jnp.where(fork.begins, 0, jnp.inf))
        if "patience" in self.flags:
            patience = self.tables.patience.time(self.features.patience, self.noise.patience, to)
            clock = jnp.where(enters & ~begins, patience, clock)
        changed = moves | self.gives_up | fork.is_served | fork.dissolves
        mask = self.only(mover, changed)
        ticket = (
            jnp.where(repeats, take(self.run.records.ticket, self.slot), self.run.step)
            if "block" in self.flags
            else self.run.step
        )
        awaited = fork.awaited(to + places * crossing)
        self.change(mask, cell=cell, clock=clock, work=work, ticket=ticket, target=awaited)
        self.change(mask & enters, rank=take(self.tables.rank, to), server=server)
        self.recount(changed, -1, cell)
        if "timed" in self.flags:
            self._log(mask, frees, enters, (target == OUTSIDE) & leaves & fork.is_whole)
        fork.finish(
            mask, to, kept, joins, leaves & (target == OUTSIDE), leaves | lost | self.gives_up
        )

        if "empty_waits" in self.flags:  # those who are there at the start count as no entry
            began = jnp.where(starts, self.run.step + 1, self.run.instant_began)
            self.run = self.run._replace(instant_began=began)
        entry: dict = {counting.DELAYED: enters & ~starts, counting.BEGAN: begins & ~starts}
        self.note(to, entry | {counting.LOST: lost})
        exits = leaves & fork.is_whole
        done = {counting.SERVED: frees, counting.EXITED: frees & exits, counting.HOLDS: holds}
        self.note(
            self.place, done | {counting.ABANDONED: self.gives_up, counting.REPEATED: repeats}
        )
        if "loops" in self.flags:
            self.note(
                to,
                {counting.RETURNED: enters & self.has_server & (self._queue_of(to) == self.queue)},
            )
        return frees

    def _log(self, mover: Array, frees: Array, enters: Array, exits: Array) -> None:
        records = self.run.records
        waited, stayed, lived = (
            take(column, self.slot) for column in (records.waited, records.stayed, records.lived)
        )
        finishes = exits | frees & (take(self.tables.ends_cycle, self.place) > 0)
        times = jnp.where(frees | self.gives_up, stayed, -1), jnp.where(finishes, lived, -1)
        self.departure = Departures(self.place, frees.astype(jnp.int32), waited, *times)
        self.change(mover & enters, waited=0, stayed=0)
        self.change(mover & (finishes | self.arrives), lived=0)

    def _use_own_draws(self) -> None:
        """A place's k-th arrival and k-th route are the same whatever the other places do."""
        fires, (gaps, words) = self.status == SOURCE, self.noise.arrival
        gap, phase, joining = self._next_draw(_ARRIVED, self.place, fires, (gaps, *words))
        route = self._next_draw(_ENDED, self.place, self.finishes, self.noise.choice)
        self.noise = self.noise._replace(
            arrival=gap, choice=jnp.where(fires, phase, route), joining=joining
        )

    def _next_draw(self, kind: int, place: Array, used: Array, tables: T) -> T:
        """From tables with a row for each place, where draw k is at k modulo their length."""
        drawn, at = self.run.drawn, kind * self.places + place
        row = lax.rem(take(drawn, at), np.int32(jax.tree.leaves(tables)[0].shape[1]))
        here = np.arange(drawn.size, dtype=np.int32).reshape(drawn.shape) == jnp.where(used, at, -1)
        self.run = self.run._replace(drawn=drawn + here)
        return jax.tree.map(lambda table: table[place, row], tables)

    def _refusal(self, asks: Array, target: Array) -> tuple[Array, Flag]:
        """What the customer does for lack of room, if anything; and whether it enters a region."""
        if "limits" not in self.flags:
            return jnp.int32(codes.NO_RULE), NEVER
        tables, now, queue = self.tables, self.now, self._queue_of(target)
        crossing: Flag = NEVER
        sender = jnp.where(self.arrives, codes.LOSE, take(tables.when_full, self.place))
        rule = jnp.where((own := take(tables.if_full, target)) >= 0, own, sender)
        without_a_server = jnp.where(
            (rule == codes.LOSE) | (self.arrives & (rule == codes.BLOCK)), codes.LOSE, codes.WAIT
        )
        rule = jnp.where(self.finishes, rule, without_a_server)
        rule = jnp.where(take(now.has_room, target), codes.NO_RULE, rule)
        if "regions" in self.flags:
            region = take(tables.region, queue)
            crossing = ~self.finishes | (region != take(tables.region, self.queue))
            own = take(
                tables.region_rule, region * self.features.classes + target % self.features.classes
            )
            rule = jnp.where(crossing & ~take(now.region_has_room, target), own, rule)
            crossing |= rule == codes.WAIT
        # A customer who comes back to its own queue always fits.
        return jnp.where(
            asks & ~(self.finishes & (queue == self.queue)), rule, codes.NO_RULE
        ), crossing

    def _record_for(self, is_new: Flag, is_kept: Array) -> Array:
        """The customer's own, or the first free one."""
        if not self.flags & {"open", "fork"}:
            return self.slot
        size = len(self.index)
        free = folded(
            jnp.minimum, jnp.where(self.run.records.cell == FREE * self.places, self.index, size)
        )
        trouble = jnp.where(is_new & is_kept & (free == size), OUTGROWN, self.run.trouble)
        self.run = self.run._replace(trouble=trouble)
        return jnp.where(is_new, free, self.slot)

    def _vacate(self, frees: Array, repeats: Flag) -> None:
        """Takes the customer out of the counts, and gives up its server."""
        run, records = self.run, self.run.records
        here = np.arange(self.features.queues, dtype=np.int32) == self.queue
        if "batches" in self.flags:
            waiting = self.now.count(IN_LINE, self.queue) - self.gives_up
            leads = self.finishes & (take(records.work, self.slot) >= 0)
            left = jnp.where(leads, self.tables.batch - 1, run.batch_left) * ~repeats
            run = run._replace(
                batch_left=jnp.where(here, jnp.minimum(left, waiting), run.batch_left)
            )
        if records.server is not None:
            bit = 1 << take(records.server, self.slot) % self.tables.server_speeds.shape[1]
            run = run._replace(taken=jnp.where(here & frees, run.taken & ~bit, run.taken))
        self.run = run
        self.recount(True, self.cell, -1)

    def _admit(self, enters: Array, target: Array) -> tuple[Array, Array]:
        """Whether the customer's service begins at once, and on which server."""
        now, queue = self.now, self._queue_of(target)
        idle = now.count(WITH_A_SERVER, queue) < take(now.seats, queue)
        begins = enters & idle & (now.count(IN_LINE, queue) == 0)
        server = self._take_server(begins, queue)
        if "preempts" not in self.flags:
            return begins, server
        records = self.run.records
        last = now.next_in(
            now.at((SERVING,), queue) & (self.index != self.slot),
            queue,
            self.noise.order,
            last=True,
        )
        gap = (
            0
            if records.rank is None
            else picked(last, records.rank) - take(self.tables.rank, target)
        )
        beats = (gap > 0) | ((gap == 0) & (take(self.tables.order, queue) < 0))
        cell = picked(last, records.cell)
        preempts = enters & ~idle & beats & (cell >= 0) & (take(self.tables.preempts, queue) > 0)
        paused = cell + (PAUSED - SERVING) * self.places
        left = records.clock
        if "batches" in self.flags:
            left = jnp.where(records.work < 0, records.work, left)
        self.change(last & preempts, cell=paused, clock=jnp.inf, work=left)
        self.recount(preempts, cell, paused)
        if records.server is not None:
            server = jnp.where(preempts, picked(last, records.server), server)
        return begins | preempts, server

    def _take_server(self, when: Array, queue: Array) -> Array:
        """The fastest that is idle."""
        if "unequal" not in self.flags:
            return jnp.int32(0)
        taken = take(self.run.taken, queue)
        bit = ~taken & (taken + 1)
        here = (
            (np.arange(self.features.queues, dtype=np.int32) == queue)
            & when
            & (self.tables.unequal > 0)
        )
        self.run = self.run._replace(taken=jnp.where(here, self.run.taken | bit, self.run.taken))
        return queue * self.tables.server_speeds.shape[1] + lax.population_count(bit - 1)

    def _end_tick(self) -> None:
        run, tables, ends = self.run, self.tables, self.status == PERIOD
        ends_period = ends & (run.tick + 1 == tables.ticks)
        self.run = run._replace(
            tick=jnp.where(ends_period, 0, run.tick + ends),
            period=(run.period + ends_period) % len(tables.servers),
        )
        self.change(self.only(self.slot, ends), clock=tables.tick)

    def _serve_next(self, queue: Array, was_freed: Array) -> None:
        """Gives an idle server to the next in line, if there are both."""
        now, records = self.now, self.run.records
        idle = now.count(WITH_A_SERVER, queue) < take(now.seats, queue)
        if self.flags >= {"batches", "schedule"}:  # a server finishes its batch before it goes
            idle |= was_freed & (take(self.run.batch_left, queue) > 0)
        chosen = now.next_in(now.at(IN_LINE, queue), queue, self.noise.order) & idle
        cell, clock, work = picked(chosen, records.cell), records.work, records.work
        place = lax.rem(cell, np.int32(self.places))
        if "batches" in self.flags:
            along = (cell >= 0) & (take(self.run.batch_left, queue) > 0)
            here = np.arange(self.features.queues, dtype=np.int32) == queue
            self.run = self.run._replace(batch_left=self.run.batch_left - (here & along))
            work = jnp.where(along, -1, work)
            clock = jnp.maximum(work, 0)
        if "empty_waits" in self.flags:
            just_came = chosen & now.having(WAITING) & (records.ticket >= self.run.instant_began)
            self.note(place, {counting.NOT_DELAYED: picked(just_came, self.index) >= 0})
        server, serving = self._take_server(cell >= 0, queue), SERVING * self.places + place
        self.change(chosen, cell=serving, clock=clock, work=work, server=server)
        self.recount(cell >= 0, cell, serving)

    def _queue_of(self, place: Array) -> Array:
        return lax.div(place, np.int32(self.features.classes))
