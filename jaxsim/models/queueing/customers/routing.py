"""Where a customer goes once it is served, and what it does if there is no room."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Flag, take
from jaxsim.models.queueing.customers.context import NEVER, StepContext
from jaxsim.models.queueing.customers.queues import IN_LINE, least, picked
from jaxsim.models.queueing.customers.tables import BLOCK, LOSE, NO_RULE, SERVING, WAIT
from jaxsim.models.queueing.spec.parts import ROUTINGS, UNLIMITED
from jaxsim.variates.uniform import uniform

_COMPARING = "shortest_queue", "least_work", "fastest_service", "shortest_stay"


def next_place(step: StepContext, finishes: Array) -> Array:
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
    if step.flags.intersection(_COMPARING):
        options = tables.targets[place]
        queues = jnp.maximum(options, 0) // step.features.classes
        sizes = take(step.now.lengths, queues) - (queues == step.queue)
        listed, is_empty = jnp.asarray(np.arange(width, dtype=np.int32) < count), sizes == 0
        if "least_work" in step.flags:
            work = jnp.stack([_work(step, queue) for queue in queues])
            has_more = work > jnp.where(listed, work, jnp.inf).min() + tables.tolerance
            sizes = jnp.where(by("least_work"), has_more.astype(jnp.int32), sizes)
        for name, last in _last_times(step, finishes).items():
            candidates = least(listed, (~is_empty).astype(jnp.int32))
            times = jnp.where(candidates, take(last, jnp.maximum(options, 0)), jnp.inf)
            is_slower = times > times.min() + tables.tolerance
            sizes = jnp.where(by(name), is_slower.astype(jnp.int32), sizes)
        tied = least(listed, sizes)
        before = jnp.sum(np.tri(width, k=-1, dtype=bool) & tied[None], axis=1, dtype=jnp.int32)
        drawn = before == (point * tied.sum(dtype=jnp.int32)).astype(jnp.int32)
        compares = reduce(jnp.logical_or, map(by, _COMPARING))
        target = jnp.where(compares, picked(tied & drawn, options), target)
    if "overflow" in step.flags:
        options, order = tables.targets[place], jnp.arange(width, dtype=jnp.int32)
        first = picked(least(have_room(step, options, np.True_), order), order)
        target = jnp.where(by("overflow"), take(options, jnp.maximum(first, 0)), target)
    return target


def have_room(step: StepContext, places: Array, is_inside: Flag) -> Array:
    """Whether each would admit the step's customer, who `is_inside` its queue or else outside."""
    now, places = step.now, jnp.maximum(places, 0)
    queues, fits = step.queue_of(places), take(now.has_room, places)
    if "regions" in step.flags:
        region = step.tables.region
        stays_in_region = is_inside & (take(region, queues) == take(region, step.queue))
        fits &= stays_in_region | take(now.region_has_room, places)
    return fits | (is_inside & (queues == step.queue))


def refusal(
    step: StepContext, asks: Array, target: Array, own_rule: Array, from_queue: Array, is_new: Flag
) -> tuple[Array, Flag]:
    """What a customer who `asks` to enter does for lack of room, if anything; and whether it needs
    room in a region too. `own_rule` holds where the target sets none. One who comes
    `from_queue` is still in the step's queue."""
    if "limits" not in step.flags:
        return jnp.int32(NO_RULE), NEVER
    tables, now, queue = step.tables, step.now, step.queue_of(target)
    if_full = take(tables.if_full, target)
    rule = jnp.where(if_full != NO_RULE, if_full, jnp.where(is_new, LOSE, own_rule))
    without_server = jnp.where((rule == LOSE) | (is_new & (rule == BLOCK)), LOSE, WAIT)
    rule = jnp.where(from_queue, rule, without_server)
    rule = jnp.where(take(now.has_room, target), NO_RULE, rule)
    crossing: Flag = NEVER
    if "regions" in step.flags:
        region, classes = take(tables.region, queue), step.features.classes
        crossing = ~from_queue | (region != take(tables.region, step.queue))
        region_rule = take(tables.region_rule, region * classes + target % classes)
        rule = jnp.where(crossing & ~take(now.region_has_room, target), region_rule, rule)
        crossing |= rule == WAIT
    comes_back = from_queue & (queue == step.queue)  # and so always fits
    return jnp.where(asks & ~comes_back, rule, NO_RULE), crossing


def _last_times(step: StepContext, finishes: Array) -> dict[str, Array]:
    """Notes the service that ends. For each routing in use that goes by the last customer of
    each place, it gives their times."""
    run, found = step.run, {}
    here = (np.arange(step.places, dtype=np.int32) == step.place) & finishes
    if "fastest_service" in step.flags:
        found["fastest_service"] = jnp.where(
            here, take(run.records.work, step.slot), run.last_service
        )
    if "shortest_stay" in step.flags:
        found["shortest_stay"] = jnp.where(here, take(run.records.stay, step.slot), run.last_stay)
    step.run = run._replace(
        last_service=found.get("fastest_service"), last_stay=found.get("shortest_stay")
    )
    return found


def _work(step: StepContext, queue: Array) -> Array:
    """What the customers at a queue have yet to be served, for each of its servers."""
    now, records = step.now, step.run.records
    left = jnp.where(
        now.at((SERVING,), queue), records.clock, jnp.where(now.at(IN_LINE, queue), records.work, 0)
    )
    servers = jnp.maximum(take(now.servers, queue), 1)
    return jnp.where(
        servers < UNLIMITED, jnp.maximum(left, 0).sum() / servers.astype(left.dtype), 0
    )
