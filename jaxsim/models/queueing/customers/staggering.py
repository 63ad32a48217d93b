"""Spreads the runs of one replication over a schedule, breakdowns and the phases of arrivals.

On its own, each run begins at a uniform time of the cycle and in stationary phases, so its average
over a fixed length of time has no bias. Together they are evenly spaced, and so vary little.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Flag, take
from jaxsim.core.dynamics import Spacing
from jaxsim.models.queueing.customers.event_tables import BreakdownTables
from jaxsim.models.queueing.customers.records import DOWN, UP, RunState
from jaxsim.models.queueing.customers.tables import SimulatorTables, StepShape
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform

# Fixed gaps between arrivals may meet each cycle differently, so a run begins in one of so many.
_CYCLES = 256
# An odd number, so that a power of two of runs falls evenly on the longest cycle of breakdowns.
_BREAKDOWN_CYCLES = 9
#: For things that recur at these intervals from time 0, the time since each last did.
_Elapsed = Callable[[Array], Array]


def staggered(
    features: StepShape, tables: SimulatorTables, run: RunState, spacing: Spacing
) -> RunState:
    """A run that has yet to take a step, moved to its own place."""
    if "schedule" in features.flags:
        run, elapsed = _later_in_the_cycle(tables, run, spacing)
    elif tables.breakdowns:
        elapsed = _later_among_breakdowns(tables.breakdowns, spacing)
    if features.flags & {"schedule", "breakdowns"}:
        run = _with_fixed_arrivals(tables, run, elapsed)
    if tables.breakdowns:
        run = _with_servers(tables, tables.breakdowns, run, elapsed)
    if "modulated" in features.flags:
        run = _in_spread_phases(tables, run, spacing)
    return run


def _later_in_the_cycle(
    tables: SimulatorTables, run: RunState, spacing: Spacing
) -> tuple[RunState, _Elapsed]:
    offset, cycles = _uniforms(spacing.shared, 2, slot=0)
    count = tables.ticks * len(tables.servers)
    passed = (spacing.position + offset) / spacing.runs * count
    ticks = jnp.minimum(passed.astype(jnp.int32), count - 1)
    clock = run.records.clock.at[tables.period_slot].set(tables.tick * (ticks + 1 - passed))
    run = run._replace(
        records=run.records._replace(clock=jnp.maximum(clock, 0)),
        period=ticks // tables.ticks,
        tick=ticks % tables.ticks,
    )

    def elapsed(intervals: Array) -> Array:
        earlier = jnp.floor(cycles * _CYCLES) * (count * tables.tick % intervals)
        return (earlier + passed * tables.tick % intervals) % intervals

    return run, elapsed


def _later_among_breakdowns(breakdowns: BreakdownTables, spacing: Spacing) -> _Elapsed:
    longest = breakdowns.means.reshape(2, -1).sum(axis=0).max()
    (offset,) = _uniforms(spacing.shared, 1, slot=0)
    time = (spacing.position + offset) / spacing.runs * _BREAKDOWN_CYCLES * longest
    return lambda intervals: time % intervals


def _with_fixed_arrivals(tables: SimulatorTables, run: RunState, elapsed: _Elapsed) -> RunState:
    sources = jnp.asarray(tables.sources)
    gaps, is_fixed = (
        take(tables.arrivals.offset, sources),
        take(tables.arrivals.scale, sources) == 0,
    )
    return _with_timers(run, 0, is_fixed, gaps - elapsed(gaps), jnp.zeros_like(gaps))


def _with_servers(
    tables: SimulatorTables, breakdowns: BreakdownTables, run: RunState, elapsed: _Elapsed
) -> RunState:
    """As if each time so far had been its mean. Random ones forget that during the warm-up."""
    up, repair = jnp.asarray(breakdowns.means).reshape(2, -1)[:, breakdowns.queue]
    into_cycle = elapsed(up + repair)
    is_down = into_cycle >= up
    clock = jnp.where(is_down, up + repair, up) - into_cycle
    return _with_timers(run, tables.first_server, np.True_, clock, jnp.where(is_down, DOWN, UP))


def _in_spread_phases(tables: SimulatorTables, run: RunState, spacing: Spacing) -> RunState:
    sources, phases = jnp.asarray(tables.sources), tables.stays.shape[1]
    offsets = _uniforms(spacing.shared, len(sources), slot=1)
    # With exact spacing, replications could all hold the same phases, and so hide their variance.
    jitter = 2 * _uniforms(spacing.own, len(sources), slot=0)
    points = (offsets + (spacing.position + jitter) / spacing.runs) % 1
    phase = tables.phases.draw(sources * (phases + 1), points)
    mean = take(tables.arrivals.scale, sources) * take(tables.stays, sources * phases + phase)
    clock = -jnp.log(_uniforms(spacing.own, len(sources), slot=1)) * mean
    return _with_timers(run, 0, take(tables.modulated, sources) > 0, clock, phase)


def _with_timers(run: RunState, first: int, where: Flag, clock: Array, phase: Array) -> RunState:
    """Sets some of the records from `first` on."""

    def with_values(column: Array, values: Array) -> Array:
        slots = slice(first, first + len(values))
        return column.at[slots].set(jnp.where(where, values.astype(column.dtype), column[slots]))

    records = run.records
    return run._replace(
        records=records._replace(
            clock=with_values(records.clock, clock), work=with_values(records.work, phase)
        )
    )


def _uniforms(stream: Stream, count: int, slot: int) -> Array:
    return uniform(*stream.bits(jnp.arange(count, dtype=jnp.int32), slot), dtype=jnp.float32)
