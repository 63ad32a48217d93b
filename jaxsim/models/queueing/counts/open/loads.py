"""What concrete rates say of the unbounded network: whether it is stable, and how fast it mixes."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.arrays import Values
from jaxsim.core.errors import shown
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.open.jackson import WINDOW, first_length
from jaxsim.models.queueing.counts.open.unbounded import UnboundedNetwork
from jaxsim.models.queueing.spec.parts import UNLIMITED

MAX_LOAD = 0.9999
# The log of a probability that is too small to count.
_NEGLIGIBLE = -90


class Loads:
    """Solves the traffic equations of the unbounded network, on the host and in float64.

    Attributes:
        busy, flow: Each queue's mean speed, and its customers per unit of time.
        edge_flows: The customers per unit of time along each of its edges.
    """

    def __init__(self, network: CountedNetwork, unbounded: UnboundedNetwork) -> None:
        self.layout = network.layout
        self.unbounded = unbounded
        count = len(unbounded.servers)
        rates = np.asarray(network.rates_of(network.tables.rules, np), float)
        self.speeds = unbounded.speeds(np, rates)
        routing = np.zeros((count + 1, count + 1))
        np.add.at(routing, (unbounded.origin, unbounded.destination), rates[unbounded.edges])
        np.fill_diagonal(routing, 0)
        leaving = csgraph.breadth_first_order(sparse.csr_array(routing.T), count, True, False)
        self.stuck = np.setdiff1d(np.arange(count), leaving)
        self.unit = routing[:count].sum(axis=1)
        if not len(self.stuck):
            balance = np.diag(self.unit) - routing[:count, :count].T
            self.busy = np.linalg.solve(balance, routing[count, :count]).clip(0)
            self.flow = self.busy * self.unit
            self.edge_flows = np.append(self.busy, 1)[unbounded.origin] * rates[unbounded.edges]

    def speed(self, lengths: np.ndarray) -> np.ndarray:
        return np.asarray(self.unbounded.speed(np, self.speeds, lengths))

    @cached_property
    def load(self) -> np.ndarray:
        """Each queue's mean speed over its greatest."""
        return self.busy / self.speed(np.full(len(self.busy), UNLIMITED))

    @cached_property
    def mode(self) -> np.ndarray:
        """Each queue's likeliest length."""
        return self._first(lambda length: self.speed(length) >= self.busy) - 1

    def instability(self) -> str | None:
        """Why the unbounded network has no steady state that can be drawn, with the remedy."""
        names = self.layout.names
        unlimited = self.layout.room == UNLIMITED
        for queue in self.stuck:
            return (
                f"queue {shown(names[queue])} is unstable: its customers never leave, so its "
                "load is infinite; give it a service_rate and a route out, or set every capacity"
            )
        load = self.load
        if load.max() > MAX_LOAD:
            worst = int(np.argmax(load * unlimited if np.any(load[unlimited] > MAX_LOAD) else load))
            subject = f"queue {shown(names[worst])} has load {load[worst]:.6g}"
            if not unlimited[worst]:
                return (
                    f"{subject}, so no bound is valid for unbounded queues; set a capacity on each"
                )
            losses = "" if unlimited.all() and self.unbounded.exact else " before any losses"
            remedy = f"bring it to at most {MAX_LOAD}, or set a capacity"
            return f"{subject}{losses}, which is unstable; {remedy}"
        for queue in np.flatnonzero(self._outgrows_window()):
            problem = f"the length of queue {shown(names[queue])} ranges over more than {WINDOW:,}"
            return f"{problem} values; set every capacity"
        return None

    def window(self) -> tuple[np.ndarray, np.ndarray]:
        """`[queues, WINDOW + 1]`: lengths around the likeliest, and their log weights."""
        lengths = np.maximum(self.mode - WINDOW // 2, 0)[:, None] + np.arange(WINDOW + 1)
        with np.errstate(all="ignore"):
            gains = np.log(self.busy[:, None] / self.speed(lengths[:, 1:]))
        falling = np.cumsum(np.minimum(gains, 0), axis=1)
        rising = np.cumsum(np.minimum(-gains, 0)[:, ::-1], axis=1)[:, ::-1]
        return lengths, np.pad(falling, ((0, 0), (1, 0))) + np.pad(rising, ((0, 0), (0, 1)))

    def _outgrows_window(self) -> np.ndarray:
        grows = self.unbounded.steady_from == UNLIMITED
        if not np.any(grows):
            return grows
        lengths, logs = self.window()
        return grows & (
            (logs[:, -1] > _NEGLIGIBLE) | (lengths[:, 0] > 0) & (logs[:, 0] > _NEGLIGIBLE)
        )

    def forgetting_times(self, from_full: bool) -> np.ndarray:
        """Roughly how long each queue takes to forget a start that is full, or else a usual one."""
        busy = self.busy
        mode = self.mode
        room = self.layout.room
        spread = self._first(lambda step: step * (self.speed(mode + step) - busy) >= busy)
        usual = np.minimum(mode + spread, room)
        top = np.minimum(room, UNLIMITED // 2 if from_full else mode + 3 * spread)
        levels = np.geomspace(np.maximum(usual, 1), np.maximum(top, 1), 32, axis=1)
        drift = np.maximum(self.speed(levels[:, 1:].astype(np.int64)) - busy[:, None], 1e-30)
        usual_speed = self.speed(usual).clip(1e-30)
        wandering = (np.minimum(mode, room) + np.minimum(spread, room) ** 2.0) / usual_speed
        return (wandering + np.sum(np.diff(levels) / drift, axis=1)) / self.unit

    def _first(self, passes: Callable[..., Values]) -> np.ndarray:
        return np.asarray(first_length(np, passes, len(self.busy)))
