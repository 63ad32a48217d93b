"""Spreads the runs of one replication over the cycle of a schedule and the phases of arrivals.

On its own, each run begins at a uniform time of the cycle and in stationary phases, so its average
over a fixed length of time has no bias. Together they are evenly spaced, and so vary little.
"""

import jax.numpy as jnp
from jax import Array

from jaxsim.core.arrays import take
from jaxsim.core.dynamics import Spacing
from jaxsim.models.queueing.customers.records import Run
from jaxsim.models.queueing.customers.tables import Features, Tables
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform

# Fixed gaps between arrivals may meet each cycle differently, so a run begins in one of so many.
_CYCLES = 256


def staggered(features: Features, tables: Tables, run: Run, spacing: Spacing) -> Run:
    """A run that has yet to take a step, moved to its own place."""
    if "schedule" in features.flags:
        run = _later_in_the_cycle(tables, run, spacing)
    if "modulated" in features.flags:
        run = _in_spread_phases(tables, run, spacing)
    return run


def _later_in_the_cycle(tables: Tables, run: Run, spacing: Spacing) -> Run:
    offset, cycles = _uniforms(spacing.shared, 2, slot=0)
    count = tables.ticks * len(tables.servers)
    passed = (spacing.position + offset) / spacing.runs * count
    ticks = jnp.minimum(passed.astype(jnp.int32), count - 1)
    clock = run.records.clock.at[len(tables.sources)].set(tables.tick * (ticks + 1 - passed))
    run = run._replace(
        records=run.records._replace(clock=jnp.maximum(clock, 0)),
        period=ticks // tables.ticks,
        tick=ticks % tables.ticks,
    )
    sources = jnp.asarray(tables.sources)
    gaps, is_fixed = (
        take(tables.arrivals.offset, sources),
        take(tables.arrivals.scale, sources) == 0,
    )
    earlier = jnp.floor(cycles * _CYCLES) * (count * tables.tick % gaps)
    since_last = (earlier + passed * tables.tick % gaps) % gaps
    return _with_sources(run, is_fixed, gaps - since_last, jnp.zeros_like(gaps))


def _in_spread_phases(tables: Tables, run: Run, spacing: Spacing) -> Run:
    sources, phases = jnp.asarray(tables.sources), tables.stays.shape[1]
    offsets = _uniforms(spacing.shared, len(sources), slot=1)
    # With exact spacing, replications could all hold the same phases, and so hide their variance.
    jitter = 2 * _uniforms(spacing.own, len(sources), slot=0)
    points = (offsets + (spacing.position + jitter) / spacing.runs) % 1
    phase = tables.phases.draw(sources * (phases + 1), points)
    mean = take(tables.arrivals.scale, sources) * take(tables.stays, sources * phases + phase)
    clock = -jnp.log(_uniforms(spacing.own, len(sources), slot=1)) * mean
    return _with_sources(run, take(tables.modulated, sources) > 0, clock, phase)


def _with_sources(run: Run, where: Array, clock: Array, phase: Array) -> Run:
    def with_first(column: Array, values: Array) -> Array:
        first = jnp.where(where, values.astype(column.dtype), column[: len(values)])
        return column.at[: len(values)].set(first)

    records = run.records
    return run._replace(
        records=records._replace(
            clock=with_first(records.clock, clock), work=with_first(records.work, phase)
        )
    )


def _uniforms(stream: Stream, count: int, slot: int) -> Array:
    return uniform(*stream.bits(jnp.arange(count, dtype=jnp.int32), slot), dtype=jnp.float32)
