"""Turns the events of an open network into rules on its counts."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxsim.core.errors import BeyondCountsError, located, shown
from jaxsim.models.queueing.counts import table as roles
from jaxsim.models.queueing.counts.layout import Layout, PhaseServer
from jaxsim.models.queueing.counts.phases import phase_rules
from jaxsim.models.queueing.counts.table import MAX_TERMS, Rule, Term, entry
from jaxsim.models.queueing.spec.events import check_moves_on, index_ranks
from jaxsim.models.queueing.spec.parts import (
    BLOCK,
    OUTSIDE,
    UNLIMITED,
    EventSpec,
    IndexRule,
    PhaseService,
)

MAX_EVENTS = 1 << 17

#: The terms on the destination side, and their share of the event's rate.
Ending = tuple[tuple[Term, ...], float]


class EventCompiler:
    """Collects the rules of one network's events. `queues` is its layout without them."""

    def __init__(self, queues: Layout) -> None:
        self.names, self.shares = queues.names, queues.shares
        self.capacity: list[int] = queues.room.tolist()
        self.servers: list[int] = queues.working_servers.tolist()
        self.rules: list[Rule] = []
        self.ranks = list(range(MAX_TERMS))
        self.phases: list[PhaseServer] = []

    def add(self, event: EventSpec) -> None:
        check_moves_on(event)
        with located(event.label):
            self._check_bounded(event)
            for rule in self._rules_of(event):
                self.rules.append(rule)
                if len(self.rules) > MAX_EVENTS:
                    raise BeyondCountsError(
                        f"it makes over {MAX_EVENTS:,} events; use fewer phases or choices"
                    )

    def _check_bounded(self, event: EventSpec) -> None:
        if event.type in ("route", "abandon") and len(event.targets) <= 1:
            return
        for queue, _ in (*event.origins, *event.targets):
            if self.capacity[queue] == UNLIMITED:
                raise BeyondCountsError(
                    f"queue {shown(self.names[queue])} is unbounded, so no bound is valid; "
                    "set a capacity"
                )

    def _rules_of(self, event: EventSpec) -> Iterator[Rule]:
        if event.phases:
            yield from self._phase_rules(event, event.phases)
            return
        endings = self._endings(event)
        for start in self._starts(event):
            for ending, share in endings:
                chooses = any(term.role == roles.CANDIDATE for term in ending)
                yield start._replace(
                    terms=start.terms + ending,
                    share=start.share * share,
                    waits=chooses and event.when_full == BLOCK,
                )

    def _phase_rules(self, event: EventSpec, law: PhaseService) -> Iterator[Rule]:
        queue = event.origin
        if self.servers[queue] != 1 or any(server.queue == queue for server in self.phases):
            raise BeyondCountsError("origin must have one server and one phase_service")
        if self.shares[queue] and self.capacity[queue] > 1:
            raise BeyondCountsError(
                "origin shares its server, so each customer would have a phase; give the queue a "
                'service law instead, or use discipline = "fifo"'
            )
        if any(self.capacity[other] == UNLIMITED for other, _ in law.routes if other != OUTSIDE):
            raise BeyondCountsError(
                "routes: no bound is valid for an unbounded destination; set a capacity"
            )
        if law.route_slots:
            raise BeyondCountsError("its routes are traced; give them as numbers")
        place = len(self.capacity) + len(self.phases)
        initial = tuple(law.initial.array.tolist())
        self.phases.append(PhaseServer(queue=queue, initial=initial, only_service=False))
        return phase_rules(event, law, place, self.capacity)

    def _starts(self, event: EventSpec) -> Iterator[Rule]:
        """The event's rules, with only their terms on the origin side."""
        queue, rate = event.origin, event.rates[0]
        if not event.origins or event.type in ("join", "batch"):
            taken = {origin: count * event.size for origin, count in event.origins}
            terms = tuple(Term(q, roles.SERVED, change=-n, low=n) for q, n in taken.items())
            yield Rule(terms, rate, merges=event.type == "join" and sum(taken.values()) > 1)
        elif event.type == "abandon":
            first_waiting = min(self.servers[queue], UNLIMITED - 1) + 1
            waiting = Term(queue, roles.ABANDONED, change=-1, low=first_waiting)
            share = 0.0 if self.shares[queue] else 1.0  # under sharing nobody waits
            yield Rule((waiting,), rate, share=share, pace=roles.PER_WAITING)
        elif event.by_length:
            yield from _starts_by_length(event)
        else:
            served = Term(queue, roles.SERVED, change=-1, low=1)
            yield Rule((served,), rate, pace=roles.PER_SERVER)

    def _endings(self, event: EventSpec) -> list[Ending]:
        queues = event.target_queues
        if event.type == "negative":
            return [(tuple(Term(queue, roles.REMOVED, change=-1) for queue in queues), 1.0)]
        if event.index_rule:
            return self._index_endings(event.index_rule, queues)
        if event.type in ("route", "abandon") and len(queues) > 1:
            in_order = (Term(q, roles.CANDIDATE, 1, offset=rank) for rank, q in enumerate(queues))
            return [(tuple(in_order), 1.0)]
        blocks, whole = event.when_full == BLOCK, event.size > 1
        entries = (
            entry(queue, count * event.size, self.capacity[queue], blocks, whole)
            for queue, count in event.targets
        )
        return [(tuple(entries), 1.0)]

    def _index_endings(self, index: IndexRule, queues: list[int]) -> list[Ending]:
        tables = [table.array for table in index.tables] or [
            np.arange(1, self.capacity[queue] + 1) * weight
            for queue, weight in zip(queues, index.weights, strict=True)
        ]
        offsets = len(self.ranks) + np.cumsum([0, *map(len, tables[:-1])])
        self.ranks += index_ranks(tables).tolist()
        candidates = [
            Term(queue, roles.CANDIDATE, 1, offset=int(offset), span=len(table) - 1)
            for queue, offset, table in zip(queues, offsets, tables, strict=True)
        ]
        if index.choices is None:
            return [(tuple(candidates), 1.0)]
        if (draws := len(queues) ** index.choices) > MAX_EVENTS:
            raise BeyondCountsError(
                f"choices: there are over {MAX_EVENTS:,} ways to draw them; use fewer"
            )
        drawn = itertools.product(candidates, repeat=index.choices)
        return [(tuple(dict.fromkeys(draw)), 1 / draws) for draw in drawn]


def _starts_by_length(event: EventSpec) -> Iterator[Rule]:
    """From the least rate up, each adds its excess over the last, at every length whose own rate
    is as great."""
    rank, below = np.argsort(event.ascending), -1
    for level, listed in enumerate(event.ascending):
        edges = np.flatnonzero(np.diff(rank >= level, prepend=False, append=False)).tolist()
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            high = UNLIMITED if stop == len(rank) else stop
            served = Term(event.origin, roles.SERVED, change=-1, low=start + 1, high=high)
            yield Rule((served,), plus=event.rates[listed], minus=below)
        below = event.rates[listed]
