"""From a network's layout to its two tables.

The *rules* have rates that grow with the busy servers or the waiting customers, which suits the
metrics and the solver. Coupling needs fixed rates, so each rule is split into *events*, one for
each level of its pace. Their order decides which samples a key gives, and must not change.
"""

import itertools
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property, lru_cache

import jax
import numpy as np

from jaxsim.models.chains.box import Box
from jaxsim.models.queueing.counts import table as roles
from jaxsim.models.queueing.counts.layout import Layout, PhaseServer
from jaxsim.models.queueing.counts.table import FIXED, Rule, RuleTable, SumGuard, Term, tabulate
from jaxsim.models.queueing.spec.parts import OUTSIDE, UNLIMITED

_MOST_CELLS = 8192


class RuleTables:
    """The table of a network's rules, and that of the events into which they are split.

    Rules index one vector of rates: any arrivals, then the routes, then the further rates.

    Attributes:
        first_further: Where the further rates begin in that vector.
        rules: One row for each rule.
        drawn_rules: How many of them, from the first, may have a rate above 0.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        arrivals = [] if layout.groups else range(len(layout.stations))
        rules = [
            Rule(terms=(Term(queue, roles.ENTERS, change=1),), plus=queue) for queue in arrivals
        ]
        rules += [self._route(rate, *route) for rate, route in enumerate(layout.routes, len(rules))]
        self.first_further = first = len(rules)
        for rule in layout.further:
            minus = first + rule.minus if rule.minus >= 0 else rule.minus
            rules.append(rule._replace(plus=first + rule.plus, minus=minus))
        self._rules, self.drawn_rules = self._with_fresh_phases(rules)
        self.rules = tabulate(self._rules, layout.highest)

    @cached_property
    def greatest_paces(self) -> np.ndarray:
        """The most that each rule's rate is multiplied by."""
        layout, rules = self.layout, self.rules
        queue = rules.terms.place[:, 0] // layout.visitors.shape[1] * (rules.pace != FIXED)
        servers = layout.working_servers[queue]
        return np.choose(rules.pace, [1, servers, layout.room[queue] - servers])

    @cached_property
    def event_counts(self) -> np.ndarray:
        """How many events each rule becomes. A self-loop changes nothing and has none."""
        layout = self.layout
        terms = self.rules.terms
        pace = self.rules.pace
        queue = terms.place[:, 0] // layout.visitors.shape[1] * (pace != FIXED)
        servers = layout.working_servers[queue]
        if layout.classes and np.prod(layout.most_counts + 1.0, axis=1).max() > _MOST_CELLS:
            servers = np.full(len(queue), UNLIMITED)  # too many to list
        elif layout.classes:
            servers = np.array([len(self._levels(at)) - 1 for at in terms.place[:, 0].tolist()])
        changes = terms.change.any(axis=1)
        counts = np.choose(pace, [1, servers * changes, layout.room[queue] - servers])
        counts = counts.astype(np.int64)
        if not counts.any():  # a lone closed queue still needs something to draw
            counts[0] = 1
        return counts

    @property
    def drawn_events(self) -> int:
        """How many of the events are drawn. The others follow them, and have a rate of 0."""
        return int(self.event_counts[: self.drawn_rules].sum())

    @cached_property
    def events(self) -> RuleTable:
        """One row for each event."""
        if self.layout.classes:
            events = [event for rule in self._rules for event in self._class_events(rule)]
            return tabulate(events or self._rules[:1], self.layout.highest)
        counts, rules = self.event_counts, self.rules
        rule = np.repeat(np.arange(len(counts)), counts)
        level = np.arange(len(rule)) - (np.cumsum(counts) - counts)[rule]
        # Neighbouring rules of one rate, such as the ways to draw candidates, go level by level.
        run = np.cumsum(np.diff(rules.plus, prepend=0) != 0)
        order = np.lexsort((rule, level, run[rule]))
        table = jax.tree.map(lambda column: column[rule[order]], rules)
        table.terms.low[:, 0] += level[order]
        return table._replace(pace=np.full_like(table.pace, FIXED))

    def _route(self, rate: int, origin: int, destination: int, kind: int) -> Rule:
        layout = self.layout
        classes = self.layout.visitors.shape[1]
        change = 0 if destination == origin else -1
        leaving = Term(origin * classes + kind, roles.SERVED, change=change, low=1)
        rule = Rule(terms=(leaving,), plus=rate, pace=roles.PER_SERVER)
        if destination in (origin, OUTSIDE):
            return rule
        entering = Term(destination * classes + kind, roles.ENTERS, change=1)
        if layout.stations[origin].blocks and layout.binds[destination]:
            most = int(layout.room[destination]) - 1
            if layout.classes:
                rule = rule._replace(sums=(self._sum(destination, [1] * classes, most),))
            else:
                entering = entering._replace(high=most)
        return rule._replace(terms=(leaving, entering))

    def _sum(self, queue: int, weights: list[int], most: int) -> SumGuard:
        """A guard on the classes of one queue."""
        return SumGuard(range(queue * len(weights), (queue + 1) * len(weights)), weights, most)

    @lru_cache(maxsize=4096)  # noqa: B019
    def _levels(self, place: int) -> list[Fraction]:
        """The numbers of servers that one class can have in one queue."""
        layout = self.layout
        queue, kind = divmod(place, self.layout.visitors.shape[1])
        counts = Box(0 * layout.most_counts[queue], layout.most_counts[queue]).states()
        counts = counts[counts.sum(axis=1) <= layout.room[queue]]
        numerator, denominator = layout.service(np, counts, np.full(len(counts), queue))
        pairs = np.unique(np.column_stack([numerator[:, kind], denominator[:, 0]]), axis=0)
        return sorted({Fraction(*pair) for pair in pairs.tolist()})

    def _class_events(self, rule: Rule) -> Iterator[Rule]:
        """Splits a rule into an event for each number of servers that its class can have.

        Under each discipline, having at least so many servers is a few guards on sums.
        """
        origin = rule.terms[0]
        classes = len(self.layout.classes)
        queue, kind = divmod(origin.place, classes)
        discipline = self.layout.stations[queue].discipline
        servers = int(self.layout.working_servers[queue])
        unit = np.eye(classes, dtype=int)
        if not origin.change:
            return
        for below, level in itertools.pairwise(self._levels(origin.place)):
            if discipline == "priority":
                sums = [(unit[:kind].sum(axis=0), servers - int(level))]
            elif discipline == "longest":
                sums = [(unit[other] - unit[kind], -(other < kind)) for other in range(classes)]
            elif servers < self.layout.room[queue]:
                # Its share of the customers, times the servers, reaches the level.
                sums = [(level.numerator - level.denominator * servers * unit[kind], 0)]
            else:
                sums = []
            yield rule._replace(
                terms=(origin._replace(low=-(-level // 1)), *rule.terms[1:]),
                sums=(*rule.sums, *(self._sum(queue, list(row), most) for row, most in sums)),
                share=float(level - below),
                pace=FIXED,
            )

    def _with_fresh_phases(self, rules: list[Rule]) -> tuple[list[Rule], int]:
        """The rules once every customer who follows a removed one starts in a fresh phase, and how
        many of them are drawn.

        The others are variants of a service whose rate was given as 0. They serve the solver and
        derivatives, while further columns in the table of draws would change every sample.
        """
        spares: list[Rule] = []
        for place, server in enumerate(self.layout.phases, self.layout.visitors.size):
            for index, rule in enumerate(list(rules)):
                variants = _restarting(rule, place, server)
                unused = server.only_service and rule.plus < self.first_further
                if len(variants) == 1:
                    rules[index] = variants[0]
                else:
                    rules[index] = rule._replace(share=0.0)
                    (spares if unused else rules).extend(variants)
        return rules + spares, len(rules)


def _restarting(rule: Rule, place: int, server: PhaseServer) -> list[Rule]:
    """A rule's variants for each phase in which the next customer at `server` may start."""
    losses = roles.SERVED, roles.REMOVED
    taking = [t.place == server.queue and t.change < 0 and t.role in losses for t in rule.terms]
    if not any(taking) or len(server.initial) == 1 or any(t.place == place for t in rule.terms):
        return [rule]
    at = taking.index(True)
    variants = []

    def guarded(**limits: int) -> Rule:
        term = rule.terms[at]._replace(**limits)
        return rule._replace(terms=(*rule.terms[:at], term, *rule.terms[at + 1 :]))

    if rule.terms[at].role == roles.REMOVED:  # the one in service is the last to be removed
        removed = -rule.terms[at].change
        variants = [guarded(low=removed + 1)]
        rule = guarded(high=removed)
    return variants + [
        rule._replace(terms=(*rule.terms, Term(place, roles.RESET, new)), share=rule.share * chance)
        for new, chance in enumerate(server.initial)
        if chance
    ]


@lru_cache(maxsize=16)
def tables_of(layout: Layout) -> RuleTables:
    return RuleTables(layout)
