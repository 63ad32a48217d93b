"""Runs trajectories side by side and keeps only the sums of their metrics.

The stride from step `t` of trajectory `i` is a function of `(key, i, t)`. Calls begin a whole
number of strides into a part, so cutting a run into calls changes nothing.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.abilities import Simulable, SimulatedAs
from jaxsim.core.arrays import Flag, Values
from jaxsim.core.compiling import kernel
from jaxsim.core.dynamics import BlockDynamics, Carried, Dynamics, Outlook, Spacing
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Model
from jaxsim.jaxprs.fusing import fused_by_row, runs_on_host
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.chains.walks import Walk
from jaxsim.simulation.schedule import Stride
from jaxsim.variates.alias import SLOTS, AliasTable, alias_table
from jaxsim.variates.stream import FORWARD, Stream, stream_of
from jaxsim.variates.wide import choose

#: The most measurements in one uncompensated sum on the device, since it may be in float32.
STRETCH = 1 << 13
#: About how many numbers a block of steps may hold.
BLOCK_ENTRIES = 1 << 16
_LONGEST_BLOCK = 256

#: The table of events, if there are any, and the model's own plan.
Plan = tuple[AliasTable | None, object]


class Paths(NamedTuple):
    """Every leaf has one row per trajectory."""

    stream: Stream
    carried: object
    start: object  # the state that it began in


class Sums(NamedTuple):
    """Totals over some steps: of their weights, and of each metric's one or two series."""

    steps: Values
    weight: Values
    metrics: dict[str, list[Values]]


def simulable(model: Model) -> Simulable:
    """The model, once it is known to move in time."""
    if not isinstance(model, Simulable):
        problem = f"this {model.describe()} has no trajectory to simulate"
        raise InputError(f"{problem}; use jaxsim sample")
    return model


def forward_model(model: Model) -> Model:
    """The model that runs forwards in place of this one, which is usually itself."""
    return model.simulator() if isinstance(model, SimulatedAs) else model


def outlook_of(model: Model) -> Outlook:
    return simulable(model).dynamics().outlook


def observed(model: Model, state: object) -> dict[str, list[Array]]:
    """Each metric's value in one state, and its denominator if it has one."""
    return _values(model.metrics(), state)


def _values(metrics: dict[str, Metric], state: object) -> dict[str, list[Array]]:
    return {
        name: [jnp.asarray(part(state), float) for part in (metric.value, metric.per) if part]
        for name, metric in metrics.items()
    }


def observed_shapes(model: Model) -> dict[str, list[Array]]:
    return _observed.eval_shape(model, simulable(model).state_space().initial)


_observed = jax.jit(observed)


def entries_of(model: Model) -> int:
    """The numbers in one state and its metrics."""
    leaves = jax.tree.leaves((simulable(model).state_space().initial, observed_shapes(model)))
    return sum(int(np.prod(np.shape(leaf))) for leaf in leaves)


def block_size(lanes: int, entries: int, stride: Stride) -> int:
    """How many measurements to make at once, in `lanes` trajectories of `entries` numbers each."""
    return max(1, min(BLOCK_ENTRIES // (lanes * entries), _LONGEST_BLOCK // stride.events))


@kernel(brief=True)
def plan_paths(model: Model) -> Plan:
    dynamics = simulable(model).dynamics()
    rates = dynamics.event_rates()
    return None if rates is None else alias_table(rates), dynamics.plan()


@kernel("together", brief=True)
def begin(
    root: Array, model: Model, plan: Plan, indices: Values, states: object, *, together: int = 1
) -> Paths:
    """Starts the trajectories with these indices, each from its row of `states`.

    Each `together` consecutive ones make one replication, and are staggered within it.
    """
    streams = stream_of(root, indices, FORWARD)
    dynamics = simulable(model).dynamics()
    _, own_plan = plan
    carried = jax.vmap(partial(dynamics.enter, own_plan))(states, streams.child(0, SLOTS + 1))
    if together > 1:
        spacing = Spacing(
            position=jnp.asarray(indices % together, jnp.float32),
            runs=jnp.full(len(indices), together, jnp.float32),
            shared=stream_of(root, indices // together, FORWARD).child(0, SLOTS + 2),
            own=streams.child(0, SLOTS + 3),
        )
        carried = jax.vmap(dynamics.staggered)(carried, spacing)
    return Paths(stream=streams, carried=carried, start=states)


def by_replication(sums: Sums, together: int) -> Sums:
    """Adds up each `together` consecutive trajectories, which are on the first axis."""
    return jax.tree.map(
        lambda leaf: leaf.reshape(-1, together, *leaf.shape[1:]).sum(axis=1, dtype=leaf.dtype), sums
    )


@kernel("block", "stride")
def advance(
    model: Model,
    plan: Plan,
    paths: Paths,
    edges: Values,
    *,
    block: int,
    stride: Stride = Stride(),  # noqa: B008
    until_regeneration: Flag = False,
) -> tuple[Paths, Sums, Array]:
    """Takes the steps from each of `edges` to the next.

    Args:
        block: How many strides are taken and then measured at once.
        until_regeneration: Whether a trajectory stops as soon as it regenerates.

    Returns:
        The trajectories; their sums, with axes of stretches and trajectories; which have stopped.
    """
    walk = (
        model.walk(stride.walk, plan[0]) if isinstance(model, EventChain) and stride.leaps else None
    )
    dynamics = simulable(model).dynamics()
    setting = _Stepping(dynamics, plan, model.metrics(), walk, block, stride)

    def by_trajectory(paths: Paths) -> tuple[object, Sums, Array]:
        carried, sums, stopped = _advance(setting, paths, edges, until_regeneration)
        return carried, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), sums), stopped

    # A fused leap is so quick that measuring would take most of the time, if XLA did it.
    is_fused = dynamics.is_fusable or (walk is not None and walk.fused)
    if dynamics.is_fusable and runs_on_host():  # a fused kernel gains nothing by blocks
        setting = setting._replace(block=1)
    carried, sums, stopped = (
        fused_by_row(by_trajectory, paths) if is_fused else by_trajectory(paths)
    )
    sums = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), sums)
    return paths._replace(carried=carried), sums, stopped


class _Stepping(NamedTuple):
    dynamics: Dynamics
    plan: Plan
    metrics: dict[str, Metric]
    walk: Walk | None
    block: int
    stride: Stride


def _advance(
    setting: _Stepping, paths: Paths, edges: Values, until_regeneration: Flag
) -> tuple[object, Sums, Array]:
    dynamics, (table, own_plan), metrics, walk, block, stride = setting

    def draw(stream: Stream, time: Array) -> tuple[Array | None, object]:
        event = None if table is None else table.draw(stream, time)
        return event, dynamics.noise(own_plan, stream.child(time, SLOTS))

    def stopped(carried: object, start: object) -> Array:
        return dynamics.regenerates(carried, start) & until_regeneration

    def step(carried: Carried, start: object, drawn: tuple, due: Array) -> tuple[Carried, tuple]:
        event, noise = drawn
        visit = dynamics.advance(own_plan, carried, event, noise)
        live = due & ~stopped(carried, start)
        weight = jnp.where(live, jnp.asarray(visit.weight, float), 0)
        return choose(live, visit.carried, carried), (visit.state, weight, live)

    def leap(states: Array, time: Array, stop: Array) -> tuple[Array, tuple]:
        """Takes one stride in every trajectory.

        A last stride that would pass `stop` is taken whole, and weighs only the steps left.
        """
        live = (time < stop) & ~jax.vmap(stopped)(states, paths.start)
        steps = jnp.where(live, jnp.minimum(stride.events, stop - time), 0)
        streams = paths.stream.child(time, SLOTS)
        if isinstance(dynamics, BlockDynamics):
            seen, length, moved = jax.vmap(partial(dynamics.run, steps=stride.events))(
                states, streams
            )
            weight = jnp.where(live, length * steps / stride.events, 0).astype(float)
            return jax.vmap(choose)(live, moved, states), (seen, weight, steps)
        moved = cast(Walk, walk).leap(states[:, None], streams, stride.events)[:, 0]
        return jax.vmap(choose)(live, moved, states), (states, steps.astype(float), steps)

    def weighted(state: object, weight: Array, steps: Array) -> Sums:
        def share(value: Array) -> Array:
            return jnp.where(steps > 0, value * weight, 0)

        return Sums(
            steps=steps.astype(jnp.int32),
            weight=weight,
            metrics=jax.tree.map(share, _values(metrics, state)),
        )

    @jax.jit  # traced once, for its shapes and in the loop
    def run_block(carried: Carried, first: Array, stop: Array) -> tuple[Carried, Sums]:
        times = first + stride.events * jnp.arange(block, dtype=jnp.int32)
        if stride.leaps:
            carried, visits = lax.scan(partial(leap, stop=stop), carried, times)  # type: ignore[arg-type]
        else:
            drawn = jax.vmap(jax.vmap(draw, (0, None)), (None, 0))(paths.stream, times)
            each_lane = jax.vmap(step, (0, 0, 0, None))
            given = drawn, times < stop
            carried, visits = lax.scan(
                lambda now, x: each_lane(now, paths.start, *x), carried, given
            )
        sums = jax.vmap(jax.vmap(weighted))(*visits)
        return carried, jax.tree.map(lambda leaf: leaf.sum(axis=0, dtype=leaf.dtype), sums)

    shapes = run_block.eval_shape(paths.carried, jnp.int32(0), jnp.int32(0))[1]
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def run_stretch(carried: Carried, ends: Array) -> tuple[Carried, Sums]:
        def more(carry: tuple[Array, Carried, Sums]) -> Array:
            time, carried, total = carry
            going = (time < ends[1]) & jnp.isfinite(total.weight).all()
            return going & ~jnp.all(jax.vmap(stopped)(carried, paths.start))

        def add(carry: tuple[Array, Carried, Sums]) -> tuple[Array, Carried, Sums]:
            time, carried, total = carry
            carried, sums = run_block(carried, time, ends[1])
            return time + block * stride.events, carried, jax.tree.map(jnp.add, total, sums)

        _, carried, total = lax.while_loop(more, add, (ends[0], carried, zeros))
        return carried, total

    carried, sums = lax.scan(run_stretch, paths.carried, jnp.stack([edges[:-1], edges[1:]], 1))
    return carried, sums, jax.vmap(stopped)(carried, paths.start)
