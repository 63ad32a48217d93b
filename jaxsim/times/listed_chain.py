"""The absorbing chain of a tagged customer in a general network whose states are listed."""

from collections import defaultdict
from functools import cache

import numpy as np
from scipy import sparse

from jaxsim.models.queueing.general.listing import full_listing
from jaxsim.models.queueing.general.moves import State, Tag, tagged_waits
from jaxsim.models.queueing.general.network import GeneralNetwork
from jaxsim.models.queueing.general.rules import Rules
from jaxsim.times.asked import SYSTEM, WAITING, Time, TooLongError
from jaxsim.times.passage import Passage

# In place of a node.
_SERVED, _UNSERVED = -1, -2


class ListedChain:
    """A node is a state with one customer marked. They are found by search, up to `most`."""

    def __init__(self, network: GeneralNetwork, law: np.ndarray, most: int) -> None:
        found = full_listing(network.design)
        assert found
        self.rules, self.found, self.law, self.most = Rules(network.design), found, law, most
        self.rates, self.entering = np.ravel(network.host_rates()), cache(self._entering)

    def passage(self, time: Time) -> Passage:
        tag, classes = Tag(to_the_end=time.name == SYSTEM), self.rules.classes
        customers = self.found.states[:, :-1].reshape(len(self.law), -1, classes)
        if customers[:, slice(None) if tag.to_the_end else time.queue].sum() > 2 * self.most:
            raise TooLongError("its chain is too large")
        nodes, found = dict[State, int](), list[State]()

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
            for rate, multiple, move in self.rules.moves(state, tag):
                links.append(
                    (multiple * self.rates[rate], origin, node(move.state(), move.was_served))
                )
            if len(found) > self.most:
                raise TooLongError("its chain is too large")

        def table(rows: list, height: int) -> sparse.csr_array:
            """The last two columns are the endings."""
            values, *ends = np.reshape(rows, (-1, 3)).T
            where = ends[0].astype(int), ends[1].astype(int) % (len(found) + 2)
            return sparse.csr_array((values, where), shape=(height, len(found) + 2))

        rates, entries = table(links, len(found)), table(firsts, classes).toarray()
        unserved, served = rates[:, -2:].toarray().T
        return Passage(
            rates[:, :-2], served, unserved, entries[:, :-2], entries[:, -1], tag.to_the_end
        )

    def _entering(self, tag: Tag) -> dict[tuple, float]:
        """The flow of newly tagged customers, by their place and what the move leaves."""
        flows: dict[tuple, float] = defaultdict(float)
        for state, chance in zip(self.found.arrangements, self.law, strict=True):
            for rate, multiple, move in (
                self.rules.moves(state, tag._replace(is_new=True)) if chance else ()
            ):
                if move.tagged_at is not None:
                    flows[move.tagged_at, move.state(), move.was_served] += (
                        chance * multiple * self.rates[rate]
                    )
        return flows
