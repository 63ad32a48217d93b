"""The BCMP family: open, closed and mixed networks whose law is a product over the queues.

Let a queue with `t` customers work at the speed `a(t)`, and let `A(t) = a(1) ... a(t)`. Its
weight is `t! / A(t)` times the product of `demand^n / n!` over its classes. The open classes are
summed out first, which leaves a closed network. All this is done on the host, in float64.
"""

import itertools
from functools import cached_property
from types import ModuleType

import numpy as np
import scipy
from scipy import special

from jaxsim.core.arrays import Values, dot
from jaxsim.models.chains.box import Box
from jaxsim.models.queueing.counts.closed.product_form import laws_of_the_others
from jaxsim.models.queueing.figures import QueueTotals
from jaxsim.models.queueing.formulas.product_structure import Routing, structure
from jaxsim.models.queueing.reporting import counts_cycles
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.loads import flows, mean_times
from jaxsim.models.queueing.spec.parts import Station

_LENGTHS_AT_ONCE, _LONGEST_LINE = 1024, 1 << 24
_QUEUES_AT_ONCE = 64


def speeds_at(station: Station, lengths: np.ndarray) -> np.ndarray:
    """The work that a queue does in a unit of time."""
    busy = np.minimum(lengths, station.servers[0])
    return busy * np.take(station.speeds, lengths - 1, mode="clip")


class ProductForm:
    """The product-form law of a network at given rates, and the means that follow from it.

    Attributes:
        visits: `[queues, classes]`: for an open class, the customers in a unit of time.
        demands: `[queues, groups]`: the work that those visits bring.
        shares: `[queues, classes]`: each class's part of its group's demand.
    """

    def __init__(
        self, spec: NetworkSpec, arrival_rate: np.ndarray, service_rate: np.ndarray
    ) -> None:
        self.spec = spec
        self.structure = structure(spec)
        self.times = mean_times(service_rate)
        opened = np.tile(~spec.closed, len(spec.names))[None]
        self.visits = (
            flows(spec.moves.multiply(opened).tocsr(), arrival_rate) + self.structure.visits
        )
        work = self.visits * self.times
        groups = self.structure.groups
        self.demands = work @ (groups[:, None] == np.arange(len(self.structure.totals) + 1))
        self.shares = work / np.where(self.demands > 0, self.demands, 1)[:, groups]
        totals = self.structure.totals
        self.counts = np.arange(totals.sum() + 2)
        if len(self.counts) > 2:
            self.cells = Box(0 * totals, totals).states()
        else:
            self.cells = np.zeros((1, 0), int)

    def open_weights(self, queue: int) -> np.ndarray:
        """`[closed customers, parts]`: the logs of the parts of the sum over the open customers.

        With `m` the steady length, part `t < m` is that of `t` customers in all. The rest is a
        mixture: in part `m + d` there are `m - d` open customers and a negative binomial more.
        """
        station = self.spec.stations[queue]
        load = self.demands[queue, -1]
        n = self.counts[:, None]
        steady = self.structure.steady_from[queue]
        lengths = np.arange(1, max(len(n), steady + 1))
        products = np.append(0, np.cumsum(np.log(speeds_at(station, lengths))))
        if steady == 1:  # the open customers are Poisson, if there are any
            return load - products[n]
        head = np.arange(steady)
        more = np.arange(steady + 1)
        top = speeds_at(station, lengths[steady - 1])
        with np.errstate(all="ignore"):
            near = _log_choose(head, n) + special.xlogy(head - n, load) - products[head]
            far = _log_choose(steady, more) + special.xlogy(steady - more, load) - products[steady]
            far = far - (n - more) * np.log(top) - (n - more + 1) * np.log1p(-load / top)
        return np.hstack([np.where(head >= n, near, -np.inf), np.where(more <= n, far, -np.inf)])

    @cached_property
    def open_sums(self) -> np.ndarray:
        """`[queues, closed customers]`: the log of that whole sum."""
        steady = self.structure.steady_from
        sums = np.empty((len(steady), len(self.counts)))
        for length in np.unique(steady):  # such queues have equally many parts
            alike = np.flatnonzero(steady == length)
            for queues in np.split(alike, range(_QUEUES_AT_ONCE, len(alike), _QUEUES_AT_ONCE)):
                sums[queues] = special.logsumexp(list(map(self.open_weights, queues)), axis=2)
        return sums

    @cached_property
    def independent(self) -> tuple[np.ndarray, np.ndarray]:
        """Laws of the queues, `[queues, cells]`, that are right given the chains' totals and make
        those likely; and the log of the factor for each chain that does so."""
        cells = self.cells
        sizes = self.cells.sum(axis=1)
        totals = self.structure.totals
        weights = (
            self.open_sums[:, sizes]
            + special.gammaln(sizes + 1)
            - special.gammaln(cells + 1).sum(axis=1)
        )
        weights = weights + special.xlogy(cells[None], self.demands[:, None, :-1]).sum(axis=2)

        def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
            tilted = weights + cells @ logs
            aim = totals - 0.25
            means = special.softmax(tilted, axis=1).sum(axis=0) @ cells
            return special.logsumexp(tilted, axis=1).sum() - logs @ aim, means - aim

        logs = -np.log(self.demands[:, :-1].max(axis=0))
        if len(totals):
            logs = scipy.optimize.minimize(cost, logs, jac=True).x
        return special.softmax(weights + cells @ logs, axis=1), logs

    def reading(self) -> QueueTotals:
        """The mean of every reading."""
        laws, logs = self.independent
        totals = self.structure.totals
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
        last = np.array([[station.speeds[-1]] for station in self.spec.stations])
        busy = completed * self.times / last + slack
        # As many find a line as leave one, but some of those who come back pass it.
        delayed = completed - prompt * mean_times(self.times)
        routing = Routing.of(self.spec)
        delayed *= 1 - routing.return_chances(self.spec, "lifo")
        for queue, (chance,) in enumerate(routing.return_chances(self.spec, "random")):
            if chance and self.spec.stations[queue].servers[0] < self.spec.room[queue]:
                work = self._work_before_own_draw(queue, joint[queue])[self.structure.groups]
                delayed[queue] -= chance * work * self.shares[queue] * mean_times(self.times[queue])
        return product_reading(
            np,
            self.spec,
            routing,
            present=present,
            busy=busy,
            completed=completed,
            delayed=delayed.clip(0),
        )

    def _moments(self, queue: int, law: np.ndarray) -> np.ndarray:
        """For each group: its mean customers; its busy servers less its work at the last speed;
        and its work while nobody waits."""
        station = self.spec.stations[queue]
        n = self.counts[:-1]
        load = self.demands[queue, -1]
        sums = self.open_sums[queue]
        chances, closed = self._by_closed_customers(law)
        present = np.append(closed.sum(axis=1), chances @ ((n + 1) * load * np.exp(np.diff(sums))))
        steady = self.structure.steady_from[queue]
        lengths = n[:, None] if steady == 1 else np.arange(steady)[None]
        given = (
            1 if steady == 1 else np.exp(self.open_weights(queue)[:-1, :steady] - sums[:-1, None])
        )
        work = speeds_at(station, lengths)
        servers = station.servers[0]

        slack = np.minimum(lengths, servers) - work / station.speeds[-1]
        prompt = work * (lengths <= servers)
        shared = (self._by_group(law, lengths, given * values) for values in (slack, prompt))
        return np.array([present, *shared])

    def _work_before_own_draw(self, queue: int, law: np.ndarray) -> np.ndarray:
        """For each group: its work while others wait, times the chance that a customer who came
        back then would be drawn from the line at once."""
        station = self.spec.stations[queue]
        closed = self.counts[:-1, None]
        sums = self.open_sums[queue, :-1, None]
        load = self.demands[queue, -1]
        total = np.zeros(self.demands.shape[1])
        unseen = 1.0
        product = 0.0
        for first in range(0, _LONGEST_LINE, _LENGTHS_AT_ONCE):
            lengths = first + np.arange(_LENGTHS_AT_ONCE)
            work = speeds_at(station, lengths)
            waiting = lengths - station.servers[0]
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
        sizes = self.cells.sum(axis=1)
        count = len(self.counts) - 1
        means = [np.bincount(sizes, law * column, count) for column in self.cells.T]
        return np.bincount(sizes, law, count), np.reshape(means, (-1, count))

    def _by_group(self, law: np.ndarray, lengths: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Sums `terms`, `[closed customers, lengths]`, and shares each among those present."""
        chances, closed = self._by_closed_customers(law)
        each = terms / np.maximum(lengths, 1)
        opened = lengths - self.counts[:-1, None]
        return np.append(closed @ each.sum(axis=1), chances @ (each * opened).sum(axis=1))


def product_reading(
    xp: ModuleType,
    spec: NetworkSpec,
    routing: Routing,
    present: Values,
    busy: Values,
    completed: Values,
    delayed: Values,
) -> QueueTotals:
    """Completes the totals of a network that loses nobody. `delayed` counts only at a line."""
    rules = [station.discipline for station in spec.stations]
    queued = np.array([not (r.shares or (r.preempts and r.order == "lifo")) for r in rules])
    queued = (queued & (np.array([s.servers[0] for s in spec.stations]) < spec.room))[:, None]
    returned = dot(completed[:, None], xp.asarray(routing.returns))[:, 0]
    return QueueTotals(
        present=present,
        busy=busy,
        waiting=xp.where(queued, present - busy, 0),
        jobs=present,
        completed=completed,
        entered=completed - returned,
        returned=returned,
        delayed=xp.where(queued, delayed, 0),
        finished=completed * (routing.exits + counts_cycles(spec)),
    )


def _log_choose(whole: Values | int, part: Values) -> np.ndarray:
    return (
        special.gammaln(whole + 1) - special.gammaln(part + 1) - special.gammaln(whole - part + 1)
    )
