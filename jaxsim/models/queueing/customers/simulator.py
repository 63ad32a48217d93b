"""The simulator of individual customers, as a model whose visits are blocks of steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Flag, Values
from jaxsim.core.compiling import as_one_cpu_function
from jaxsim.core.dynamics import BlockDynamics, Outlook, Spacing, Visit
from jaxsim.core.errors import InputError
from jaxsim.core.lanes_last import FEWEST_LANES, scan_with_lanes_last
from jaxsim.core.metric import Metric
from jaxsim.core.model import Model
from jaxsim.core.pytree import is_traced, pytree, static
from jaxsim.core.state_space import StateSpace
from jaxsim.models.queueing.customers.clocks import is_anything_due
from jaxsim.models.queueing.customers.draws import draw_columns
from jaxsim.models.queueing.customers.moment import Noise
from jaxsim.models.queueing.customers.queues import Queues
from jaxsim.models.queueing.customers.readings import Seen, at_this_moment, deadlocked, seen_in
from jaxsim.models.queueing.customers.records import (
    DEADLOCKED,
    Run,
    Sums,
    empty_log,
    enlarged,
    first_run,
    no_sums,
)
from jaxsim.models.queueing.customers.staggering import staggered
from jaxsim.models.queueing.customers.step import Step
from jaxsim.models.queueing.customers.tables import Features, Tables, lower
from jaxsim.models.queueing.figures import Reading, Report
from jaxsim.models.queueing.general.design import Design
from jaxsim.models.queueing.general.laws import EXPONENTIAL
from jaxsim.models.queueing.general.listing import deadlock_message
from jaxsim.models.queueing.general.loads import may_grow, usual_customers
from jaxsim.models.queueing.general.outlook import crowded_counts, outlook_of, traced_outlook
from jaxsim.models.queueing.general.reporting import peaks_of, report_of, room_of
from jaxsim.models.queueing.general.soundness import initial_counts
from jaxsim.models.queueing.general.time_scales import pacing_of, traced_pacing
from jaxsim.variates.stream import Stream

MAX_RECORDS = 1 << 16
# An unbounded network that passes this, and this many times its usual size, is taken to be growing.
_GROWN, _GROWN_FACTOR = 4096, 16
_TRACED_RECORDS, _BLOCK, _PACED_BLOCK = 512, 256, 128
# With lanes last, a step is faster up to the first size, and up to the second over twice as fast.
_CACHED_RECORDS, _FEW_RECORDS = 256, 64
# A sum of floats cannot be part of one compiled function.
_SUMS_FLOATS = {"weights", "least_work"}
# Each place of a synchronised run draws for every step, so only so many are worth it.
_MOST_SYNCHRONISED = 24
# About the nanoseconds that these features add to a step, for each record.
_RECORD_WORK = {"fork": 4, "wait": 2, "hold": 2, "shares": 3, "timed": 1, "preempts": 1}


class _Network(Protocol):
    @property
    def design(self) -> Design: ...

    def describe(self) -> str: ...

    def rates(self) -> tuple[Array, Array, Array]: ...

    def host_rates(self) -> tuple[np.ndarray, ...]: ...

    def parameters_valid(self) -> Flag: ...


@pytree
class Simulator(Model):
    """Servers, capacities and customers are leaves here, so trying others compiles nothing.

    A "timed" one logs the times of its customers. A "synchronised" one gives each place random
    numbers of its own, so that designs which differ see the same arrivals and services.

    Attributes:
        most, room: Bounds on the readings, as `Report.of` takes them.
        initial: The customers at the start, as users see a state.
        crowded: Another start, if the network may have a second regime.
        records: How many the arrays hold at first.
        regenerates: Whether a run that is empty starts afresh.
    """

    kind: ClassVar[str] = "open_network"

    tables: Tables
    most: Reading
    room: Reading
    servers: Values
    valid: Flag
    initial: Values
    crowded: Values | None
    features: Features = static()
    report: Report = static()
    description: str = static()
    records: int = static()
    unbounded: bool = static()
    regenerates: bool = static()
    outlook: Outlook = static()

    def describe(self) -> str:
        return self.description

    def validate(self) -> None:
        """The network that it was made from has been."""

    def metrics(self) -> dict[str, Metric]:
        def read(state: Seen | Array, fields: list[str]) -> list[Array]:
            reading = state.reading if isinstance(state, Seen) else Reading()
            return [jnp.asarray(getattr(reading, field), float) for field in fields]

        metrics = self.report._replace(servers=self.servers).of(read, self.most, self.room)
        if "schedule" not in self.features.flags:
            return metrics
        periods, queues = self.tables.servers.shape

        def by_period(columns: np.ndarray, state: Seen | Array) -> Array:
            table = state.by_period if isinstance(state, Seen) else jnp.zeros((periods, queues + 1))
            return table[:, columns].T  # type: ignore[index]

        labels = tuple(
            f"{name}/{period + 1}" for name in self.report.queues for period in range(periods)
        )
        lengths, times = (
            partial(by_period, each) for each in (np.arange(queues), np.full(queues, queues))
        )
        return metrics | {"period_queue_length": Metric(lengths, 0, per=times, labels=labels)}

    def state_space(self) -> StateSpace:
        features, tables = self.features, self.tables
        initial = self.initial

        def fits(state: Array) -> Flag:
            counts, chains = jnp.reshape(state, (features.queues, -1)), np.array(self.report.chains)
            extra = (counts - initial.reshape(counts.shape)).sum(axis=0)
            conserved = jnp.sum(jnp.where(chains[:, None] == chains, extra[None], 0), axis=1) == 0
            opened = (tables.ends_cycle.reshape(counts.shape) == 0).all(axis=0)
            within = jnp.all((counts >= 0) & (counts <= self.most.present))
            return (
                within
                & jnp.all(conserved | opened)
                & jnp.all(counts.sum(axis=1) <= self.room.present)
            )

        return StateSpace(initial, fits, far=self.crowded)

    def dynamics(self) -> "Customers":
        return Customers(self)


def simulator_of(network: _Network, flags: frozenset[str]) -> Simulator:
    design, traced = network.design, is_traced(network)
    rates: Any = network.rates() if traced else network.host_rates()
    if traced:
        pacing = traced_pacing(jnp, design, *rates[:2])
        outlook, usual = traced_outlook(design, pacing), _traced_size(design)
    else:
        pacing = pacing_of(design, *rates[:2])
        outlook = outlook_of(design, rates[0], rates[1], pacing)
        usual = usual_customers(design, *rates[:2])
    if (crowded := crowded_counts(design)) is not None:
        usual, crowded = max(usual, int(crowded.sum()) + 1), crowded.reshape(design.state_shape)
    features, tables = lower(design, rates, pacing)
    flags -= {"synchronised"} if features.places > _MOST_SYNCHRONISED else set()
    features = features._replace(flags=features.flags | flags)
    if usual > MAX_RECORDS:
        raise InputError(
            f"it holds about {usual:,} customers, over the simulator's limit of {MAX_RECORDS:,}; "
            "make it smaller, or keep to features that jaxsim solve has a formula for"
        )
    report, poisson = (
        report_of(design),
        all(p.arrivals in (None, EXPONENTIAL) for p in design.places),
    )
    return Simulator(
        tables=tables,
        most=jax.tree.map(np.float32 if not traced else jnp.asarray, peaks_of(design, *rates)),
        room=room_of(design),
        servers=report.servers,
        valid=network.parameters_valid() if traced else np.True_,
        features=features,
        report=report._replace(servers=None),
        description=network.describe(),
        initial=initial_counts(design).reshape(design.state_shape),
        crowded=crowded,
        outlook=outlook,
        records=_rounded_up(usual + len(tables.sources) + 1),
        unbounded=may_grow(design),
        regenerates=poisson
        and not (design.closed.any() or features.flags & {"schedule", "round_robin"}),
    )


def _traced_size(design: Design) -> int:
    """With no rates to go by: the fixed customers, and a fair allowance for the others."""
    room = design.room[design.live[:, ~design.closed].any(axis=1)].sum()
    fixed = usual_customers(design, *(np.zeros(design.shape),) * 2)
    return fixed + _TRACED_RECORDS * may_grow(design) + int(min(room, _TRACED_RECORDS))


def _rounded_up(size: int) -> int:
    """To 16, 32, 48, 64, 96, 128, 192, ..., so that like networks share a compilation."""
    step = max(16, 1 << (size - 1).bit_length() - 2)
    return -(-size // step) * step


class Customers(BlockDynamics[Seen, Run, None]):
    failure = (
        "the customers outgrew their arrays, or deadlocked; call outside jit and vmap, which "
        "enlarges the arrays and names any deadlock"
    )

    def __init__(self, model: Simulator) -> None:
        self.model, self.features = model, model.features
        self._per_record = 3 + sum(_RECORD_WORK.get(flag, 0) for flag in self.features.flags)
        self.outlook = model.outlook
        if model.records <= _FEW_RECORDS and not self.features.flags & _SUMS_FLOATS:
            self.fewest_lanes = FEWEST_LANES
        self.step_work = 60 + self._per_record * model.records + 2 * self.features.places

    def added_work(self, carried: Run) -> int:
        return self._per_record * (carried.records.cell.shape[1] - self.model.records)

    def parameters_valid(self) -> Flag:
        return self.model.valid

    def enter(self, plan: None, state: Array, stream: Stream) -> Run:  # type: ignore[override]
        run = first_run(self.features, self._tables(), state, self.model.records)
        if "synchronised" in self.features.flags:
            return run._replace(
                stream=stream, drawn=jnp.zeros((3, self.features.places), jnp.int32)
            )
        return run

    def regenerates(self, carried: Run, start: Array) -> Array:  # type: ignore[override]
        return ~carried.counts.any() & ~carried.jobs.any() & ~start.any() & self.model.regenerates

    def staggered(self, carried: Run, spacing: Spacing) -> Run:
        return staggered(self.features, self._tables(), carried, spacing)

    def run(self, carried: Run, stream: Stream, steps: int) -> Visit[Seen, Run]:
        tables = self._tables()
        if "paced" in self.features.flags:
            if carried.log is not None:  # it then holds just this length of time
                carried = carried._replace(log=empty_log())
            duration = jnp.asarray(steps * tables.step_time)
            run, sums = self._pass_time(carried, stream, duration, _PACED_BLOCK)
        else:
            run, sums = self._steps(carried, no_sums(self.features, tables), stream, steps)
        time = jnp.maximum(sums.time, 1e-30)
        seen = seen_in(self.features, tables, sums, time)
        return Visit(seen, jnp.where(run.trouble > 0, jnp.nan, time), run)

    def run_for(self, carried: Run, stream: Stream, duration: Array) -> Visit[Seen, Run]:
        run, sums = self._pass_time(carried, stream, duration, _BLOCK)
        time = jnp.maximum(sums.time, 1e-30)
        seen = at_this_moment(self.features, self._tables(), run, sums, time)
        return Visit(seen, jnp.where(run.trouble > 0, jnp.nan, duration), run)

    def _pass_time(self, run: Run, stream: Stream, duration: Array, block: int) -> tuple[Run, Sums]:
        """Takes blocks of steps until the time is up, and nothing more is due at that instant."""
        features, tables = self.features, self._tables()

        def take_block(carry: tuple[Run, Sums, Array]) -> tuple[Run, Sums, Array]:
            own = stream.child(carry[0].step, 0)
            run, sums = self._steps(carry[0], no_sums(features, tables), own, block)
            done = (run.left <= 0) & ~is_anything_due(Queues(features, tables, run))
            return run, jax.tree.map(jnp.add, carry[1], sums), done | (run.trouble > 0)

        run = run._replace(left=duration.astype(jnp.float32))
        start = run, no_sums(features, tables), jnp.bool_(False)
        return lax.while_loop(lambda carry: ~carry[2], take_block, start)[:2]

    def recover(self, before: Run, after: Run) -> Run:
        if np.any(stuck := np.asarray(after.trouble) == DEADLOCKED):
            run = jax.tree.map(lambda leaf: leaf[np.argmax(stuck)], after)
            queues = np.flatnonzero(deadlocked(self.features, self._tables(), run, certain=True))
            raise InputError(
                deadlock_message([self.model.report.queues[queue] for queue in queues])
            )
        size, first = before.records.cell.shape[1], self.model.records
        most = MAX_RECORDS
        if self.outlook.may_be_unstable:
            most = min(most, max(_GROWN, _GROWN_FACTOR * first))
        if size >= most:
            lengths = (
                np.asarray(after.counts)
                .sum(axis=0)
                .reshape(-1, self.features.queues, self.features.classes)
            )
            name = self.model.report.queues[np.argmax(lengths.sum(axis=(0, 2)))]
            if not self.outlook.may_be_unstable:
                raise InputError(
                    f"queue {name!r} is stable, but with it the network passes the simulator's "
                    f"limit of {size:,} customers; lower the arrivals, or add servers"
                )
            raise InputError(
                f"queue {name!r} keeps growing, past {size:,} customers in all, so the network "
                "seems unstable; lower the arrivals, add servers, or set capacities"
            )
        return enlarged(self.features, before, min(most, size * (2 if size == first else 4)))

    def _tables(self) -> Tables:
        return jax.tree.map(jnp.asarray, self.model.tables)

    def _steps(self, run: Run, sums: Sums, stream: Stream, steps: int) -> tuple[Run, Sums]:
        features, tables, times = self.features, self._tables(), jnp.arange(steps, dtype=jnp.int32)
        kinds = enumerate((features.services, features.arrivals, features.patience))
        columns = [draw_columns(laws, stream.child(kind, 0), times) for kind, laws in kinds]
        noise = Noise._make([*columns, *stream.bits(times, 1), stream.bits(times, 2)[0]])
        own = {} if run.drawn is None else self._draws_by_place(run, times)

        def take_steps(scan: Callable, run: Run, sums: Sums, noise: Noise, own: dict) -> tuple:
            def step(now: tuple[Run, Sums], drawn: Noise) -> tuple:
                return Step(features, tables, *now, drawn._replace(**own)).take()

            return scan(step, (run, sums), noise)

        take_all: Callable = partial(take_steps, lax.scan)
        if not features.flags & _SUMS_FLOATS:
            on_cpu = scan_with_lanes_last if len(run.records.cell) <= _CACHED_RECORDS else lax.scan
            take_all = as_one_cpu_function(partial(take_steps, on_cpu), take_all)
        unused: dict = dict.fromkeys(own)
        (after, sums), left = take_all(run._replace(log=None), sums, noise._replace(**unused), own)
        log = jax.tree.map(lambda old, new: jnp.append(old[steps:], new), run.log, left)
        run = after._replace(log=log)
        if "deadlocks" in features.flags:
            stuck = deadlocked(features, tables, run).any() & (run.trouble == 0)
            run = run._replace(trouble=jnp.where(stuck, DEADLOCKED, run.trouble))
        return run, sums

    def _draws_by_place(self, run: Run, times: Array) -> dict[str, object]:
        """As many as a block could use in each place, with draw k at k modulo that number."""
        features, count = self.features, np.int32(len(times))

        def of_place(place: Array, drawn: Array) -> dict[str, object]:
            begun, ended, arrived = (first + (times - first) % count for first in drawn)
            services, routes, gaps, words = (run.stream.child(place, slot) for slot in range(4))
            return {
                "service": draw_columns(features.services, services, begun),
                "choice": routes.bits(ended)[0],
                "arrival": (draw_columns(features.arrivals, gaps, arrived), words.bits(arrived)),
            }

        return jax.vmap(of_place, (0, 1))(jnp.arange(features.places, dtype=jnp.int32), run.drawn)
