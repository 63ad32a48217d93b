"""The closed network model."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsim.cftp.bounds import AllStates, EventBound, all_states_method
from jaxsim.core.derivatives import Sensitive, along, is_dormant
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method
from jaxsim.core.pytree import is_traced, pytree, single_precision, static
from jaxsim.core.sampler import Sampler
from jaxsim.core.text import counted
from jaxsim.core.validation import near_one, whole_number
from jaxsim.diagrams.diagram import Diagram
from jaxsim.diagrams.sampler import PathSampler
from jaxsim.models.box import checked_state, in_box
from jaxsim.models.closed_network import bits, gap_free, product_form
from jaxsim.models.closed_network.layout import Layout
from jaxsim.models.closed_network.metrics import closed_metrics
from jaxsim.models.closed_network.soundness import check_rates_and_routes, check_recurrence
from jaxsim.models.coupled import CoupledChain
from jaxsim.models.queues import with_queue_rate
from jaxsim.variates.alias import alias_table
from jaxsim.variates.stream import TRAJECTORY, root_of, stream_of

# Measured: a step on intervals costs about this many steps on one word, per row.
_GAP_FREE_COST = 2


@pytree
class ClosedNetwork(CoupledChain):
    """A fixed population in queues that block. A state is the queue lengths, by class if any.

    Attributes:
        service_rate: Shaped like a state.
        route_probability: One entry per triple in `layout.routes`.
        sync_rate: One entry per synchronisation.
    """

    kind: ClassVar[str] = "closed_network"
    integer_kernel: ClassVar[bool] = True

    service_rate: Any
    route_probability: Any
    sync_rate: Any
    layout: Layout = static()

    def describe(self) -> str:
        customers = sum(sum(counts) for _, counts in self.layout.groups)
        queues = counted(len(self.layout.names), "queue")
        return f"closed network of {queues} and {counted(customers, 'customer')}"

    def validate(self) -> None:
        check_rates_and_routes(self)
        check_recurrence(self)

    def is_sensible(self) -> Array:
        origin, _, kind = self.layout.route_table
        sums = jnp.zeros(self.layout.visitors.shape).at[origin, kind].add(self.route_probability)
        return CoupledChain.is_sensible(self) & near_one(sums[origin, kind], len(self.layout.names))

    def with_value(self, parameter: str, value: Any) -> Self:
        return with_queue_rate(self, self.layout.names, parameter, value)

    def methods(self) -> list[Method]:
        obstacle = product_form.obstacle(self.layout)
        direct = "no capacity can bind, so the law is a product and needs no coupling"
        diagram = Method("diagram", True, "a diagram encloses every state, whatever blocks")
        if self._diagram_cost() > bits.MAX_WORDS:
            diagram = Method(
                "diagram", False, f"it would take over {bits.MAX_WORDS:,} words a sample"
            )
        everything = all_states_method(self.state_count())
        return [Method("product-form", not obstacle, obstacle or direct), diagram, everything]

    def bound(self, method: str) -> EventBound:
        table = alias_table(single_precision(self).event_rates())
        if method == "all-states":
            return AllStates(table, self.step, jnp.asarray(self.states()))
        if self._diagram_cost() < bits.word_count(self.layout):
            return gap_free.GapFreeDiagram(table, self.layout)
        return bits.BitDiagram(table, self.layout)

    def sampler(self, method: str) -> Sampler:
        return (
            self._direct(lambda state: state)
            if method == "product-form"
            else super().sampler(method)
        )

    def gradient_sampler(self, method: str, directions: Any, pathwise: bool) -> Sampler:
        if method != "product-form":
            return super().gradient_sampler(method, directions, pathwise)
        # The score lacks the constant's derivative, which a covariance does not notice.
        slopes = along(product_form.log_demands, self, directions)
        slopes = slopes.reshape(len(slopes), -1)
        return self._direct(
            lambda state: Sensitive(state, jnp.sum(slopes * state.reshape(1, -1), 1))
        )

    def metrics(self) -> dict[str, Metric]:
        return closed_metrics(self.layout, self.route_rates(), jnp.asarray(self.sync_rate))

    def formula(self) -> tuple[str, dict[str, Any]] | None:
        if product_form.obstacle(self.layout):
            return None
        return "product form (Buzen's convolution)", product_form.exact_means(self)

    def columns(self) -> tuple[str, ...]:
        names, classes = self.layout.names, self.layout.classes
        return tuple(f"{name}/{kind}" for name in names for kind in classes) or names

    def state_count(self) -> int:
        return self.layout.state_count

    def states(self) -> NDArray[np.int32]:
        return self.layout.state_of(np, np.concatenate(list(self.layout.diagram.batches())))

    def initial_state(self) -> NDArray[np.int32]:
        return self.layout.state_of(np, next(self.layout.diagram.states()))

    def checked_start(self, start: Any) -> NDArray[np.int32]:
        if start is None:
            return self.initial_state()
        most = self.layout.visitors.reshape(self.layout.state_shape)
        state = checked_state(start, 0 * most, most)
        if not (is_traced(state) or self.holds(state)):
            raise InputError("start must place every customer, within the capacities and balances")
        return state

    def holds(self, start: Any) -> Any:
        layout, counts = self.layout, start.reshape(self.layout.visitors.shape)
        fits = in_box(counts, 0, layout.visitors) & (counts.sum(axis=1) <= layout.room).all()
        for queues, total in layout.groups:
            fits &= (counts[np.array(queues)].sum(axis=0) == np.array(total)).all()
        balances = (counts[..., None] * layout.weights).sum(axis=(0, 1))
        return fits & (balances == np.asarray(layout.totals)).all()

    def event_rates(self) -> Array:
        flows, events = jnp.concatenate([self.route_rates(), self.sync_rate]), self.layout.events
        return flows[events.flow] * events.share.astype(flows.dtype)

    def step(self, state: Array, event: Array) -> Array:
        layout, counts = self.layout, state.reshape(self.layout.visitors.shape)
        queue, _, change, kind = (jnp.asarray(column)[event] for column in layout.events[:4])
        fires = jnp.all(layout.allows(jnp, counts[queue], event))
        return counts.at[queue, kind].add(change * fires).reshape(state.shape)

    def diagrams(self, key: Array, events: list[int]) -> list[Diagram]:
        """The diagram of the states still possible after each number of random events, for plots.

        Its layers are the queues, group by group, and its values are positions among class counts.
        """
        bound: Any = self.bound("diagram")
        stream, complete = stream_of(root_of(key), 0, TRAJECTORY), self.layout.diagram

        @jax.jit
        def after(count: Array) -> Any:
            def step(time: Array, bounds: Any) -> Any:
                return bound.advance(bounds, bound.event(stream, time)[None, None])

            start = jax.tree.map(lambda leaf: leaf[..., None], bound.widest(None))
            return jax.tree.map(lambda leaf: leaf[..., 0], lax.fori_loop(0, count, step, start))

        counts = [whole_number("events", count, 0, bound.max_horizon) for count in events]
        return [Diagram(arcs=bound.unpack(after(count)), graph=complete.graph) for count in counts]

    def dormant_flows(self) -> Array:
        """Routes, then synchronisations. All the events of one are dormant together."""
        flows = jnp.concatenate([self.route_rates(), self.sync_rate])
        return is_dormant(flows, flows[self.layout.events.flow].max())

    def dormant_events(self) -> Array:
        return self.dormant_flows()[self.layout.events.flow]

    def route_rates(self) -> Array:
        """Of one server along each route. Unequal rates at a FIFO queue, if traced, give NaN."""
        origin, _, kind = self.layout.route_table
        rates = jnp.reshape(jnp.asarray(self.service_rate), self.layout.visitors.shape)
        if np.any(
            fifo := (np.array(self.layout.disciplines) == "fifo")[:, None]
            & (self.layout.visitors > 0)
        ):
            fastest = jnp.where(fifo, rates, 0).max(axis=1, keepdims=True)
            rates = jnp.where(fifo & (rates != fastest), jnp.nan, rates)
        return rates[origin, kind] * self.route_probability

    def _diagram_cost(self) -> int:
        """The work of a step in the cheaper of the diagram's two forms."""
        layout, packed = self.layout, bits.word_count(self.layout)
        if not gap_free.applies(layout):
            return packed
        return min(packed, _GAP_FREE_COST * len(layout.names) * (layout.groups[0][1][0] + 1))

    def _direct(self, finish: Any) -> Sampler:
        layout, graph = self.layout, self.layout.diagram.graph

        def state(choices: Array) -> Any:
            positions = jnp.asarray(graph.value_table)[np.arange(graph.layers), choices]
            return finish(layout.state_of(jnp, positions))

        return PathSampler(graph, product_form.log_weights(self), state)
