"""The states of independent trajectories at given times."""

from typing import NamedTuple, cast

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
from jaxsim.models.chains.jumps.model import JumpProcess
from jaxsim.models.chains.walks import JumpWalk, WalkOptions
from jaxsim.sampling.walks import Walking, walk_options
from jaxsim.simulation.paths import begin, simulable
from jaxsim.simulation.starts import repeated
from jaxsim.variates.alias import SLOTS
from jaxsim.variates.stream import TRANSIENT, Stream, stream_of
from jaxsim.variates.uniform import unit_exponential


class _VisitCursor(NamedTuple):
    """Where one trajectory is in its sequence of visits."""

    visits: Array
    time_left: Array  # from the last reading to the end of the visit to `state`
    state: object
    carried: object


def states_in_time(
    root: Array, model: Model, start: object, indices: Values, times: Values
) -> object:
    """Runs trajectories from `start`, and gives states of shape `[times, trajectories, ...]`."""
    dynamics = simulable(model).dynamics()
    if not isinstance(dynamics, BlockDynamics):
        has_walk = isinstance(model, EventChain | JumpProcess)
        walk = walk_options(cast(Walking, model), by_jumps=True, stream=1) if has_walk else None
        return _at_once(root, model, start, indices, times, options=walk)
    paths = begin(root, model, (None, None), indices, repeated(start, len(indices)))
    carried = paths.carried
    states = []
    for duration in np.diff(times, prepend=0):
        visit = _run_for(root, model, indices, carried, duration)
        # Runs that outgrow their arrays are repeated with larger ones.
        while np.isnan(visit.weight).any():
            carried = dynamics.recover(carried, visit.carried)
            visit = _run_for(root, model, indices, carried, duration)
        carried = visit.carried
        states.append(jax.device_get(visit.state))
    return jax.tree.map(lambda *each: np.stack(each), *states)


@kernel()
def _run_for(root: Array, model: Model, indices: Values, carried: object, duration: Array) -> Visit:
    run_for = cast(BlockDynamics, simulable(model).dynamics()).run_for
    return jax.vmap(run_for, (0, 0, None))(carried, stream_of(root, indices, TRANSIENT), duration)


@kernel("options")
def _at_once(
    root: Array,
    model: Model,
    start: object,
    indices: Values,
    times: Values,
    *,
    options: WalkOptions | None,
) -> object:
    streams = stream_of(root, indices, TRANSIENT)
    times = jnp.asarray(times)
    if options and isinstance(walk := cast(Walking, model).walk(options), JumpWalk):
        states = jnp.broadcast_to(jnp.asarray(start), (len(indices), *jnp.shape(start)))  # type: ignore[arg-type]
        return walk.states_at(states, streams, times)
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

    def visit(now: _VisitCursor) -> _VisitCursor:
        """Makes the next visit, whose weight is how long its state lasts."""
        noise = dynamics.noise(plan, stream.child(now.visits, SLOTS))
        state, weight, carried = dynamics.advance(plan, now.carried, jnp.int32(0), noise)
        return _VisitCursor(
            visits=now.visits + 1, time_left=now.time_left + weight, state=state, carried=carried
        )

    def to_reading(cursor: _VisitCursor, gap: Array) -> tuple[_VisitCursor, object]:
        cursor = cursor._replace(time_left=cursor.time_left - gap)
        cursor = lax.while_loop(lambda now: now.time_left <= 0, visit, cursor)
        return cursor, cursor.state

    first = _VisitCursor(
        visits=jnp.int32(0),
        time_left=jnp.zeros(()),
        state=start,
        carried=dynamics.enter(plan, start, stream.child(0, SLOTS + 1)),
    )
    return lax.scan(to_reading, first, jnp.diff(times, prepend=0))[1]
