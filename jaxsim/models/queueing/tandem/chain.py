"""A tandem as a chain of events on its counters, which can run forwards from perfect starts."""

from functools import partial
from types import ModuleType
from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bounds import Storage
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.table_events import TableEvents
from jaxsim.core.arrays import Flag, Values
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method
from jaxsim.core.pytree import pytree, static
from jaxsim.models.chains.box import ListedSpace
from jaxsim.models.chains.coupled import EventChain, event_method
from jaxsim.models.chains.walks import StoredCopies
from jaxsim.models.queueing.reporting import metrics_of
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.parts import Rates, flat_rates
from jaxsim.models.queueing.tandem.counters import Events, Tandem, tandem_of
from jaxsim.models.queueing.tandem.occupancy import occupancy_of, tandem_reading
from jaxsim.models.queueing.tandem.zones import rules_by_lane, zone_kernel
from jaxsim.variates.alias import AliasTable

ZONES = "couples by bounding how far each stage of the tandem can be ahead of each other one"


@pytree
class TandemChain(EventChain):
    """A state is the counters, of which the first is kept at 0.

    Attributes:
        arrival_rate, service_rate, law_entries: The network's.
        valid: 1 if they make sense, and otherwise 0.
    """

    kind: ClassVar[str] = "open_network"

    arrival_rate: Values
    service_rate: Values
    law_entries: Values | None
    valid: Values
    spec: NetworkSpec = static()
    description: str = static()

    @property
    def tandem(self) -> Tandem:
        return cast(Tandem, tandem_of(self.spec))

    def network_rates(self, xp: ModuleType = jnp) -> Rates:
        shape, none = self.spec.shape, xp.zeros(0)
        return Rates._make(none for _ in Rates._fields)._replace(
            arrival=xp.asarray(self.arrival_rate, float).reshape(shape),
            service=xp.asarray(self.service_rate, float).reshape(shape),
            abandon=xp.zeros(shape),
            law=none if self.law_entries is None else xp.asarray(self.law_entries, float),
        )

    def flat_rates(self, xp: ModuleType = jnp) -> Values:
        return flat_rates(xp, self.network_rates(xp))

    def describe(self) -> str:
        return self.description

    def validate(self) -> None:
        """Does nothing: the network that it was made from is already validated."""

    def parameters_valid(self) -> Flag:
        return cast(Flag, self.valid > 0)

    def metrics(self) -> dict[str, Metric]:
        rates, flat = self.network_rates(), jnp.asarray(self.flat_rates())

        def read(state: Array, fields: list[str]) -> list[Array]:
            occupancy = occupancy_of(self.tandem, state)
            reading = tandem_reading(self.tandem, occupancy, flat)
            # Every queue passes the same flow, which their work shows with the least noise.
            working = jnp.sum(reading.busy - reading.repeated / rates.service)
            flow = jnp.full_like(reading.busy, working / jnp.sum(1 / rates.service))
            reading = reading._replace(completed=flow, finished=flow / len(flow))
            return [getattr(reading, field) for field in fields]

        return metrics_of(self.spec, read, rates)

    def methods(self) -> list[Method]:
        kernel = partial(zone_kernel, self.tandem, lambda counters: counters)
        return [event_method(self, "zones", (True, ZONES), kernel, has_envelopes=False)]

    def state_space(self) -> ListedSpace:
        gaps = self.tandem.widest_gaps()
        return ListedSpace(gaps[:, 0], partial(_is_within, gaps))

    def state_count(self) -> float:
        """The network lists its own states, wherever they are few enough."""
        return np.inf

    def event_rates(self) -> Array:
        rates = self.tandem.counter_rates(jnp, self.flat_rates().astype(jnp.float32))
        return rates[self.tandem.events().counter]

    def event_table(self) -> AliasTable:
        table = super().event_table()
        return table._replace(valid=table.valid & self.parameters_valid())

    def events_per_change(self) -> float:
        """A lower bound on the events that are drawn for each one that ends a stage."""
        tandem, service = self.tandem, np.ravel(self.service_rate)
        supply = np.sum(self.arrival_rate) or (self.spec.customers[0] or 0) / np.sum(1 / service)
        flow = min(supply, np.min(tandem.servers * service))
        total = tandem.counter_rates(np, self.flat_rates(np))[tandem.events().counter].sum()
        return total / (flow * len(tandem.speed))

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
