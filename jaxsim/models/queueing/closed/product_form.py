"""Networks in which nothing blocks: Gordon-Newell and BCMP weights on the diagram's arcs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy import special

from jaxsim.core.derivatives import (
    Directions,
    ScoredSample,
    directional_derivatives,
    frozen,
    is_dormant,
)
from jaxsim.core.errors import shown
from jaxsim.core.model import Method
from jaxsim.diagrams.sampler import PathSampler
from jaxsim.models.queueing.closed.states import ClosedStates, closed_states
from jaxsim.models.queueing.layout import Layout
from jaxsim.models.queueing.metrics import unblocked_means
from jaxsim.models.queueing.network import Network
from jaxsim.models.queueing.traffic import visit_ratios


def method(network: Network) -> Method:
    states = closed_states(network.layout)

    def sampler(finish: Callable[[Array], object] = lambda state: state) -> PathSampler:
        graph = states.diagram.graph

        def state(choices: Array) -> object:
            positions = jnp.asarray(graph.value_table)[np.arange(graph.layers), choices]
            return finish(jnp.asarray(states.from_positions(jnp, positions)))

        return PathSampler(graph, log_weights(network), state)

    def gradient_sampler(directions: Directions) -> PathSampler:
        # The score lacks the constant's derivative, which a covariance does not notice.
        slopes = directional_derivatives(log_demands, network, directions)
        slopes = slopes.reshape(len(slopes), -1)
        return sampler(lambda state: ScoredSample(state, jnp.sum(slopes * state.reshape(1, -1), 1)))

    why_not = obstacle(network.layout)
    reason = why_not or "no capacity can bind, so the law is a product and needs no coupling"
    return Method(
        "product-form", not why_not, reason, sampler=sampler, gradient_sampler=gradient_sampler
    )


def dormant_flows(network: Network) -> Array:
    """Routes, then synchronisations. All the events of one are dormant together."""
    flows = network.flow_rates()
    return is_dormant(flows, jnp.max(flows * (network.tables.event_counts > 0)))


def obstacle(layout: Layout) -> str | None:
    """Why the stationary law has no product form, if it has none."""
    if layout.further:
        return "synchronised moves break the product form"
    for queue, name in enumerate(layout.names):
        if layout.binds[queue]:
            return f"the capacity of queue {shown(name)} can block a customer"
        rule = layout.stations[queue].discipline
        if rule in ("priority", "longest") and np.count_nonzero(layout.visitors[queue]) > 1:
            return f"queue {shown(name)} serves by {rule}"
    return None


def log_demands(network: Network) -> Array:
    """`[queues, classes]`: visits over service rate, up to a factor per class and group."""
    layout = network.layout
    origin, destination, kind = layout.route_table
    queues, classes = layout.visitors.shape
    rates = frozen(network.flow_rates(), dormant_flows(network))
    routing = jnp.zeros((classes, queues, queues)).at[kind, origin, destination].add(rates)
    return jnp.log(jnp.where(layout.visitors > 0, jax.vmap(visit_ratios)(routing).T, 1))


def log_weights(network: Network) -> Array:
    """`[layers, width]`, for the layout's diagram."""
    states, weights = closed_states(network.layout), _single_weights
    if network.layout.classes:
        weights = _class_weights
    table = weights(states, log_demands(network))
    return table[states.order[:, None], states.diagram.graph.value_table]


def _single_weights(states: ClosedStates, demands: Array) -> Array:
    """Scaled so that the likeliest state weighs 1, and summed outwards from it, since float32 would
    lose the differences between the large logarithms of a heavily loaded network."""
    layout, count = states.layout, np.arange(1, len(states.values))
    gains = demands - np.log(np.minimum(count, layout.working_servers[:, None]))
    for queues, (customers,) in layout.groups:
        members = np.array(queues)
        gains = gains.at[members].add(-jnp.sort(gains[members].ravel())[-customers])
    falling = jnp.cumsum(jnp.minimum(gains, 0), axis=1)
    rising = lax.cumsum(jnp.minimum(-gains, 0), axis=1, reverse=True)
    return jnp.pad(falling, ((0, 0), (1, 0))) + jnp.pad(rising, ((0, 0), (0, 1)))


def _class_weights(states: ClosedStates, demands: Array) -> Array:
    layout, totals = states.layout, states.values.sum(axis=1)
    count = np.arange(1, totals.max() + 1)
    speeds = np.log(np.minimum(count, np.maximum(layout.working_servers, 1)[:, None]))
    orders = special.gammaln(totals + 1) - special.gammaln(states.values + 1).sum(axis=1)
    fixed = orders - np.pad(np.cumsum(speeds, axis=1), ((0, 0), (1, 0)))[:, totals]
    scaled = demands - demands.max(axis=0, keepdims=True)
    return fixed + jnp.sum(scaled[:, None] * states.values[None], axis=-1)


def exact_means(network: Network) -> dict[str, ArrayLike]:
    """The metrics, from each queue's marginal law: the gradient of Buzen's constant."""
    layout, states = network.layout, closed_states(network.layout)
    marginals = np.zeros((len(layout.names), len(states.values)))
    places = states.order[:, None], states.diagram.graph.value_table
    np.add.at(marginals, places, np.asarray(_marginals(network)))
    busy = np.einsum("kv,vkc->kc", marginals, layout.busy(np, states.values[:, None]))
    return unblocked_means(layout, marginals @ states.values, busy, network.service_rate)


@jax.jit
def _marginals(network: Network) -> Array:
    return jax.grad(closed_states(network.layout).diagram.log_constant)(log_weights(network))
