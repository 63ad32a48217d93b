"""The events that each state of a general network allows, and every way that they can turn out."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from operator import methodcaller
from typing import NamedTuple, TypeVar

import numpy as np

from jaxsim.models.queueing.listed.breakdowns import ServerCycle, change_server_phase
from jaxsim.models.queueing.listed.events import fire
from jaxsim.models.queueing.listed.moves import Move, options_of
from jaxsim.models.queueing.listed.states import AT_ONCE, NOT_BEGUN, Customer, Line, State, Tag
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.law_entries import END, START, arrival_slots, slots_at
from jaxsim.models.queueing.spec.laws import INSTANT, exit_rates
from jaxsim.models.queueing.spec.sharing import server_shares
from jaxsim.models.queueing.spec.soundness import initial_counts

AnyMove = TypeVar("AnyMove", bound=Move)
#: Positions in `flat_rates`.
Factors = tuple[int, ...]
#: The three arrays of rates by place, and the rates that follow them in `flat_rates`.
ARRIVAL, SERVICE, ABANDON, FURTHER = range(4)


class Clock(NamedTuple):
    """A kind of event: which rate it has, and the change of phase that it makes. For a FURTHER
    rate, `place` is its position among those."""

    which: int
    place: int
    change: tuple[int, ...] = ()
    route_slot: int = -1  # in a local chain, of the traced route that the customer takes
    law_slots: tuple[int, ...] = ()  # of the entries of traced laws that multiply its rate

    def rate(self, places: int) -> int:
        """Its position in `flat_rates`, or for a local chain in `local_rates`."""
        if self.route_slot >= 0:
            return FURTHER * places + self.route_slot
        return self.which * places + self.place


class MoveRules:
    """A spec, in the form that moves read quickly."""

    def __init__(self, spec: NetworkSpec) -> None:
        self.spec, self.classes, places = spec, spec.shape[1], spec.places
        self.streams = [at for at, place in enumerate(places) if place.arrivals]
        self.round_robins = [
            at for at, place in enumerate(places) if place.routing == "round_robin"
        ]
        self.processes = [places[at].arrivals.arrival_process() for at in self.streams]  # type: ignore[union-attr]
        self.first_phases: dict[int, list[tuple[float, tuple[int, tuple[int, ...]]]]] = {}
        self.phase_moves = {}
        for at, place in enumerate(places):
            if place.service == INSTANT:
                self.first_phases[at] = [(1.0, (AT_ONCE, ()))]
            elif place.service and (form := place.service.phases()):
                self.first_phases[at] = [
                    (chance, (phase, slots_at(place.service, (START, phase))))
                    for chance, phase in options_of(form[0])
                ]
                ends = np.column_stack([form[1].clip(0), exit_rates(form[1])])
                self.phase_moves[at] = [
                    [(rate, None if to == len(ends) else to) for rate, to in options_of(row)]
                    for row in ends
                ]
        self.shares = lru_cache(maxsize=None)(self._shares)
        self.cycles = {
            queue: ServerCycle.of(station.breakdown)
            for queue, station in enumerate(spec.stations)
            if station.breakdown
        }
        self.first_failure = spec.event_rate_count
        self.first_law = (
            3 * len(places) + self.first_failure + 2 * len(spec.names) * spec.breaks_down
        )
        self.first_route = self.first_law + spec.law_entry_count

    def servers_up(self, servers: tuple[tuple[int, ...], ...], queue: int) -> int:
        if queue not in self.cycles:
            return self.spec.stations[queue].servers[0]
        return sum(servers[queue][: self.cycles[queue].up_phases])

    def _shares(self, queue: int, serving: tuple[int, ...], servers: int) -> list[float]:
        """The part of a server that a customer of each class has."""
        station, counts = self.spec.stations[queue], np.bincount(serving, minlength=self.classes)
        weights = self.spec.column("weight")[queue]
        weights = weights * (counts if station.discipline.shares == "customers" else 1)
        shares = server_shares(np, counts, np.array(servers), weights)
        return (shares / np.maximum(counts, 1)).tolist()

    def share(self, state: State, place: int) -> float:
        queue, kind = divmod(place, self.classes)
        if not self.spec.stations[queue].discipline.shares:
            return 1.0
        serving = tuple(each.place % self.classes for each in state.lines[queue].serving)
        not_held = max(self.spec.stations[queue].servers[0] - self.held_in(state, queue), 0)
        servers = min(not_held, self.servers_up(state.servers, queue))
        return self.shares(queue, serving, servers)[kind]

    def held_in(self, state: State, queue: int) -> int:
        held = (each.holding for each in state.blocked if each.holding)
        return sum(customer.place // self.classes == queue for customer in held)

    def first_state(self) -> State:
        def start(move: Move) -> None:
            for place, count in enumerate(initial_counts(self.spec).flat):
                for _ in range(count):
                    move.enter(place)

        return next(
            every_outcome(partial(Move, self, self.empty_state(), tag=Tag()), start)
        ).state()

    def empty_state(self) -> State:
        servers = [[0]] * len(self.spec.names) if self.cycles else []
        for queue, cycle in self.cycles.items():
            servers[queue] = [0] * len(cycle.changes)
            servers[queue][cycle.first] = self.spec.stations[queue].servers[0]
        return State(
            lines=(Line(),) * len(self.spec.names),
            blocked=(),
            phases=(0,) * len(self.streams),
            turns=(0,) * len(self.round_robins),
            servers=tuple(map(tuple, servers)),
        )

    def moves(self, state: State, tag: Tag = Tag()) -> Iterator[tuple[Factors, float, Move]]:  # noqa: B008
        """The rate of each is the product of its factors, times its multiple."""
        size, begin = len(self.spec.places), partial(Move, self, state, tag=tag)
        for clock, multiple, act in self.events(state):
            for move in every_outcome(begin, act) if multiple else ():
                routes = (self.first_route + slot for slot in sorted(move.route_slots))
                laws = (self.first_law + slot for slot in (*clock.law_slots, *move.law_slots))
                yield (clock.rate(size), *routes, *laws), multiple * move.chance, move

    def events(self, state: State) -> Iterator[tuple[Clock, float, Callable[[Move], None]]]:
        """Each with its multiple of its clock's rate."""
        for stream, (place, process) in enumerate(zip(self.streams, self.processes, strict=True)):
            law, old = self.spec.places[place].arrivals, state.phases[stream]
            for comes, matrix in enumerate(process):  # type: ignore[arg-type]
                for rate, phase in options_of(matrix[old].clip(0)):
                    slots = arrival_slots(law, old, phase, bool(comes))
                    clock = Clock(ARRIVAL, place, (old, phase, comes), law_slots=slots)
                    yield clock, rate, methodcaller("arrive", stream, phase, comes)
        for queue, (line, station) in enumerate(zip(state.lines, self.spec.stations, strict=True)):
            speed = station.speeds[min(self._length(state, queue), len(station.speeds)) - 1]
            for at, customer, alike in _runs(line.serving):
                pace = alike * speed * self.share(state, customer.place)
                pace *= station.server_speeds[customer.server] if station.server_speeds else 1
                for rate, after in self.phase_moves[customer.place][customer.phase]:
                    change = (customer.phase,) if after is None else (customer.phase, after)
                    cell = customer.phase, END if after is None else after
                    slots = slots_at(self.spec.places[customer.place].service, cell)
                    clock = Clock(SERVICE, customer.place, change, law_slots=slots)
                    yield clock, pace * rate, methodcaller("serve", queue, at, after)
            for at, customer, alike in _runs(line.waiting):
                if customer.phase == NOT_BEGUN and self.spec.places[customer.place].patience:
                    gives_up = methodcaller("drop", queue, at, "abandoned")
                    yield Clock(ABANDON, customer.place), alike, gives_up
        yield from self._further_events(state)

    def _further_events(
        self, state: State
    ) -> Iterator[tuple[Clock, float, Callable[[Move], None]]]:
        for event in self.spec.events:
            length = self._length(state, event.target_queues[0])
            rate = event.rates[min(length, len(event.rates) - 1)]
            yield Clock(FURTHER, rate), 1.0, partial(fire, event)
        for queue, cycle in self.cycles.items():
            for old, count in enumerate(state.servers[queue]):
                is_down = old >= cycle.up_phases
                rate = self.first_failure + is_down * len(self.spec.names) + queue
                for multiple, new in options_of(cycle.changes[old]):
                    change = partial(change_server_phase, queue, old, new)
                    clock = Clock(FURTHER, rate, (old, new), law_slots=cycle.slots(old, new))
                    yield clock, count * multiple, change

    def _length(self, state: State, queue: int) -> int:
        line = state.lines[queue]
        return len(line.serving) + len(line.waiting) + self.held_in(state, queue)


def every_outcome(
    begin: Callable[[tuple[int, ...]], AnyMove], act: Callable[[AnyMove], None]
) -> Iterator[AnyMove]:
    """`begin` makes a move whose first choices are fixed."""
    scripts: list[tuple[int, ...]] = [()]
    while scripts:
        act(move := begin(scripts.pop()))
        move.settle()
        scripts += move.other_scripts
        yield move


def _runs(customers: Sequence[Customer]) -> Iterator[tuple[int, Customer, int]]:
    """The position of each run of equal neighbours, and its length."""
    first = 0
    for at in range(1, len(customers) + 1):
        if at == len(customers) or customers[at] != customers[first]:
            yield first, customers[first], at - first
            first = at


def standing(rules: MoveRules, state: State) -> Iterator[tuple[str, int, float]]:
    """The fields of a `Reading` that count customers, each with a place and an amount."""
    for line in state.lines:
        for _, customer, alike in _runs(line.serving):
            yield "present", customer.place, alike
            yield "busy", customer.place, alike * rules.share(state, customer.place)
        for _, customer, alike in _runs(line.waiting):
            yield "present", customer.place, alike
            if customer.phase == NOT_BEGUN:
                yield "waiting", customer.place, alike
    for target, holding, _ in state.blocked:
        if holding:
            yield from ((field, holding.place, 1) for field in ("present", "holding"))
        else:
            yield "outside", target, 1
    for queue, station in enumerate(rules.spec.stations if rules.cycles else ()):
        up = rules.servers_up(state.servers, queue)
        yield "available", queue * rules.classes, up / station.servers[0]
