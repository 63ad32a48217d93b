"""Where a customer goes once it is served."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import take
from jaxsim.models.queueing.customers.moment import Moment
from jaxsim.models.queueing.customers.queues import IN_LINE, least, picked
from jaxsim.models.queueing.customers.tables import SERVING
from jaxsim.models.queueing.general.design import ROUTINGS
from jaxsim.models.queueing.table import UNLIMITED
from jaxsim.variates.uniform import uniform


def next_place(step: Moment, finishes: Array) -> Array:
    """A place, or OUTSIDE."""
    tables, place = step.tables, step.place
    point, width = uniform(step.noise.choice, dtype=jnp.float32), tables.targets.shape[1]
    target, count = tables.choices.draw(place, point), take(tables.target_count, place)

    def by(routing: str) -> Array:
        return take(tables.routing, place) == ROUTINGS.index(routing)

    if "round_robin" in step.flags:
        turn = take(step.run.turns, place)
        target = jnp.where(by("round_robin"), take(tables.targets, place * width + turn), target)
        here = (np.arange(step.places, dtype=np.int32) == place) & finishes & by("round_robin")
        turns = jnp.where(here, jnp.where(turn + 1 < count, turn + 1, 0), step.run.turns)
        step.run = step.run._replace(turns=turns)
    if step.flags & {"shortest_queue", "least_work"}:
        options = tables.targets[place]
        queues = jnp.maximum(options, 0) // step.features.classes
        sizes = take(step.now.lengths, queues) - (queues == step.queue)
        listed = jnp.asarray(np.arange(width, dtype=np.int32) < count)
        if "least_work" in step.flags:
            work = jnp.stack([_work(step, queue) for queue in queues])
            has_more = work > jnp.where(listed, work, jnp.inf).min() + tables.tolerance
            sizes = jnp.where(by("least_work"), has_more.astype(jnp.int32), sizes)
        tied = least(listed, sizes)
        before = jnp.sum(np.tri(width, k=-1, dtype=bool) & tied[None], axis=1, dtype=jnp.int32)
        drawn = before == (point * tied.sum(dtype=jnp.int32)).astype(jnp.int32)
        target = jnp.where(
            by("shortest_queue") | by("least_work"), picked(tied & drawn, options), target
        )
    return target


def _work(step: Moment, queue: Array) -> Array:
    """What the customers at a queue have yet to be served, for each of its servers."""
    now, records = step.now, step.run.records
    left = jnp.where(
        now.at((SERVING,), queue), records.clock, jnp.where(now.at(IN_LINE, queue), records.work, 0)
    )
    servers = jnp.maximum(take(now.servers, queue), 1)
    return jnp.where(
        servers < UNLIMITED, jnp.maximum(left, 0).sum() / servers.astype(left.dtype), 0
    )
