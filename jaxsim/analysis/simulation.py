"""The result of a forward simulation: a summary that can also pass through `jit` and `vmap`."""

from collections import OrderedDict
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.analysis.averages import correlated, drifting, time_average, time_averages
from jaxsim.analysis.intervals import Estimate
from jaxsim.analysis.summary import Summary
from jaxsim.core.errors import CoalescenceError, InputError
from jaxsim.core.metric import Metric
from jaxsim.core.pytree import is_traced
from jaxsim.forward.schedule import Failure, Schedule
from jaxsim.forward.trajectories import Sums


class Setting(NamedTuple):
    """What is known of a simulation before it runs."""

    schedule: Schedule
    confidence: float
    bad_step: str  # the model's own account of a step that fails

    def problem(self, failure: int) -> str:
        """A failure's cause and remedy."""
        return {
            Failure.PARAMETERS: "a parameter is negative, not finite or out of range, or the model "
            "is unstable; call without jit to see which",
            Failure.START: "start is outside the state space; give one of the model's states",
            Failure.COALESCENCE: 'a perfect start did not coalesce; use start="initial" '
            "(--start initial) or a state",
            Failure.STEP: self.bad_step,
            Failure.REGENERATION: f"a trajectory did not regenerate within "
            f"{self.schedule.steps_home:,} further steps; start from a state that is visited more "
            "often, raise steps (-n), or use replication",
        }[Failure(failure)]

    def require_success(self, failures: Any) -> None:
        """Raises for the first failure among the codes."""
        for failure in np.setdiff1d(failures, [Failure.NONE]):
            error = CoalescenceError if failure == Failure.COALESCENCE else InputError
            raise error(self.problem(failure))


class Diagnostics(NamedTuple):
    """What a simulation found out about itself."""

    failure: Any
    lengths: Any  # the steps of each batch or replication, whose sum may not fit an int32
    doubted: Any  # for each metric, whether the run looks too short for its interval


@dataclass(frozen=True, repr=False)
class Simulation(Summary):
    """A `Summary` of time averages, and a pytree. `count` is the batches or replications.

    Under `vmap`, each figure, `steps` and `completed` gain the leading axis.
    """

    _setting: Setting = field(kw_only=True)
    _diagnostics: Diagnostics = field(kw_only=True)

    @property
    def method(self) -> str:
        """One of "ergodic", "replication" and "regeneration"."""
        return self._setting.schedule.method

    @property
    def start(self) -> str:
        """One of "perfect", "initial" and "given"."""
        return self._setting.schedule.origin

    @property
    def warm_up(self) -> int:
        """How many steps were left out at the start of each trajectory."""
        return self._setting.schedule.warm_up

    @property
    def steps(self) -> Any:
        """How many steps the averages cover; a float while it is traced."""
        if is_traced(lengths := self._diagnostics.lengths):
            return lengths.astype(float).sum(axis=-1)
        return _plain(np.asarray(lengths).sum(axis=-1, dtype=np.int64))

    @property
    def completed(self) -> Any:
        """False where a run failed under `throw=False`. Its figures are then NaN."""
        failure = self._diagnostics.failure
        return failure == 0 if is_traced(failure) else _plain(np.asarray(failure) == 0)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why any run failed, and signs that one was too short for its intervals to hold."""
        if is_traced(self._diagnostics):
            raise InputError(
                "warnings are text; return the result from jit or vmap, then read them"
            )
        failures, _, doubted = map(np.asarray, self._diagnostics)
        found = [self._setting.problem(code) for code in np.setdiff1d(failures, [Failure.NONE])]
        flags = map(np.any, doubted.reshape(-1, len(self)).T)
        if names := ", ".join(name for name, flag in zip(self, flags, strict=True) if flag):
            found.append(
                f"the batches of {names} are correlated; raise steps (-n)"
                if self.method == "ergodic"
                else f"the mean of {names} is still drifting; raise warm_up"
            )
        return tuple(found)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"<traced time averages of {', '.join(map(repr, self))}>"
        return "\n".join([super().__repr__(), *(f"warning: {text}" for text in self.warnings)])


def _plain(values: Any) -> Any:
    return values if values.ndim else values.item()


def _flatten(result: Simulation) -> tuple[Any, Any]:
    # A plain dict would come back with its metrics sorted.
    leaves = OrderedDict(result.estimates), result._diagnostics
    return leaves, (tuple(result.labels.items()), result._setting)


def _unflatten(structure: Any, leaves: Any) -> Simulation:
    return _simulation(leaves[0], dict(structure[0]), structure[1], leaves[1])


jax.tree_util.register_pytree_node(Simulation, _flatten, _unflatten)


def _simulation(estimates: Any, labels: Any, setting: Setting, found: Diagnostics) -> Simulation:
    count, confidence = setting.schedule.count, setting.confidence
    return Simulation(
        dict(estimates), labels, count, confidence, _setting=setting, _diagnostics=found
    )


def summarise(metrics: dict[str, Metric], sums: Sums, setting: Setting) -> Simulation:
    """From sums on the host, with axes of trajectories and parts."""
    estimates, doubted = _statistics(setting, metrics, sums)
    lengths = _totals(setting, sums.steps).astype(np.int32)
    found = Diagnostics(np.int32(Failure.NONE), lengths, doubted)
    return _simulation(estimates, _labels(metrics), setting, found)


def summarise_failure(
    metrics: dict[str, Metric], shapes: dict[str, Any], setting: Setting, failure: Failure
) -> Simulation:
    """A result with no figures. `shapes` holds the series of each metric in one state."""
    blanks = {name: _plain(np.full(shapes[name][0].shape, np.nan)) for name in metrics}
    lengths, doubted = np.zeros(setting.schedule.count, np.int32), np.zeros(len(metrics), bool)
    estimates = {name: Estimate(blank, blank, blank) for name, blank in blanks.items()}
    found = Diagnostics(np.int32(failure), lengths, doubted)
    return _simulation(estimates, _labels(metrics), setting, found)


def summarise_traced(
    metrics: dict[str, Metric], sums: Sums, setting: Setting, failure: Any
) -> Simulation:
    """The same from traced sums. The means are made on the device and the intervals by a call back
    to the host, which the compiler drops if nothing reads them."""
    totals = _totals(setting, sums)
    means = {name: time_average(metric, totals, name) for name, metric in metrics.items()}
    ranges = OrderedDict(
        (name, replace(metric, value=abs, per=metric.per and abs))
        for name, metric in metrics.items()
    )
    words = partial(jax.tree.map, _as_words)
    shapes = jax.eval_shape(lambda: (words(means), words(means), jnp.zeros(len(metrics), bool)))
    ranges, sums = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (ranges, sums._asdict()))
    dtype = sums["weight"].dtype

    def on_host(ranges: Any, sums: Any) -> Any:
        ranges, sums = jax.tree.map(
            lambda leaf: np.array(leaf).view(dtype)[..., 0].astype(np.float64), (ranges, sums)
        )
        estimates, doubted = _statistics(setting, ranges, Sums(**sums))
        limits = [
            {name: np.array(getattr(e, end), dtype)[..., None] for name, e in estimates.items()}
            for end in ("low", "high")
        ]
        return *jax.tree.map(lambda leaf: leaf.view(np.uint32), limits), doubted

    low, high, doubted = jax.pure_callback(
        on_host, shapes, words(ranges), words(sums), vmap_method="sequential"
    )

    def estimate(name: str) -> Estimate:
        mean = means[name]
        lower, upper = (_from_words(end[name], dtype) for end in (low, high))
        # The two sums round differently, which must not put the mean outside its interval.
        lower, upper = jnp.where(mean < lower, mean, lower), jnp.where(mean > upper, mean, upper)
        return Estimate(*(jnp.where(failure == 0, part, jnp.nan) for part in (mean, lower, upper)))

    found = Diagnostics(failure, jnp.where(failure == 0, totals.steps, 0), doubted & (failure == 0))
    return _simulation({name: estimate(name) for name in metrics}, _labels(metrics), setting, found)


def _as_words(values: Any) -> Any:
    """Floats cross to the host as their bits. Its thread does not see a caller's `enable_x64`."""
    return values[..., None].view(jnp.uint32)


def _from_words(words: Any, dtype: Any) -> Any:
    return words.view(dtype)[..., 0]


def _labels(metrics: dict[str, Metric]) -> dict[str, tuple[str, ...]]:
    return {name: metric.labels for name, metric in metrics.items()}


def _totals(setting: Setting, sums: Any) -> Any:
    """The sums over each batch or replication."""
    count = setting.schedule.count
    return jax.tree.map(
        lambda leaf: leaf.reshape(count, -1, *leaf.shape[2:]).sum(axis=1, dtype=leaf.dtype), sums
    )


def _statistics(
    setting: Setting, metrics: dict[str, Metric], sums: Sums
) -> tuple[dict[str, Estimate], np.ndarray]:
    names: list[str] = []
    if setting.schedule.method == "ergodic":
        names = correlated(metrics, jax.tree.map(lambda leaf: leaf[0], sums))
    elif setting.schedule.method == "replication":
        names = drifting(metrics, sums)
    estimates = time_averages(metrics, _totals(setting, sums), setting.confidence)
    return estimates, np.array([name in names for name in metrics])
