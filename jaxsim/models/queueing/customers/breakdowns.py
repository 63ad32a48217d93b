"""The step at which a server breaks down, or is repaired."""

import jax.numpy as jnp

from jaxsim.core.arrays import take
from jaxsim.models.queueing.customers.context import StepContext
from jaxsim.models.queueing.customers.records import DOWN, UP
from jaxsim.models.queueing.customers.tables import SERVER, SERVING


def switch_server(step: StepContext) -> None:
    """It draws the server's next time, and interrupts a service if there are now too many. After a
    repair, the rest of the step gives the server a customer."""
    tables, queue, fires = step.tables.breakdowns, step.queue, step.status == SERVER
    assert tables
    fails = fires & (take(step.run.records.work, step.slot) == UP)
    row = queue + jnp.where(fails, step.features.queues, 0)
    time = tables.times.time(step.features.breakdowns, step.noise.breakdown, row)
    step.change(step.only(step.slot, fires), clock=time, work=jnp.where(fails, DOWN, UP))

    now, word = step.now, step.noise.order
    number = take(
        tables.number, jnp.clip(step.slot - step.tables.first_server, 0, len(tables.number) - 1)
    )
    was_on_duty = number < take(now.servers, queue)
    too_many = now.count((SERVING,), queue) > take(now.working_seats, queue)
    serving = now.at((SERVING,), queue)
    chosen = now.any_of(serving, word)
    if "preempts" in step.flags:
        last = now.next_in(serving, queue, word, last=True)
        chosen = jnp.where(take(step.tables.preempts, queue) > 0, last, chosen)
    step.pause(chosen, fails & was_on_duty & too_many)
