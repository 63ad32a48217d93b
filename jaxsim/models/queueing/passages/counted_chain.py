"""The absorbing chain of a tagged customer in a network of counts whose states are listed."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from jaxsim.models.chains.rate_matrix import StateIndex
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.transition import OnHost, Transition
from jaxsim.models.queueing.passages.kinds import RESPONSE, SYSTEM, Time, TooLongError
from jaxsim.models.queueing.passages.passage import PassageChain
from jaxsim.models.queueing.passages.tagging import FiredRule, Marks, fate_of, in_service


class CountedChain:
    """Builds the absorbing chain of each time of a tagged customer.

    A node is a state, a place and a position. `most` limits the nodes times the rules.
    """

    def __init__(
        self, network: CountedNetwork, states: np.ndarray, law: np.ndarray, most: int
    ) -> None:
        self.network = network
        self.layout = network.layout
        self.law = law
        self.most = most
        self.states: Any = states.reshape(len(states), -1)
        self.classes = self.layout.visitors.shape[1]

    def passage(self, time: Time) -> PassageChain:
        places = np.arange(self.layout.visitors.size)
        counts = self.states[:, places]
        shares = np.repeat(self.layout.shares, self.classes)
        followed = (places // self.classes == time.queue) | (time.name == SYSTEM)
        sizes = np.where(shares, counts > 0, counts) * followed
        count = int(sizes.sum(dtype=np.int64))
        if count * self.network.move_count() > self.most:
            raise TooLongError("its chain is too large")
        firsts = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)
        row, place = np.divmod(np.repeat(np.arange(sizes.size), sizes.ravel()), len(places))
        position = np.arange(count) - firsts[row, place] + 1
        nodes = np.arange(count)
        links = defaultdict[str, list](list)
        ends = np.zeros((2, count))
        entries = np.zeros((self.classes, count))

        def link(rate: np.ndarray, target: np.ndarray) -> None:
            for key, values in (("rate", rate), ("origin", nodes), ("target", target)):
                links[key].append(values[rate > 0])

        def landings(
            move: FiredRule, after: np.ndarray
        ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
            """For each customer that a move may give: its place, whether it does, and its node."""
            last = move.last_positions()
            places = move.marks.place[:, 0]
            for term in np.flatnonzero(move.given.any(axis=1) & followed[places]):
                for behind in range(move.given[term].max()):
                    at = (last[term] - behind - 1) * ~move.marks.shares[term]
                    to = places[term]
                    yield to, move.given[term] > behind, firsts[after, to] + at

        for move, rate, after in self._moves:
            own = FiredRule(move.marks, *(column[:, row] for column in move[1:]))
            fate = fate_of(np, own, place, position)
            stays = firsts[after[row], place] + position - 1
            link(rate[row] * (1 - fate.leaves - fate.advances).round(14), stays)
            link(rate[row] * fate.advances, stays - fate.steps)
            goes_on = (time.name == SYSTEM) & ~fate.finished & ~fate.removed & own.given.any(axis=0)
            served = fate.finished if time.name == SYSTEM else fate.served
            ends += rate[row] * fate.leaves * np.array([served, ~served & ~goes_on])
            for to, lands, node in landings(move, after):
                link(
                    rate[row] * fate.leaves * goes_on * lands[row] / own.given.sum(axis=0).clip(1),
                    node[row],
                )
                if time.name != SYSTEM or move.marks.starts.any():
                    flow = self.law * rate * lands
                    entries[to % self.classes] += np.bincount(node[flow > 0], flow[flow > 0], count)
        parts = [np.concatenate(links[key]) for key in ("rate", "origin", "target")]
        rates = sparse.csr_array((parts[0], tuple(parts[1:])), shape=(count, count))
        if time.name in (SYSTEM, RESPONSE):
            return PassageChain(
                rates,
                served=ends[0],
                unserved=ends[1],
                entries=entries,
                only_served=time.name == SYSTEM,
            )
        waits = position > self._serving[row, place]
        begins = rates[waits][:, ~waits].sum(axis=1) + ends[0, waits]
        at_once = entries[:, ~waits].sum(axis=1)
        return PassageChain(
            rates[waits][:, waits],
            served=begins,
            unserved=ends[1, waits],
            entries=entries[:, waits],
            at_once=at_once,
        )

    @cached_property
    def _serving(self) -> np.ndarray:
        return in_service(np, self.layout, self.states)

    @cached_property
    def _moves(self) -> list[tuple[FiredRule, np.ndarray, np.ndarray]]:
        """For each rule, in every state: what it does, its rate, and the row that it leads to."""
        marks = Marks.of(self.layout)
        index = StateIndex(self.states)
        transition = Transition(self.network.tables.rules, self.layout.ranks.array, OnHost())
        fires, changes = transition.effect(self.states, transition.row())
        moved, rates = self.network.host_moves(self.states)
        found = []
        for rule in np.flatnonzero((rates * fires).any(axis=0)):
            reached = np.where(rates[:, [rule]] > 0, moved[:, rule], self.states)
            own = Marks(*(column[rule, :, None] for column in marks))
            places = marks.place[rule]
            changed = np.stack([change[:, rule] for change in changes])
            length = self.states.T[places]
            serving = self._serving.T[places]
            move = FiredRule.of(np, own, fires[:, rule], changed, length, serving)
            found.append((move, rates[:, rule], index.find(index.code(reached))))
        return found
