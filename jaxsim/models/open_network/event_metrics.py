"""The metrics of a network with further events, summed over its elementary events."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.metric import Metric
from jaxsim.models.open_network import terms as roles
from jaxsim.models.open_network.kernel import Indexed, Kernel
from jaxsim.models.open_network.layout import Layout
from jaxsim.models.queue_metrics import Flows, queue_metrics


def event_metrics(layout: Layout, rates: Array, loops: Array) -> dict[str, Metric]:
    """`rates` is by elementary event; `loops` is each queue's rate of self-loops, per server."""
    table, count = layout.table, len(layout.names)
    terms, kernel = table.terms, Kernel(layout.table, layout.ranks.array, Indexed())
    amount, candidate = np.maximum(np.abs(terms.change), 1), terms.role == roles.CANDIDATE
    served, direct = terms.role == roles.SERVED, np.isin(terms.role, (roles.ENTERS, roles.WHOLE))
    first_choice = candidate & (np.cumsum(candidate, axis=1) == 1)
    outside = ~np.isin(terms.role, (roles.SERVED, roles.ABANDONED)).any(axis=1, keepdims=True)
    # An arrival that "blocks" has nowhere to wait, so it is lost like any other.
    arriving = outside & (direct | first_choice)

    def by_queue(counts: Array | np.ndarray) -> Array:
        return (
            jnp.zeros(len(layout.highest), rates.dtype)
            .at[terms.place]
            .add(rates[:, None] * counts)[:count]
        )

    def outcomes(state: Array) -> tuple[Array, Array, Array]:
        """By event: whether its customers are ready, whether it fires, and its terms' changes."""

        def effect(event: Array) -> tuple[Array, Array]:
            row = kernel.row(event)
            fires, changes = kernel.effect(kernel.lengths(state, row), row)
            return fires, jnp.stack(changes)

        fires, changes = jax.vmap(effect)(jnp.arange(len(rates), dtype=jnp.int32))
        lengths = state[terms.place]
        ready = jnp.all(direct | ((terms.low <= lengths) & (lengths <= terms.high)), axis=1)
        return ready[:, None], fires[:, None], changes

    def length(state: Array) -> Array:
        return state[:count]

    def busy(state: Array) -> Array:
        return jnp.minimum(length(state), layout.working_servers)

    def turned_away(state: Array) -> Array:
        _, fires, changes = outcomes(state)
        entered = changes * (direct | candidate)
        unplaced = first_choice * (entered.sum(axis=1, keepdims=True) == 0)
        return (fires | outside) * (direct * (amount - changes) + unplaced)

    def flows(state: Array) -> Flows:
        ready, fires, changes = outcomes(state)
        entered = changes * (direct | candidate)
        lost = turned_away(state) * (state[terms.place] + amount > terms.room)
        ended = by_queue(ready * served * amount) + loops * busy(state)
        return Flows(
            ended,
            by_queue((ready & ~fires) * served * amount),
            by_queue(entered + lost),
            by_queue(lost),
            by_queue(fires * served * amount) + loops * busy(state),
        )

    def taken(state: Array, role: int) -> Array:
        return by_queue(-outcomes(state)[2] * (terms.role == role))

    def departures(state: Array) -> Array:
        now = flows(state)
        unserved = taken(state, roles.ABANDONED) + taken(state, roles.REMOVED)
        return now.completed + unserved

    blocks = table.blocks[:, None] | np.any(
        direct & (terms.high < roles.UNLIMITED), axis=1, keepdims=True
    )
    losable = (direct | first_choice) * amount * (outside | ~blocks)
    most = Flows(
        served=by_queue(served * amount) + loops * layout.working_servers,
        blocked=by_queue(served * amount * blocks),
        offered=by_queue((direct | candidate) * amount),
        lost=by_queue(losable),
        completed=None,
    )
    stuck = bool(np.any(served & blocks))
    metrics = queue_metrics(
        layout,
        highest=layout.highest[:count],
        length=length,
        busy=busy,
        flows=flows,
        most=most,
        blocks=stuck,
    )
    metrics["response_time"] = dataclasses.replace(
        metrics["response_time"],
        per=departures,
        per_high=most.served
        + by_queue(amount * np.isin(terms.role, (roles.ABANDONED, roles.REMOVED))),
    )
    if np.any(abandons := terms.role == roles.ABANDONED):
        metrics["abandonment_probability"] = Metric(
            lambda state: taken(state, roles.ABANDONED),
            0,
            by_queue(abandons),
            departures,
            1,
            layout.names,
        )
    arrivals = by_queue(arriving * amount).sum()
    metrics["network_loss"] = Metric(
        lambda state: by_queue(turned_away(state)).sum() / arrivals,
        0,
        most.lost.sum() / arrivals,
        spiky=True,
    )
    return metrics
