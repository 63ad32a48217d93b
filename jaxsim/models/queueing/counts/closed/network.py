"""The closed network model, and the choice of its samplers."""

from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.kernel import BlockKernel, only_lane
from jaxsim.cftp.replay import replay
from jaxsim.core.abilities import Formula
from jaxsim.core.arrays import Values
from jaxsim.core.model import Method
from jaxsim.core.pytree import pytree, static
from jaxsim.core.text import counted
from jaxsim.core.validation import whole_number
from jaxsim.diagrams.diagram import Diagram
from jaxsim.models.chains.coupled import all_states_method, event_method, with_solved
from jaxsim.models.queueing.counts.closed import bits, gap_free, product_form, stopped, zones
from jaxsim.models.queueing.counts.closed.soundness import check_recurrence, check_routes
from jaxsim.models.queueing.counts.closed.states import MAX_ROWS, ClosedStates, closed_states
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.recipes import Recipe
from jaxsim.variates.alias import AliasTable
from jaxsim.variates.stream import TRAJECTORY, root_of, stream_of

_MOST_LISTED = 1 << 13
# A step of these bounds costs several events on packed words, and a sample takes hundreds.
_USUAL_HORIZON = 5000


@pytree
class ClosedNetwork(CountedNetwork):
    """A fixed population in queues that block. `sync_rate` has an entry per synchronisation."""

    kind: ClassVar[str] = "closed_network"

    service_rate: Values
    route_probability: Values
    sync_rate: Values
    layout: Layout = static()
    recipe: Recipe = static(default=Recipe())

    def describe(self) -> str:
        customers = sum(sum(group.customers) for group in self.layout.groups)
        queues = counted(len(self.layout.names), "queue")
        return f"closed network of {queues} and {counted(customers, 'customer')}"

    def flow_rates(self, xp: ModuleType = jnp) -> Array:
        """Unequal rates at a FIFO queue, which only traced ones can be, give NaN."""
        layout, rates = self.layout, self.route_rates(xp)
        origin, _, kind = layout.route_table
        fifo = np.array([station.discipline == "fifo" for station in layout.stations])
        if np.any(fifo := fifo[:, None] & (layout.visitors > 0)):
            service = xp.asarray(self.service_rate).reshape(fifo.shape)
            unequal = fifo & (service != xp.where(fifo, service, 0).max(axis=1, keepdims=True))
            rates = xp.where(unequal[origin, kind], np.nan, rates)
        return xp.concatenate([rates, xp.asarray(self.sync_rate)])

    def state_space(self) -> ClosedStates:
        return closed_states(self.layout)

    def validate(self) -> None:
        syncs = (len(self.layout.further),)
        self.check_rates(service_rate=self.layout.state_shape, sync_rate=syncs)
        check_routes(self)
        check_recurrence(self)

    def methods(self) -> list[Method]:
        states, costs = self.state_space(), self._diagram_costs()
        verdict = True, "a diagram encloses every state, whatever blocks"
        if min(costs) > bits.MAX_WORDS or states.rows > MAX_ROWS:
            verdict = False, f"it would take over {MAX_ROWS:,} rows or {bits.MAX_WORDS:,} words"
        diagram = event_method(self, "diagram", verdict, self._diagram_kernel)
        zone_kernel = partial(zones.zone_kernel, states=states)
        zone = event_method(self, "zones", zones.zone_verdict(states), zone_kernel, False)
        ring_kernel = partial(stopped.stopped_kernel, layout=self.layout)
        ring = event_method(
            self, "stopped-states", stopped.stopped_verdict(self.layout), ring_kernel, False
        )
        bounds = [zone, diagram] if zones.step_cost(states) < min(costs) else [diagram, zone]
        # With classes or synchronised moves, a bound may take far longer to close than all states.
        loose = self.layout.classes or self.layout.further
        coupled: list[Method] = [ring, *bounds, all_states_method(self)]
        others = with_solved(
            self, coupled, np.inf if loose else max(self.guessed_horizon(), _USUAL_HORIZON)
        )
        product = product_form.method(self)
        return [product, *others] if product_form.is_certain(self) else [*others, product]

    def has_product_form(self) -> bool:
        return not (self.layout.binds.any() or product_form.obstacle(self.layout))

    def formula(self) -> Formula | None:
        if product_form.obstacle(self.layout):
            return None
        if product_form.has_mean_values(self.layout):
            return "product form (mean value analysis)", product_form.exact_means(self)
        if not product_form.method(self).fits:
            return None
        return "product form (Buzen's convolution)", product_form.exact_means(self)

    def dormant_events(self) -> Array:
        return self.dormant_moves()[self.tables.events.plus]

    def band(self) -> int:
        count = self.state_space().count()
        return (
            1
            if self.layout.visitors.size == 2
            else self.state_space().band
            if count <= _MOST_LISTED
            else count
        )

    def diagrams(self, key: Array, events: Sequence[int]) -> list[Diagram]:
        """The diagram of the states still possible after each number of random events, for plots.

        Its layers are the queues, group by group, and its values are positions among class counts.
        """
        kernel = self._diagram_kernel(self.event_table())
        bound = cast(bits.BitDiagram | gap_free.GapFreeDiagram, kernel.bound)
        stream, graph = stream_of(root_of(key), 0, TRAJECTORY), self.state_space().diagram.graph
        counts = [whole_number("events", count, 0, kernel.tuning.max_horizon) for count in events]
        times, places = np.unique([0, *counts], return_inverse=True)
        found = replay(
            kernel.widest_lane(),
            jnp.asarray(times, float),
            lambda count: jnp.ones(()),
            lambda lane, count: kernel.apply_one(lane, kernel.past.event(stream, count)),
            only_lane,
        )
        steps = (jax.tree.map(lambda leaf, place=place: leaf[place], found) for place in places[1:])
        return [Diagram(arcs=bound.unpack(step), graph=graph) for step in steps]

    def _diagram_costs(self) -> tuple[float, float]:
        """The work of a step on bits, and on intervals."""
        return bits.word_count(self.state_space()), gap_free.step_cost(self.layout)

    def _diagram_kernel(self, table: AliasTable) -> BlockKernel:
        on_bits, on_intervals = self._diagram_costs()
        form = gap_free if on_intervals < on_bits else bits
        return form.diagram_kernel(table, self.state_space())
