"""Lists the states of each queue on its own, for a network whose own states are too many.

A *local state* is one queue's line, the customers that it holds, and those held for it. Queues meet
only on *links*, which are routes from a place to a place of another queue. A customer is offered
along a link and is accepted or refused; one who was held leaves along it once there is room.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from graphlib import CycleError, TopologicalSorter
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from jaxsim.core.errors import InputError, shown
from jaxsim.models.queueing.listed import counting, listing
from jaxsim.models.queueing.listed.moves import Move
from jaxsim.models.queueing.listed.rules import Clock, MoveRules, every_outcome
from jaxsim.models.queueing.listed.states import Blocked, Customer, Line, State, Tag
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.features import Feature, Lowering
from jaxsim.models.queueing.spec.parts import BLOCK, HOLD, OUTSIDE

MAX_LOCAL_STATES, MAX_TOTAL_STATES, MAX_LINKS, MAX_HELD = 1024, 16_384, 4096, 30
NO_LINK = -1

QUEUE_SETS = Lowering(
    name="Sets of each queue's states",
    supports=frozenset(
        {
            Feature.OPEN,
            Feature.CLASSES,
            Feature.SWITCHING,
            Feature.CAPACITIES,
            Feature.SERVERS,
            Feature.IF_FULL,
            Feature.PHASE_SERVICE,
            Feature.PHASE_ARRIVALS,
            Feature.PATIENCE,
            Feature.ORDERS,
            Feature.PRIORITIES,
            Feature.PREEMPTION,
            Feature.SHARING,
            Feature.WEIGHTS,
            Feature.SPEEDS,
            Feature.UNEQUAL_SERVERS,
            Feature.BAULKING,
            Feature.TRACED_ROUTES,
        }
    ),
    limited=frozenset({Feature.CLASS_LIMITS, Feature.BLOCKING, Feature.HOLDING}),
)


class Link(NamedTuple):
    origin: int
    target: int
    rule: str


class LocalOutcome(NamedTuple):
    """One way in which a move can end. `released` is the link of a held customer who came in."""

    chance: float
    after: int
    released: int
    counted: list[tuple[str, int]]


class Action(NamedTuple):
    """What a clock can do in a local state, at a multiple of its rate. If it offers a customer
    along `link`, that one may be refused."""

    multiple: float
    link: int
    accepted: list[LocalOutcome]
    refused: list[LocalOutcome]


class LocalChain(NamedTuple):
    """The local states of one queue, and the moves between them.

    Attributes:
        actions: For each state, by clock.
        offers: For each link into the queue and each state: whether a customer is accepted, and the
            outcomes. There are none if more would be held than its origin can hold.
        leaves: For each link out of it and each state, the outcomes as a held customer leaves.
    """

    states: list[State]
    actions: list[dict[Clock, list[Action]]]
    offers: dict[int, list[tuple[bool, list[LocalOutcome]]]]
    leaves: dict[int, list[list[LocalOutcome]]]


class _UnfitError(Exception):
    """The network has no local chains, for the reason given as its argument."""


@lru_cache(maxsize=4)
def local_chains(spec: NetworkSpec) -> tuple[list[Link], list[LocalChain]] | str:
    """The links, those furthest upstream first, and each queue's chain; or why there are none."""
    try:
        if reason := QUEUE_SETS.refusal(spec) or counting.obstacle(spec):
            return reason
        links = _links(spec)
        rules = MoveRules(spec)
        chains = []
        _check_links(spec, links)
        for queue in range(len(spec.names)):
            chains.append(_LocalSearch(rules, links, queue).chain())
            if sum(len(chain.states) for chain in chains) > MAX_TOTAL_STATES:
                raise _UnfitError(f"its queues have over {MAX_TOTAL_STATES:,} states between them")
    except _UnfitError as error:
        return str(error)
    return links, chains


def fitting_chains(spec: NetworkSpec) -> tuple[list[Link], list[LocalChain]]:
    if isinstance(found := local_chains(spec), str):
        raise InputError(found)
    return found


def _links(spec: NetworkSpec) -> list[Link]:
    classes = spec.shape[1]
    links = [
        Link(origin, target, spec.rule(origin, target))
        for origin, target in zip(*(each.tolist() for each in spec.moves.nonzero()), strict=True)
        if origin // classes != target // classes and spec.live.flat[origin]
    ]
    order = TopologicalSorter({queue: set[int]() for queue in range(len(spec.names))})
    for link in (each for each in links if each.rule == HOLD):
        order.add(link.target // classes, link.origin // classes)
    try:
        ranks = {queue: rank for rank, queue in enumerate(order.static_order())}
    except CycleError:
        raise _UnfitError("its queues hold customers for one another in a cycle") from None
    return sorted(links, key=lambda link: ranks[link.origin // classes])


def _check_links(spec: NetworkSpec, links: list[Link]) -> None:
    if len(links) > MAX_LINKS:
        raise _UnfitError(f"it has over {MAX_LINKS:,} routes between queues")
    if _may_deadlock(spec, links):
        raise _UnfitError("its queues may block one another for good")
    classes = spec.shape[1]
    cycles = spec.cycles
    # One move could then both send such a queue a customer and free a place in it. Whom that
    # releases would depend on the order of the two, which the readings do not follow.
    for queue in {link.target // classes for link in links if link.rule == HOLD}:
        limits = {(place.admitted_below, place.class_capacity) for place in spec.at(queue)}
        by_class = len(limits) > 1 or any(own < total for total, own in limits)
        holds = any(link.rule == HOLD and link.origin // classes == queue for link in links)
        if by_class and holds and np.count_nonzero(cycles == cycles[queue]) > 1:
            name = shown(spec.names[queue])
            raise _UnfitError(f"queue {name} has limits by class, and holds within a cycle")


def _may_deadlock(spec: NetworkSpec, links: list[Link]) -> bool:
    """Whether some queues can each have a customer who must wait for room in one of them."""
    classes = spec.shape[1]
    rules = {link[:2]: link.rule for link in links}

    def must_wait(place: int, stuck: set[int]) -> bool:
        ways = [
            rules[place, target] if target // classes in stuck else None
            for target, _ in spec.places[place].routes
            if target // classes != place // classes
        ]
        return HOLD in ways or set(ways) == {BLOCK}

    stuck = set(range(spec.shape[0]))
    places = np.flatnonzero(spec.live).tolist()
    while (still := {at // classes for at in places if must_wait(at, stuck)}) != stuck:
        stuck = still
    return bool(stuck)


def held_on(link: Link, state: State) -> int:
    ends = ((each.holding.place, each.target) for each in state.blocked if each.holding)
    return list(ends).count(link[:2])


@lru_cache(maxsize=1)
def local_rows(spec: NetworkSpec) -> np.ndarray:
    """`[states, queues]`: the local states of each state of a network that can be listed."""
    listed = listing.full_listing(spec)
    columns = []
    for queue, chain in enumerate(fitting_chains(spec)[1]):
        rows = {state: row for row, state in enumerate(chain.states)}
        states = listed.arrangements if listed else []
        columns.append([rows[_local_state(spec, state, queue)] for state in states])
    return np.transpose(columns)


def _local_state(spec: NetworkSpec, state: State, queue: int) -> State:
    """One queue's part of a state of the whole network."""
    classes = spec.shape[1]
    blocked = []
    for target, holding, _ in state.blocked:
        if holding and holding.place // classes == queue:
            blocked.append(Blocked(target, holding))
        elif holding and target // classes == queue:
            blocked.append(Blocked(target, Customer(holding.place, 0)))
    lines = tuple(line if at == queue else Line() for at, line in enumerate(state.lines))
    own = [at // classes == queue for at, place in enumerate(spec.places) if place.arrivals]
    phases = tuple(phase if is_own else 0 for phase, is_own in zip(state.phases, own, strict=True))
    return State(lines=lines, blocked=tuple(blocked), phases=phases, turns=())


class _LocalMove(Move):
    """A move of one queue. Other queues accept its customer, unless it is told that they refuse."""

    sent: tuple[int, int] | None = None
    accepted, settling = True, False

    def __init__(
        self, rules: MoveRules, state: State, queue: int, refuses: bool, script: tuple[int, ...]
    ) -> None:
        super().__init__(rules, state, script, Tag())
        self.queue, self.refuses = queue, refuses
        self.released: list[tuple[int, int]] = []

    @property
    def way(self) -> tuple[tuple[int, int] | None, int]:
        """Where it offered a customer, and the slot of the route if that is traced."""
        return self.sent, self.route_slots[0] if self.route_slots else -1

    def offer(self, link: Link) -> None:
        rule = self._refusal(link.origin, link.target)
        self.accepted = not rule
        if rule != BLOCK:
            self._send(Customer(link.origin, 0), link.target)

    def leave(self, link: Link) -> None:
        ends = [(each.holding and each.holding.place, each.target) for each in self.blocked]
        self._send(self.blocked.pop(ends.index(link[:2])).holding, link.target)
        self.fill(self.queue)

    def settle(self) -> None:
        self.settling = True
        super().settle()

    def enter(self, place: int, tagged: bool = False) -> None:
        if place // self.classes == self.queue:
            super().enter(place)

    def _send(
        self, customer: Customer | None, target: int, tagged: bool = False, is_new: bool = False
    ) -> None:
        if self.settling and customer:
            self.released.append((customer.place, target))
        super()._send(customer, target)

    def _refusal(self, origin: int, target: int) -> str | None:
        if target == OUTSIDE or target // self.classes == self.queue:
            return super()._refusal(origin, target)
        if self.settling:  # its held customers leave only when they are called
            return HOLD
        self.sent = origin, target
        return self.spec.rule(origin, target) if self.refuses else None


class _LocalSearch:
    """Finds every local state that any offers, refusals and calls can lead to."""

    def __init__(self, rules: MoveRules, links: list[Link], queue: int) -> None:
        self.rules, self.links, self.queue = rules, links, queue
        self.numbers = {link[:2]: at for at, link in enumerate(links)}
        self.states = [rules.empty_state()]
        self.name = shown(rules.spec.names[queue])
        self.rows = {self.states[0]: 0}

    def chain(self) -> LocalChain:
        chain = LocalChain(
            states=self.states, actions=[], offers=defaultdict(list), leaves=defaultdict(list)
        )
        for state in self.states:
            chain.actions.append(self._actions(state))
            for at, link in enumerate(self.links):
                if self._is_own(link.target):
                    chain.offers[at].append(self._offer(state, link))
                elif self._is_own(link.origin) and link.rule == HOLD:
                    moves = self._moves(state, methodcaller("leave", link))
                    chain.leaves[at].append(self._outcomes(moves) if held_on(link, state) else [])
            if len(self.states) > MAX_LOCAL_STATES:
                raise _UnfitError(f"queue {self.name} has over {MAX_LOCAL_STATES:,} states")
        return chain

    def _actions(self, state: State) -> dict[Clock, list[Action]]:
        actions = defaultdict(list)
        for clock, multiple, act in self.rules.events(state):
            if not (multiple and self._is_own(clock.place)):
                continue
            accepted, refused = (list(self._moves(state, act, each)) for each in (False, True))
            for way in dict.fromkeys(move.way for move in accepted):
                if_accepted = [move for move in accepted if move.way == way]
                if_refused = [move for move in refused if move.way == way]
                sent, route_slot = way
                action = Action(
                    multiple=multiple * sum(move.chance for move in if_accepted),
                    link=self.numbers.get(sent, NO_LINK),  # type: ignore[arg-type]
                    accepted=self._outcomes(if_accepted),
                    refused=self._outcomes(if_refused),
                )
                actions[clock._replace(route_slot=route_slot)].append(action)
        return actions

    def _offer(self, state: State, link: Link) -> tuple[bool, list[LocalOutcome]]:
        moves = list(self._moves(state, methodcaller("offer", link)))
        spec = self.rules.spec
        origin = link.origin // self.rules.classes
        most = min(spec.room[origin], spec.stations[origin].servers[0])
        if link.rule == HOLD and most > MAX_HELD:
            raise _UnfitError(f"over {MAX_HELD} customers can be held for queue {self.name}")
        places = (each.holding.place for each in moves[0].blocked if each.holding)
        possible = sum(place // self.rules.classes == origin for place in places) <= most
        return moves[0].accepted, self._outcomes(moves) if possible else []

    def _moves(self, state: State, act: Callable, refuses: bool = False) -> Iterator[_LocalMove]:
        return every_outcome(partial(_LocalMove, self.rules, state, self.queue, refuses), act)

    def _outcomes(self, moves: Iterator[_LocalMove] | list[_LocalMove]) -> list[LocalOutcome]:
        found = []
        for move in moves:
            if len(move.released) > 1:
                raise _UnfitError(f"one departure from queue {self.name} can release two customers")
            row = self.rows.setdefault(move.state(), len(self.states))
            if row == len(self.states):
                self.states.append(move.state())
            released = self.numbers[move.released[0]] if move.released else NO_LINK
            counted = [each for each in move.counted if self._is_own(each[1])]
            found.append(LocalOutcome(move.chance, after=row, released=released, counted=counted))
        total = sum(outcome.chance for outcome in found)
        return [outcome._replace(chance=outcome.chance / total) for outcome in found]

    def _is_own(self, place: int) -> bool:
        return place // self.rules.classes == self.queue
