"""The simulator of individual customers, as a model whose visits are blocks of steps."""

from functools import partial
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Flag, Values
from jaxsim.core.dynamics import BlockDynamics, Outlook, Spacing, Visit
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Model
from jaxsim.core.pytree import pytree, static
from jaxsim.core.state_space import StateSpace
from jaxsim.jaxprs.fusing import as_one_kernel
from jaxsim.models.queueing.customers.clocks import is_anything_due
from jaxsim.models.queueing.customers.context import EventNoise, Noise
from jaxsim.models.queueing.customers.draws import draw_columns
from jaxsim.models.queueing.customers.indexed import take_indexed_steps
from jaxsim.models.queueing.customers.queues import Queues
from jaxsim.models.queueing.customers.readings import (
    BlockAverages,
    at_this_moment,
    block_averages,
    deadlocked,
)
from jaxsim.models.queueing.customers.records import (
    DEADLOCKED,
    BlockSums,
    RunState,
    empty_log,
    enlarged,
    first_run,
    no_sums,
)
from jaxsim.models.queueing.customers.staggering import staggered
from jaxsim.models.queueing.customers.step import Step
from jaxsim.models.queueing.customers.tables import SimulatorTables, StepShape
from jaxsim.models.queueing.figures import MetricSet, QueueTotals
from jaxsim.models.queueing.listed.listing import deadlock_message
from jaxsim.models.queueing.spec.laws import Law
from jaxsim.variates.stream import Stream

MAX_RECORDS = 1 << 16
# An unbounded network that passes this, and this many times its usual size, is taken to be growing.
_GROWN, _GROWN_FACTOR = 4096, 16
_BLOCK, _PACED_BLOCK, _INDEXED_BLOCK = 256, 128, 1024
# About the nanoseconds that these features add to a step, for each record.
_RECORD_WORK = {"fork": 4, "wait": 2, "hold": 2, "shares": 3, "timed": 1, "preempts": 1}
_RECORD_WORK |= {"events": 1, "taking_events": 2, "negative": 3, "breakdowns": 3}


@pytree
class Simulator(Model):
    """Servers, capacities and customers are leaves here, so trying others compiles nothing.

    A "timed" one logs the times of its customers. A "synchronised" one gives each place random
    numbers of its own, so that designs which differ see the same arrivals and services.

    Attributes:
        most, room: Bounds on the readings, as `MetricSet.of` takes them.
        initial: The customers at the start, as users see a state.
        crowded: Another start, if the network may have a second regime.
        records: How many the arrays hold at first.
        regenerates: Whether a run that is empty starts afresh.
    """

    kind: ClassVar[str] = "open_network"

    tables: SimulatorTables
    most: QueueTotals
    room: QueueTotals
    servers: Values
    valid: Flag
    initial: Values
    crowded: Values | None
    features: StepShape = static()
    report: MetricSet = static()
    description: str = static()
    records: int = static()
    unbounded: bool = static()
    regenerates: bool = static()
    outlook: Outlook = static()

    @property
    def is_timed(self) -> bool:
        return "timed" in self.features.flags

    def describe(self) -> str:
        return self.description

    def validate(self) -> None:
        """The network that it was made from has been."""

    def metrics(self) -> dict[str, Metric]:
        def read(state: BlockAverages | Array, fields: list[str]) -> list[Array]:
            reading = state.reading if isinstance(state, BlockAverages) else QueueTotals()
            return [jnp.asarray(getattr(reading, field), float) for field in fields]

        metrics = self.report._replace(servers=self.servers).of(read, self.most, self.room)
        if "schedule" not in self.features.flags:
            return metrics
        periods, queues = self.tables.servers.shape

        def by_period(columns: np.ndarray, state: BlockAverages | Array) -> Array:
            table = (
                state.by_period
                if isinstance(state, BlockAverages)
                else jnp.zeros((periods, queues + 1))
            )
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

        entries = "the customers of each class at the first queue, then at the next, and so on"
        return StateSpace(initial, fits, far=self.crowded, entries=entries)

    def dynamics(self) -> "Customers":
        return Customers(self)


class Customers(BlockDynamics[BlockAverages, RunState, None]):
    failure = (
        "the customers outgrew their arrays, or deadlocked; call outside jit and vmap, which "
        "enlarges the arrays and names any deadlock"
    )

    def __init__(self, model: Simulator) -> None:
        self.model, self.features = model, model.features
        self.outlook = model.outlook
        self.step_work = self._work_with(model.records)
        if "indexed" in self.features.flags:
            self.longest_visit = _INDEXED_BLOCK

    def added_work(self, carried: RunState) -> int:
        return self._work_with(carried.records.cell.shape[1]) - self.step_work

    def _work_with(self, records: int) -> int:
        flags, places = self.features.flags, self.features.places
        if "indexed" in flags:
            return 150 + records // 8 + places // 2
        return 60 + (3 + sum(_RECORD_WORK.get(flag, 0) for flag in flags)) * records + 2 * places

    def parameters_valid(self) -> Flag:
        return self.model.valid

    def enter(self, plan: None, state: Array, stream: Stream) -> RunState:  # type: ignore[override]
        run = first_run(self.features, self._tables(), state, self.model.records)
        if "synchronised" in self.features.flags:
            return run._replace(
                stream=stream, drawn=jnp.zeros((3, self.features.places), jnp.int32)
            )
        return run

    def regenerates(self, carried: RunState, start: Array) -> Array:  # type: ignore[override]
        return ~carried.counts.any() & ~carried.jobs.any() & ~start.any() & self.model.regenerates

    def staggered(self, carried: RunState, spacing: Spacing) -> RunState:
        return staggered(self.features, self._tables(), carried, spacing)

    def run(self, carried: RunState, stream: Stream, steps: int) -> Visit[BlockAverages, RunState]:
        tables = self._tables()
        if "paced" in self.features.flags:
            if carried.log is not None:  # it then holds just this length of time
                carried = carried._replace(log=empty_log())
            duration = jnp.asarray(steps * tables.step_time)
            run, sums = self._pass_time(carried, stream, duration, _PACED_BLOCK)
        else:
            run, sums = self._steps(carried, no_sums(self.features, tables), stream, steps)
        time = jnp.maximum(sums.time, 1e-30)
        seen = block_averages(self.features, tables, sums, time)
        return Visit(seen, jnp.where(run.trouble > 0, jnp.nan, time), run)

    def run_for(
        self, carried: RunState, stream: Stream, duration: Array
    ) -> Visit[BlockAverages, RunState]:
        run, sums = self._pass_time(carried, stream, duration, _BLOCK)
        time = jnp.maximum(sums.time, 1e-30)
        seen = at_this_moment(self.features, self._tables(), run, sums, time)
        return Visit(seen, jnp.where(run.trouble > 0, jnp.nan, duration), run)

    def _pass_time(
        self, run: RunState, stream: Stream, duration: Array, block: int
    ) -> tuple[RunState, BlockSums]:
        """Takes blocks of steps until the time is up, and nothing more is due at that instant."""
        features, tables = self.features, self._tables()

        def take_block(
            carry: tuple[RunState, BlockSums, Array],
        ) -> tuple[RunState, BlockSums, Array]:
            own = stream.child(carry[0].step, 0)
            run, sums = self._steps(carry[0], no_sums(features, tables), own, block)
            done = (run.left <= 0) & ~is_anything_due(Queues(features, tables, run))
            return run, jax.tree.map(jnp.add, carry[1], sums), done | (run.trouble > 0)

        run = run._replace(left=duration.astype(jnp.float32))
        start = run, no_sums(features, tables), jnp.bool_(False)
        return lax.while_loop(lambda carry: ~carry[2], take_block, start)[:2]

    def recover(self, before: RunState, after: RunState) -> RunState:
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

    def _tables(self) -> SimulatorTables:
        return jax.tree.map(jnp.asarray, self.model.tables)

    def _steps(
        self, run: RunState, sums: BlockSums, stream: Stream, steps: int
    ) -> tuple[RunState, BlockSums]:
        if "indexed" not in self.features.flags:
            return as_one_kernel(partial(self._take_steps, run, sums, stream, steps), registers=1)
        # Runs share vector instructions for their noise, and then take their steps one by one.
        times, given = jnp.arange(steps, dtype=jnp.int32), run._replace(log=None)
        noise = as_one_kernel(partial(_noise, self.features, stream, times), registers=1)
        take = partial(take_indexed_steps, self.features, self._tables(), given, sums, noise)
        (after, sums), left = as_one_kernel(take, exactly=False)
        return _with_log(after, run.log, left), sums

    def _take_steps(
        self, run: RunState, sums: BlockSums, stream: Stream, steps: int
    ) -> tuple[RunState, BlockSums]:
        features, tables, times = self.features, self._tables(), jnp.arange(steps, dtype=jnp.int32)
        noise = _noise(features, stream, times)
        own: dict = {} if run.drawn is None else self._draws_by_place(run, times)

        def step(now: tuple[RunState, BlockSums], drawn: Noise) -> tuple:
            return Step(features, tables, *now, drawn._replace(**own)).take()

        unused: dict = dict.fromkeys(own)
        start = run._replace(log=None), sums
        (after, sums), left = cast(tuple, lax.scan(step, start, noise._replace(**unused)))
        run = _with_log(after, run.log, left)
        if "deadlocks" in features.flags:
            stuck = deadlocked(features, tables, run).any() & (run.trouble == 0)
            run = run._replace(trouble=jnp.where(stuck, DEADLOCKED, run.trouble))
        return run, sums

    def _draws_by_place(self, run: RunState, times: Array) -> dict[str, object]:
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


def _with_log(run: RunState, log: object, latest: object) -> RunState:
    return run._replace(
        log=jax.tree.map(lambda old, new: jnp.append(old[len(new) :], new), log, latest)
    )


def _noise(features: StepShape, stream: Stream, times: Array) -> Noise:
    """For each step of a block."""

    def columns(laws: tuple[Law, ...], child: int) -> Array:
        return draw_columns(laws, stream.child(child, 0), times)

    choice, order = stream.bits(times, 1)
    has_events = "events" in features.flags
    return Noise(
        service=columns(features.services, 0),
        arrival=columns(features.arrivals, 1),
        patience=columns(features.patience, 2),
        choice=choice,
        order=order,
        joining=stream.bits(times, 2)[0],
        event=EventNoise(*stream.bits(times, 3), *stream.bits(times, 4)) if has_events else None,
        breakdown=columns(features.breakdowns, 3) if features.breakdowns else None,
    )
