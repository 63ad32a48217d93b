"""Networks in which nothing blocks: Gordon-Newell and BCMP weights on the diagram's arcs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxsim.core.derivatives import frozen
from jaxsim.core.errors import shown
from jaxsim.models.closed_network.layout import Layout
from jaxsim.models.traffic import visit_ratios


def obstacle(layout: Layout) -> str | None:
    """Why the stationary law has no product form, if it has none."""
    if layout.syncs:
        return "synchronised moves break the product form"
    for queue, name in enumerate(layout.names):
        if layout.binds[queue]:
            return f"the capacity of queue {shown(name)} can block a customer"
        rule = layout.disciplines[queue]
        if rule in ("priority", "longest") and np.count_nonzero(layout.visitors[queue]) > 1:
            return f"queue {shown(name)} serves by {rule}"
    return None


def log_demands(network: Any) -> Array:
    """`[queues, classes]`: visits over service rate, up to a factor per class and group."""
    layout = network.layout
    origin, destination, kind = layout.route_table
    queues, classes = layout.visitors.shape
    rates = frozen(network.route_rates(), network.dormant_flows()[: len(origin)])
    routing = jnp.zeros((classes, queues, queues)).at[kind, origin, destination].add(rates)
    return jnp.log(jnp.where(layout.visitors > 0, jax.vmap(visit_ratios)(routing).T, 1))


def log_weights(network: Any) -> Array:
    """`[layers, width]`, for the layout's diagram."""
    layout, demands = network.layout, log_demands(network)
    table = _class_weights(layout, demands) if layout.classes else _single_weights(layout, demands)
    return table[layout.order[:, None], layout.diagram.graph.value_table]


def _single_weights(layout: Layout, demands: Array) -> Array:
    """Scaled so that the likeliest state weighs 1, and summed outwards from it, since float32 would
    lose the differences between the large logarithms of a heavily loaded network."""
    count = np.arange(1, len(layout.values))
    gains = demands - np.log(np.minimum(count, layout.working_servers[:, None]))
    for queues, (customers,) in layout.groups:
        members = np.array(queues)
        gains = gains.at[members].add(-jnp.sort(gains[members].ravel())[-customers])
    falling = jnp.cumsum(jnp.minimum(gains, 0), axis=1)
    rising = lax.cumsum(jnp.minimum(-gains, 0), axis=1, reverse=True)
    return jnp.pad(falling, ((0, 0), (1, 0))) + jnp.pad(rising, ((0, 0), (0, 1)))


def _class_weights(layout: Layout, demands: Array) -> Array:
    totals = layout.values.sum(axis=1)
    count = np.arange(1, totals.max() + 1)
    speeds = np.log(np.minimum(count, np.maximum(layout.working_servers, 1)[:, None]))
    orders = special.gammaln(totals + 1) - special.gammaln(layout.values + 1).sum(axis=1)
    fixed = orders - np.pad(np.cumsum(speeds, axis=1), ((0, 0), (1, 0)))[:, totals]
    scaled = demands - demands.max(axis=0, keepdims=True)
    return fixed + jnp.sum(scaled[:, None] * layout.values[None], axis=-1)


def exact_means(network: Any) -> dict[str, Any]:
    """The metrics, from each queue's marginal law: the gradient of Buzen's constant."""
    layout = network.layout
    graph = layout.diagram.graph
    marginals = np.zeros((len(layout.names), len(layout.values)))
    slopes, tables = _marginals_and_tables(network)
    np.add.at(marginals, (layout.order[:, None], graph.value_table), np.asarray(slopes))
    means = {
        name: [np.einsum("vk...,kv->k...", part, marginals) for part in parts]
        for name, parts in tables.items()
    }
    with np.errstate(all="ignore"):
        return {
            name: parts[0] / parts[1] if parts[1:] else parts[0] for name, parts in means.items()
        }


@jax.jit
def _marginals_and_tables(network: Any) -> tuple[Array, dict[str, list[Array]]]:
    layout = network.layout
    # Each entry of a metric reads only its own queue, so one state can try a value in all of them.
    trials = layout.state_of(
        np, np.arange(len(layout.values))[:, None].repeat(len(layout.names), 1)
    )
    tables = {
        name: [jax.vmap(part)(trials) for part in metric.series]
        for name, metric in network.metrics().items()
    }
    return jax.grad(layout.diagram.log_constant)(log_weights(network)), tables
