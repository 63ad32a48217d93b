"""The flows of customers through an open network, from which its metrics follow."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.metric import Metric
from jaxsim.models.open_network.layout import Layout
from jaxsim.models.open_network.terms import UNLIMITED
from jaxsim.models.queue_metrics import Flows, queue_metrics
from jaxsim.models.queues import OUTSIDE


def network_metrics(layout: Layout, arrival_rate: Array, route_rate: Array) -> dict[str, Metric]:
    """The metrics, given the rate of one server along each route."""
    origin, destination = layout.route_ends
    enters = (destination != OUTSIDE) & (destination != origin)
    blocks = np.array(layout.blocks)[origin]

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
            completed=none.at[origin].add(along * ~(enters & full[destination] & blocks)),
            lost=(arrival_rate * full).at[destination].add(refused * ~blocks),
        )

    return queue_metrics(
        layout,
        highest=np.where(layout.highest < UNLIMITED, layout.highest, np.inf),
        length=lambda state: state,
        busy=busy,
        flows=flows,
        most=flows(jnp.asarray(np.minimum(layout.highest, UNLIMITED - 1))),
        blocks=any(layout.blocks),
    )
