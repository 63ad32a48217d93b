"""Forward simulation from end to end: the arguments, the calls on each core, the summary."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsim.analysis.averages import Simulation, correlated, drifting, time_averages
from jaxsim.analysis.drawing import checked_model
from jaxsim.analysis.summary import checked_confidence
from jaxsim.core.compiling import is_staging
from jaxsim.core.errors import InputError, unknown
from jaxsim.core.model import Model
from jaxsim.core.parallel import ordered_map
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import whole_number
from jaxsim.forward.trajectories import (
    Sums,
    Trajectories,
    advance,
    begin,
    dynamics_of,
    observed,
    plan_trajectories,
)
from jaxsim.runs.starts import commonest_state, perfect_starts, start_name
from jaxsim.variates.stream import root_of

#: Each method's default number of batches or replications.
METHODS = {"ergodic": 32, "replication": 64, "regeneration": 64}
MAX_STEPS = 1 << 37
MAX_TRAJECTORY = 1 << 29
MAX_REPLICATIONS = 1 << 20
#: Steps times the numbers in a state and its metrics, all of which are visited at every step.
MAX_WORK = 1 << 38
_MAX_KEPT_ENTRIES = 1 << 27
_PARTS_OF_A_BATCH = 4
# The longest stretch that is summed on the device, where floats may be single.
_STRETCH = 1 << 13
_LANES, _STRETCHES_IN_A_CALL = 256, 128
_BLOCK, _BLOCK_ENTRIES = 256, 1 << 16
_FEWEST_STEPS_HOME = 1 << 16


def simulate(
    key: Array,
    model: Model,
    steps: int = 1_000_000,
    *,
    method: str = "ergodic",
    start: Any = None,
    replications: int | None = None,
    warm_up: int | None = None,
    confidence: float = 0.95,
    progress: Callable[[int], Any] = lambda steps: None,
) -> Simulation:
    """The model's metrics as time averages over forward trajectories, each with an interval.

    Args:
        key: A JAX key.
        model: One that moves in time, as opposed to a bare law.
        steps: How many events to average over, in all trajectories together.
        method: "ergodic" cuts one trajectory into batches. "replication" runs independent ones.
            "regeneration" also runs each on until it is back at its start, which removes the bias.
        start: "perfect" for perfect samples, the default where the model has a sampler; "initial"
            for the model's own state, such as an empty network; or a state.
        replications: How many trajectories, 64 by default; for "ergodic", batches, 32 by default.
        warm_up: Steps left out at the start of each trajectory. By default none after a perfect
            start or with regeneration, and otherwise a tenth as many as are kept.
        confidence: The level of the intervals.
        progress: Called with each number of steps done.

    >>> import jax, jaxsim
    >>> chain = jaxsim.markov_chain([[0.5, 0.5], [1.0, 0.0]])
    >>> result = jaxsim.simulate(jax.random.key(0), chain, 100_000, start=0)
    >>> result["probability"].mean.round(1)
    array([0.7, 0.3])
    """
    root, dynamics = root_of(key), dynamics_of(checked_model(model))
    if is_traced((root, model, start)) or is_staging():
        raise InputError("simulate makes its intervals on the host; call it outside jit and vmap")
    if not isinstance(method, str) or method not in METHODS:
        raise unknown("method", method, METHODS)
    confidence, origin = checked_confidence(confidence), start_name(model, start, method)
    count = METHODS[method] if replications is None else replications
    count = whole_number("replications", count, 2, MAX_REPLICATIONS)
    paths, parts = (1, count * _PARTS_OF_A_BATCH) if method == "ergodic" else (count, 2)
    steps = whole_number("steps", steps, paths * parts, min(MAX_STEPS, paths * MAX_TRAJECTORY))
    length = -(-steps // paths)
    if warm_up is None:
        warm_up = 0 if origin == "perfect" or method == "regeneration" else length // 10
    warm_up = whole_number("warm_up", warm_up, 0, MAX_TRAJECTORY)
    if warm_up and method == "regeneration":
        raise InputError("warm_up has no use with regeneration, whose cycles are alike; remove it")

    run = _Run(root, model, progress)
    if paths * parts * run.entries > _MAX_KEPT_ENTRIES:
        raise InputError(f"replications is {count:,}, too many for a model this large; use fewer")
    if (steps + paths * warm_up) * run.entries > MAX_WORK:
        raise InputError(
            f"steps is {steps:,}, and each measures {run.entries:,} numbers; use at most "
            f"{MAX_WORK // run.entries:,} with the warm-up, or use jaxsim sample"
        )
    if origin == "perfect" and method != "regeneration":
        states = perfect_starts(key, model, paths)
    else:
        if origin == "perfect":
            state = commonest_state(key, model, run.entries)
        else:
            state = dynamics.read(start) if origin == "given" else dynamics.initial_state()
        states = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (paths, *np.shape(leaf))), state)
    edges = warm_up + np.arange(parts + 1) * length // parts
    sums = run.sums(states, edges, to_home=method == "regeneration")

    metrics, warnings = model.metrics(), []
    if method == "ergodic":
        if names := correlated(metrics, jax.tree.map(lambda leaf: leaf[0], sums)):
            warnings.append(f"the batches of {', '.join(names)} are correlated; raise steps (-n)")
    elif method == "replication" and (names := drifting(metrics, sums)):
        warnings.append(f"the mean of {', '.join(names)} is still drifting; raise warm_up")
    totals = jax.tree.map(lambda leaf: leaf.reshape(count, -1, *leaf.shape[2:]).sum(axis=1), sums)
    return Simulation(
        time_averages(metrics, totals, confidence),
        {name: metric.labels for name, metric in metrics.items()},
        count,
        confidence,
        method=method,
        start=origin,
        steps=int(totals.steps.sum()),
        warm_up=warm_up,
        warnings=tuple(warnings),
    )


@dataclass(frozen=True)
class _Run:
    root: Array
    model: Model
    progress: Callable[[int], Any]

    @cached_property
    def plan(self) -> Any:
        return plan_trajectories(self.model)

    @cached_property
    def entries(self) -> int:
        """The numbers in one state and its metrics."""
        state = dynamics_of(self.model).initial_state()
        shapes = state, jax.eval_shape(_observed, self.model, state)
        return sum(int(np.prod(np.shape(leaf))) for leaf in jax.tree.leaves(shapes))

    def sums(self, states: Any, edges: np.ndarray, to_home: bool) -> Sums:
        """The sums between `edges`, with axes of trajectories and parts."""
        count, plan = len(jax.tree.leaves(states)[0]), self.plan
        groups = -(-count // max(1, min(_LANES, 16 * _BLOCK_ENTRIES // self.entries)))
        lanes = -(-count // groups)

        def run_group(first: int) -> Sums:
            # A last group that is short repeats a trajectory, and so compiles nothing new.
            indices = np.minimum(np.arange(first, first + lanes), count - 1).astype(np.uint32)
            starts = jax.tree.map(lambda leaf: leaf[indices], states)
            paths = begin(self.root, self.model, plan, indices, starts)
            if edges[0]:
                paths = self._parts(paths, np.array([0, edges[0]]), lambda steps: None)[0]
            paths, sums, _ = self._parts(paths, edges, self.progress)
            if to_home:
                rest = self._home(paths, int(edges[-1]))
                sums = jax.tree.map(lambda *parts: np.concatenate(parts), sums, rest)
            return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), sums)

        firsts = range(0, count, lanes)
        done = list(ordered_map(run_group, firsts)) if groups > 1 else [run_group(0)]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *done)

    def _home(self, paths: Trajectories, length: int) -> Sums:
        """The rest of each last cycle. Dropping one that is long would bias the others."""
        most = min(max(8 * length, _FEWEST_STEPS_HOME), MAX_TRAJECTORY)
        edges = np.array([length, length + most])
        _, sums, stopped = self._parts(paths, edges, lambda steps: None, to_home=True)
        if not np.all(stopped):
            raise InputError(
                f"a trajectory did not regenerate within {most:,} further steps; start from a "
                "state that is visited more often, raise steps (-n), or use replication"
            )
        return sums

    def _parts(
        self,
        paths: Trajectories,
        edges: np.ndarray,
        progress: Callable[[int], Any],
        to_home: bool = False,
    ) -> tuple[Trajectories, Sums, Array]:
        """Runs from edge to edge in short stretches, whose sums are added up here in float64."""
        lanes = len(paths.stream.low)
        block = int(np.clip(_BLOCK_ENTRIES // (lanes * self.entries), 1, _BLOCK))
        rows = max(1, min(_STRETCHES_IN_A_CALL // lanes, 16 * _BLOCK_ENTRIES // self.entries))
        cuts = np.union1d(edges, np.arange(edges[0], edges[-1], _STRETCH)).astype(np.int32)
        totals = None
        for first in range(0, len(cuts) - 1, rows):
            ends = cuts.take(np.arange(first, first + rows + 1), mode="clip")
            paths, sums, stopped = advance(
                self.model, self.plan, paths, ends, block=block, to_home=to_home
            )
            sums = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), sums)
            if not np.all(np.isfinite(sums.weight)):
                raise InputError(dynamics_of(self.model).failure)
            if totals is None:
                totals = jax.tree.map(
                    lambda leaf: np.zeros((len(edges) - 1, *leaf.shape[1:])), sums
                )
            part = np.searchsorted(edges[1:-1], ends[:-1], side="right")
            for total, leaf in zip(*map(jax.tree.leaves, (totals, sums)), strict=True):
                np.add.at(total, part, leaf)
            progress(int(sums.steps.sum()))
            if np.all(stopped):
                break
        return paths, totals, stopped  # type: ignore[return-value]


_observed = jax.jit(observed)
