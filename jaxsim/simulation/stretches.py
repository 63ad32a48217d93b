"""Trajectories as many short calls on every core or device, which can show progress and be
interrupted."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsim.core.devices import lane_count
from jaxsim.core.dynamics import BlockDynamics
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model
from jaxsim.core.parallel import ordered_map, worker_count
from jaxsim.simulation import paths as kernels
from jaxsim.simulation.paths import STRETCH, Paths, Sums, by_replication, simulable
from jaxsim.simulation.schedule import Failure, Schedule

_LANES, _FEWEST_LANES = 256, 32
_STRETCHES_IN_A_CALL = 128
_CALL_ENTRIES = 1 << 20


class AbandonedError(Exception):
    """Ends the run on every core. Its argument is the `Failure`."""


def sums_in_stretches(
    root: Array, model: Model, states: object, schedule: Schedule, progress: Callable[[int], object]
) -> Sums | Failure:
    """The sums in float64, with axes of replications and parts, or why there are none."""
    run = Runner(root, model, states, schedule)
    edges = schedule.edges
    try:
        if edges[0]:
            run.sums(np.array([0, edges[0]]))
        sums = run.sums(edges, progress)
        if schedule.max_regeneration_steps:
            # The rest of each last cycle. Dropping one that is long would bias the others.
            rest = schedule.length + np.array([0, schedule.max_regeneration_steps])
            both = sums, run.sums(rest, until_regeneration=True)
            sums = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *both)
    except AbandonedError as error:
        return error.args[0]
    return sums


class Runner:
    """Trajectories that go on from where they were left, in groups that each make one call.

    Attributes:
        length: The steps that each trajectory has taken.
        work: Done so far, in the units of a `Schedule`.
    """

    def __init__(self, root: Array, model: Model, states: object, schedule: Schedule) -> None:
        self.model = model
        self.schedule = schedule
        self.length = 0
        self.work = 0.0
        self.plan = jax.device_get(kernels.plan_paths(model))
        count = schedule.paths
        devices = jax.local_devices()
        entries = max(1, schedule.entries // schedule.stride.events)
        most = lane_count(
            devices[0], max(1, min(_LANES, _CALL_ENTRIES // entries)), schedule.lane_bytes
        )
        workers = worker_count() if devices[0].platform == "cpu" else len(devices)
        groups = max(-(-count // most), min(workers, count // _FEWEST_LANES))
        self.lanes = -(-count // groups)

        def begin(group: int, first: int) -> Paths:
            # A last group that is short repeats a trajectory, and so compiles nothing new.
            indices = np.minimum(np.arange(first, first + self.lanes), count - 1).astype(np.uint32)
            starts = jax.tree.map(lambda leaf: np.asarray(leaf)[indices], states)
            paths = kernels.begin(
                root, model, self.plan, indices, starts, together=schedule.together
            )
            return jax.device_put(paths, devices[group % len(devices)])

        self.groups = [
            begin(group, first) for group, first in enumerate(range(0, count, self.lanes))
        ]

    def step_work(self) -> float:
        """The work of one step in all the trajectories, at the present sizes of their arrays."""
        dynamics = simulable(self.model).dynamics()
        work = float(self.schedule.step_work)
        if isinstance(dynamics, BlockDynamics):
            work += max(dynamics.added_work(group.carried) for group in self.groups)
        return self.schedule.paths * work

    def advance(self, steps: int, read: Callable[[Any], Any] = lambda carried: carried) -> Any:
        """Takes so many more steps, and gives a part of what each trajectory then carries."""
        try:
            if steps:
                self.sums(self.length + np.array([0, steps]))
        except AbandonedError:
            raise InputError(simulable(self.model).dynamics().failure) from None
        parts = jax.device_get([read(group.carried) for group in self.groups])
        return jax.tree.map(lambda *rows: np.concatenate(rows)[: self.schedule.paths], *parts)

    def sums(
        self,
        edges: np.ndarray,
        progress: Callable[[int], object] = lambda steps: None,
        until_regeneration: bool = False,
    ) -> Sums:
        """Runs from edge to edge in short stretches, and adds up their sums in float64, with axes
        of replications and parts."""
        lanes, entries, stride = self.lanes, self.schedule.entries, self.schedule.stride
        block = kernels.block_size(lanes, entries, stride)
        stretches = _STRETCHES_IN_A_CALL * (
            16 if simulable(self.model).dynamics().is_fusable else 1
        )
        rows = max(1, min(stretches // lanes, _CALL_ENTRIES // entries))
        stretch = stride.stretch(STRETCH)
        starts = [np.arange(first, last, step=stretch) for first, last in pairwise(edges)]
        cuts = np.concatenate([*starts, edges[-1:]]).astype(np.int32)
        step = partial(kernels.advance, self.model, self.plan, block=block, stride=stride)
        step = partial(step, until_regeneration=until_regeneration)

        def run_group(group: int) -> Sums:
            totals = None
            parts = len(edges) - 1
            for first in range(0, len(cuts) - 1, rows):
                ends = cuts.take(np.arange(first, first + rows + 1), mode="clip")
                sums, stopped = self._call(step, group, ends)
                if totals is None:
                    totals = jax.tree.map(lambda leaf: np.zeros((parts, *leaf.shape[1:])), sums)
                part = np.searchsorted(edges[1:-1], ends[:-1], side="right")
                for total, leaf in zip(jax.tree.leaves(totals), jax.tree.leaves(sums), strict=True):
                    np.add.at(total, part, leaf)
                progress(int(sums.steps[:, : self.schedule.paths - group * lanes].sum()))
                if np.all(stopped):
                    break
            if until_regeneration and not np.all(stopped):
                raise AbandonedError(Failure.REGENERATION)
            return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), totals)

        is_first = not self.length
        self.length = int(edges[-1])
        if is_first and len(self.groups) > 1:  # compiles once, not in every thread
            step(self.groups[0], np.zeros(rows + 1, np.int32))
        groups = range(len(self.groups))
        done = list(ordered_map(run_group, groups)) if len(groups) > 1 else [run_group(0)]
        self.work += int(edges[-1] - edges[0]) * self.step_work()
        sums = jax.tree.map(lambda *parts: np.concatenate(parts)[: self.schedule.paths], *done)
        return by_replication(sums, self.schedule.together)

    def _call(self, step: Callable, group: int, ends: np.ndarray) -> tuple[Sums, Array]:
        """Advances one group. If its runs outgrow their arrays, it tries again with larger ones."""
        while True:
            before = self.groups[group]
            after, sums, stopped = step(before, ends)
            sums = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), sums)
            if np.all(np.isfinite(sums.weight)):
                self.groups[group] = after
                return sums, stopped
            dynamics = simulable(self.model).dynamics()
            if not isinstance(dynamics, BlockDynamics):
                if fault := dynamics.fault(after.carried):
                    raise InputError(fault)
                raise AbandonedError(Failure.STEP)
            self.groups[group] = before._replace(
                carried=dynamics.recover(before.carried, after.carried)
            )
