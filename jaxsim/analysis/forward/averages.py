"""Time averages and their intervals, from the sums over independent stretches of trajectories.

A stretch is a batch, a replication or a run of whole cycles. Every figure is a ratio of two sums,
and its interval is Student's on the residuals of that ratio.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxsim.analysis.intervals import Estimate, Floats, Moments, mean_estimate, ratio_estimate
from jaxsim.core.metric import Metric
from jaxsim.forward.trajectories import Sums

# With fewer stretches than this off an extreme value, their spread says too little.
_FEWEST_HITS = 20
# Batches are cut in four to test them. Parts this correlated leave the batches at about 0.15.
_MOST_CORRELATION = 0.5
_DRIFT_SIGNIFICANCE = 1e-4


def time_averages(metrics: dict[str, Metric], sums: Sums, confidence: float) -> dict[str, Estimate]:
    """The estimates, from sums whose first axis runs over the stretches."""
    return {
        name: _estimate(metrics[name], above, below, sums.weight, confidence)
        for name, above, below in _ratios(metrics, sums)
    }


def time_average(metric: Metric, sums: Sums, name: str) -> Array:
    """One of those means alone, from sums that may be traced."""
    above, *per = (series.sum(axis=0) for series in sums.metrics[name])
    mean = above / (per[0] if per else sums.weight.sum())
    return jnp.clip(
        mean, *(jnp.broadcast_to(end, mean.shape).astype(float) for end in _range(metric))
    )


def correlated(metrics: dict[str, Metric], parts: Sums) -> list[str]:
    """The metrics in which consecutive parts of one trajectory are far from independent."""
    found = []
    for name, above, below in _ratios(metrics, parts):
        residual = _residuals(above, below)
        with np.errstate(all="ignore"):
            lagged = np.sum(residual[..., 1:] * residual[..., :-1], -1) / np.sum(residual**2, -1)
        limit = max(_MOST_CORRELATION, 4.5 / np.sqrt(len(parts.weight)))
        if np.any((lagged > limit) & _varies(above, below)):
            found.append(name)
    return found


def drifting(metrics: dict[str, Metric], halves: Sums) -> list[str]:
    """The metrics that differ between the halves, on the second axis, of the replications."""
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), halves)
    count, found = len(halves.weight), []
    for name, above, below in _ratios(metrics, flat):
        residual = _residuals(above, below)
        change = residual[..., 1::2] - residual[..., ::2]
        limit = -special.stdtrit(count - 1, _DRIFT_SIGNIFICANCE / change[..., 0].size)
        shifted = np.abs(change.mean(-1)) > limit * change.std(-1, ddof=1) / np.sqrt(count)
        if np.any(shifted & _varies(above, below)):
            found.append(name)
    return found


def _ratios(metrics: dict[str, Metric], sums: Sums) -> Iterator[tuple[str, Floats, Floats]]:
    """Each metric's numerator and denominator, with the stretches last."""
    for name in metrics:
        above, *per = (np.moveaxis(series, 0, -1) for series in sums.metrics[name])
        yield name, above, per[0] if per else np.broadcast_to(sums.weight, above.shape)


def _residuals(above: Floats, below: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return above - below * (above.sum(-1) / below.sum(-1))[..., None]


def _varies(above: Floats, below: Floats) -> np.ndarray:
    """Whether enough stretches differ, by more than rounding, from each extreme of the ratio."""
    with np.errstate(all="ignore"):
        ratios = above / below
        least, most = np.fmin.reduce(ratios, -1), np.fmax.reduce(ratios, -1)
        hits = [
            np.sum(np.abs(ratios - end[..., None]) > 1e-6 * np.abs(end)[..., None], -1)
            for end in (least, most)
        ]
    return np.minimum(*hits) >= min(_FEWEST_HITS, 0.7 * above.shape[-1] - 1)


def _estimate(
    metric: Metric, above: Floats, below: Floats, weight: Floats, level: float
) -> Estimate:
    count, span = len(weight), (np.asarray(metric.low), np.asarray(metric.high))
    with np.errstate(all="ignore"):
        mean = above.sum(-1) / below.sum(-1)
        error = _residuals(above, below).std(-1, ddof=1) / below.mean(-1) / np.sqrt(count)
    reach = -special.stdtrit(count - 1, (1 - level) / 2) * error
    low, high = mean - reach, mean + reach
    if np.any(rare := ~_varies(above, below)):
        # The samplers' own interval allows for the hits that were not seen.
        averages = [np.nan_to_num(series / weight) for series in (above, below)]
        if metric.per is None:
            wide = mean_estimate(Moments.of(averages[0]), level, *span)
        else:
            wide = ratio_estimate(Moments.of(*averages), level, *span, metric.ceiling)
        low = np.where(rare, np.fmin(low, wide.low), low)
        high = np.where(rare, np.fmax(high, wide.high), high)
    figures = (np.clip(figure, *map(np.asarray, _range(metric))) for figure in (mean, low, high))
    return Estimate(*(figure if np.ndim(figure) else float(figure) for figure in figures))


def _range(metric: Metric) -> tuple[Any, Any]:
    return (metric.low, metric.high) if metric.per is None else (0, metric.ceiling)
