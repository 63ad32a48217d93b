"""The readings of a network whose state is counts, from its table of rules."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.arrays import Values, sums_by_group
from jaxsim.core.metric import Metric
from jaxsim.models.queueing import table as roles
from jaxsim.models.queueing.figures import Reading, Report
from jaxsim.models.queueing.layout import Layout
from jaxsim.models.queueing.lowering import tables_of
from jaxsim.models.queueing.queues import MAX_CAPACITY
from jaxsim.models.queueing.table import FIXED, PER_WAITING, UNLIMITED
from jaxsim.models.queueing.transition import Transition


def paces(layout: Layout, counts: Values) -> Array:
    """What each rule's rate is multiplied by, where the queues hold `counts`."""
    rules, busy = tables_of(layout).rules, layout.busy(jnp, counts).ravel()
    place = rules.terms.place[:, 0] * (rules.pace != FIXED)
    waiting = counts.ravel()[place] - busy[place]
    customers = jnp.where(rules.pace == PER_WAITING, waiting, busy[place])
    return jnp.where(rules.pace == FIXED, 1, customers)


class _Meter:
    """Sums the flows over a network's rules, which have these rates."""

    def __init__(self, layout: Layout, rates: Array) -> None:
        self.layout, self.rates, self.rules = layout, rates, tables_of(layout).rules
        role = self.rules.terms.role
        self.amount = np.maximum(np.abs(self.rules.terms.change), 1)
        self.served, self.abandoned, self.removed, self.candidate = (
            role == each for each in (roles.SERVED, roles.ABANDONED, roles.REMOVED, roles.CANDIDATE)
        )
        self.direct = (role == roles.ENTERS) | (role == roles.WHOLE)
        # A customer whom no candidate takes counts as lost at the first.
        self.aimed = self.direct | self.candidate & (np.cumsum(self.candidate, axis=1) == 1)
        self.outside = ~(self.served | self.abandoned).any(axis=1, keepdims=True)
        guarded = (self.direct & (self.rules.terms.high < UNLIMITED)).any(axis=1)
        self.blocks = (guarded | self.rules.waits | self.rules.sums.weights.any((1, 2)))[:, None]
        binds = layout.binds.take(self.rules.terms.place // layout.visitors.shape[1], mode="clip")
        # An arrival that "blocks" has nowhere to wait, so it is lost like any other.
        self.losable = self.aimed & (self.outside | ~self.blocks) & binds

    def total(self, rates: Array, where: np.ndarray, customers: Values) -> Array:
        """The flow through the terms that are marked, each of which moves so many customers."""
        rule, term = np.nonzero(where)
        flows = rates[rule] * jnp.broadcast_to(customers, where.shape)[rule, term]
        sums = sums_by_group(flows, self.rules.terms.place[rule, term], self.layout.visitors.size)
        return sums.reshape(self.layout.visitors.shape)

    def flows(self, state: Array) -> Reading:
        terms, transition = self.rules.terms, Transition(self.rules, self.layout.ranks.array)
        rates = self.rates * paces(self.layout, self.layout.counts(state))
        fired, each_change = transition.effect(state, transition.row())
        fires, changes = fired[:, None], jnp.stack(each_change, axis=1)
        lengths = state.ravel()[terms.place]
        within = (terms.low <= lengths) & (lengths <= terms.high)
        ready = jnp.all(self.direct | within, axis=1, keepdims=True)
        placed = jnp.sum(changes * self.candidate, axis=1, keepdims=True)
        refused = (fires | self.outside) * (self.amount - jnp.where(self.direct, changes, placed))
        return Reading(
            completed=self.total(rates, self.served, fires * self.amount),
            repeated=self.total(rates, self.served & self.blocks, (ready & ~fires) * self.amount),
            abandoned=self.total(rates, self.abandoned, -changes),
            removed=self.total(rates, self.removed, -changes),
            entered=self.total(rates, self.direct | self.candidate, changes),
            lost=self.total(rates, self.losable, refused * (lengths + self.amount > terms.room)),
            turned_away=self.total(rates, self.losable, refused),
        )

    def peaks(self) -> Reading:
        """An upper bound on each flow."""
        most = tables_of(self.layout).greatest_paces
        rates = jnp.where(
            self.rates > 0, self.rates * np.where(most > MAX_CAPACITY, np.inf, most), 0
        )
        marks = {
            "completed": self.served,
            "repeated": self.served & self.blocks,
            "abandoned": self.abandoned,
            "removed": self.removed,
            "entered": self.direct | self.candidate,
            "lost": self.losable,
            "turned_away": self.losable,
        }
        return Reading(**{name: self.total(rates, marks[name], self.amount) for name in marks})


def network_metrics(layout: Layout, rates: Array) -> dict[str, Metric]:
    """The metrics, given the rate of each rule."""
    meter, names = (
        _Meter(layout, rates),
        ["queue_length", "utilisation", "throughput", "response_time"],
    )
    by_class = [f"class_{name}" for name in names if layout.classes and name != "utilisation"]
    blocks = any(station.blocks for station in layout.stations) or np.any(
        meter.served & meter.blocks
    )
    names += ["loss_probability"] + ["blocking_probability"] * bool(blocks)
    names += ["abandonment_probability"] * bool(meter.abandoned.any())

    def closed_form(reading: Reading) -> Reading:
        """In a closed network nobody is lost, but some queue may be entered from itself alone."""
        return reading._replace(entered=reading.completed) if layout.groups else reading

    def read(state: Array, fields: list[str]) -> list[Array]:
        if fields in (["present"], ["busy"]):
            counts = jnp.asarray(layout.counts(state))
            return [counts if fields == ["present"] else jnp.asarray(layout.busy(jnp, counts))]
        reading = closed_form(meter.flows(state))
        return [getattr(reading, field) for field in fields]

    def finite(counts: np.ndarray) -> np.ndarray:
        return np.where(counts < UNLIMITED, counts, np.inf)

    room = Reading(present=finite(layout.room), busy=finite(layout.working_servers))
    most = closed_form(meter.peaks())._replace(present=finite(layout.most_counts))
    report = Report((*names, *by_class), layout.names, layout.classes, _servers(layout))
    metrics = report.of(read, most, room)
    if layout.further and not layout.groups:
        arrivals = meter.total(rates, meter.aimed & meter.outside, meter.amount).sum()

        def loss(state: Array) -> Array:
            return meter.flows(state).turned_away.sum() / arrivals

        metrics["network_loss"] = Metric(loss, 0, most.turned_away.sum() / arrivals, spiky=True)
    return metrics


def unblocked_means(
    layout: Layout, lengths: np.ndarray, busy: np.ndarray, flows: np.ndarray
) -> dict[str, ArrayLike]:
    """The metrics of a network in which nobody is lost or blocked, from the mean customers and
    busy servers of each class in each queue, and how often each rule fires."""
    terms = tables_of(layout).rules.terms

    def leaving(role: int) -> np.ndarray:
        moved = np.bincount(terms.place[:, 0], flows * (terms.role[:, 0] == role), lengths.size)
        return moved.reshape(lengths.shape)

    completed, abandoned = leaving(roles.SERVED), leaving(roles.ABANDONED).sum(axis=1)
    departures, nothing = completed.sum(axis=1) + abandoned, np.zeros(len(lengths))
    with np.errstate(all="ignore"):
        return {
            "queue_length": lengths.sum(axis=1),
            "utilisation": busy.sum(axis=1) / _servers(layout),
            "throughput": completed.sum(axis=1),
            "response_time": lengths.sum(axis=1) / departures,
            "loss_probability": nothing,
            "blocking_probability": nothing,
            "abandonment_probability": abandoned / departures,
            "network_loss": 0.0,
            "class_queue_length": lengths,
            "class_throughput": completed,
            "class_response_time": lengths / completed,
        }


def _servers(layout: Layout) -> np.ndarray:
    """With infinitely many, utilisation is the mean number that are busy."""
    return np.array([station.servers or 1 for station in layout.stations], np.int32)
