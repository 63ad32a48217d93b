"""How one event changes the state of a listed network.

A move is written as if it were simulated. Each random choice in it is then replayed every way.
"""

from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np

from jaxsim.models.queueing.listed.states import (
    NOT_BEGUN,
    WITH_THE_BATCH,
    Blocked,
    Customer,
    Line,
    State,
    Tag,
    replaced,
    without,
)
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.parts import BLOCK, HOLD, LOSE, OUTSIDE, UNLIMITED

T = TypeVar("T")


def options_of(chances: np.ndarray) -> list[tuple[float, int]]:
    return [(chance, at) for at, chance in enumerate(chances.tolist()) if chance > 0]


class MoveInputs(Protocol):
    """What a move reads of the network."""

    spec: NetworkSpec
    classes: int
    streams: list[int]
    round_robins: list[int]
    first_phases: dict[int, list[tuple[float, tuple[int, tuple[int, ...]]]]]

    def servers_up(self, servers: tuple[tuple[int, ...], ...], queue: int) -> int: ...


class Move:
    """One way for an event to turn out. `script` fixes its first choices.

    Attributes:
        counted: The fields of a `Reading` that it adds one to, each with a place.
        route_slots, law_slots: The traced chances of routes and first phases, not in `chance`.
        tagged_at: The place where it tagged a customer, if it did.
        was_served: If the tagged customer's passage ended, whether that was by being served.
    """

    tagged_at: int | None = None
    was_served: bool | None = None

    def __init__(self, rules: MoveInputs, state: State, script: tuple[int, ...], tag: Tag) -> None:
        self.tag = tag
        self.rules, self.spec, self.classes = rules, rules.spec, rules.classes
        self.lines, self.blocked = list(state.lines), list(state.blocked)
        self.phases, self.turns, self.servers = state.phases, state.turns, state.servers
        self.route_slots, self.law_slots = list[int](), list[int]()
        self.script, self.chosen, self.chance = script, 0, 1.0
        self.other_scripts: list[tuple[int, ...]] = []
        self.counted: list[tuple[str, int]] = []
        # Both since the move began: those who took a server for no time, and who joined a line.
        self.ending_at_once: list[Customer] = []
        self.newcomers: list[Customer] = []

    def state(self) -> State:
        """Orders that can never matter are made alike, so that equal states compare equal."""
        if not self.spec.regions:
            self.blocked.sort(key=lambda each: each.target // self.classes)
        return State(tuple(self.lines), tuple(self.blocked), self.phases, self.turns, self.servers)

    def choose(self, options: Sequence[tuple[float, T]]) -> T:
        if len(options) == 1:
            return options[0][1]
        if self.chosen == len(self.script):
            self.other_scripts += [(*self.script, other) for other in range(1, len(options))]
            self.script += (0,)
        chance, value = options[self.script[self.chosen]]
        self.chosen, self.chance = self.chosen + 1, self.chance * chance
        return value

    def choose_evenly(self, options: Sequence[T]) -> T:
        return self.choose([(1 / len(options), option) for option in options])

    def arrive(self, stream: int, phase: int, comes: bool) -> None:
        """A stream of arrivals changes its phase, and may bring a customer."""
        self.phases = replaced(self.phases, stream, phase)
        if comes:
            self.come(self.rules.streams[stream])

    def come(self, place: int, is_lost: bool = False) -> None:
        """A customer from outside. Unless it `is_lost` anyway, it baulks or tries to enter."""
        joining = self.spec.stations[place // self.classes].joining
        chance = joining[min(self.length(place // self.classes), len(joining) - 1)]
        if not (is_lost or self.choose(options_of(np.array([1 - chance, chance])))):
            return
        if self.spec.events:
            self.counted.append(("arrived", place))
        if is_lost:
            self.counted.append(("lost", place))
        else:
            self._send(None, place, is_new=True)

    def drop(self, queue: int, at: int, field: str) -> None:
        """A customer leaves the line unserved, and is counted in that field."""
        line = self.lines[queue]
        self.counted.append((field, line.waiting[at].place))
        self._untag(line.waiting[at].tagged, False)
        waiting = without(line.waiting, at)
        self.lines[queue] = Line(line.serving, waiting, min(line.batch_left, len(waiting)))

    def put_back(self, queue: int, at: int) -> None:
        """Interrupts a service. Its customer goes before those of its rank who were waiting."""
        line = self.lines[queue]
        paused = line.serving[at]._replace(server=0)
        if self.spec.stations[queue].discipline.preempts:
            waiting = sorted((paused, *line.waiting), key=self.rank)
        else:
            waiting = self._in_order(queue, [*line.waiting, paused])
        self.lines[queue] = Line(without(line.serving, at), tuple(waiting), line.batch_left)

    def serve(self, queue: int, at: int, phase: int | None) -> None:
        """A change of phase, or with None the end of the service."""
        line, customer = self.lines[queue], self.lines[queue].serving[at]
        if phase is not None:
            self._set_serving(queue, replaced(line.serving, at, customer._replace(phase=phase)))
            return
        target, left = self._route(customer.place), line.batch_left
        if customer.phase != WITH_THE_BATCH:
            left = min(self.spec.stations[queue].batch - 1, len(line.waiting))
        if self._refusal(customer.place, target) == BLOCK:
            self.counted.append(("repeated", customer.place))
            self.lines[queue] = line._replace(batch_left=0)
            self.serve(queue, at, self._first_phase(customer.place))
            return
        self.lines[queue] = Line(without(line.serving, at), line.waiting, left)
        self._send(customer._replace(phase=0), target)
        self.fill(queue)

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
        queue, rank = place // self.classes, self.rank
        line, (order, preempts, _) = self.lines[queue], self.spec.stations[queue].discipline
        new, idle = Customer(place, tagged=tagged), self._idle(queue)
        if idle and not line.waiting:
            self._begin(queue, new)
            return
        if preempts and line.serving and not idle:
            last = line.serving[-1]
            if rank(new) < rank(last) or (order == "lifo" and rank(new) == rank(last)):
                self.put_back(queue, len(line.serving) - 1)
                self._begin(queue, new, newest=True)
                return
        waiting = [new, *line.waiting] if order == "lifo" else [*line.waiting, new]
        self.lines[queue] = line._replace(waiting=tuple(self._in_order(queue, waiting)))
        self.newcomers.append(new)
        self.counted.append(("delayed", place))
        if idle:  # it has come back to its own queue, whose server now chooses
            self.fill(queue)

    def _in_order(self, queue: int, waiting: list[Customer]) -> list[Customer]:
        """By rank. Where the discipline never interrupts, those whom a breakdown did go first."""
        order, preempts, _ = self.spec.stations[queue].discipline
        first = [] if preempts else [each for each in waiting if each.phase != NOT_BEGUN]
        rest = [each for each in waiting if preempts or each.phase == NOT_BEGUN]
        if order == "random":  # their order cannot matter, so equal lines are made alike
            rest.sort()
        return first + sorted(rest, key=self.rank)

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
                self.fill(holding.place // self.classes)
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
            is_new = self.spec.references[origin % self.classes] == origin // self.classes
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

    def _route(self, origin: int) -> int:
        place = self.spec.places[origin]
        targets = [target for target, _ in place.routes]
        if place.routing == "round_robin":
            turn = self.turns[cycle := self.rules.round_robins.index(origin)]
            self.turns = replaced(self.turns, cycle, (turn + 1) % len(targets))
            return targets[turn]
        if place.routing == "shortest_queue":
            queues = [target // self.classes for target in targets]
            lengths = [self.length(queue) - (queue == origin // self.classes) for queue in queues]
            shortest = [to for to, n in zip(targets, lengths, strict=True) if n == min(lengths)]
            return self.choose_evenly(shortest)
        if place.routing == "overflow":
            return next((to for to in targets if not self._refusal(origin, to)), targets[0])
        if place.route_slots:
            at = self.choose([(1, at) for at in range(len(targets))])
            self.route_slots.append(place.route_slots[at])
            return targets[at]
        return self.choose([(chance, target) for target, chance in place.routes])

    def _refusal(self, origin: int, target: int) -> str | None:
        """What the customer does if there is no room for it."""
        if target == OUTSIDE or origin // self.classes == target // self.classes:
            return None
        if self.spec.crosses_into_region(origin, target) and self.region_room(target) <= 0:
            return self.spec.region_rule(target)
        return self.spec.rule(origin, target) if self.queue_room(target) <= 0 else None

    def queue_room(self, target: int) -> int:
        """How many more customers a place's own limits admit."""
        present, place = self._present(target // self.classes), self.spec.places[target]
        return min(
            place.admitted_below - len(present), place.class_capacity - present.count(target)
        )

    def region_room(self, target: int) -> int:
        """The same for those of its region."""
        queue, kind = divmod(target, self.classes)
        if (region := self.spec.stations[queue].region) == OUTSIDE:
            return UNLIMITED
        members = [at for at, each in enumerate(self.spec.stations) if each.region == region]
        inside = [place % self.classes for member in members for place in self._present(member)]
        limit = self.spec.regions[region]
        return min(limit.capacity - len(inside), limit.class_capacity[kind] - inside.count(kind))

    def length(self, queue: int) -> int:
        return len(self._present(queue))

    def fill(self, queue: int) -> None:
        """Gives an idle server to the next in line, if there are both."""
        line = self.lines[queue]
        if not (line.waiting and self._idle(queue)):
            return
        at = 0
        if (
            self.spec.stations[queue].discipline.order == "random"
            and line.waiting[0].phase == NOT_BEGUN
        ):
            best = [each for each in line.waiting if self.rank(each) == self.rank(line.waiting[0])]
            at = self.choose_evenly(range(len(best)))
        chosen = line.waiting[at]
        self.lines[queue] = Line(
            line.serving, without(line.waiting, at), max(line.batch_left - 1, 0)
        )
        if any(chosen is each for each in self.newcomers):  # a wait of no length is none
            self.counted.remove(("delayed", chosen.place))
        self._begin(queue, chosen._replace(phase=WITH_THE_BATCH) if line.batch_left else chosen)

    def _begin(self, queue: int, customer: Customer, newest: bool = False) -> None:
        station, serving = self.spec.stations[queue], self.lines[queue].serving
        fresh = newest or (customer.phase == NOT_BEGUN and not self.lines[queue].waiting)
        if customer.phase == NOT_BEGUN:
            customer = customer._replace(phase=self._first_phase(customer.place))
        if station.server_speeds:
            taken = {each.server for each in (*serving, *self._holding(queue))}
            customer = customer._replace(server=min(set(range(len(taken) + 1)) - taken))
        if customer.phase < 0:
            self.ending_at_once.append(customer)
        first = fresh and station.discipline.order == "lifo"
        self._set_serving(queue, (customer, *serving) if first else (*serving, customer))

    def _first_phase(self, place: int) -> int:
        phase, slots = self.choose(self.rules.first_phases[place])
        self.law_slots += slots
        return phase

    def _set_serving(self, queue: int, serving: Sequence[Customer]) -> None:
        """Under preemption, the last is the next to be put back."""
        key = self.rank if self.spec.stations[queue].discipline.preempts else None
        self.lines[queue] = self.lines[queue]._replace(serving=tuple(sorted(serving, key=key)))  # type: ignore[arg-type]

    def rank(self, customer: Customer) -> int:
        return self.spec.places[customer.place].rank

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
        station = self.spec.stations[queue]
        if station.discipline.shares:
            return True
        serving = len(self.lines[queue].serving)
        is_free = serving + len(self._holding(queue)) < station.servers[0]
        return is_free and serving < self.rules.servers_up(self.servers, queue)
