"""The BCMP family: open, closed and mixed networks whose law is a product over the queues.

Let a queue with `t` customers work at the speed `a(t)`, and let `A(t) = a(1) ... a(t)`. Its
weight is `t! / A(t)` times the product of `demand^n / n!` over its classes. The open classes are
summed out first, which leaves a closed network. All this is done on the host, in float64.
"""

import itertools
from functools import cached_property, lru_cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from jaxsim.core.arrays import Values, dot
from jaxsim.core.errors import shown
from jaxsim.models.chains.box import Box
from jaxsim.models.queueing.closed.product_form import laws_of_the_others
from jaxsim.models.queueing.closed.tilted import MAX_CELLS
from jaxsim.models.queueing.figures import Reading
from jaxsim.models.queueing.general.design import Design, Station
from jaxsim.models.queueing.general.laws import EXPONENTIAL
from jaxsim.models.queueing.general.loads import flows, mean_times
from jaxsim.models.queueing.general.reporting import counts_cycles
from jaxsim.models.queueing.general.soundness import trapping_sets
from jaxsim.models.queueing.table import OUTSIDE, UNLIMITED

_LENGTHS_AT_ONCE, _LONGEST_LINE = 1024, 1 << 24


@lru_cache(maxsize=16)
def obstacle(design: Design, one_rate: tuple[bool, ...]) -> str | None:
    """Why the law is no product, if it is none."""
    for _, target, _ in design.refusals:
        return f"queue {shown(design.names[target // design.shape[1]])} can be full"
    if design.periods > 1:
        return "it follows a schedule"
    for queue, name in enumerate(design.names):
        if fault := design.at(queue) and _fault(design, queue, one_rate[queue]):
            return f"queue {shown(name)} {fault}"
    shape, trapped = structure(design), sum(map(len, trapping_sets(design)))
    if (
        len(trapping_sets(design)) != len(shape.totals)
        or trapped != design.live[:, design.closed].sum()
    ):
        return "some customers cannot come back to where they were"
    longest = shape.totals.sum() + 2
    cells = np.prod(shape.totals + 1.0), longest * (2 * shape.steady_from.max() + 1)
    return (
        "it has too many customers or servers"
        if len(design.names) * max(cells) > MAX_CELLS
        else None
    )


def _fault(design: Design, queue: int, one_rate: bool) -> str | None:
    station, places = design.stations[queue], design.at(queue)
    rule, unlimited = station.discipline, station.servers[0] >= design.room[queue]
    if any(place.routing != "probabilities" for place in places):
        return "does not route by probabilities"
    if any(place.arrivals not in (None, EXPONENTIAL) for place in places) or station.joining != (
        1,
    ):
        return "has arrivals that are not Poisson"
    if any(place.patience for place in places) and not (unlimited or rule.shares):
        return "has customers who give up"
    if station.batch > 1 or station.server_speeds or min(station.speeds) == 0:
        return "has batches, unequal servers or a speed of 0"
    if len(station.speeds) > 1 and station.servers[0] == design.room[queue] == UNLIMITED:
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
    live = design.live[queue]
    returns = own_returns(design)[queue][np.ix_(live, live)]
    if rule.order != "fifo" and np.any(returns != returns[0, 0] * np.eye(len(returns))):
        return "may serve again at once those who come back to it, and its classes differ in that"
    return None


@lru_cache(maxsize=16)
def own_returns(design: Design) -> np.ndarray:
    """`[queues, classes, classes]`: the chance of coming straight back, in each class."""
    classes, moves = design.shape[1], design.moves.tocoo()
    returns = np.zeros((*design.shape, classes))
    own = moves.row // classes == moves.col // classes
    returns.reshape(-1, classes)[moves.row[own], moves.col[own] % classes] = moves.data[own]
    return returns


def return_chances(design: Design, order: str) -> np.ndarray:
    """`[queues, 1]`: that chance where customers wait in this order, and elsewhere 0."""
    in_order = np.array([station.discipline.order == order for station in design.stations])
    return (own_returns(design).sum(axis=2).max(axis=1) * in_order)[:, None]


class Structure(NamedTuple):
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
def structure(design: Design) -> Structure:
    heads = np.unique(design.chains[design.closed & (design.populations > 0)])
    groups = np.where(
        np.isin(design.chains, heads), np.searchsorted(heads, design.chains), len(heads)
    )
    # Visits between two visits to one place of each chain.
    first = np.zeros(design.shape)
    for group in range(len(heads)):
        first.flat[np.argmax(design.live & (groups == group))] = 1
    visits = flows(design.moves.multiply(1 - first.reshape(1, -1)).tocsr(), first)
    visits /= np.bincount(groups, visits.sum(axis=0))[groups].clip(1e-300)
    steady = [
        max(each.servers[0], len(each.speeds)) + 1 if each.servers[0] < room == UNLIMITED else 1
        for each, room in zip(design.stations, design.room, strict=True)
    ]
    return Structure(groups, design.populations[heads], visits, np.array(steady))


def speeds_at(station: Station, lengths: np.ndarray) -> np.ndarray:
    """The work that a queue does in a unit of time."""
    return np.minimum(lengths, station.servers[0]) * np.take(
        station.speeds, lengths - 1, mode="clip"
    )


class ProductForm:
    """
    Attributes:
        visits: `[queues, classes]`: for an open class, the customers in a unit of time.
        demands: `[queues, groups]`: the work that those visits bring.
        shares: `[queues, classes]`: each class's part of its group's demand.
    """

    def __init__(self, design: Design, arrival_rate: np.ndarray, service_rate: np.ndarray) -> None:
        self.design, self.structure, self.times = (
            design,
            structure(design),
            mean_times(service_rate),
        )
        opened = np.tile(~design.closed, len(design.names))[None]
        self.visits = (
            flows(design.moves.multiply(opened).tocsr(), arrival_rate) + self.structure.visits
        )
        work, groups = self.visits * self.times, self.structure.groups
        self.demands = work @ (groups[:, None] == np.arange(len(self.structure.totals) + 1))
        self.shares = work / np.where(self.demands > 0, self.demands, 1)[:, groups]
        self.counts = np.arange(self.structure.totals.sum() + 2)
        self.cells = (
            Box(0 * self.structure.totals, self.structure.totals).states()
            if len(self.counts) > 2
            else np.zeros((1, 0), int)
        )

    def open_weights(self, queue: int) -> np.ndarray:
        """`[closed customers, parts]`: the logs of the parts of the sum over the open customers.

        With `m` the steady length, part `t < m` is that of `t` customers in all. The rest is a
        mixture: in part `m + d` there are `m - d` open customers and a negative binomial more.
        """
        station, load, n = (
            self.design.stations[queue],
            self.demands[queue, -1],
            self.counts[:, None],
        )
        steady = self.structure.steady_from[queue]
        lengths = np.arange(1, max(len(n), steady + 1))
        products = np.append(0, np.cumsum(np.log(speeds_at(station, lengths))))
        if steady == 1:  # the open customers are Poisson, if there are any
            return load - products[n]
        head, more, top = (
            np.arange(steady),
            np.arange(steady + 1),
            speeds_at(station, lengths[steady - 1]),
        )
        with np.errstate(all="ignore"):
            near = _log_choose(head, n) + special.xlogy(head - n, load) - products[head]
            far = _log_choose(steady, more) + special.xlogy(steady - more, load) - products[steady]
            far = far - (n - more) * np.log(top) - (n - more + 1) * np.log1p(-load / top)
        return np.hstack([np.where(head >= n, near, -np.inf), np.where(more <= n, far, -np.inf)])

    @cached_property
    def open_sums(self) -> np.ndarray:
        """`[queues, closed customers]`: the log of that whole sum."""
        return np.array(
            [special.logsumexp(self.open_weights(q), axis=1) for q in range(len(self.demands))]
        )

    @cached_property
    def independent(self) -> tuple[np.ndarray, np.ndarray]:
        """Laws of the queues, `[queues, cells]`, that are right given the chains' totals and make
        those likely; and the log of the factor for each chain that does so."""
        cells, sizes, totals = self.cells, self.cells.sum(axis=1), self.structure.totals
        weights = (
            self.open_sums[:, sizes]
            + special.gammaln(sizes + 1)
            - special.gammaln(cells + 1).sum(axis=1)
        )
        weights = weights + special.xlogy(cells[None], self.demands[:, None, :-1]).sum(axis=2)

        def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
            tilted, aim = weights + cells @ logs, totals - 0.25
            means = special.softmax(tilted, axis=1).sum(axis=0) @ cells
            return special.logsumexp(tilted, axis=1).sum() - logs @ aim, means - aim

        logs = -np.log(self.demands[:, :-1].max(axis=0))
        logs = scipy.optimize.minimize(cost, logs, jac=True).x if len(totals) else logs
        return special.softmax(weights + cells @ logs, axis=1), logs

    def reading(self) -> Reading:
        """The mean of every reading."""
        (laws, logs), totals = self.independent, self.structure.totals
        others = laws_of_the_others(laws, totals) if len(totals) else laws
        box, rest = (each[0].reshape(totals + 1) for each in (laws, others))
        fewer = [np.sum(np.delete(box, -1, r) * np.delete(rest, 0, r)) for r in range(len(totals))]
        rates = np.append(np.exp(logs) * fewer / np.sum(box * rest), 1)
        completed = self.visits * rates[self.structure.groups]
        joint = laws * others / np.sum(laws * others, axis=1, keepdims=True)
        moments = itertools.starmap(self._moments, enumerate(joint))
        present, slack, prompt = (
            np.stack(list(moments), axis=1)[..., self.structure.groups] * self.shares
        )
        last = np.array([[station.speeds[-1]] for station in self.design.stations])
        busy = completed * self.times / last + slack
        # As many find a line as leave one, but some of those who come back pass it.
        delayed = completed - prompt * mean_times(self.times)
        delayed *= 1 - return_chances(self.design, "lifo")
        for queue, (chance,) in enumerate(return_chances(self.design, "random")):
            if chance and self.design.stations[queue].servers[0] < self.design.room[queue]:
                work = self._work_before_own_draw(queue, joint[queue])[self.structure.groups]
                delayed[queue] -= chance * work * self.shares[queue] * mean_times(self.times[queue])
        return product_reading(np, self.design, present, busy, completed, delayed.clip(0))

    def _moments(self, queue: int, law: np.ndarray) -> np.ndarray:
        """For each group: its mean customers; its busy servers less its work at the last speed;
        and its work while nobody waits."""
        station, n, load = self.design.stations[queue], self.counts[:-1], self.demands[queue, -1]
        sums, (chances, closed) = self.open_sums[queue], self._by_closed_customers(law)
        present = np.append(closed.sum(axis=1), chances @ ((n + 1) * load * np.exp(np.diff(sums))))
        steady = self.structure.steady_from[queue]
        lengths = n[:, None] if steady == 1 else np.arange(steady)[None]
        given = (
            1 if steady == 1 else np.exp(self.open_weights(queue)[:-1, :steady] - sums[:-1, None])
        )
        work, servers = speeds_at(station, lengths), station.servers[0]

        slack = np.minimum(lengths, servers) - work / station.speeds[-1]
        prompt = work * (lengths <= servers)
        shared = (self._by_group(law, lengths, given * values) for values in (slack, prompt))
        return np.array([present, *shared])

    def _work_before_own_draw(self, queue: int, law: np.ndarray) -> np.ndarray:
        """For each group: its work while others wait, times the chance that a customer who came
        back then would be drawn from the line at once."""
        station, closed = self.design.stations[queue], self.counts[:-1, None]
        sums, load = self.open_sums[queue, :-1, None], self.demands[queue, -1]
        total, unseen, product = np.zeros(self.demands.shape[1]), 1.0, 0.0
        for first in range(0, _LONGEST_LINE, _LENGTHS_AT_ONCE):
            lengths = first + np.arange(_LENGTHS_AT_ONCE)
            work, waiting = speeds_at(station, lengths), lengths - station.servers[0]
            products = product + np.cumsum(np.log(np.where(lengths > 0, work, 1)))
            with np.errstate(all="ignore"):
                logs = _log_choose(lengths, closed) + special.xlogy(lengths - closed, load)
                given = np.where(lengths >= closed, np.exp(logs - products - sums), 0)
            drawn = (waiting > 0) / (waiting.clip(0) + 1)
            total += self._by_group(law, lengths, given * work * drawn)
            unseen -= self._by_closed_customers(law)[0] @ given.sum(axis=1)
            if unseen < 1e-12 * (first + _LENGTHS_AT_ONCE):  # the rest weighs less than this
                break
            product = products[-1]
        return total

    def _by_closed_customers(self, law: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each number of them in a queue: its chance, and that times each chain's mean."""
        sizes, count = self.cells.sum(axis=1), len(self.counts) - 1
        means = [np.bincount(sizes, law * column, count) for column in self.cells.T]
        return np.bincount(sizes, law, count), np.reshape(means, (-1, count))

    def _by_group(self, law: np.ndarray, lengths: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Sums `terms`, `[closed customers, lengths]`, and shares each among those present."""
        (chances, closed), each = self._by_closed_customers(law), terms / np.maximum(lengths, 1)
        opened = lengths - self.counts[:-1, None]
        return np.append(closed @ each.sum(axis=1), chances @ (each * opened).sum(axis=1))


def product_reading(
    xp: ModuleType,
    design: Design,
    present: Values,
    busy: Values,
    completed: Values,
    delayed: Values,
) -> Reading:
    """The rest of the reading, where nobody is lost. `delayed` counts only at a line."""
    rules = [station.discipline for station in design.stations]
    queued = np.array([not (r.shares or (r.preempts and r.order == "lifo")) for r in rules])
    queued = (queued & (np.array([s.servers[0] for s in design.stations]) < design.room))[:, None]
    returned = dot(completed[:, None], xp.asarray(own_returns(design).copy()))[:, 0]
    exits = np.reshape(
        [dict(place.routes).get(OUTSIDE, 0) for place in design.places], design.shape
    )
    return Reading(
        present=present,
        busy=busy,
        waiting=xp.where(queued, present - busy, 0),
        jobs=present,
        completed=completed,
        entered=completed - returned,
        returned=returned,
        delayed=xp.where(queued, delayed, 0),
        finished=completed * (exits + counts_cycles(design)),
    )


def _log_choose(whole: Values | int, part: Values) -> np.ndarray:
    return (
        special.gammaln(whole + 1) - special.gammaln(part + 1) - special.gammaln(whole - part + 1)
    )
