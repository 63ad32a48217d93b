"""Whether a network has a product form, and what that form reads of its description."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxsim.core.arrays import Values
from jaxsim.core.errors import shown
from jaxsim.models.queueing.counts.closed.tilted import MAX_CELLS
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.features import Feature, Lowering
from jaxsim.models.queueing.spec.laws import EXPONENTIAL
from jaxsim.models.queueing.spec.loads import flows
from jaxsim.models.queueing.spec.parts import OUTSIDE, UNLIMITED
from jaxsim.models.queueing.spec.soundness import trapping_sets

#: The obstacle of a law that is a product, but whose tables would not fit.
TOO_LARGE = "it has too many customers or servers"
PRODUCT_FORM = Lowering(
    name="Product form",
    supports=frozenset(
        {
            Feature.OPEN,
            Feature.CLOSED,
            Feature.CLASSES,
            Feature.SWITCHING,
            Feature.UNBOUNDED,
            Feature.SERVERS,
            Feature.SHARING,
            Feature.TRACED_ROUTES,
            Feature.TRACED_LAWS,
        }
    ),
    limited=frozenset(
        {
            Feature.CAPACITIES,
            Feature.CLASS_LIMITS,
            Feature.REGIONS,
            Feature.IF_FULL,
            Feature.PHASE_SERVICE,
            Feature.GENERAL_SERVICE,
            Feature.INSTANT_SERVICE,
            Feature.PATIENCE,
            Feature.GENERAL_PATIENCE,
            Feature.ORDERS,
            Feature.PRIORITIES,
            Feature.PREEMPTION,
            Feature.WEIGHTS,
            Feature.SPEEDS,
        }
    ),
)


@lru_cache(maxsize=16)
def obstacle(spec: NetworkSpec, one_rate: tuple[bool, ...]) -> str | None:
    """Why the law is no product, if it is none."""
    for _, target, _ in spec.refusals:
        return f"queue {shown(spec.names[target // spec.shape[1]])} can be full"
    if reason := PRODUCT_FORM.refusal(spec):
        return reason
    for queue, name in enumerate(spec.names):
        if fault := spec.at(queue) and _fault(spec, queue, one_rate[queue]):
            return f"queue {shown(name)} {fault}"
    shape, trapped = structure(spec), sum(map(len, trapping_sets(spec)))
    if len(trapping_sets(spec)) != len(shape.totals) or trapped != spec.live[:, spec.closed].sum():
        return "some customers cannot come back to where they were"
    longest = shape.totals.sum() + 2
    cells = np.prod(shape.totals + 1.0), longest * (2 * shape.steady_from.max() + 1)
    return TOO_LARGE if len(spec.names) * max(cells) > MAX_CELLS else None


def _fault(spec: NetworkSpec, queue: int, one_rate: bool) -> str | None:
    station, places = spec.stations[queue], spec.at(queue)
    rule, unlimited = station.discipline, station.servers[0] >= spec.room[queue]
    if any(place.patience for place in places) and not (unlimited or rule.shares):
        return "has customers who give up"
    if min(station.speeds) == 0:
        return "has a speed of 0"
    if len(station.speeds) > 1 and station.servers[0] == spec.room[queue] == UNLIMITED:
        return "has both infinitely many servers and speeds"
    if unlimited:
        return None
    if len({(place.rank, place.weight) for place in places}) > 1 or (
        rule.shares == "classes" and len(places) > 1
    ):
        return "favours some classes"
    if rule.shares or (rule.preempts and rule.order == "lifo" and station.servers[0] == 1):
        return None
    if any(place.service != EXPONENTIAL for place in places):
        return "makes customers wait for a service that is not exponential"
    if not one_rate:
        return "makes classes with different service rates wait in one line"
    # One who comes back may keep its server, which is a longer service for its class.
    live = spec.live[queue]
    returns = own_returns(spec)[queue][np.ix_(live, live)]
    may_differ = len(places) > 1 and returns.any() and any(place.route_slots for place in places)
    differs = np.any(returns != returns[0, 0] * np.eye(len(returns)))
    if rule.order != "fifo" and (differs or may_differ):
        return "may serve again at once those who come back to it, and its classes differ in that"
    return None


@lru_cache(maxsize=16)
def own_returns(spec: NetworkSpec) -> np.ndarray:
    """`[queues, classes, classes]`: the chance of coming straight back, in each class."""
    classes, moves = spec.shape[1], spec.moves.tocoo()
    returns = np.zeros((*spec.shape, classes))
    own = moves.row // classes == moves.col // classes
    returns.reshape(-1, classes)[moves.row[own], moves.col[own] % classes] = moves.data[own]
    return returns


class Routing(NamedTuple):
    """What a product form reads of the chances of the routes.

    Attributes:
        closed_visits: As in `ProductStructure`.
        returns: As `own_returns` gives them.
        exits: `[queues, classes]`: the chance of leaving.
    """

    closed_visits: Values
    returns: Values
    exits: Values

    @staticmethod
    def of(spec: NetworkSpec) -> "Routing":
        exits = [dict(place.routes).get(OUTSIDE, 0) for place in spec.places]
        return Routing(
            closed_visits=structure(spec).visits.copy(),
            returns=own_returns(spec).copy(),
            exits=np.reshape(exits, spec.shape),
        )

    def return_chances(self, spec: NetworkSpec, order: str) -> Values:
        """`[queues, 1]`: that of coming straight back where customers wait in this order, or 0."""
        in_order = np.array([station.discipline.order == order for station in spec.stations])
        return (self.returns.sum(axis=2).max(axis=1) * in_order)[:, None]


class ProductStructure(NamedTuple):
    """What no rate changes.

    Attributes:
        groups: For each class, its closed chain's position; the open classes come last, as one.
        totals: The customers of each closed chain.
        visits: `[queues, classes]`, of the closed classes, each chain's summing to 1.
        steady_from: For each queue, the length from which its speed is constant; 1 for a queue of
            infinitely many servers or without open classes, which need no such length.
    """

    groups: np.ndarray
    totals: np.ndarray
    visits: np.ndarray
    steady_from: np.ndarray


@lru_cache(maxsize=16)
def structure(spec: NetworkSpec) -> ProductStructure:
    heads = np.unique(spec.chains[spec.closed & (spec.populations > 0)])
    groups = np.where(np.isin(spec.chains, heads), np.searchsorted(heads, spec.chains), len(heads))
    # Visits between two visits to one place of each chain.
    first = first_places(spec, groups, len(heads))
    visits = flows(spec.moves.multiply(1 - first.reshape(1, -1)).tocsr(), first)
    visits /= np.bincount(groups, visits.sum(axis=0))[groups].clip(1e-300)
    steady = [
        max(each.servers[0], len(each.speeds)) + 1 if each.servers[0] < room == UNLIMITED else 1
        for each, room in zip(spec.stations, spec.room, strict=True)
    ]
    return ProductStructure(groups, spec.populations[heads], visits, np.array(steady))


def least_states(spec: NetworkSpec) -> int:
    """A lower bound. In a closed product form where nobody waits in a line, each chain's customers
    can be spread over its queues in every way."""
    stations = zip(spec.stations, spec.room, strict=True)
    has_line = any(not each.discipline.shares and each.servers[0] < room for each, room in stations)
    if has_line or not spec.closed.all() or obstacle(spec, (True,) * spec.shape[0]) != TOO_LARGE:
        return 1
    form, is_timed, count = structure(spec), spec.live & ~spec.instant, 1
    for chain, total in enumerate(form.totals.tolist()):
        queues = int(is_timed[:, form.groups == chain].any(axis=1).sum())
        count *= math.comb(total + queues - 1, total)
    return count


def first_places(spec: NetworkSpec, groups: np.ndarray, chains: int) -> np.ndarray:
    """`[queues, classes]`: 1 at one place of each closed chain."""
    first = np.zeros(spec.shape)
    for group in range(chains):
        first.flat[np.argmax(spec.live & (groups == group))] = 1
    return first
