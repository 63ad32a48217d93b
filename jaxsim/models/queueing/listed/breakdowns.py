"""Breakdowns in a listed network. A state counts each queue's servers in each phase of their cycle:
first those of `up`, and then those of `repair`."""

from typing import NamedTuple, cast

import numpy as np

from jaxsim.models.queueing.listed.moves import Move
from jaxsim.models.queueing.listed.states import replaced
from jaxsim.models.queueing.spec.law_entries import END, START, slots_at
from jaxsim.models.queueing.spec.laws import Matrices, exit_rates
from jaxsim.models.queueing.spec.parts import Breakdown


class ServerCycle(NamedTuple):
    """
    Attributes:
        changes: From phase to phase, in multiples of the rate of failure or of repair.
        first: A phase in which a server may start.
    """

    changes: np.ndarray
    up_phases: int
    first: int
    laws: Breakdown

    @staticmethod
    def of(breakdown: Breakdown) -> "ServerCycle":
        (starting, up), (failing, repair) = (cast(Matrices, law.phases()) for law in breakdown)
        changes = np.block(
            [
                [up.clip(0), np.outer(exit_rates(up), failing)],
                [np.outer(exit_rates(repair), starting), repair.clip(0)],
            ]
        )
        return ServerCycle(changes, len(up), first=int(np.argmax(starting)), laws=breakdown)

    def slots(self, old: int, new: int) -> tuple[int, ...]:
        """Of the entries of traced laws that multiply this change."""
        was_down, is_down = old >= self.up_phases, new >= self.up_phases
        before, after = self.laws[was_down], self.laws[is_down]
        old, new = old - was_down * self.up_phases, new - is_down * self.up_phases
        if was_down == is_down:
            return slots_at(before, (old, new))
        return slots_at(before, (old, END)) + slots_at(after, (START, new))


def change_server_phase(queue: int, old: int, new: int, move: Move) -> None:
    counts = list(move.servers[queue])
    counts[old] -= 1
    counts[new] += 1
    move.servers = replaced(move.servers, queue, tuple(counts))
    discipline, serving = move.spec.stations[queue].discipline, len(move.lines[queue].serving)
    if discipline.shares:
        return
    if serving <= move.rules.servers_up(move.servers, queue):
        move.fill(queue)
    elif discipline.preempts:
        move.put_back(queue, serving - 1)
    else:
        move.put_back(queue, move.choose_evenly(range(serving)))
