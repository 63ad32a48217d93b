"""Times that have a formula: in a first-come queue of exponential servers that nothing blocks.

There a customer's times depend only on its position as it enters. As many enter at each position as
leave a queue of that length, so the law of the queue's length gives the law of that position.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from jaxsim.models.queueing.counts.metrics import roles_of
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.open.formula import NEGLIGIBLE
from jaxsim.models.queueing.counts.table import FIXED
from jaxsim.models.queueing.formulas.product_form import ProductForm
from jaxsim.models.queueing.network import GeneralNetwork
from jaxsim.models.queueing.passages.passage import PassageChain
from jaxsim.models.queueing.spec.laws import EXPONENTIAL
from jaxsim.models.queueing.spec.parts import UNLIMITED, Station

_MOST_POSITIONS = 1 << 20


class ExponentialLine(NamedTuple):
    """A first-come queue of exponential servers, as those who enter it see it.

    Attributes:
        entries: `[classes, positions]`: those who enter at each position in the line, in a unit of
            time. Position 0 is in service.
        service_rate: Of each class. It is the same for all if anyone waits.
    """

    entries: np.ndarray
    servers: int
    service_rate: np.ndarray
    abandon_rate: float

    def waiting(self) -> PassageChain:
        advance = self._advance()
        rates = _downwards(advance[1:], len(advance))
        served = np.where(np.arange(len(advance)) == 0, advance, 0)
        giving_up = np.full(len(advance), self.abandon_rate)
        return PassageChain(
            rates,
            served=served,
            unserved=giving_up,
            entries=self.entries[:, 1:],
            at_once=self.entries[:, 0],
        )

    def response(self) -> PassageChain:
        rates, served, unserved, entries = self.nodes()
        return PassageChain(rates, served, unserved, entries)

    def nodes(self) -> tuple[sparse.sparray, np.ndarray, np.ndarray, np.ndarray]:
        """The parts of a `PassageChain`, with the positions of each class in turn."""
        classes, positions = self.entries.shape
        rates = sparse.kron(
            sparse.eye_array(classes), _downwards(self._advance(), positions), "csr"
        )
        serving = np.arange(positions) == 0
        unserved = np.tile(~serving * self.abandon_rate, classes)
        entries = (np.eye(classes)[..., None] * self.entries).reshape(classes, -1)
        return rates, np.outer(self.service_rate, serving).ravel(), unserved, entries

    def _advance(self) -> np.ndarray:
        """The rate of moving up from each position, from 1."""
        ahead = np.arange(self.entries.shape[1] - 1)
        return self.servers * self.service_rate.max() + ahead * self.abandon_rate


def _downwards(rates: np.ndarray, size: int) -> sparse.csr_array:
    rows = np.arange(len(rates))
    return sparse.csr_array((rates, (rows + 1, rows)), shape=(size, size))


def plain_rates(network: CountedNetwork, queue: int) -> tuple[np.ndarray, float] | None:
    """Each class's rate of service, and that of giving up, if the queue is such a line."""
    layout = network.layout
    marks = roles_of(network.layout)
    rules = marks.rules
    terms = marks.rules.terms
    rates = network.rates_of(marks.rules, np)
    is_ample = layout.working_servers[queue] >= layout.room[queue] and not layout.has_line[queue]
    in_order = layout.stations[queue].discipline == "fifo" or is_ample
    own = marks.leaving & (marks.queue == queue) & (np.asarray(rates) > 0)[:, None]
    guards = (terms.high < UNLIMITED) | (terms.low > 0) & ~own
    unusual = (
        (rules.pace == FIXED)
        | guards.any(axis=1)
        | marks.blocks[:, 0]
        | (own & marks.removed).any(axis=1)
    )
    if not in_order or np.any(unusual & own.any(axis=1)):
        return None
    served, abandoned = (
        marks.total(rates, own & role, marks.amount)[queue]
        for role in (marks.served, marks.abandoned)
    )
    return served, float(abandoned.sum())


def line_of(
    network: CountedNetwork, queue: int, counts: np.ndarray, law: np.ndarray
) -> ExponentialLine | None:
    """A queue as an exponential line, or None if it is not one.

    `counts` is `[cases, classes]`, and `law` has the chance that the queue holds each.
    """
    if not (rates := plain_rates(network, queue)):
        return None
    service_rate, abandon_rate = rates
    servers = int(network.layout.working_servers[queue])
    lengths = counts.sum(axis=1)
    ahead = np.maximum(lengths - servers, 0)
    shares = counts / np.maximum(lengths, 1)[:, None]
    departure_rate = (lengths - ahead)[:, None] * service_rate + ahead[:, None] * abandon_rate
    leaving = law[:, None] * shares * departure_rate
    entries = np.array([np.bincount(ahead, column) for column in leaving.T])
    remaining = np.cumsum(entries.sum(axis=0)[::-1])[::-1]
    positions = max(np.count_nonzero(remaining > NEGLIGIBLE * remaining[0]), 1)
    return ExponentialLine(
        entries=entries[:, :positions],
        servers=servers,
        service_rate=service_rate,
        abandon_rate=abandon_rate,
    )


def open_product_line(network: GeneralNetwork, queue: int) -> ExponentialLine | None:
    """A queue of an open product form as an exponential line. All classes see the same law."""
    spec = network.spec
    station = network.spec.stations[queue]
    servers = station.servers[0]
    plain = Station(name=station.name, servers=station.servers)
    if (
        spec.closed.any()
        or station != plain
        or any(p.service != EXPONENTIAL for p in spec.at(queue))
    ):
        return None
    rates = network.rates(np)
    form = ProductForm(spec.with_routes(rates.route), rates.arrival, rates.service)
    offered = form.demands[queue, -1]
    chances = np.ones(1)
    if offered > 0 and servers < UNLIMITED:
        load = offered / servers
        head = np.arange(servers)
        positions = np.arange(min(int(np.log(NEGLIGIBLE) / np.log(load)) + 1, _MOST_POSITIONS))
        free = special.logsumexp(special.xlogy(head, offered) - special.gammaln(head + 1))
        full = servers * np.log(offered) - special.gammaln(servers + 1)
        chances = special.softmax(np.append(free, full + positions * np.log(load)))
    return ExponentialLine(
        entries=np.outer(form.visits[queue], chances),
        servers=servers,
        service_rate=rates.service[queue] * spec.live[queue],
        abandon_rate=0,
    )


def without_overtaking(
    lines: Sequence[ExponentialLine], onward: np.ndarray, arriving: np.ndarray
) -> PassageChain | None:
    """The time in an open product form of one class, if no customer can overtake another. Its
    times in successive queues are then independent (Walrand and Varaiya; Kelly and Pollett).

    Args:
        onward: `[queues, queues]`: the chance of each route.
        arriving: The customers who enter each queue from outside.
    """
    links = (onward > 0).astype(float)
    paths = links.copy()
    longer = links
    while longer.any() and paths.max() <= 1:
        longer = longer @ links
        paths += longer
    fed, feeds = links.any(axis=0), links.any(axis=1)
    several, impatient = np.array([(line.servers > 1, line.abandon_rate > 0) for line in lines]).T
    if paths.max() > 1 or np.any(several & fed & feeds) or np.any(impatient & (fed | feeds)):
        return None
    rates, served, unserved, entries = zip(*(line.nodes() for line in lines), strict=True)
    firsts = sparse.block_diag(
        [sparse.csr_array(each / (each.sum() or 1)) for each in entries], "csr"
    )
    ends = sparse.block_diag([sparse.csr_array(each[:, None]) for each in served], "csr")
    moves = sparse.block_diag(rates, "csr") + ends @ sparse.csr_array(onward) @ firsts
    left = 1 - onward.sum(axis=1)
    exits = ends @ np.where(left > 1e-12, left, 0)
    return PassageChain(
        moves,
        served=exits,
        unserved=np.concatenate(unserved),
        entries=(arriving @ firsts)[None],
        only_served=True,
    )
