"""Per-queue figures of an open network, each the mean of a function of the state."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.metric import Metric
from jaxsim.models.open_network.layout import Layout
from jaxsim.models.queues import OUTSIDE


class Flows(NamedTuple):
    """Customers per unit of time at each queue, while the network is in one state."""

    served: Array  # services that end here
    blocked: Array  # of those, the ones that must be repeated
    offered: Array  # customers who try to enter
    lost: Array  # of those, the ones who are turned away for good


def network_metrics(layout: Layout, arrival_rate: Array, route_rate: Array) -> dict[str, Metric]:
    """The metrics, given the rate of one server along each route."""
    origin, destination = layout.route_ends
    enters = (destination != OUTSIDE) & (destination != origin)
    blocks = np.array(layout.blocks)[origin]
    servers = np.array([count or 1 for count in layout.servers], np.int32)

    def busy(state: Array) -> Array:
        return jnp.minimum(state, layout.working_servers)

    def flows(state: Array) -> Flows:
        full = state == layout.highest
        along = busy(state)[origin] * route_rate
        refused = along * (enters & full[destination])
        none = jnp.zeros_like(arrival_rate)
        return Flows(
            served=none.at[origin].add(along),
            blocked=none.at[origin].add(refused * blocks),
            offered=arrival_rate.at[destination].add(along * enters - refused * blocks),
            lost=(arrival_rate * full).at[destination].add(refused * ~blocks),
        )

    def throughput(state: Array) -> Array:
        return jnp.maximum(flows(state).served - flows(state).blocked, 0)

    most = flows(jnp.asarray(layout.highest))
    names = layout.names
    metrics = {
        "queue_length": Metric(lambda state: state, 0, layout.highest, labels=names),
        "utilisation": Metric(
            lambda state: busy(state).astype(float) / servers,
            0,
            layout.working_servers / servers,
            labels=names,
        ),
        "throughput": Metric(throughput, 0, most.served, labels=names),
        "response_time": Metric(lambda state: state, 0, layout.highest, throughput, labels=names),
        "loss_probability": Metric(
            lambda state: flows(state).lost,
            0,
            most.lost,
            per=lambda state: flows(state).offered,
            ceiling=1,
            labels=names,
        ),
    }
    if any(layout.blocks):
        metrics["blocking_probability"] = Metric(
            lambda state: flows(state).blocked,
            0,
            most.blocked,
            per=lambda state: flows(state).served,
            ceiling=1,
            labels=names,
        )
    return metrics
