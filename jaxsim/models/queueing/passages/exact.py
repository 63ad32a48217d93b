"""Exact times: from a formula where there is one, and otherwise from a small absorbing chain."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.core.model import Model
from jaxsim.models.queueing.counts.closed import product_form
from jaxsim.models.queueing.counts.closed.states import closed_states
from jaxsim.models.queueing.counts.metrics import roles_of
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.open.formula import length_law
from jaxsim.models.queueing.counts.open.loads import Loads
from jaxsim.models.queueing.counts.open.unbounded import unbounded_network
from jaxsim.models.queueing.network import GeneralNetwork
from jaxsim.models.queueing.passages.counted_chain import CountedChain
from jaxsim.models.queueing.passages.kinds import SYSTEM, WAITING, Time
from jaxsim.models.queueing.passages.lines import (
    ExponentialLine,
    line_of,
    open_product_line,
    without_overtaking,
)
from jaxsim.models.queueing.passages.listed_chain import ListedChain
from jaxsim.models.queueing.passages.passage import PassageChain, no_wait
from jaxsim.models.queueing.passages.tagging import can_tag

# For times that nobody asked for, and for those that were: a fraction of a second, and a few.
_NODES_TIMES_RULES, _LISTED_NODES = (1 << 20, 1 << 23), (4000, 30_000)


class ExactPassages:
    """The exact law of each time of a network, from its exact `means`. `states` and `law` are None
    for a model that was solved by a formula."""

    def __init__(
        self,
        model: Model,
        means: Mapping[str, np.ndarray],
        states: np.ndarray | None,
        law: np.ndarray,
        explicit: bool,
    ) -> None:
        self.model, self.means, self.states, self.law = model, means, states, law
        self.passage, self._line = cache(self._passage), cache(self._line_of)
        self._marginals = cache(product_form.marginals)
        self.chain: CountedChain | ListedChain | None = None
        if states is not None and isinstance(model, GeneralNetwork):
            self.chain = ListedChain(model, law, _LISTED_NODES[explicit])
        elif states is not None and isinstance(model, CountedNetwork) and can_tag(model.layout):
            self.chain = CountedChain(model, states, law, _NODES_TIMES_RULES[explicit])

    def _passage(self, time: Time) -> PassageChain | None:
        with suppress(InputError):
            if time.name == SYSTEM:
                found = self._end_to_end()
            elif line := self._line(time.queue):
                found = line.waiting() if time.name == WAITING else line.response()
            else:
                found = self._nobody_waits(time.queue) if time.name == WAITING else None
            return found or (self.chain.passage(time) if self.chain else None)
        return None

    def _nobody_waits(self, queue: int) -> PassageChain | None:
        if self.means["wait_probability"][queue] != 0:
            return None
        flows = self.means.get("class_throughput", self.means["throughput"])[queue]
        return no_wait(np.atleast_1d(flows))

    def _line_of(self, queue: int) -> ExponentialLine | None:
        network = self.model
        if isinstance(network, GeneralNetwork):
            is_product = self.states is None and network.methods()[0].fits
            return open_product_line(network, queue) if is_product else None
        assert isinstance(network, CountedNetwork)
        layout = network.layout
        if self.states is not None:
            flat = self.states.reshape(len(self.states), -1)
            classes = layout.visitors.shape[1]
            return line_of(
                network, queue, flat[:, queue * classes : (queue + 1) * classes], self.law
            )
        if layout.groups:
            if not product_form.method(network).fits:  # the table of its law would be too large
                return None
            return line_of(
                network, queue, closed_states(layout).values, self._marginals(network)[queue]
            )
        lengths, chances = length_law(Loads(network, unbounded_network(layout)), queue)
        return line_of(network, queue, lengths[:, None], chances)

    def _end_to_end(self) -> PassageChain | None:
        """The time in the system by a formula, if queues are independent and nobody overtakes."""
        network = self.model
        if isinstance(network, GeneralNetwork):
            alone = len(network.spec.names) == 1 and not network.spec.moves.nnz
            line = self._line(0) if alone else None
            return line and PassageChain(*line.nodes(), only_served=True)
        assert isinstance(network, CountedNetwork)
        marks = roles_of(network.layout)
        count = len(network.layout.names)
        rates = np.asarray(network.rates_of(marks.rules, np))
        moves = np.flatnonzero((marks.goes_on & ~marks.outside)[:, 0] & (rates > 0))
        if (
            network.layout.groups
            or (len(moves) and self.states is not None)
            or marks.abandoned[moves].any()
        ):
            return None
        lines = [line for queue in range(count) if (line := self._line(queue))]
        if len(lines) < count:
            return None
        onward = np.zeros((count, count))
        origin = marks.queue[moves, 0]
        target = np.where(marks.aimed | marks.loops, marks.queue, -1)[moves].max(axis=1, initial=-1)
        np.add.at(
            onward,
            (origin, target),
            rates[moves] / np.array([lines[q].service_rate[0] for q in origin]),
        )
        entering = np.array([line.entries.sum() for line in lines])
        outside = marks.total(rates, marks.aimed & marks.outside, marks.amount)[:, 0]
        return without_overtaking(lines, onward, outside if len(moves) else entering)
