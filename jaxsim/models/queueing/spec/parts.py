"""The records that make up the description of a network.

A *place* is a class at a queue, numbered `queue * classes + class`. Every field's default is the
plainest case, so that `features.py` can tell what a network uses by comparing with it.
"""

from types import ModuleType
from typing import Any, NamedTuple

from jaxsim.core.pytree import Constant
from jaxsim.models.queueing.spec.laws import Law

#: The capacity of an unbounded queue, and the servers of one that has infinitely many.
UNLIMITED = 1 << 30
#: The index that stands for the world outside the network.
OUTSIDE = -1
#: The most queues that one event may involve.
MAX_TOUCHED = 64

#: What a customer does whose next queue is full.
WHEN_FULL = LOSE, BLOCK, HOLD, WAIT = "lose", "block", "hold", "wait"
#: Those that look at the queues, so that the shares of their routes are only a guess.
ADAPTIVE_ROUTINGS = "shortest_queue", "least_work", "overflow", "fastest_service", "shortest_stay"
ROUTINGS = "probabilities", "round_robin", "fork", *ADAPTIVE_ROUTINGS

#: Destinations, each with its chance; or for a fork, with 1 for each copy.
Routes = tuple[tuple[int, float], ...]
#: Queues, each with a number of customers.
Tokens = tuple[tuple[int, int], ...]


class Discipline(NamedTuple):
    """Who is served. Classes of lower rank go first, and `order` decides within a rank."""

    order: str = "fifo"  # or "lifo", "random" or "longest"; or "delay", until it is normalised
    preempts: bool = False
    shares: str | None = None  # among "customers" or "classes", if everyone is served at once


class Breakdown(NamedTuple):
    up: Law
    repair: Law


class Station(NamedTuple):
    name: str
    servers: tuple[int, ...] = (1,)  # in each period
    discipline: Discipline = Discipline()
    speeds: tuple[float, ...] = (1.0,)  # of a server, with 1, 2, ... customers present
    server_speeds: tuple[float, ...] = ()  # fastest first, if they differ
    batch: int = 1
    joining: tuple[float, ...] = (1.0,)  # the chance that an arrival joins 0, 1, ... customers
    join: bool = False
    region: int = OUTSIDE
    breakdown: Breakdown | None = None
    handover: bool = False  # a blocked customer takes up room where it is going, not where it is


class Place(NamedTuple):
    """
    Attributes:
        service: Once normalised, None where the class never comes.
        route_slots: If the routes' chances are traced, their positions in `Rates.route`. Those in
            `routes` are then even.
        admitted_below: A number of customers of all classes.
        when_full, if_full: The rule for those who leave it, and for those who come to it.
        arrival_schedule, service_schedule: They multiply a rate, and average 1.
    """

    service: Law | None = None
    arrivals: Law | None = None
    patience: Law | None = None
    routing: str = "probabilities"
    routes: Routes = ()
    route_slots: tuple[int, ...] = ()
    admitted_below: int = UNLIMITED
    class_capacity: int = UNLIMITED
    when_full: str | None = None
    if_full: str | None = None
    rank: int = 0
    weight: float = 1.0
    arrival_schedule: tuple[float, ...] = (1.0,)
    service_schedule: tuple[float, ...] = (1.0,)

    @property
    def laws(self) -> tuple[Law | None, ...]:
        return self.service, self.arrivals, self.patience

    @property
    def limit(self) -> int:
        return min(self.admitted_below, self.class_capacity)


class Limit(NamedTuple):
    """A region's limits, and for each class the rule when they are reached."""

    capacity: int
    class_capacity: tuple[int, ...]
    if_full: tuple[str, ...]
    ranks: tuple[int, ...] = ()  # by class, unless those who wait enter in order of arrival


class Group(NamedTuple):
    """Queues whose customers never leave them, and how many there are of each class."""

    queues: tuple[int, ...]
    customers: tuple[int, ...]


class IndexRule(NamedTuple):
    """How an `index` event ranks its destinations: by a weight for each, or else by a table of its
    index at lengths 0, 1, ... It compares `choices` of them, or all."""

    weights: tuple[float, ...] = ()
    tables: tuple[Constant, ...] = ()
    choices: int | None = None


class PhaseService(NamedTuple):
    """The law of a `phase_service` at a speed of 1, and where its customers go."""

    initial: Constant
    generator: Constant
    routes: Routes
    route_slots: tuple[int, ...] = ()


class EventSpec(NamedTuple):
    """A user's event or sync.

    Attributes:
        name, label: For setting its rate, and for messages.
        rates: Positions in `Rates.event`: one, or if it is `by_length`, one for each length.
        ascending: The order of those rates by size.
        kind: Its class. None stands for the default, until it is normalised.
    """

    type: str
    name: str
    label: str
    rates: tuple[int, ...]
    by_length: bool = False
    ascending: tuple[int, ...] = (0,)
    origins: Tokens = ()
    targets: Tokens = ()
    kind: int | None = None
    when_full: str | None = None
    size: int = 1
    index_rule: IndexRule | None = None
    phases: PhaseService | None = None

    @property
    def origin(self) -> int:
        """The queue, where there is one at most."""
        return self.origins[0][0] if self.origins else OUTSIDE

    @property
    def target_queues(self) -> list[int]:
        return [queue for queue, _ in self.targets]


class Rates(NamedTuple):
    """The numbers of a network that may be traced. The rate of a law is one over its mean.

    While a network is being built each is a list, and afterwards an array.

    Attributes:
        arrival, service, abandon: For each place.
        failure, repair: For each queue, of its servers' breakdowns.
        law: The entries of the laws whose shapes are traced, for a mean of 1.
        route: The chances of routes, where they are traced.
    """

    arrival: Any
    service: Any
    abandon: Any
    event: Any
    failure: Any
    repair: Any
    law: Any
    route: Any


def flat_rates(xp: ModuleType, rates: Rates) -> Any:
    """All the arrays in one vector, in the order of the fields."""
    return xp.concatenate([each.ravel() for each in rates])
