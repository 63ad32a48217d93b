"""Whether routing is reversible, in which case capacities only cut the product form short."""

from functools import lru_cache
from types import ModuleType

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.arrays import Values
from jaxsim.core.errors import shown
from jaxsim.models.queueing.counts.layout import Layout


class Cycles:
    """Kolmogorov's criterion: round each cycle, the rates have the same product in both directions.

    Attributes:
        obstacle: Why no rates could make the routing reversible, if none could.
        count: How many independent cycles there are. A tree has none, and is always reversible.
    """

    def __init__(self, layout: Layout) -> None:
        place = {route: index for index, route in enumerate(layout.routes)}
        self.obstacle = _locking(layout)
        self.count = 0
        for origin, destination, kind in layout.routes:
            if (destination, origin, kind) not in place:
                first, second = shown(layout.names[origin]), shown(layout.names[destination])
                self.obstacle = f"no route leads back from queue {second} to {first}"
                return
        self.opposite = np.array(
            [place[to, origin, kind] for origin, to, kind in layout.routes], int
        )
        origin, destination, kind = layout.route_table
        nodes = layout.visitors.size
        self.ends = [end * layout.visitors.shape[1] + kind for end in (origin, destination)]
        links = sparse.csr_array((np.arange(1.0, len(origin) + 1), self.ends), shape=(nodes, nodes))
        # Each node's route from its parent in a spanning forest, parents first.
        self.branches: list[tuple[int, int, int]] = []
        for root in np.unique(csgraph.connected_components(links)[1], return_index=True)[1]:
            order, parent = csgraph.breadth_first_order(links, root)
            self.branches += [
                (node, parent[node], int(links[parent[node], node]) - 1) for node in order[1:]
            ]
        self.count = int(np.count_nonzero(origin < destination)) - len(self.branches)
        self.nodes = nodes

    def imbalance(self, xp: ModuleType, log_rates: Values) -> Values:
        """For each route, the log of the ratio of the two products round its cycle."""
        gaps = log_rates - log_rates[self.opposite]
        heights = [xp.zeros((), log_rates.dtype)] * self.nodes
        for node, parent, route in self.branches:
            heights[node] = heights[parent] + gaps[route]
        stacked = xp.stack(heights)
        return xp.where(
            self.ends[0] == self.ends[1], 0, gaps - stacked[self.ends[1]] + stacked[self.ends[0]]
        )


def _locking(layout: Layout) -> str | None:
    """Why classes may deadlock, or None if the queues with capacities can be emptied one by one."""
    emptied = ~layout.binds
    origin, destination, kind = layout.route_table
    while len(layout.classes) > 1 and not emptied.all():
        can_leave = layout.visitors == 0
        can_leave[origin[emptied[destination]], kind[emptied[destination]]] = True
        now_emptied = emptied | can_leave.all(axis=1)
        if np.array_equal(emptied, now_emptied):
            name = shown(layout.names[np.argmin(emptied)])
            return f"classes may lock each other in at queue {name}"
        emptied = now_emptied
    return None


@lru_cache(maxsize=16)
def cycles_of(layout: Layout) -> Cycles:
    return Cycles(layout)
