"""A tandem as a chain of events on its counters, which can run forwards from perfect starts."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bounds import Storage
from jaxsim.cftp.driver import Coupling
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.table_events import TableEvents
from jaxsim.core.arrays import Flag, Values
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method
from jaxsim.core.pytree import pytree, static
from jaxsim.models.chains.box import ListedSpace
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.chains.walks import StoredCopies
from jaxsim.models.queueing.reporting import metrics_of
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.parts import Rates
from jaxsim.models.queueing.tandem.counters import Events, Tandem, tandem_of
from jaxsim.models.queueing.tandem.occupancy import occupancy_of, tandem_reading
from jaxsim.models.queueing.tandem.zones import rules_by_lane, zone_kernel
from jaxsim.variates.alias import AliasTable

ZONES = "couples by bounding how far each stage of the tandem can be ahead of each other one"


@pytree
class TandemChain(EventChain):
    """A state is the counters, of which the first is kept at 0.

    Attributes:
        rates: The network's three arrays, flattened.
        valid: Whether they make sense.
    """

    kind: ClassVar[str] = "open_network"

    rates: Values
    valid: Flag
    spec: NetworkSpec = static()
    description: str = static()

    @property
    def tandem(self) -> Tandem:
        return cast(Tandem, tandem_of(self.spec))

    def describe(self) -> str:
        return self.description

    def validate(self) -> None:
        """Does nothing: the network that it was made from is already validated."""

    def parameters_valid(self) -> Flag:
        return self.valid

    def metrics(self) -> dict[str, Metric]:
        rates = jnp.asarray(self.rates, float).reshape(3, -1, 1)

        def read(state: Array, fields: list[str]) -> list[Array]:
            occupancy = occupancy_of(self.tandem, state)
            reading = tandem_reading(self.tandem, occupancy, rates.ravel())
            # Every queue passes the same flow, which their work shows with the least noise.
            working = jnp.sum(reading.busy - reading.repeated / rates[1])
            flow = jnp.full_like(reading.busy, working / jnp.sum(1 / rates[1]))
            reading = reading._replace(completed=flow, finished=flow / len(flow))
            return [getattr(reading, field) for field in fields]

        arrival, service, abandon = rates
        none = dict.fromkeys(("event", "failure", "repair", "route"), jnp.zeros(0))
        return metrics_of(
            self.spec, read, Rates(arrival=arrival, service=service, abandon=abandon, **none)
        )

    def methods(self) -> list[Method]:
        return [Method("zones", fits=True, reason=ZONES, sampler=self.sampler)]

    def sampler(self, finish: Callable[[Array], Array] = lambda counters: counters) -> Coupling:
        return Coupling(zone_kernel(self.tandem, finish, self.event_table()))

    def state_space(self) -> ListedSpace:
        gaps = self.tandem.widest_gaps()
        return ListedSpace(gaps[:, 0], partial(_is_within, gaps))

    def event_rates(self) -> Array:
        events = self.tandem.events()
        return jnp.asarray(self.rates, jnp.float32)[events.rate] * np.float32(events.multiple)

    def event_table(self) -> AliasTable:
        table = super().event_table()
        return table._replace(valid=table.valid & self.valid)

    def events_per_change(self) -> float:
        """A lower bound on the events that are drawn for each one that ends a stage."""
        tandem = self.tandem
        events = self.tandem.events()
        rates = np.reshape(self.rates, (3, -1))
        supply = rates[0].sum() or (self.spec.customers[0] or 0) / np.sum(1 / rates[1])
        flow = min(supply, np.min(tandem.servers * rates[1]))
        return rates.ravel()[events.rate] @ events.multiple / (flow * len(tandem.speed))

    def move_count(self) -> int:
        return len(self.spec.names)

    def forward_work(self) -> int:
        return 6 + len(self.tandem.speed) // 2

    def forward_kernel(self, table: AliasTable) -> BlockKernel:
        copies = StoredCopies(partial(_step_lanes, self.tandem.events()), _Drifting())
        return BlockKernel(TableEvents(table), copies, Tuning())

    def step(self, state: Array, event: Array) -> Array:
        events = self.tandem.events()
        counter = jnp.asarray(events.counter)[event]
        offsets = jnp.asarray(events.offsets)[event]
        own = np.arange(len(state), dtype=np.int32) == counter
        moved = state + (own & (state < jnp.min(state + offsets))).astype(state.dtype)
        return moved - moved[0]


class _Drifting(Storage):
    """The first counter is put back to 0 only at the end of a leap."""

    elementwise = True

    def decode(self, stored: Array) -> Array:
        return stored - stored[0]


def _step_lanes(events: Events, counters: Array, event: Array) -> Array:
    own, offsets = rules_by_lane(events, event)
    least = (counters + offsets).min(axis=0)
    return counters + jnp.where(counters < least[None], own, 0)


def _is_within(gaps: np.ndarray, counters: Values) -> Flag:
    return (counters[0] == 0) & (counters[:, None] - counters[None] <= gaps).all()
