"""The per-queue figures of any network, each the mean of a function of the state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.metric import Metric


class Flows(NamedTuple):
    """Customers per unit of time at each queue, while the network is in one state."""

    served: Array  # services that end here
    blocked: Array  # of those, the ones that must be repeated
    offered: Array  # customers who try to enter
    lost: Array  # of those, the ones who are turned away for good
    completed: Any  # services that are not repeated


def queue_metrics(
    layout: Any,
    *,
    highest: Any,
    length: Callable[[Array], Array],
    busy: Callable[[Array], Array],
    flows: Callable[[Array], Flows],
    most: Flows,
    blocks: bool,
) -> dict[str, Metric]:
    """The metrics, from a state's lengths, busy servers and flows. `most` bounds each flow."""
    servers = np.array([count or 1 for count in layout.servers], np.int32)

    def metric(value: Callable[[Array], Array], high: Any, **options: Any) -> Metric:
        return Metric(value, 0, high, labels=layout.names, **options)

    def share(part: str, whole: str) -> Metric:
        def flow(name: str) -> Callable[[Array], Array]:
            return lambda state: getattr(flows(state), name)

        return metric(
            flow(part),
            getattr(most, part),
            per=flow(whole),
            per_high=getattr(most, whole),
            ceiling=1,
            spiky=True,
        )

    def throughput(state: Array) -> Array:
        return flows(state).completed

    metrics = {
        "queue_length": metric(length, highest),
        "utilisation": metric(
            lambda state: busy(state).astype(float) / servers, layout.working_servers / servers
        ),
        "throughput": metric(throughput, most.served, spiky=True),
        "response_time": metric(length, highest, per=throughput, per_high=most.served),
        "loss_probability": share("lost", "offered"),
    }
    return metrics | ({"blocking_probability": share("blocked", "served")} if blocks else {})
