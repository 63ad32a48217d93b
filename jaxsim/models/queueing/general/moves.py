"""The states of a general network whose laws are all of phase type, and how one move changes them.

A move is written as if it were simulated. Each random choice in it is then replayed every way.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from jaxsim.models.queueing.general.design import BLOCK, HOLD, LOSE, Design
from jaxsim.models.queueing.table import OUTSIDE

T = TypeVar("T")
# In place of a phase: of a service that has not begun, and of one that ends at once.
NOT_BEGUN, AT_ONCE, _WITH_THE_BATCH = -1, -2, -3


class Customer(NamedTuple):
    place: int
    phase: int = NOT_BEGUN
    server: int = 0  # where the servers differ
    tagged: bool = False


class Line(NamedTuple):
    """One queue. Its waiting customers are in the order in which they will be served."""

    serving: tuple[Customer, ...] = ()
    waiting: tuple[Customer, ...] = ()
    batch_left: int = 0


class Blocked(NamedTuple):
    target: int
    holding: Customer | None  # None for one who waits outside
    tagged: bool = False


class State(NamedTuple):
    lines: tuple[Line, ...]
    blocked: tuple[Blocked, ...]
    phases: tuple[int, ...]  # of each stream of arrivals
    turns: tuple[int, ...]  # of each round robin


class Tag(NamedTuple):
    """How one customer is followed.

    Attributes:
        to_the_end: Whether through the system, or else through one queue.
        is_new: Whether anyone who begins such a passage in this move may be the one.
    """

    to_the_end: bool = False
    is_new: bool = False


def options_of(chances: np.ndarray) -> list[tuple[float, int]]:
    return [(chance, at) for at, chance in enumerate(chances.tolist()) if chance > 0]


class Tables(Protocol):
    """What a move reads of the network."""

    design: Design
    classes: int
    streams: list[int]
    rotas: list[int]
    first_phases: dict[int, list[tuple[float, int]]]


class Move:
    """One way for an event to turn out. `script` fixes its first choices.

    Attributes:
        counted: The fields of a `Reading` that it adds one to, each with a place.
        tagged_at: The place where it tagged a customer, if it did.
        was_served: If the tagged customer's passage ended, whether that was by being served.
    """

    tagged_at: int | None = None
    was_served: bool | None = None

    def __init__(self, rules: Tables, state: State, script: tuple[int, ...], tag: Tag) -> None:
        self.tag = tag
        self.rules, self.design, self.classes = rules, rules.design, rules.classes
        self.lines, self.blocked = list(state.lines), list(state.blocked)
        self.phases, self.turns = state.phases, state.turns
        self.script, self.chosen, self.chance = script, 0, 1.0
        self.other_scripts: list[tuple[int, ...]] = []
        self.counted: list[tuple[str, int]] = []
        # Both since the move began: those who took a server for no time, and who joined a line.
        self.ending_at_once: list[Customer] = []
        self.newcomers: list[Customer] = []

    def state(self) -> State:
        """Orders that can never matter are made alike, so that equal states compare equal."""
        if not self.design.regions:
            self.blocked.sort(key=lambda each: each.target // self.classes)
        return State(tuple(self.lines), tuple(self.blocked), self.phases, self.turns)

    def choose(self, options: Sequence[tuple[float, T]]) -> T:
        if len(options) == 1:
            return options[0][1]
        if self.chosen == len(self.script):
            self.other_scripts += [(*self.script, other) for other in range(1, len(options))]
            self.script += (0,)
        chance, value = options[self.script[self.chosen]]
        self.chosen, self.chance = self.chosen + 1, self.chance * chance
        return value

    def arrive(self, stream: int, phase: int, comes: bool) -> None:
        self.phases, place = _with(self.phases, stream, phase), self.rules.streams[stream]
        joining = self.design.stations[place // self.classes].joining
        chance = comes * joining[min(len(self._present(place // self.classes)), len(joining) - 1)]
        if self.choose(options_of(np.array([1 - chance, chance]))):
            self._send(None, place, is_new=True)

    def serve(self, queue: int, at: int, phase: int | None) -> None:
        """A change of phase, or with None the end of the service."""
        line, customer = self.lines[queue], self.lines[queue].serving[at]
        if phase is not None:
            self._set_serving(queue, _with(line.serving, at, customer._replace(phase=phase)))
            return
        target, left = self._route(customer.place), line.batch_left
        if customer.phase != _WITH_THE_BATCH:
            left = min(self.design.stations[queue].batch - 1, len(line.waiting))
        if self._refusal(customer.place, target) == BLOCK:
            self.counted.append(("repeated", customer.place))
            self.lines[queue] = line._replace(batch_left=0)
            self.serve(queue, at, self.choose(self.rules.first_phases[customer.place]))
            return
        self.lines[queue] = Line(_without(line.serving, at), line.waiting, left)
        self._send(customer._replace(phase=0), target)
        self._fill(queue)

    def give_up(self, queue: int, at: int) -> None:
        line = self.lines[queue]
        self.counted.append(("abandoned", line.waiting[at].place))
        self._untag(line.waiting[at].tagged, False)
        waiting = _without(line.waiting, at)
        self.lines[queue] = Line(line.serving, waiting, min(line.batch_left, len(waiting)))

    def settle(self) -> None:
        """Whatever follows in no time: blocked customers who now fit, then instant services."""
        self._release_blocked()
        while self.ending_at_once:
            customer = max(self.ending_at_once, key=lambda each: each.place // self.classes)
            self.ending_at_once.remove(customer)
            queue = customer.place // self.classes
            if customer in self.lines[queue].serving:  # or else it has been preempted
                self.serve(queue, self.lines[queue].serving.index(customer), None)
                self._release_blocked()

    def enter(self, place: int, tagged: bool = False) -> None:
        queue, rank = place // self.classes, self._rank
        line, (order, preempts, _) = self.lines[queue], self.design.stations[queue].discipline
        new, idle = Customer(place, tagged=tagged), self._idle(queue)
        if idle and not line.waiting:
            self._begin(queue, new)
            return
        if preempts and line.serving and not idle:
            last = line.serving[-1]
            if rank(new) < rank(last) or (order == "lifo" and rank(new) == rank(last)):
                waiting = sorted((last._replace(server=0), *line.waiting), key=rank)
                self.lines[queue] = Line(line.serving[:-1], tuple(waiting), line.batch_left)
                self._begin(queue, new, newest=True)
                return
        waiting = [new, *line.waiting] if order == "lifo" else [*line.waiting, new]
        waiting.sort(key=(lambda each: (rank(each), each)) if order == "random" else rank)
        self.lines[queue] = line._replace(waiting=tuple(waiting))
        self.newcomers.append(new)
        self.counted.append(("delayed", place))
        if idle:  # it has come back to its own queue, whose server now chooses
            self._fill(queue)

    def _release_blocked(self) -> None:
        """Lets in those who fit, the one blocked longest first."""
        at = 0
        while at < len(self.blocked):
            target, holding, tagged = self.blocked[at]
            if self._refusal(holding.place if holding else OUTSIDE, target):
                at += 1
                continue
            del self.blocked[at]
            self._send(holding, target, tagged)
            if holding:
                self._fill(holding.place // self.classes)
            at = 0

    def _send(
        self, customer: Customer | None, target: int, tagged: bool = False, is_new: bool = False
    ) -> None:
        """Moves on a customer who is in no line, and has a server unless it is None."""
        origin = customer.place if customer else OUTSIDE
        if (rule := self._refusal(origin, target)) == HOLD:
            self.counted.append(("held", origin))
            self.blocked.append(Blocked(target, customer))
            return
        if customer:
            self.counted.append(("completed", origin))
            is_new = self.design.references[origin % self.classes] == origin // self.classes
            if finishes := is_new or target == OUTSIDE:
                self.counted.append(("finished", origin))
            tagged = customer.tagged
            if finishes or not self.tag.to_the_end:
                tagged = self._untag(tagged, True)
        if rule == LOSE:
            self.counted.append(("lost", target))
            self._untag(tagged, False)
            return
        if target != OUTSIDE and (is_new if self.tag.to_the_end else not rule):
            tagged |= self._may_tag(target)
        if rule:
            self.blocked.append(Blocked(target, None, tagged))
        elif target != OUTSIDE:
            own = origin // self.classes == target // self.classes
            self.counted.append(("returned" if own else "entered", target))
            self.enter(target, tagged)

    def _may_tag(self, place: int) -> bool:
        """Both ways keep the whole chance, since each customer who enters counts in full."""
        if self.tag.is_new and self.tagged_at is None and self.choose([(1, False), (1, True)]):
            self.tagged_at = place
            return True
        return False

    def _untag(self, tagged: bool, was_served: bool) -> bool:
        self.was_served = was_served if tagged else self.was_served
        return False

    def _route(self, place: int) -> int:
        routing, routes = self.design.places[place].routing, self.design.places[place].routes
        if routing == "round_robin":
            turn = self.turns[rota := self.rules.rotas.index(place)]
            self.turns = _with(self.turns, rota, (turn + 1) % len(routes))
            return routes[turn][0]
        if routing == "shortest_queue":
            queues = [target // self.classes for target, _ in routes]
            lengths = [len(self._present(q)) - (q == place // self.classes) for q in queues]
            best = [route[0] for route, n in zip(routes, lengths, strict=True) if n == min(lengths)]
            return self.choose([(1 / len(best), target) for target in best])
        return self.choose([(chance, target) for target, chance in routes])

    def _refusal(self, origin: int, target: int) -> str | None:
        """What the customer does if there is no room for it."""
        queue, stations = target // self.classes, self.design.stations
        if target == OUTSIDE or origin // self.classes == queue:
            return None
        region = stations[queue].region
        if region != OUTSIDE and (
            origin == OUTSIDE or stations[origin // self.classes].region != region
        ):
            inside = [
                p % self.classes
                for q, s in enumerate(stations)
                if s.region == region
                for p in self._present(q)
            ]
            capacity, by_class, _ = self.design.regions[region]
            if (
                len(inside) >= capacity
                or inside.count(kind := target % self.classes) >= by_class[kind]
            ):
                return self.design.rule(origin, target, True)
        present, place = self._present(queue), self.design.places[target]
        if len(present) >= place.admitted_below or present.count(target) >= place.class_capacity:
            return self.design.rule(origin, target, False)
        return None

    def _fill(self, queue: int) -> None:
        """Gives an idle server to the next in line, if there are both."""
        line = self.lines[queue]
        if not (line.waiting and self._idle(queue)):
            return
        at = 0
        if self.design.stations[queue].discipline.order == "random":
            best = [
                each for each in line.waiting if self._rank(each) == self._rank(line.waiting[0])
            ]
            at = self.choose([(1 / len(best), at) for at in range(len(best))])
        chosen = line.waiting[at]
        self.lines[queue] = Line(
            line.serving, _without(line.waiting, at), max(line.batch_left - 1, 0)
        )
        if any(chosen is each for each in self.newcomers):  # a wait of no length is none
            self.counted.remove(("delayed", chosen.place))
        self._begin(queue, chosen._replace(phase=_WITH_THE_BATCH) if line.batch_left else chosen)

    def _begin(self, queue: int, customer: Customer, newest: bool = False) -> None:
        station, serving = self.design.stations[queue], self.lines[queue].serving
        fresh = newest or (customer.phase == NOT_BEGUN and not self.lines[queue].waiting)
        if customer.phase == NOT_BEGUN:
            customer = customer._replace(phase=self.choose(self.rules.first_phases[customer.place]))
        if station.server_speeds:
            taken = {each.server for each in (*serving, *self._holding(queue))}
            customer = customer._replace(server=min(set(range(len(taken) + 1)) - taken))
        if customer.phase < 0:
            self.ending_at_once.append(customer)
        first = fresh and station.discipline.order == "lifo"
        self._set_serving(queue, (customer, *serving) if first else (*serving, customer))

    def _set_serving(self, queue: int, serving: Sequence[Customer]) -> None:
        """Under preemption, the last is the next to be put back."""
        key = self._rank if self.design.stations[queue].discipline.preempts else None
        self.lines[queue] = self.lines[queue]._replace(serving=tuple(sorted(serving, key=key)))  # type: ignore[arg-type]

    def _rank(self, customer: Customer) -> int:
        return self.design.places[customer.place].rank

    def _holding(self, queue: int) -> list[Customer]:
        return [
            b.holding
            for b in self.blocked
            if b.holding and b.holding.place // self.classes == queue
        ]

    def _present(self, queue: int) -> list[int]:
        line = self.lines[queue]
        return [each.place for each in (*line.serving, *line.waiting, *self._holding(queue))]

    def _idle(self, queue: int) -> bool:
        station = self.design.stations[queue]
        occupied = len(self.lines[queue].serving) + len(self._holding(queue))
        return bool(station.discipline.shares) or occupied < station.servers[0]


def _with(values: tuple[T, ...], at: int, value: T) -> tuple[T, ...]:
    return (*values[:at], value, *values[at + 1 :])


def _without(values: tuple[T, ...], at: int) -> tuple[T, ...]:
    return values[:at] + values[at + 1 :]


def tagged_waits(state: State) -> bool:
    """Whether a tagged customer has yet to begin its service."""
    return any(c.tagged and c.phase == NOT_BEGUN for line in state.lines for c in line.waiting)
