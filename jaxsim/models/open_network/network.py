"""The open network model, and its constructor."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsim.cftp.bounds import AllStates, EventBound, MonotonePair, all_states_method
from jaxsim.core.errors import InputError, unknown
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method
from jaxsim.core.pytree import is_traced, pytree, single_precision, static
from jaxsim.core.validation import check_rates, positive_number, real_array, whole_number
from jaxsim.models.box import box_size, box_states
from jaxsim.models.coupled import CoupledChain
from jaxsim.models.open_network.layout import MAX_MOVES, Layout
from jaxsim.models.open_network.metrics import network_metrics
from jaxsim.models.open_network.packed import PackedPair, Packing
from jaxsim.models.open_network.transition import transition
from jaxsim.models.queues import (
    MAX_CAPACITY,
    Queue,
    in_queue,
    leaf,
    queue_indices,
    resolve_routes,
    server_count,
    with_queue_rate,
)
from jaxsim.variates.alias import alias_table


@pytree
class OpenNetwork(CoupledChain):
    """Queues with Poisson arrivals and exponential services. A state is the queue lengths.

    Attributes:
        arrival_rate, service_rate: One entry per queue.
        route_probability: One entry per pair in `layout.routes`, exits included.
    """

    kind: ClassVar[str] = "open_network"
    integer_kernel: ClassVar[bool] = True

    arrival_rate: Any
    service_rate: Any
    route_probability: Any
    layout: Layout = static()

    def describe(self) -> str:
        count = len(self.layout.names)
        return f"open network of {count:,} queue{'s' * (count > 1)}"

    def validate(self) -> None:
        names = self.layout.names
        for key in ("arrival_rate", "service_rate"):
            rates = real_array(key, getattr(self, key))
            if rates.shape != (len(names),):
                raise InputError(f"{key} has shape {rates.shape}; give one rate for each queue")
            for name, rate in zip(names, rates, strict=True):
                with in_queue(name):
                    check_rates(key, rate)
        origin, _ = self.layout.route_ends
        probability = check_rates("route_probability", self.route_probability)
        if probability.shape != origin.shape or not np.allclose(
            np.bincount(origin, probability), 1
        ):
            raise InputError(
                "route_probability must follow layout.routes and sum to 1 from each queue"
            )
        if not np.any(self.arrival_rate) and not np.any(self.service_rate):
            raise InputError("every rate is 0; give some queue a positive arrival_rate")

    def methods(self) -> list[Method]:
        reason = "every event keeps states in order, so the empty and the full network bound all"
        return [Method("monotone", True, reason), all_states_method(self.state_count())]

    def with_value(self, parameter: str, value: Any) -> Self:
        return with_queue_rate(self, self.layout.names, parameter, value)

    def bound(self, method: str) -> EventBound:
        table = alias_table(single_precision(self).event_rates())
        if method == "all-states":
            return AllStates(table, self.step, jnp.asarray(self.states()))
        if (packing := Packing(self.layout)).fits:
            return PackedPair(table, packing)
        highest = jnp.asarray(self.layout.highest)
        return MonotonePair(table, self.step, jnp.zeros_like(highest), highest)

    def metrics(self) -> dict[str, Metric]:
        return network_metrics(self.layout, jnp.asarray(self.arrival_rate), self._route_rate())

    def columns(self) -> tuple[str, ...]:
        return self.layout.names

    def state_count(self) -> int:
        return box_size(0 * self.layout.highest, self.layout.highest)

    def states(self) -> NDArray[np.int32]:
        return box_states(0 * self.layout.highest, self.layout.highest)

    def initial_state(self) -> NDArray[np.int32]:
        return np.zeros_like(self.layout.highest)

    def step(self, state: Array, event: Array) -> Array:
        return transition(self.layout, state, event)

    def event_rates(self) -> Array:
        flows = jnp.concatenate([jnp.asarray(self.arrival_rate), self._route_rate()])
        return flows[self.layout.moves.flow]

    def _route_rate(self) -> Array:
        return jnp.asarray(self.service_rate)[self.layout.route_ends[0]] * self.route_probability


def open_network(queues: Sequence[Queue]) -> OpenNetwork:
    """An open network from its queues. Rates may be traced.

    >>> network = open_network([
    ...     Queue("web", capacity=10, arrival_rate=1.5, service_rate=2, routes={"db": 0.4}),
    ...     Queue("db", capacity=4, servers=2, service_rate=0.5),
    ... ])
    >>> network.describe()
    'open network of 2 queues'
    """
    indices = queue_indices(queues)
    capacity, servers, routes = [], [], {}
    for origin, queue in enumerate(queues):
        with in_queue(queue.name):
            queue.refuse("an open network", but=[key for key in vars(queue) if key != "discipline"])
            if queue.capacity is None:
                raise InputError("capacity is missing; set one, as queues must be finite")
            if queue.when_full not in (None, "lose", "block"):
                raise unknown("when_full value", queue.when_full, ("lose", "block"))
            for key in ("arrival_rate", "service_rate"):
                if not is_traced(rate := getattr(queue, key)):
                    positive_number(key, rate, or_zero=True)
            capacity.append(whole_number("capacity", queue.capacity, 1, MAX_CAPACITY))
            servers.append(server_count(queue.servers))
            for destination, probability in resolve_routes(queue.routes, indices).items():
                routes[origin, destination] = probability
    blocks = tuple(queue.when_full == "block" for queue in queues)
    layout = Layout(tuple(indices), tuple(capacity), tuple(servers), blocks, tuple(routes))
    if (moves := layout.copies.sum(dtype=np.int64)) > MAX_MOVES:
        raise InputError(
            f"servers times routes gives {moves:,} events, over the limit of {MAX_MOVES:,}; "
            "use fewer servers or routes"
        )
    network = OpenNetwork(
        arrival_rate=leaf([queue.arrival_rate for queue in queues]),
        service_rate=leaf([queue.service_rate for queue in queues]),
        route_probability=leaf(list(routes.values())),
        layout=layout,
    )
    if not is_traced(network):
        network.validate()
    return network
