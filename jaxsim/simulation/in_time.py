"""The states of independent trajectories at given times."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.replay import HasEnvelopes, replay
from jaxsim.core.arrays import Values
from jaxsim.core.compiling import kernel
from jaxsim.core.dynamics import BlockDynamics, Visit
from jaxsim.core.model import Model
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.chains.walks import JumpWalk
from jaxsim.simulation.paths import begin, simulable
from jaxsim.simulation.starts import repeated
from jaxsim.variates.alias import SLOTS
from jaxsim.variates.stream import TRANSIENT, Stream, stream_of
from jaxsim.variates.uniform import unit_exponential


def states_in_time(
    root: Array, model: Model, start: object, indices: Values, times: Values
) -> object:
    """Every leaf is `[times, trajectories, ...]`."""
    if not isinstance(dynamics := simulable(model).dynamics(), BlockDynamics):
        return _at_once(root, model, start, indices, times)
    paths = begin(root, model, (None, None), indices, repeated(start, len(indices)))
    carried, states = paths.carried, list[object]()
    for duration in np.diff(times, prepend=0):
        while np.isnan((visit := _run_for(root, model, indices, carried, duration)).weight).any():
            carried = dynamics.recover(carried, visit.carried)
        carried, states = visit.carried, [*states, jax.device_get(visit.state)]
    return jax.tree.map(lambda *each: np.stack(each), *states)


@kernel()
def _run_for(root: Array, model: Model, indices: Values, carried: object, duration: Array) -> Visit:
    run_for = cast(BlockDynamics, simulable(model).dynamics()).run_for
    return jax.vmap(run_for, (0, 0, None))(carried, stream_of(root, indices, TRANSIENT), duration)


@kernel()
def _at_once(root: Array, model: Model, start: object, indices: Values, times: Values) -> object:
    streams, times = stream_of(root, indices, TRANSIENT), jnp.asarray(times)
    if isinstance(model, EventChain) and isinstance(walk := model.walk(by_jumps=True), JumpWalk):

        def run(states: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            states = walk.run_for(
                states, streams.child(given[0], 0), jnp.full(len(indices), given[1])
            )
            return states, states[:, 0]

        states = jnp.broadcast_to(jnp.asarray(start), (len(indices), 1, *jnp.shape(start)))  # type: ignore[arg-type]
        return lax.scan(
            run, states, (jnp.arange(len(times), dtype=jnp.int32), jnp.diff(times, prepend=0))
        )[1]
    return jax.vmap(lambda stream: _one_trajectory(model, start, stream, times), out_axes=1)(
        streams
    )


def _one_trajectory(model: Model, start: object, stream: Stream, times: Array) -> object:
    if isinstance(model, EventChain):
        table, rate = model.event_table(), model.jump_rate()

        def wait(count: Array) -> Array:
            return unit_exponential(stream.bits(count, SLOTS)) / rate

        def jump(state: Array, count: Array) -> Array:
            return model.step(state, table.draw(stream, count))

        return replay(start, times, wait, jump, lambda state: state)  # type: ignore[arg-type]
    if isinstance(model, HasEnvelopes):
        return model.trace_envelopes(stream, start, times)[0]
    dynamics = simulable(model).dynamics()
    plan = dynamics.plan()

    def visit(carry: tuple) -> tuple:
        """A visit's weight is how long its state lasts."""
        noise = dynamics.noise(plan, stream.child(carry[0], SLOTS))
        state, weight, carried = dynamics.advance(plan, carry[3], jnp.int32(0), noise)
        return carry[0] + 1, carry[1] + weight, state, carried

    def to_reading(carry: tuple, gap: Array) -> tuple[tuple, object]:
        carry = lax.while_loop(
            lambda now: now[1] <= 0, visit, (carry[0], carry[1] - gap, *carry[2:])
        )
        return carry, carry[2]

    first = (
        jnp.int32(0),
        jnp.zeros(()),
        start,
        dynamics.enter(plan, start, stream.child(0, SLOTS + 1)),
    )
    return lax.scan(to_reading, first, jnp.diff(times, prepend=0))[1]
