"""The readings of a network whose state is counts, from its table of rules."""

from collections.abc import Callable
from functools import lru_cache
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Values, sums_by_group
from jaxsim.core.metric import Metric
from jaxsim.models.queueing.counts import table as roles
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.counts.lowering import tables_of
from jaxsim.models.queueing.counts.table import FIXED, PER_WAITING
from jaxsim.models.queueing.counts.transition import OnHost, Transition
from jaxsim.models.queueing.figures import OF_THE_SYSTEM, MetricSet, QueueTotals, metric_names
from jaxsim.models.queueing.spec.inputs import MAX_CAPACITY
from jaxsim.models.queueing.spec.parts import UNLIMITED


def paces(layout: Layout, state: Values, xp: ModuleType = jnp) -> Array:
    """What each rule's rate is multiplied by. A state's coordinates are on the last axis."""
    rules = tables_of(layout).rules
    counts = _counts(layout, state)
    place = rules.terms.place[:, 0] * (rules.pace != FIXED)
    busy = layout.busy(xp, counts).reshape(*state.shape[:-1], -1)[..., place]
    pace = np.broadcast_to(rules.pace, busy.shape)
    return xp.where(pace == FIXED, 1, xp.where(pace == PER_WAITING, state[..., place] - busy, busy))


def _counts(layout: Layout, state: Values) -> Values:
    return state[..., : layout.visitors.size].reshape(*state.shape[:-1], *layout.visitors.shape)


class Roles:
    """Masks of the terms of a network's rules, `[rules, terms]`.

    Attributes:
        amount: The customers that each term moves.
        leaving, entering: The terms that take customers from a queue, and that bring them to one.
        aimed: Those at which a customer who enters no queue counts as lost.
        exits: The services after which a customer leaves the system, or ends a cycle.
        per_job: The customers of such a term who make one job.
        keeps_identity: Whether every customer stays one customer: no fork, join or sync.
        all_finish: Whether all who enter the system also leave it served.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.rules = tables_of(layout).rules
        terms = self.rules.terms
        role = self.rules.terms.role
        self.amount = np.maximum(np.abs(terms.change), 1)
        self.queue = (terms.place // layout.visitors.shape[1]).clip(max=len(layout.names) - 1)
        self.served, self.abandoned, self.removed, self.candidate = (
            role == each for each in (roles.SERVED, roles.ABANDONED, roles.REMOVED, roles.CANDIDATE)
        )
        self.direct = (role == roles.ENTERS) | (role == roles.WHOLE)
        self.leaving = self.served | self.abandoned | self.removed
        self.entering = self.direct | self.candidate
        self.loops = self.served & (terms.change == 0)
        self.aimed = self.direct | self.candidate & (np.cumsum(self.candidate, axis=1) == 1)
        self.outside = ~(self.served | self.abandoned).any(axis=1, keepdims=True)
        guarded = (self.direct & (terms.high < UNLIMITED)).any(axis=1)
        self.blocks = (guarded | self.rules.waits | self.rules.sums.weights.any((1, 2)))[:, None]
        # An arrival that "blocks" has nowhere to wait, so it is lost like any other.
        self.losable = self.aimed & (self.outside | ~self.blocks) & layout.binds[self.queue]
        self.goes_on = (self.aimed | self.loops).any(axis=1, keepdims=True)
        ends_cycle = layout.references.take(terms.place, mode="clip")
        merges = self.rules.merges[:, None]
        self.exits = self.served & (ends_cycle if layout.groups else ~self.goes_on)
        self.exits &= ~merges | (np.cumsum(self.served, axis=1) == 1)
        self.per_job = np.where(merges, self.amount, 1)
        origins = (self.served | self.abandoned).sum(axis=1)
        targets = self.aimed.sum(axis=1)
        taken, given = (np.sum(self.amount * end, axis=1) for end in (self.leaving, self.aimed))
        whole = (origins <= 1) & (targets <= 1) & ((taken == given) | (origins * targets == 0))
        self.keeps_identity = bool(whole.all() and not merges.any()) and len(layout.groups) <= 1
        gives_up = self.abandoned & ~self.goes_on & layout.has_line[self.queue]
        self.all_finish = not np.any(self.losable & ~self.outside | gives_up | self.removed)

    def flows(self, xp: ModuleType, state: Values, total: Callable[..., Values]) -> QueueTotals:
        """The flows of customers in a state. On the host, `state` has a row for each of many.

        `total(mask, customers)` sums the flow through the marked terms, each of which moves so
        many customers.
        """
        layout = self.layout
        terms = self.rules.terms
        transition = Transition(self.rules, layout.ranks.array, OnHost() if xp is np else None)
        fired, each_change = transition.effect(state, transition.row())  # type: ignore[arg-type]
        fires = fired[..., None]
        changes = xp.stack(each_change, axis=-1)
        lengths = state[..., terms.place]
        within = (terms.low <= lengths) & (lengths <= terms.high)
        ready = xp.all(self.direct | within, axis=-1, keepdims=True)
        placed = xp.sum(changes * self.candidate, axis=-1, keepdims=True)
        refused = (fires | self.outside) * (self.amount - xp.where(self.direct, changes, placed))
        left = xp.where(self.served, fires * self.amount, -changes)
        # As many join a line as leave a queue that has one, and departures vary less.
        excess = _counts(layout, state).sum(axis=-1) - layout.working_servers
        in_line = xp.minimum(left, xp.maximum(excess, 0)[..., self.queue])
        return QueueTotals(
            completed=total(self.served, left),
            repeated=total(self.served & self.blocks, (ready & ~fires) * self.amount),
            abandoned=total(self.abandoned, left),
            removed=total(self.removed, left),
            # In a closed network nobody is lost, but some queue may be entered from itself alone.
            entered=total(self.served, left) if layout.groups else total(self.entering, changes),
            delayed=total(self.leaving & layout.has_line[self.queue], in_line),
            lost=total(self.losable, refused * (lengths + self.amount > terms.room)),
            turned_away=total(self.losable, refused),
            finished=total(self.exits, left // self.per_job),
        )

    def peaks(self, rates: Array) -> QueueTotals:
        """An upper bound on each flow."""
        most = tables_of(self.layout).greatest_paces
        rates = jnp.where(rates > 0, rates * np.where(most > MAX_CAPACITY, np.inf, most), 0)
        marks = {
            "completed": self.served,
            "repeated": self.served & self.blocks,
            "abandoned": self.abandoned,
            "removed": self.removed,
            "entered": self.served if self.layout.groups else self.entering,
            "delayed": self.leaving & self.layout.has_line[self.queue],
            "lost": self.losable,
            "turned_away": self.losable,
            "finished": self.exits,
        }
        return QueueTotals(**{name: self.total(rates, marks[name], self.amount) for name in marks})

    def total(self, rates: Values, where: np.ndarray, customers: Values) -> Any:
        """By place, the flow through the marked terms, where the rules fire at these rates."""
        rule, term = np.nonzero(where)
        visitors = self.layout.visitors
        places = self.rules.terms.place[rule, term]
        flows = rates[..., rule] * customers[..., rule, term]
        if isinstance(flows, np.ndarray):
            flows = np.atleast_2d(flows).sum(axis=0)
            return np.bincount(places, flows, visitors.size).reshape(visitors.shape)
        return sums_by_group(flows, places, visitors.size).reshape(visitors.shape)

    def offered(self, rates: Values) -> Any:
        """The customers who come from outside in a unit of time."""
        return self.total(rates, self.aimed & self.outside, self.amount).sum()


@lru_cache(maxsize=16)
def roles_of(layout: Layout) -> Roles:
    return Roles(layout)


def report_of(layout: Layout) -> MetricSet:
    marks = roles_of(layout)
    several = np.count_nonzero(layout.visitors, axis=1) > 1
    blocks = any(station.blocks for station in layout.stations)
    names = metric_names(
        bool(layout.classes),
        blocking_probability=blocks or bool(np.any(marks.served & marks.blocks)),
        abandonment_probability=bool(marks.abandoned.any()),
        held_length=False,
        outside_length=False,
        system_response_time=marks.keeps_identity and marks.all_finish,  # by Little's law
        **dict.fromkeys(OF_THE_SYSTEM, len(layout.groups) <= 1),
    )
    # With infinitely many servers, utilisation is the mean number that are busy.
    servers = np.array([station.servers or 1 for station in layout.stations], np.int32)
    interrupts = np.array([station.discipline != "fifo" for station in layout.stations])
    unknown = tuple(np.flatnonzero(layout.has_line & interrupts & several).tolist())
    chains = tuple(range(layout.visitors.shape[1]))
    return MetricSet(
        metrics=names,
        queues=layout.names,
        classes=layout.classes,
        servers=servers,
        chains=chains,
        by_departures=True,
        unknown_waits=unknown,
    )


def _has_network_loss(layout: Layout) -> bool:
    return bool(layout.further and not layout.groups)


def network_labels(layout: Layout) -> dict[str, tuple[str, ...]]:
    return report_of(layout).labels() | ({"network_loss": ()} if _has_network_loss(layout) else {})


def _with_lengths(layout: Layout, flows: QueueTotals, present: Values, busy: Values) -> QueueTotals:
    waiting = (present - busy) * layout.has_line[:, None]
    return flows._replace(present=present, busy=busy, waiting=waiting, jobs=present)


def network_metrics(layout: Layout, rates: Array) -> dict[str, Metric]:
    """The metrics, given the rate of each rule."""
    marks = roles_of(layout)
    last = list[tuple[Array, QueueTotals]]()

    def flows(state: Array) -> QueueTotals:
        """The flows in a state, kept so that its other metrics need not trace them again."""
        if not (last and last[0][0] is state):
            flat = jnp.ravel(state)
            now = rates * paces(layout, flat)
            last[:] = [(state, marks.flows(jnp, flat, lambda *terms: marks.total(now, *terms)))]
        return last[0][1]

    def read(state: Array, fields: list[str]) -> list[Array]:
        counts = jnp.asarray(layout.counts(state))
        reading = _with_lengths(layout, QueueTotals(), counts, layout.busy(jnp, counts))
        source = reading if fields[0] in ("present", "busy", "waiting", "jobs") else flows(state)
        return [getattr(source, field) for field in fields]

    def finite(counts: np.ndarray) -> np.ndarray:
        return np.where(counts < UNLIMITED, counts, np.inf)

    room = QueueTotals(present=finite(layout.room), busy=finite(layout.working_servers))
    present = finite(layout.most_counts)
    waiting = np.where(layout.has_line[:, None], present, 0)
    most = marks.peaks(rates)._replace(present=present, busy=present, waiting=waiting, jobs=present)
    metrics = report_of(layout).of(read, most, room)
    if _has_network_loss(layout):
        arrivals = marks.offered(rates)

        def loss(state: Array) -> Array:
            return flows(state).turned_away.sum() / arrivals

        metrics["network_loss"] = Metric(loss, 0, most.turned_away.sum() / arrivals, spiky=True)
    return metrics


def totals_of(layout: Layout, rates: Array, state: Array) -> QueueTotals:
    """The totals of one state, with every field that the metrics of a `GeneralNetwork` read."""
    marks = roles_of(layout)
    flat = jnp.ravel(state)
    counts = jnp.asarray(layout.counts(state))
    now = rates * paces(layout, flat)
    flows = marks.flows(jnp, flat, lambda *terms: marks.total(now, *terms))
    # In a closed network, those who come back are already among those who enter.
    returned = marks.total(now, marks.loops & (not layout.groups), marks.amount)
    offered = jnp.zeros_like(returned).at[0, 0].set(marks.offered(rates))
    flows = flows._replace(returned=returned, arrived=offered)
    return _with_lengths(layout, flows, counts, layout.busy(jnp, counts))


def network_means(
    layout: Layout, rates: np.ndarray, states: np.ndarray, law: np.ndarray
) -> dict[str, np.ndarray]:
    """The metrics under a law of some flat states, on the host."""
    marks = roles_of(layout)
    counts = _counts(layout, states)
    weighted = law[:, None] * rates * paces(layout, states, np)
    flows = marks.flows(np, states, lambda *terms: marks.total(weighted, *terms))
    present, busy = (np.tensordot(law, each, 1) for each in (counts, layout.busy(np, counts)))
    with np.errstate(all="ignore"):
        loss = np.asarray(flows.turned_away.sum() / marks.offered(rates))
    totals = _with_lengths(layout, flows, present, busy)
    return report_of(layout).means(totals) | {"network_loss": loss}


def unblocked_means(
    layout: Layout, lengths: np.ndarray, busy: np.ndarray, flows: np.ndarray, in_line: np.ndarray
) -> dict[str, np.ndarray]:
    """The metrics of a network in which nobody is lost or blocked.

    Args:
        lengths, busy: The mean customers and busy servers of each class in each queue.
        flows, in_line: How often each rule fires: at all, and while someone waits at its origin.
    """
    marks = roles_of(layout)
    reading = QueueTotals(
        completed=marks.total(flows, marks.served, marks.amount),
        abandoned=marks.total(flows, marks.abandoned, marks.amount),
        entered=marks.total(flows, marks.leaving, marks.amount),
        delayed=marks.total(in_line, marks.leaving & layout.has_line[marks.queue], marks.amount),
        finished=marks.total(flows, marks.exits, marks.amount),
    )
    means = report_of(layout).means(_with_lengths(layout, reading, lengths, busy))
    return means | {"network_loss": np.zeros(())}
