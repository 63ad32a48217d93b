"""Makes a `Simulation` from sums, which have axes of trajectories and parts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Tree
from jaxsim.core.callbacks import on_host
from jaxsim.core.metric import Metric
from jaxsim.core.model import Model
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.summary import labels_of, metric_ranges
from jaxsim.simulation.averages import (
    GROWING,
    correlated,
    drifting,
    in_two_regimes,
    time_average,
    time_averages,
    widened,
)
from jaxsim.simulation.paths import Sums
from jaxsim.simulation.result import DRIFTED, Diagnostics, Setting, Simulation
from jaxsim.simulation.schedule import Failure


def summarise(model: Model, sums: Sums, setting: Setting) -> Simulation:
    """The result of a run that succeeded, from its sums on the host."""
    metrics = model.metrics()
    estimates, too_short, drifted = _statistics(setting, metrics, sums)
    lengths = _totals(setting, sums.steps).astype(np.int32)
    found = Diagnostics(
        failure=np.int32(Failure.NONE), lengths=lengths, too_short=too_short, drifted=drifted
    )
    return Simulation.of(estimates, labels_of(metrics), setting, found)


def summarise_failure(
    model: Model, series: dict[str, list[Array]], setting: Setting, failure: Failure
) -> Simulation:
    """A result with no figures. `series` holds the shapes of each metric in one state."""
    metrics = model.metrics()
    blanks = {name: np.full(series[name][0].shape, np.nan)[()] for name in metrics}
    estimates = {name: Estimate(blank, blank, blank) for name, blank in blanks.items()}
    found = Diagnostics(
        failure=np.int32(failure),
        lengths=np.zeros(setting.schedule.count, np.int32),
        too_short=np.zeros(len(metrics), bool),
        drifted=np.False_,
    )
    return Simulation.of(estimates, labels_of(metrics), setting, found)


def summarise_traced(model: Model, sums: Sums, setting: Setting, failure: Array) -> Simulation:
    """The result of a run, from traced sums.

    The means are made on the device, and the rest by a call back to the host, which the compiler
    drops if nothing reads it.
    """
    metrics = metric_ranges(model)
    totals = _totals(setting, sums)
    completed = failure == 0
    means = {name: time_average(metric, totals, name) for name, metric in metrics.items()}

    def limits(metrics: dict[str, Metric], sums: Sums) -> object:
        estimates, too_short, drifted = _statistics(setting, metrics, sums)
        return {name: (each.low, each.high) for name, each in estimates.items()}, too_short, drifted

    like = (
        {name: (mean, mean) for name, mean in means.items()},
        jnp.zeros(len(metrics)),
        jnp.zeros(()),
    )
    ends, too_short, drifted = on_host(limits, like, metrics, sums, throw=False)

    def estimate(mean: Array, low: Array, high: Array) -> Estimate:
        # The two sums round differently, which must not put the mean outside its interval.
        low, high = jnp.where(mean < low, mean, low), jnp.where(mean > high, mean, high)
        return Estimate(*(jnp.where(completed, part, jnp.nan) for part in (mean, low, high)))

    estimates = {name: estimate(mean, *ends[name]) for name, mean in means.items()}
    found = Diagnostics(
        failure=failure,
        lengths=jnp.where(completed, totals.steps, 0),
        too_short=(too_short > 0) & completed,
        drifted=(drifted > 0) & completed,
    )
    return Simulation.of(estimates, labels_of(metrics), setting, found)


def _totals(setting: Setting, sums: Tree) -> Tree:
    """The sums over each batch or replication."""
    count = setting.schedule.count
    return jax.tree.map(
        lambda leaf: leaf.reshape(count, -1, *leaf.shape[2:]).sum(axis=1, dtype=leaf.dtype), sums
    )


def _statistics(
    setting: Setting, metrics: dict[str, Metric], sums: Sums
) -> tuple[dict[str, Estimate], np.ndarray, np.bool_]:
    """The estimates; for each metric, whether the run looks too short; and whether it drifted."""
    schedule = setting.schedule
    totals = _totals(setting, sums)
    doubts = list(setting.doubts)
    short: list[str] = []
    drifted: list[str] = []
    if schedule.method == "ergodic":
        short = correlated(metrics, jax.tree.map(lambda leaf: leaf[0], sums))
        drifted = in_two_regimes({name: metrics[name] for name in short}, totals)
    elif schedule.method == "replication":
        short = drifted = drifting(metrics, sums, np.inf)
        if schedule.origin != "perfect" and not schedule.stride.paced:
            short = drifting(metrics, sums, schedule.warm_up / schedule.length)
    has_drifted = np.bool_(bool(drifted) and schedule.origin != "perfect")
    if has_drifted:
        doubts.append(DRIFTED)
    if short and setting.may_be_unstable:
        doubts.append(GROWING)
    estimates = widened(metrics, time_averages(metrics, totals, setting.confidence), doubts)
    return estimates, np.array([name in short for name in metrics]), has_drifted
