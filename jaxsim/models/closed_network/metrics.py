"""The metrics of a closed network: those of any network, and some by class."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.metric import Metric
from jaxsim.models.closed_network.layout import Layout
from jaxsim.models.queue_metrics import Flows, queue_metrics


def closed_metrics(layout: Layout, route_rate: Array, sync_rate: Array) -> dict[str, Metric]:
    """The metrics, given the rate of one server along each route."""
    origin, destination, kind = layout.route_table
    shape, queues = layout.visitors.shape, np.arange(len(layout.names))
    takes, gives = np.zeros((2, len(layout.syncs), len(queues)), np.int32)
    for index, sync in enumerate(layout.syncs):
        for table, tokens in zip((takes, gives), sync, strict=True):
            table[index, [queue for queue, _ in tokens]] = [count for _, count in tokens]

    def busy(state: Array) -> Array:
        above, below = layout.service(jnp, state.reshape(shape), queues)
        return above.astype(float) / below

    def served(servers: Array, ready: Array) -> Array:
        """`[queues, classes]`, from the servers on each route and the synchronisations that try."""
        synchronised = jnp.sum((sync_rate * ready)[:, None] * takes, axis=0)[:, None]
        return jnp.zeros(shape).at[origin, kind].add(route_rate * servers) + synchronised

    def attempts(state: Array) -> tuple[Array, Array]:
        lengths, servers = state.reshape(shape).sum(axis=1), busy(state)[origin, kind]
        full = (lengths >= layout.room) & layout.binds
        ready = jnp.all(lengths[None] >= takes, axis=1)
        overflows = jnp.any(lengths[None] - takes + gives > layout.room[None], axis=1)
        stuck = full[destination] & (origin != destination)
        return served(servers * ~stuck, ready & ~overflows), served(
            servers * stuck, ready & overflows
        )

    def flows(state: Array) -> Flows:
        done, blocked = (part.sum(axis=1) for part in attempts(state))
        return Flows(done + blocked, blocked, done, jnp.zeros_like(done), done)

    def class_throughput(state: Array) -> Array:
        return attempts(state)[0]

    peak = served(jnp.asarray(layout.working_servers[origin]), jnp.ones(len(layout.syncs)))
    total = peak.sum(axis=1)
    metrics = queue_metrics(
        layout,
        highest=layout.room,
        length=lambda state: state.reshape(shape).sum(axis=1),
        busy=lambda state: busy(state).sum(axis=1),
        flows=flows,
        most=Flows(total, total * layout.binds.any(), total, 0 * total, total),
        blocks=True,
    )
    if layout.classes:
        labels = tuple(f"{name}/{kind}" for name in layout.names for kind in layout.classes)
        most = np.minimum(layout.visitors, layout.room[:, None])
        metrics |= {
            "class_queue_length": Metric(lambda state: state, 0, most, labels=labels),
            "class_throughput": Metric(class_throughput, 0, peak, labels=labels, spiky=True),
            "class_response_time": Metric(
                lambda state: state, 0, most, class_throughput, labels=labels, per_high=peak
            ),
        }
    return metrics
