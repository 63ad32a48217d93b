"""The events that each state of a general network allows, and every way that they can turn out."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from operator import methodcaller
from typing import NamedTuple, TypeVar

import numpy as np

from jaxsim.models.queueing.general.design import Design, server_shares
from jaxsim.models.queueing.general.laws import INSTANT, exit_rates
from jaxsim.models.queueing.general.moves import (
    AT_ONCE,
    NOT_BEGUN,
    Customer,
    Line,
    Move,
    State,
    Tag,
    options_of,
)
from jaxsim.models.queueing.general.soundness import initial_counts

AnyMove = TypeVar("AnyMove", bound=Move)
#: The three arrays of rates that a move's own may be a multiple of.
ARRIVAL, SERVICE, ABANDON = range(3)


class Clock(NamedTuple):
    """A kind of event: one of a place's three rates, and the change of phase that it makes."""

    which: int
    place: int
    change: tuple[int, ...] = ()

    def rate(self, places: int) -> int:
        """Its position in the three arrays."""
        return self.which * places + self.place


class Rules:
    """A design, in the form that moves read quickly."""

    def __init__(self, design: Design) -> None:
        self.design, self.classes, places = design, design.shape[1], design.places
        self.streams = [at for at, place in enumerate(places) if place.arrivals]
        self.rotas = [at for at, place in enumerate(places) if place.routing == "round_robin"]
        self.processes = [places[at].arrivals.arrival_process() for at in self.streams]  # type: ignore[union-attr]
        self.first_phases, self.phase_moves = {}, {}
        for at, place in enumerate(places):
            if place.service == INSTANT:
                self.first_phases[at] = [(1.0, AT_ONCE)]
            elif place.service and (form := place.service.phases()):
                self.first_phases[at] = options_of(form[0])
                ends = np.column_stack([form[1].clip(0), exit_rates(form[1])])
                self.phase_moves[at] = [
                    [(rate, None if to == len(ends) else to) for rate, to in options_of(row)]
                    for row in ends
                ]
        self.shares = lru_cache(maxsize=None)(self._shares)

    def _shares(self, queue: int, serving: tuple[int, ...], held: int) -> list[float]:
        """The part of a server that a customer of each class has. One who is held keeps a whole."""
        station, counts = self.design.stations[queue], np.bincount(serving, minlength=self.classes)
        weights = self.design.column("weight")[queue]
        weights = weights * (counts if station.discipline.shares == "customers" else 1)
        shares = server_shares(np, counts, np.array(max(station.servers[0] - held, 0)), weights)
        return (shares / np.maximum(counts, 1)).tolist()

    def share(self, state: State, place: int) -> float:
        queue, kind = divmod(place, self.classes)
        if not self.design.stations[queue].discipline.shares:
            return 1.0
        serving = tuple(each.place % self.classes for each in state.lines[queue].serving)
        return self.shares(queue, serving, self.held_in(state, queue))[kind]

    def held_in(self, state: State, queue: int) -> int:
        held = (each.holding for each in state.blocked if each.holding)
        return sum(customer.place // self.classes == queue for customer in held)

    def first_state(self) -> State:
        def start(move: Move) -> None:
            for place, count in enumerate(initial_counts(self.design).flat):
                for _ in range(count):
                    move.enter(place)

        return next(
            every_outcome(partial(Move, self, self.empty_state(), tag=Tag()), start)
        ).state()

    def empty_state(self) -> State:
        lines = (Line(),) * len(self.design.names)
        return State(lines, (), (0,) * len(self.streams), (0,) * len(self.rotas))

    def moves(self, state: State, tag: Tag = Tag()) -> Iterator[tuple[int, float, Move]]:  # noqa: B008
        """Each with the position of a rate in the three arrays, and its multiple of that."""
        size, begin = len(self.design.places), partial(Move, self, state, tag=tag)
        for clock, multiple, act in self.events(state):
            for move in every_outcome(begin, act) if multiple else ():
                yield clock.rate(size), multiple * move.chance, move

    def events(self, state: State) -> Iterator[tuple[Clock, float, Callable[[Move], None]]]:
        """Each with its multiple of its clock's rate."""
        for stream, (place, process) in enumerate(zip(self.streams, self.processes, strict=True)):
            for comes, matrix in enumerate(process):  # type: ignore[arg-type]
                for rate, phase in options_of(matrix[state.phases[stream]].clip(0)):
                    clock = Clock(ARRIVAL, place, (state.phases[stream], phase, comes))
                    yield clock, rate, methodcaller("arrive", stream, phase, comes)
        for queue, (line, station) in enumerate(
            zip(state.lines, self.design.stations, strict=True)
        ):
            held = self.held_in(state, queue)
            speed = station.speeds[
                min(len(line.serving) + len(line.waiting) + held, len(station.speeds)) - 1
            ]
            for at, customer, alike in _runs(line.serving):
                pace = alike * speed * self.share(state, customer.place)
                pace *= station.server_speeds[customer.server] if station.server_speeds else 1
                for rate, after in self.phase_moves[customer.place][customer.phase]:
                    change = (customer.phase,) if after is None else (customer.phase, after)
                    clock = Clock(SERVICE, customer.place, change)
                    yield clock, pace * rate, methodcaller("serve", queue, at, after)
            for at, customer, alike in _runs(line.waiting):
                if customer.phase == NOT_BEGUN and self.design.places[customer.place].patience:
                    yield Clock(ABANDON, customer.place), alike, methodcaller("give_up", queue, at)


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


def standing(rules: Rules, state: State) -> Iterator[tuple[str, int, float]]:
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
