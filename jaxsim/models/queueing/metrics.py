"""The metrics of any network, each the mean of a function of the state."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.arrays import Values, sums_by_group
from jaxsim.core.metric import Metric
from jaxsim.models.queueing import table as roles
from jaxsim.models.queueing.layout import Layout
from jaxsim.models.queueing.lowering import tables_of
from jaxsim.models.queueing.queues import MAX_CAPACITY
from jaxsim.models.queueing.table import FIXED, PER_WAITING, UNLIMITED
from jaxsim.models.queueing.transition import Transition


class Flows(NamedTuple):
    """Customers per unit of time, `[queues, classes]`. None is a difference of two others, since
    keeping one above 0 would put a kink in its derivative."""

    completed: Array  # services that end and are not repeated
    blocked: Array  # services that must be repeated
    abandoned: Array
    removed: Array  # by negative customers
    entered: Array
    lost: Array  # turned away because this queue lacks room
    turned_away: Array  # those, and the other copies of a fork that could not be made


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

    def flows(self, state: Array) -> Flows:
        terms, transition = self.rules.terms, Transition(self.rules, self.layout.ranks.array)
        rates = self.rates * paces(self.layout, self.layout.counts(state))
        fired, each_change = transition.effect(state, transition.row())
        fires, changes = fired[:, None], jnp.stack(each_change, axis=1)
        lengths = state.ravel()[terms.place]
        within = (terms.low <= lengths) & (lengths <= terms.high)
        ready = jnp.all(self.direct | within, axis=1, keepdims=True)
        placed = jnp.sum(changes * self.candidate, axis=1, keepdims=True)
        refused = (fires | self.outside) * (self.amount - jnp.where(self.direct, changes, placed))
        return Flows(
            completed=self.total(rates, self.served, fires * self.amount),
            blocked=self.total(rates, self.served & self.blocks, (ready & ~fires) * self.amount),
            abandoned=self.total(rates, self.abandoned, -changes),
            removed=self.total(rates, self.removed, -changes),
            entered=self.total(rates, self.direct | self.candidate, changes),
            lost=self.total(rates, self.losable, refused * (lengths + self.amount > terms.room)),
            turned_away=self.total(rates, self.losable, refused),
        )

    def peaks(self) -> Flows:
        """An upper bound on each flow."""
        most = tables_of(self.layout).greatest_paces
        rates = jnp.where(
            self.rates > 0, self.rates * np.where(most > MAX_CAPACITY, np.inf, most), 0
        )
        marks = [self.served, self.served & self.blocks, self.abandoned, self.removed]
        marks += [self.direct | self.candidate, self.losable, self.losable]
        return Flows(*(self.total(rates, where, self.amount) for where in marks))


def network_metrics(layout: Layout, rates: Array) -> dict[str, Metric]:
    """The metrics, given the rate of each rule."""
    meter, names = _Meter(layout, rates), layout.names
    peaks, room = meter.peaks(), np.where(layout.room < UNLIMITED, layout.room, np.inf)

    def flow(*parts: str) -> tuple[Callable[[Array], Array], Array]:
        """The sum of some flows at each queue, and the most that it can be."""

        def total(flows: Flows) -> Array:
            return sum((getattr(flows, part) for part in parts), jnp.zeros(())).sum(axis=1)

        return lambda state: total(meter.flows(state)), total(peaks)

    def share(part: str, *rest: str) -> Metric:
        (value, high), (per, per_high) = flow(part), flow(part, *rest)
        return Metric(value, 0, high, per, 1, names, spiky=True, per_high=per_high)

    def length(state: Array) -> Array:
        return jnp.sum(layout.counts(state), axis=1)

    def utilisation(state: Array) -> Array:
        return jnp.sum(layout.busy(jnp, layout.counts(state)), axis=1) / _servers(layout)

    throughput, peak = flow("completed")
    departures, most = flow("completed", "abandoned", "removed")
    busiest = np.where(
        layout.working_servers < UNLIMITED, layout.working_servers / _servers(layout), np.inf
    )
    metrics = {
        "queue_length": Metric(length, 0, room, labels=names),
        "utilisation": Metric(utilisation, 0, busiest, labels=names),
        "throughput": Metric(throughput, 0, peak, labels=names, spiky=True),
        "response_time": Metric(length, 0, room, departures, labels=names, per_high=most),
        "loss_probability": share("lost", "completed" if layout.groups else "entered"),
    }
    if any(station.blocks for station in layout.stations) or np.any(meter.served & meter.blocks):
        metrics["blocking_probability"] = share("blocked", "completed")
    if meter.abandoned.any():
        metrics["abandonment_probability"] = share("abandoned", "completed", "removed")
    if layout.further and not layout.groups:
        arrivals = meter.total(rates, meter.aimed & meter.outside, meter.amount).sum()
        lost, most = flow("turned_away")
        loss = Metric(lambda x: lost(x).sum() / arrivals, 0, most.sum() / arrivals, spiky=True)
        metrics["network_loss"] = loss
    return metrics | (_class_metrics(layout, meter, peaks.completed) if layout.classes else {})


def _class_metrics(layout: Layout, meter: _Meter, peak: Array) -> dict[str, Metric]:
    labels = tuple(f"{name}/{kind}" for name in layout.names for kind in layout.classes)

    def throughput(state: Array) -> Array:
        return meter.flows(state).completed

    lengths = Metric(jnp.asarray, 0, layout.most_counts, labels=labels)
    return {
        "class_queue_length": lengths,
        "class_throughput": Metric(throughput, 0, peak, labels=labels, spiky=True),
        "class_response_time": replace(lengths, per=throughput, per_high=peak),
    }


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
