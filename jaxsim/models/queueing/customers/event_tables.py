"""A network's events and breakdowns, as the simulator reads them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsim.core.arrays import Values
from jaxsim.models.queueing.customers.draws import Recipes, recipes
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.events import index_ranks
from jaxsim.models.queueing.spec.laws import Law
from jaxsim.models.queueing.spec.parts import LOSE, OUTSIDE, WHEN_FULL, EventSpec, Rates


class EventTables(NamedTuple):
    """The first axis is the events.

    Attributes:
        place: That of its origin, or else of its first destination.
        rates: `[events, lengths]`. The last holds from there on.
        targets: `[events, destinations]`: places, or OUTSIDE.
        drawn: How many destinations it draws to compare, or 0 for all of them.
        index_start, index_span, index_slope: Like `targets`. A destination's index is its slope
            times its length, plus `indices[start + min(length, span)]`.
        victims: The queue from which it removes a customer, or OUTSIDE.
        removable: For each place, whether its customers may be removed.
        line_shrinks: For each queue, whether some event takes customers from its line.
    """

    place: Values
    has_origin: Values
    takes_waiting: Values
    by_length: Values
    rates: Values
    size: Values
    when_full: Values
    targets: Values
    target_count: Values
    drawn: Values
    index_start: Values
    index_span: Values
    index_slope: Values
    indices: Values
    victims: Values
    removable: Values
    line_shrinks: Values


def event_tables(spec: NetworkSpec, rates: Rates) -> EventTables | None:
    if not (events := spec.events):
        return None
    origins, targets = zip(*map(spec.event_places, events), strict=True)
    draws = [(event.index_rule and event.index_rule.choices) or 0 for event in events]
    width = max(1, *map(len, targets), *draws)
    start, span, slope = np.zeros((3, len(events), width))
    indices = [0.0]
    for at, event in enumerate(events):
        for route, (table, weight) in enumerate(_index_tables(event)):
            start[at, route], span[at, route], slope[at, route] = (
                len(indices),
                len(table) - 1,
                weight,
            )
            indices += table
    longest = max(len(event.rates) for event in events)
    positions = [np.take(event.rates, np.arange(longest), mode="clip") for event in events]
    firsts = [
        (each or [0])[0] if origin == OUTSIDE else origin
        for origin, each in zip(origins, targets, strict=True)
    ]

    def whole(values: object) -> np.ndarray:
        return np.array(values, np.int32)

    return EventTables(
        place=whole(firsts),
        has_origin=whole([origin != OUTSIDE for origin in origins]),
        takes_waiting=whole([event.type == "abandon" for event in events]),
        by_length=whole([event.by_length for event in events]),
        rates=rates.event[np.array(positions)].astype(np.float32),
        size=whole([event.size for event in events]),
        when_full=whole([WHEN_FULL.index(event.when_full or LOSE) for event in events]),
        targets=whole([[*each, *[OUTSIDE] * (width - len(each))] for each in targets]),
        target_count=whole([len(each) for each in targets]),
        drawn=whole(draws),
        index_start=whole(start),
        index_span=whole(span),
        index_slope=slope.astype(np.float32),
        indices=np.array(indices, np.float32),
        victims=whole([e.target_queues[0] if e.type == "negative" else OUTSIDE for e in events]),
        removable=whole(spec.removable.ravel()),
        line_shrinks=whole((spec.removable | spec.abandons).any(axis=1)),
    )


def _index_tables(event: EventSpec) -> list[tuple[list[float], float]]:
    """For each destination of an `index` event, its table and its slope."""
    if not event.index_rule:
        return []
    if event.index_rule.weights:
        return [([weight], weight) for weight in event.index_rule.weights]
    tables = [table.array for table in event.index_rule.tables]
    ranks = np.split(
        index_ranks(tables), np.cumsum([len(table) for table in tables[:-1]], dtype=int)
    )
    return [(each.tolist(), 0) for each in ranks]


class BreakdownTables(NamedTuple):
    """
    Attributes:
        queue, number: For each server that breaks down, its queue and its position there.
        times, means: For each queue its time up, and then for each its repair.
    """

    queue: Values
    number: Values
    times: Recipes
    means: Values


def breakdown_tables(
    spec: NetworkSpec, rates: Rates
) -> tuple[tuple[Law, ...], BreakdownTables | None]:
    """The columns of draws that they need, and the tables."""
    if not spec.breaks_down:
        return (), None
    xp = np if isinstance(rates.failure, np.ndarray) else jnp
    ups = [station.breakdown and station.breakdown.up for station in spec.stations]
    repairs = [station.breakdown and station.breakdown.repair for station in spec.stations]
    both = xp.concatenate([rates.failure, rates.repair])
    columns, times = recipes([*ups, *repairs], both)
    servers = [
        (queue, number)
        for queue, station in enumerate(spec.stations)
        if station.breakdown
        for number in range(max(station.servers))
    ]
    queue, number = np.array(servers, np.int32).T
    means = (1 / xp.where(both > 0, both, np.inf)).astype(np.float32)
    return columns, BreakdownTables(queue=queue, number=number, times=times, means=means)
