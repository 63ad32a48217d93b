"""A network as the simulator reads it: numbers in arrays, and the features to compile."""

from typing import NamedTuple

from jaxsim.core.arrays import Values
from jaxsim.models.queueing.customers.draws import Choices, Recipes
from jaxsim.models.queueing.customers.event_tables import (
    BreakdownTables,
    EventTables,
)
from jaxsim.models.queueing.spec.laws import Law
from jaxsim.models.queueing.spec.parts import WHEN_FULL

#: What a record of the simulator stands for.
(
    SOURCE,  # the next arrival of a stream
    SERVING,
    WAITING,
    PAUSED,  # preempted
    HELD,  # served, and keeping its server
    QUEUED_OUTSIDE,
    JOINED,  # a copy that waits for the others
    FORKED,  # a job whose copies are on their way
    STARTING,  # a customer who is there at time 0
    PERIOD,  # the end of a schedule's period
    FREE,
    EVENT,  # the next occurrence of an event
    SERVER,  # the next breakdown of one, or the end of its repair
) = range(13)
LOSE, BLOCK, HOLD, WAIT = range(len(WHEN_FULL))
NO_RULE = -1


class StepShape(NamedTuple):
    """A step compiles to what these ask for, and no more."""

    queues: int
    classes: int
    services: tuple[Law, ...]  # the columns of each kind of draw
    arrivals: tuple[Law, ...]
    patience: tuple[Law, ...]
    flags: frozenset[str]
    breakdowns: tuple[Law, ...] = ()

    @property
    def places(self) -> int:
        return self.queues * self.classes

    @property
    def first_fork(self) -> int:
        """A blocked customer waits for room in a place; or in a place and its region; or from this
        number on, for all the copies of a place that forks."""
        return self.places * (2 if "regions" in self.flags else 1)

    @property
    def counted(self) -> tuple[int, ...]:
        """The statuses whose records are counted, place by place."""
        optional = {PAUSED: "pauses", HELD: "hold", QUEUED_OUTSIDE: "wait", JOINED: "fork"}
        return (
            SERVING,
            WAITING,
            *(status for status, flag in optional.items() if flag in self.flags),
        )


class SimulatorTables(NamedTuple):
    """The first axis is the places or the queues, after any periods."""

    services: Recipes
    arrivals: Recipes
    patience: Recipes
    sources: Values  # the places that have arrivals
    phases: Choices  # by place and phase: the next phase, plus the number of them on an arrival
    stays: Values  # by place and phase: the mean time to that change
    modulated: Values
    choices: Choices  # of a route by probabilities
    routing: Values
    targets: Values  # [places, routes], for the other ways of routing
    target_count: Values
    fork_rule: Values  # what a forking job does while its copies do not all fit
    copy_limits: Values  # [2, places, routes]: a copy fits below these, in its queue and its place
    admitted_below: Values
    class_capacity: Values
    when_full: Values
    if_full: Values
    rank: Values
    weight: Values
    ends_cycle: Values
    servers: Values  # [periods, queues]
    rate_factors: Values  # [periods, 2 * places]: of arrivals, then of services
    tick: Values  # a length of time
    ticks: Values  # in a period
    step_time: Values  # of runs that are paced by time
    tolerance: Values  # events that are this close are at the same instant
    timetable_tolerance: Values  # the same, for fixed arrivals and the ends of periods
    order: Values  # 1 for first come, -1 for last come, 0 for random
    preempts: Values
    shares: Values  # 0, or 1 among customers, or 2 among classes
    speeds: Values  # [queues, lengths from 1]
    joining: Values  # [queues, lengths from 0]
    server_speeds: Values  # [queues, servers]
    unequal: Values
    batch: Values
    join: Values
    handover: Values
    entry_rank: Values  # of those who wait for a place's region
    region: Values  # 0 for none
    region_capacity: Values  # [regions + 1]
    region_class_capacity: Values  # [regions + 1, classes], as is the rule
    region_rule: Values
    events: EventTables | None
    breakdowns: BreakdownTables | None

    @property
    def first_event(self) -> int:
        """The records begin with the sources, then the events, then the servers that break down."""
        return len(self.sources)

    @property
    def first_server(self) -> int:
        return self.first_event + (len(self.events.place) if self.events else 0)

    @property
    def period_slot(self) -> int:
        """That of a schedule's clock, which follows them."""
        return self.first_server + (len(self.breakdowns.queue) if self.breakdowns else 0)
