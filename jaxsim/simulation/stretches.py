"""A schedule as many short calls on every core, which can show progress and be interrupted."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxsim.core.model import Model
from jaxsim.core.parallel import ordered_map
from jaxsim.simulation import paths as kernels
from jaxsim.simulation.paths import STRETCH, Paths, Plan, Sums
from jaxsim.simulation.schedule import Failure, Schedule

_LANES, _STRETCHES_IN_A_CALL = 256, 128
_CALL_ENTRIES = 1 << 20


class _AbandonedError(Exception):
    """Ends the run on every core. Its argument is the `Failure`."""


def sums_in_stretches(
    root: Array, model: Model, states: object, schedule: Schedule, progress: Callable[[int], object]
) -> Sums | Failure:
    """The sums in float64, with axes of trajectories and parts, or why there are none."""
    run = _Run(root, model, kernels.plan_paths(model), schedule, progress)
    try:
        return run.sums(jax.tree.map(np.asarray, states))
    except _AbandonedError as error:
        return error.args[0]


@dataclass(frozen=True)
class _Run:
    root: Array
    model: Model
    plan: Plan
    schedule: Schedule
    progress: Callable[[int], object]

    def sums(self, states: object) -> Sums:
        count, edges, plan = self.schedule.paths, self.schedule.edges, self.plan
        groups = -(-count // max(1, min(_LANES, _CALL_ENTRIES // self.schedule.entries)))
        lanes = -(-count // groups)

        def run_group(first: int) -> Sums:
            # A last group that is short repeats a trajectory, and so compiles nothing new.
            indices = np.minimum(np.arange(first, first + lanes), count - 1).astype(np.uint32)
            starts = jax.tree.map(lambda leaf: leaf[indices], states)
            paths = kernels.begin(self.root, self.model, plan, indices, starts)
            if edges[0]:
                paths = self._parts(paths, np.array([0, edges[0]]))[0]
            paths, sums, _ = self._parts(paths, edges, counted=True)
            if self.schedule.max_regeneration_steps:
                rest = self._last_cycles(paths)
                sums = jax.tree.map(lambda *parts: np.concatenate(parts), sums, rest)
            return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), sums)

        firsts = range(0, count, lanes)
        done = list(ordered_map(run_group, firsts)) if groups > 1 else [run_group(0)]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *done)

    def _last_cycles(self, paths: Paths) -> Sums:
        """The rest of each last cycle. Dropping one that is long would bias the others."""
        edges = self.schedule.length + np.array([0, self.schedule.max_regeneration_steps])
        _, sums, stopped = self._parts(paths, edges, until_regeneration=True)
        if not np.all(stopped):
            raise _AbandonedError(Failure.REGENERATION)
        return sums

    def _parts(
        self,
        paths: Paths,
        edges: np.ndarray,
        counted: bool = False,
        until_regeneration: bool = False,
    ) -> tuple[Paths, Sums, Array]:
        """Runs from edge to edge in short stretches, and adds up their sums in float64.

        Only `counted` steps are reported as progress.
        """
        lanes, entries = len(paths.stream.low), self.schedule.entries
        block = kernels.block_size(lanes, entries)
        rows = max(1, min(_STRETCHES_IN_A_CALL // lanes, _CALL_ENTRIES // entries))
        cuts = np.union1d(edges, np.arange(edges[0], edges[-1], STRETCH)).astype(np.int32)
        step = partial(kernels.advance, self.model, self.plan, block=block)
        totals, parts = None, len(edges) - 1
        for first in range(0, len(cuts) - 1, rows):
            ends = cuts.take(np.arange(first, first + rows + 1), mode="clip")
            paths, sums, stopped = step(paths, ends, until_regeneration=until_regeneration)
            sums = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), sums)
            if not np.all(np.isfinite(sums.weight)):
                raise _AbandonedError(Failure.STEP)
            if totals is None:
                totals = jax.tree.map(lambda leaf: np.zeros((parts, *leaf.shape[1:])), sums)
            part = np.searchsorted(edges[1:-1], ends[:-1], side="right")
            for total, leaf in zip(*map(jax.tree.leaves, (totals, sums)), strict=True):
                np.add.at(total, part, leaf)
            if counted:
                self.progress(int(sums.steps.sum()))
            if np.all(stopped):
                break
        return paths, totals, stopped  # type: ignore[return-value]
