"""The reading of a state that is given as a local state of each queue."""

from collections.abc import Iterable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.models.queueing.figures import QueueTotals
from jaxsim.models.queueing.listed.local_chains import (
    NO_LINK,
    Link,
    LocalChain,
    LocalOutcome,
    fitting_chains,
)
from jaxsim.models.queueing.listed.rules import SERVICE, Clock, MoveRules, standing
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.parts import HOLD


class _Terms(NamedTuple):
    """For each local state of all the queues in turn, some terms. Each adds a multiple of one of
    the factors of `LocalReadings` to one entry of a reading, or to the flow on a link."""

    entry: np.ndarray
    factor: np.ndarray
    multiple: np.ndarray


def first_rows(chains: list[LocalChain]) -> np.ndarray:
    """The row of each queue's first state, in a list of all local states."""
    return np.cumsum([0, *(len(chain.states) for chain in chains[:-1])], dtype=np.int32)


def _slot_origins(spec: NetworkSpec) -> np.ndarray:
    """For each slot of a traced route, the place that it leaves."""
    origins = {slot: at for at, place in enumerate(spec.places) for slot in place.route_slots}
    return np.array(
        [origins.get(slot, 0) for slot in range(max(origins, default=-1) + 1)], np.int32
    )


def local_rates(spec: NetworkSpec, rates: Array) -> Array:
    """As `flat_rates`, but with the rate of service along each traced route for its chance."""
    places, origins = len(spec.places), _slot_origins(spec)
    by_place, chances = rates[: 3 * places], rates[3 * places :][: len(origins)]
    return jnp.append(by_place, by_place[places + origins] * chances)


def _link_rate(spec: NetworkSpec, link: Link) -> int:
    """The position in `local_rates` of the rate that its actions are multiples of."""
    place = spec.places[link.origin]
    slots = {
        target: slot for (target, _), slot in zip(place.routes, place.route_slots, strict=False)
    }
    return Clock(SERVICE, link.origin, route_slot=slots.get(link.target, -1)).rate(len(spec.places))


class LocalReadings:
    """The tables from which `local_reading` computes a state's totals.

    A flow may depend on two queues, or on a run of them that release one another's customers.
    So the flows on the links are found first, by substitution, and the reading from those.
    """

    def __init__(self, spec: NetworkSpec, links: list[Link], chains: list[LocalChain]) -> None:
        self.spec, self.links, self.chains = spec, links, chains
        places, count = len(spec.places), len(links)
        # The entries: the reading's; then for each link, the customers offered and released.
        self.offered = len(QueueTotals._fields) * places
        self.released = self.offered + count
        # The factors: the rates; 1; then for each link, its service's rate if it accepts and if it
        # refuses, and its two flows.
        self.one = 3 * places + len(_slot_origins(spec))
        self.if_accepted, self.if_refused, self.per_offer, self.per_release = (
            self.one + 1 + count * at for at in range(4)
        )
        rules = MoveRules(spec)
        rows = [
            self._terms(rules, queue, row)
            for queue, chain in enumerate(chains)
            for row in range(len(chain.states))
        ]
        width = max(map(len, rows))
        table = np.array([[*row, *[(0, 0, 0.0)] * (width - len(row))] for row in rows])
        entry, factor = table[..., :2].astype(np.int32).transpose(2, 0, 1)
        self.terms = _Terms(entry=entry, factor=factor, multiple=table[..., 2])
        self.accepts = np.zeros((count, max(len(chain.states) for chain in chains)), bool)
        for chain in chains:
            for link, offers in chain.offers.items():
                self.accepts[link, : len(offers)] = [accepted for accepted, _ in offers]

    def _terms(self, rules: MoveRules, queue: int, row: int) -> list[tuple[int, int, float]]:
        chain = self.chains[queue]
        places = len(self.spec.places)
        terms: dict[tuple[int, int], float] = {}

        def add(entry: int, factor: int, multiple: float) -> None:
            terms[entry, factor] = terms.get((entry, factor), 0) + multiple

        def entry_of(field: str, place: int) -> int:
            return QueueTotals._fields.index(field) * places + place

        def add_outcomes(
            outcomes: Iterable[LocalOutcome], factor: int, multiple: float = 1
        ) -> None:
            for chance, _, released, counted in outcomes:
                for field, place in counted:
                    add(entry_of(field, place), factor, multiple * chance)
                if released != NO_LINK:
                    add(self.released + released, factor, multiple * chance)

        for field, place, amount in standing(rules, chain.states[row]):
            if place // rules.classes == queue:
                add(entry_of(field, place), self.one, amount)
        for clock, actions in chain.actions[row].items():
            for multiple, link, accepted, refused in actions:
                if link == NO_LINK:
                    add_outcomes(accepted, clock.rate(places), multiple)
                    continue
                add(self.offered + link, clock.rate(places), multiple)
                add_outcomes(accepted, self.if_accepted + link, multiple)
                add_outcomes(refused, self.if_refused + link, multiple)
        for link, offers in chain.offers.items():
            add_outcomes(offers[row][1], self.per_offer + link)
        for link, leaves in chain.leaves.items():
            add_outcomes(leaves[row], self.per_release + link)
        return [(*key, multiple) for key, multiple in terms.items()]


@lru_cache(maxsize=4)
def _readings(spec: NetworkSpec) -> LocalReadings:
    return LocalReadings(spec, *fitting_chains(spec))


@partial(jax.jit, static_argnums=0)  # every metric reads it, and this traces it once
def local_reading(spec: NetworkSpec, rows: Array, rates: Array) -> QueueTotals:
    """The totals of one state.

    `rows` has each queue's local state, and `rates` is as `flat_rates` gives it.
    """
    tables = _readings(spec)
    count = len(tables.links)
    rates = local_rates(spec, rates)
    targets = np.array([link.target for link in tables.links], np.int32)
    entry, factor, multiple = (
        jnp.asarray(column.copy())[first_rows(tables.chains) + rows] for column in tables.terms
    )
    accepts = jnp.asarray(tables.accepts)[np.arange(count), rows[targets // spec.shape[1]]]
    service = rates[np.array([_link_rate(spec, link) for link in tables.links], np.int32)]
    known = jnp.concatenate([rates, jnp.ones(1), service * accepts, service * ~accepts])

    def substitute(_: Array, entries: Array) -> Array:
        factors = jnp.append(known, entries[tables.offered :])
        return jnp.zeros_like(entries).at[entry].add(multiple * factors[factor])

    # A release can pass once along each link that holds, and then the reading follows from it.
    rounds = 2 + len({link.origin for link in tables.links if link.rule == HOLD})
    entries = jax.lax.fori_loop(0, rounds, substitute, jnp.zeros(tables.released + count))
    reading = QueueTotals(*entries[: tables.offered].reshape(-1, *spec.shape))
    # Whether such an arrival frees a server for itself depends on several queues at once.
    delayed = jnp.where(spec.holds_on_a_cycle[:, None], jnp.nan, reading.delayed)
    return reading._replace(jobs=reading.present, delayed=delayed)
