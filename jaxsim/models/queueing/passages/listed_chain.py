"""The absorbing chain of a tagged customer in a general network whose states are listed."""

import math
from collections import defaultdict
from functools import cache

import numpy as np
from scipy import sparse

from jaxsim.models.queueing.listed.listing import full_listing
from jaxsim.models.queueing.listed.rules import Factors, MoveRules
from jaxsim.models.queueing.listed.states import State, Tag, tagged_waits
from jaxsim.models.queueing.network import GeneralNetwork
from jaxsim.models.queueing.passages.kinds import SYSTEM, WAITING, Time, TooLongError
from jaxsim.models.queueing.passages.passage import PassageChain

# In place of a node.
_SERVED, _UNSERVED = -1, -2


class ListedChain:
    """Builds the absorbing chain of each time of a tagged customer.

    A node is a state with one customer marked. They are found by search, up to `most`.
    """

    def __init__(self, network: GeneralNetwork, law: np.ndarray, most: int) -> None:
        found = full_listing(network.spec)
        assert found
        self.rules = MoveRules(network.spec)
        self.found = found
        self.law = law
        self.most = most
        self.rates = network.flat_rates(np)
        self.entering = cache(self._entering)

    def passage(self, time: Time) -> PassageChain:
        tag = Tag(to_the_end=time.name == SYSTEM)
        classes = self.rules.classes
        customers = self.found.states[:, :-1].reshape(len(self.law), -1, classes)
        if customers[:, slice(None) if tag.to_the_end else time.queue].sum() > 2 * self.most:
            raise TooLongError("its chain is too large")
        nodes = dict[State, int]()
        found = list[State]()

        def node(state: State, was_served: bool | None) -> int:
            if was_served is not None or (time.name == WAITING and not tagged_waits(state)):
                return _UNSERVED if was_served is False else _SERVED
            if nodes.setdefault(state, len(found)) == len(found):
                found.append(state)
            return nodes[state]

        firsts = [
            (flow, place % classes, node(*outcome))
            for (place, *outcome), flow in self.entering(tag).items()
            if tag.to_the_end or place // classes == time.queue
        ]
        links = []
        for origin, state in enumerate(found):
            for factors, multiple, move in self.rules.moves(state, tag):
                links.append(
                    (self._rate(factors, multiple), origin, node(move.state(), move.was_served))
                )
            if len(found) > self.most:
                raise TooLongError("its chain is too large")

        def table(rows: list, height: int) -> sparse.csr_array:
            """A matrix from `(value, row, node)` triples. Its last two columns are the endings."""
            values, *ends = np.reshape(rows, (-1, 3)).T
            where = ends[0].astype(int), ends[1].astype(int) % (len(found) + 2)
            return sparse.csr_array((values, where), shape=(height, len(found) + 2))

        rates = table(links, len(found))
        entries = table(firsts, classes).toarray()
        unserved, served = rates[:, -2:].toarray().T
        return PassageChain(
            rates[:, :-2],
            served=served,
            unserved=unserved,
            entries=entries[:, :-2],
            at_once=entries[:, -1],
            only_served=tag.to_the_end,
        )

    def _rate(self, factors: Factors, multiple: float) -> float:
        return multiple * math.prod(self.rates[at] for at in factors)

    def _entering(self, tag: Tag) -> dict[tuple, float]:
        """The flow of newly tagged customers, by their place and what the move leaves."""
        flows: dict[tuple, float] = defaultdict(float)
        for state, chance in zip(self.found.arrangements, self.law, strict=True):
            if not chance:
                continue
            for factors, multiple, move in self.rules.moves(state, tag._replace(is_new=True)):
                if move.tagged_at is not None:
                    flow = chance * self._rate(factors, multiple)
                    flows[move.tagged_at, move.state(), move.was_served] += flow
        return flows
