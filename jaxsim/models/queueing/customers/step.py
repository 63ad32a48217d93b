"""One step of the Matthes scheme: the first clock to run out moves one customer.

Whatever must follow at once, such as a blocked customer's move or the next copy of a fork, is a
step of its own that takes no time. So a step does a fixed amount of work.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Flag, take
from jaxsim.models.queueing.customers import forks, routing, servers
from jaxsim.models.queueing.customers import records as counting
from jaxsim.models.queueing.customers import tables as codes
from jaxsim.models.queueing.customers.breakdowns import switch_server
from jaxsim.models.queueing.customers.clocks import run_clocks
from jaxsim.models.queueing.customers.context import NEVER, StepContext
from jaxsim.models.queueing.customers.events import Occurrence, fire_event
from jaxsim.models.queueing.customers.queues import (
    PRESENT,
    by_length,
)
from jaxsim.models.queueing.customers.records import OUTGROWN, BlockSums, Departures, RunState
from jaxsim.models.queueing.customers.routing import refusal
from jaxsim.models.queueing.customers.tables import (
    FORKED,
    FREE,
    HELD,
    JOINED,
    PERIOD,
    QUEUED_OUTSIDE,
    SERVING,
    SOURCE,
    STARTING,
    WAITING,
)
from jaxsim.models.queueing.spec.parts import OUTSIDE, WHEN_FULL
from jaxsim.variates.uniform import uniform

T = TypeVar("T")
_BEGUN, _ENDED, _ARRIVED = range(3)


class _WayOn(NamedTuple):
    """Where the step's customer goes, and what comes of that.

    Attributes:
        leaves: It has no next place. It `exits` unless it is a job whose last copy was lost.
        lost, repeats, holds, waits: It found no room, and follows that rule.
        joins: It is a copy that waits for the others.
        frees: It gives up a server.
        crossing: If it is blocked, it needs room in a region too.
    """

    target: Array
    moves: Array
    leaves: Array
    exits: Array
    lost: Flag
    repeats: Flag
    holds: Flag
    waits: Flag
    joins: Flag
    enters: Array
    frees: Array
    crossing: Flag


class Step(StepContext):
    """What the step's record does is kept in flags.

    Attributes:
        finishes: A customer's service ends. It `ends_own_service` unless an event took it.
        drops_out: A customer `gives_up`, or is removed, and so leaves its queue unserved.
        released: One who was held, or waited outside, now fits.
        has_server: The one who moves on had a server.
        arrives: A new customer comes from outside.
    """

    departure: Departures | None = None

    def take(self) -> tuple[tuple[RunState, BlockSums], Departures | None]:
        slot, acts, unstaffed = run_clocks(self)
        flags = self.flags
        self.act_on(slot, jnp.where(acts, take(self.run.records.cell, slot), FREE * self.places))
        self.ends_own_service, self.gives_up = self.status == SERVING, self.is_(WAITING, "patience")
        was_held = self.is_(HELD, "hold")
        self.released = was_held | self.is_(QUEUED_OUTSIDE, "wait")
        self.event = fire_event(self) if "events" in flags else Occurrence()
        self.finishes = self.ends_own_service | self.event.takes
        self.gives_up |= self.event.gives_up
        self.drops_out = self.gives_up | self.event.removes
        self.has_server = self.finishes | was_held
        if "synchronised" in flags:
            self._use_own_draws()
        self.arrives = (self._renew_source() if "open" in flags else NEVER) | self.event.brings
        self.fork = forks.NoForking()
        if "fork" in flags:
            self.fork = forks.Forking(self, self.ends_own_service, was_held, self.arrives)
        frees, queue = self._move(), self.queue
        if "breakdowns" in flags:
            switch_server(self)
        if "schedule" in flags:
            self._end_tick()
        if flags & {"schedule", "handover"}:
            queue = jnp.where(unstaffed >= 0, unstaffed, queue)
        servers.serve_next(self, queue, frees)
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
        fork, way = self.fork, self._way_on()
        slot = self._record_for(self.arrives | fork.sends, way.enters | way.waits | way.joins)
        was_serving = self.event.removes & (self.status == SERVING)
        if "batches" in self.flags:
            left_line = self.drops_out & ~was_serving
            servers.count_batch(self, self.ends_own_service, way.repeats, left_line)
        servers.vacate(self, way.frees | was_serving)
        if "handover" in self.flags:
            stops = jnp.where(fork.is_served, False, way.holds | way.waits)
            enters = self.released & way.moves
            returns = way.enters & (self.queue_of(way.target) == self.queue)
            departs = way.frees & ~returns | self.drops_out
            servers.hand_over(self, way.target, stops, enters, departs)
        begins, server = servers.admit(self, way.enters, way.target)
        changed = way.moves | self.drops_out | fork.is_served | fork.dissolves
        mover = self.only(slot, changed)
        kept = self._rewrite_record(mover, changed, way, begins)
        rank = take(self.tables.rank, way.target)
        self.change(mover & way.enters, rank=rank, server=server, stay=0)
        if "timed" in self.flags:
            self._log(mover, way.frees, way.enters, way.exits & fork.is_whole)
        ends = way.leaves | way.lost | self.drops_out & ~self.event.moves_on
        fork.finish(mover, way.target, kept, way.joins, way.exits, ends)
        self._count(way, begins)
        return way.frees

    def _destination(self) -> Array:
        """A place, or below 0 for none."""
        own = self.ends_own_service
        target = jnp.where(own, routing.next_place(self, own), self.place)
        if "events" in self.flags:
            by_event = self.event.brings | self.event.takes | self.event.moves_on
            target = jnp.where(by_event, self.event.target, target)
        if self.run.records.target is None:
            return target
        awaited = take(self.run.records.target, self.slot)
        target = jnp.where(self.released, lax.rem(awaited, np.int32(self.places)), target)
        return self.fork.target(target, awaited)

    def _way_on(self) -> _WayOn:
        fork, starts, destination = self.fork, self.status == STARTING, self._destination()
        goes_on = (self.finishes | self.released) & ~fork.is_served
        moves = goes_on | self.arrives | starts | fork.moves | self.event.moves_on
        leaves, target = moves & (destination < 0), jnp.maximum(destination, 0)
        asks = moves & ~leaves & ~self.released & ~starts
        own_rule = take(self.tables.when_full, self.place)
        if "taking_events" in self.flags:
            own_rule = jnp.where(
                self.event.takes | self.event.moves_on, self.event.when_full, own_rule
            )
        from_queue = self.finishes | self.event.moves_on
        rule, crossing = refusal(self, asks, target, own_rule, from_queue, self.arrives)
        rule = fork.rule(rule)
        if "batch_arrivals" in self.flags:
            rule = jnp.where(self.event.is_lost, codes.LOSE, rule)
        lost, repeats, holds, waits = (
            rule == code if name in self.flags else NEVER for code, name in enumerate(WHEN_FULL)
        )
        admitted = moves & ~leaves & ~(lost | repeats | holds | waits)
        joins = fork.joins(admitted, target)
        return _WayOn(
            target=target,
            moves=moves,
            leaves=leaves,
            exits=leaves & (destination == OUTSIDE),
            lost=lost,
            repeats=repeats,
            holds=holds,
            waits=waits,
            joins=joins,
            enters=admitted & ~joins,
            frees=self.has_server & ~repeats & ~holds,
            crossing=crossing,
        )

    def _rewrite_record(self, mover: Array, changed: Array, way: _WayOn, begins: Array) -> Array:
        """It says whether the customer still has a record."""
        places, fork, records = self.places, self.fork, self.run.records
        status = jnp.where(begins | way.repeats, SERVING, WAITING)
        others = {
            HELD: way.holds,
            QUEUED_OUTSIDE: way.waits,
            JOINED: way.joins,
            FORKED: fork.begins,
        }
        for other, when in others.items():
            status = status if when is NEVER else jnp.where(when, other, status)
        stays = way.repeats | way.holds | fork.begins
        kept = way.enters | way.waits | way.joins | stays
        place = jnp.where(stays, self.place, way.target)
        cell = jnp.where(kept, status * places + place, FREE * places)
        clock, work = self._next_times(way, begins)
        ticket = self.run.step
        if "block" in self.flags:
            ticket = jnp.where(way.repeats, take(records.ticket, self.slot), ticket)
        awaited = fork.awaited(way.target + places * way.crossing)
        self.change(mover, cell=cell, clock=clock, work=work, ticket=ticket, target=awaited)
        self.recount(changed, -1, cell)
        return kept

    def _next_times(self, way: _WayOn, begins: Array) -> tuple[Array, Array]:
        """The customer's clock, and the work of its next service."""
        served_at, drawn = jnp.where(way.repeats, self.place, way.target), self.noise.service
        if "synchronised" in self.flags:
            drawn = self._next_draw(_BEGUN, served_at, way.enters | way.repeats, drawn)
        work = self.tables.services.time(self.features.services, drawn, served_at)
        if "taking_events" in self.flags:  # a blocked event leaves the service as it was
            undisturbed = way.repeats & self.event.takes
            work = jnp.where(undisturbed, take(self.run.records.clock, self.slot), work)
        clock = jnp.where(begins | way.repeats, work, jnp.where(self.fork.begins, 0, jnp.inf))
        if "patience" in self.flags:
            laws = self.features.patience
            patience = self.tables.patience.time(laws, self.noise.patience, way.target)
            clock = jnp.where(way.enters & ~begins, patience, clock)
        return clock, work

    def _count(self, way: _WayOn, begins: Array) -> None:
        starts = self.status == STARTING  # those who are there at time 0 count as no entry
        if "empty_waits" in self.flags:
            began = jnp.where(starts, self.run.step + 1, self.run.instant_began)
            self.run = self.run._replace(instant_began=began)
        entry = {
            counting.DELAYED: way.enters & ~starts,
            counting.BEGAN: begins & ~starts,
            counting.LOST: way.lost,
        }
        departure = {
            counting.SERVED: way.frees,
            counting.EXITED: way.frees & way.leaves & self.fork.is_whole,
            counting.HOLDS: way.holds,
            counting.ABANDONED: self.gives_up,
            counting.REPEATED: way.repeats,
            counting.REMOVED: self.event.removes,
        }
        self.note(way.target, entry)
        self.note(self.place, departure)
        if "events" in self.flags:
            self.note(way.target, {counting.ARRIVED: self.arrives})
        if "loops" in self.flags:
            returns = way.enters & self.has_server & (self.queue_of(way.target) == self.queue)
            self.note(way.target, {counting.RETURNED: returns})

    def _log(self, mover: Array, frees: Array, enters: Array, exits: Array) -> None:
        records = self.run.records
        waited, stayed, lived = (
            take(column, self.slot) for column in (records.waited, records.stayed, records.lived)
        )
        finishes = exits | frees & (take(self.tables.ends_cycle, self.place) > 0)
        self.departure = Departures(
            place=self.place,
            served=(frees | (self.event.removes & (self.status != WAITING))).astype(jnp.int32),
            waited=waited,
            stayed=jnp.where(frees | self.drops_out, stayed, -1),
            lived=jnp.where(finishes, lived, -1),
        )
        self.change(mover & enters, waited=0, stayed=0)
        self.change(mover & (finishes | self.arrives), lived=0)

    def _use_own_draws(self) -> None:
        """A place's k-th arrival and k-th route are the same whatever the other places do."""
        fires, (gaps, words) = self.status == SOURCE, self.noise.arrival
        gap, phase, joining = self._next_draw(_ARRIVED, self.place, fires, (gaps, *words))
        route = self._next_draw(_ENDED, self.place, self.ends_own_service, self.noise.choice)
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

    def _record_for(self, is_new: Flag, is_kept: Array) -> Array:
        """The customer's own, or the first free one."""
        if not self.flags & {"open", "fork", "events"}:
            return self.slot
        size = len(self.index)
        free = jnp.min(jnp.where(self.run.records.cell == FREE * self.places, self.index, size))
        trouble = jnp.where(is_new & is_kept & (free == size), OUTGROWN, self.run.trouble)
        self.run = self.run._replace(trouble=trouble)
        return jnp.where(is_new, free, self.slot)

    def _end_tick(self) -> None:
        run, tables, ends = self.run, self.tables, self.status == PERIOD
        ends_period = ends & (run.tick + 1 == tables.ticks)
        self.run = run._replace(
            tick=jnp.where(ends_period, 0, run.tick + ends),
            period=(run.period + ends_period) % len(tables.servers),
        )
        self.change(self.only(self.slot, ends), clock=tables.tick)
