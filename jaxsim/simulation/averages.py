"""Time averages and their intervals, from the sums over independent stretches of trajectories.

A stretch is a batch, a replication or a run of whole cycles. Every figure is a ratio of two sums,
and its interval is Student's on the residuals of that ratio, corrected for their skewness.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxsim.core.dynamics import Doubt
from jaxsim.core.metric import Metric
from jaxsim.estimates import intervals
from jaxsim.estimates.intervals import Estimate, Floats, Moments
from jaxsim.simulation.paths import Sums

# The spread is unreliable if fewer stretches than this differ from the least or the greatest.
_FEWEST_HITS = 20
# Batches are cut in four to test them. Parts this correlated leave the batches at about 0.15.
_MOST_CORRELATION = 0.5
_DRIFT_SIGNIFICANCE = 1e-4
# Sums in float32 differ by this share for no other reason.
_ROUNDING = 1e-4
NO_INTERVALS = "the figures may be far off, and are given no intervals"
GROWING = Doubt("the queues may be growing without end", only_upper_limits=True)
# Both in standard errors. The bias is a rough figure, and tends to fall short of the true one.
_CLEAR_CORRELATION, _MOST_BIAS = 4.5, 0.1


def time_averages(metrics: dict[str, Metric], sums: Sums, confidence: float) -> dict[str, Estimate]:
    """The estimates, from sums whose first axis runs over the stretches."""
    return {
        name: _estimate(metrics[name], numerator, denominator, np.asarray(sums.weight), confidence)
        for name, numerator, denominator in _ratios(metrics, sums)
    }


def widened(
    metrics: Mapping[str, Metric], estimates: Mapping[str, Estimate], doubts: Iterable[Doubt]
) -> dict[str, Estimate]:
    """The estimates, with each limit that is in doubt moved to the end of its metric's range."""
    doubts = list(doubts)
    found = dict(estimates)
    if not doubts:
        return found
    for name in metrics.keys() & found.keys():
        each = found[name]
        low, high = (np.broadcast_to(end, np.shape(each.mean)) for end in _range(metrics[name]))
        if all(doubt.only_upper_limits for doubt in doubts):
            unbounded = np.isinf(high) & ~np.bool_(metrics[name].spiky)
            low, high = each.low, np.where(unbounded, np.inf, each.high)
        found[name] = intervals.plain_estimate(each.mean, low, high)
    return found


def warning_of(doubt: Doubt) -> str:
    if doubt.only_upper_limits:
        return f"{doubt.text}; lengths and times are given no upper limit"
    return f"{doubt.text}; {NO_INTERVALS}"


def time_average(metric: Metric, sums: Sums, name: str) -> Array:
    """One metric's mean with no interval, from sums that may be traced."""
    numerator, *per = (series.sum(axis=0) for series in sums.metrics[name])
    mean = numerator / (per[0] if per else sums.weight.sum())
    low, high = (jnp.broadcast_to(end, mean.shape).astype(float) for end in _range(metric))
    return jnp.clip(mean, low, high)


def paired_difference(name: str, first: Sums, second: Sums, confidence: float) -> Estimate:
    """A metric in the second runs less that in the first, where stretches with one index share
    their random numbers. If few of them saw the metric vary, the limits are infinite."""
    means, errors, varies = [], [], np.False_
    for sums in first, second:
        numerator, denominator = _ratio(name, sums)
        with np.errstate(all="ignore"):
            means.append(numerator.sum(-1) / denominator.sum(-1))
            errors.append(_residuals(numerator, denominator) / denominator.mean(-1)[..., None])
        varies = varies | _varies(numerator, denominator)
    mean, residual, count = means[1] - means[0], errors[1] - errors[0], len(first.weight)
    error = np.where(varies, residual.std(-1, ddof=1) / np.sqrt(count), np.inf)
    half = special.stdtrit(count - 1, (1 + confidence) / 2) * error
    return intervals.plain_estimate(mean, mean - half, mean + half)


def correlated(metrics: dict[str, Metric], parts: Sums) -> list[str]:
    """The metrics in which consecutive parts of one trajectory are far from independent."""
    found = []
    for name, numerator, denominator in _ratios(metrics, parts):
        lagged = _lag_correlation(_residuals(numerator, denominator)[..., None, :])
        limit = max(_MOST_CORRELATION, _CLEAR_CORRELATION / np.sqrt(len(parts.weight)))
        if np.any((lagged > limit) & _varies(numerator, denominator)):
            found.append(name)
    return found


def drifting(metrics: dict[str, Metric], parts: Sums, warm_up: float) -> list[str]:
    """The metrics in which replications, with parts on the second axis, depend on their start.

    Args:
        warm_up: In lengths of a replication. If it is infinite, only their halves are compared.
    """
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), parts)
    found = []
    metrics = {name: each for name, each in metrics.items() if each.shows_drift}
    for name, numerator, denominator in _ratios(metrics, flat):
        shape = *numerator.shape[:-1], *parts.weight.shape
        residual = _residuals(numerator, denominator).reshape(shape)
        biased = _halves_differ(residual) | _mixes_slowly(residual, warm_up)
        if np.any(biased & _varies(numerator, denominator) & _is_noisy(residual, numerator)):
            found.append(name)
    return found


def in_two_regimes(metrics: dict[str, Metric], totals: Sums) -> list[str]:
    """The metrics in which the first half of some independent stretches differs from the second."""
    found = []
    half = len(totals.weight) // 2
    metrics = {name: each for name, each in metrics.items() if each.shows_drift}
    for name, numerator, denominator in _ratios(metrics, totals):
        residual = _residuals(numerator, denominator)
        # Each stretch is paired with one of the other half, as a replication's two halves are.
        pairs = np.stack([residual[..., :half], residual[..., half : 2 * half]], axis=-1)
        with np.errstate(all="ignore"):
            gap = np.abs(np.diff(pairs.sum(axis=-2))[..., 0] / numerator.sum(axis=-1))
        if np.any(_halves_differ(pairs) & (gap > _ROUNDING)):
            found.append(name)
    return found


def _halves_differ(residual: Floats) -> np.ndarray:
    """Whether the second halves of the replications differ from the first."""
    count, half = residual.shape[-2], residual.shape[-1] // 2
    change = residual[..., half:].sum(-1) - residual[..., :half].sum(-1)
    limit = -special.stdtrit(count - 1, _DRIFT_SIGNIFICANCE / change[..., 0].size)
    return np.abs(change.mean(-1)) > limit * change.std(-1, ddof=1) / np.sqrt(count)


def _is_noisy(residual: Floats, numerator: Floats) -> np.ndarray:
    """Whether the residuals are larger than rounding alone would make them."""
    return np.abs(residual).sum(axis=(-2, -1)) > _ROUNDING * np.abs(numerator).sum(axis=-1)


def _mixes_slowly(residual: Floats, warm_up: float) -> np.ndarray:
    """Whether the warm-up is too short for the chain. This shows long before the halves differ.

    The correlation of consecutive parts gives the relaxation time, if correlations decay
    exponentially. A start one deviation from the mean then leaves `bias` standard errors.
    """
    count, parts = residual.shape[-2:]
    lagged = _lag_correlation(residual)
    decays = np.geomspace(1e3, 1e-3, 64)  # within one part
    fitted = np.expm1(-decays) ** 2 / (2 * (decays + np.expm1(-decays)))
    relaxation = np.interp(lagged, fitted, 1 / decays) / parts
    bias = np.sqrt(count * relaxation / 2) * np.exp(-warm_up / relaxation)
    return (bias > _MOST_BIAS) & (lagged > _CLEAR_CORRELATION / np.sqrt(count * (parts - 1)))


def _lag_correlation(residual: Floats) -> Floats:
    """The lag-1 autocorrelation along the last axis, pooled over the axis before it."""
    with np.errstate(all="ignore"):
        products = residual[..., 1:] * residual[..., :-1]
        return products.mean((-2, -1)) / np.mean(residual**2, (-2, -1))


def _ratios(metrics: dict[str, Metric], sums: Sums) -> Iterator[tuple[str, Floats, Floats]]:
    for name in metrics:
        yield name, *_ratio(name, sums)


def _ratio(name: str, sums: Sums) -> tuple[Floats, Floats]:
    """A metric's numerator and denominator, with the stretches last."""
    numerator, *per = (np.moveaxis(np.asarray(series), 0, -1) for series in sums.metrics[name])
    return numerator, per[0] if per else np.broadcast_to(sums.weight, numerator.shape)


def _residuals(numerator: Floats, denominator: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return numerator - denominator * (numerator.sum(-1) / denominator.sum(-1))[..., None]


def _varies(numerator: Floats, denominator: Floats) -> np.ndarray:
    """Whether enough stretches differ, by more than rounding, from each extreme of the ratio."""
    with np.errstate(all="ignore"):
        ratios = numerator / denominator
        least, most = np.fmin.reduce(ratios, -1), np.fmax.reduce(ratios, -1)
        hits = [
            np.sum(np.abs(ratios - end[..., None]) > 1e-6 * np.abs(end)[..., None], -1)
            for end in (least, most)
        ]
    return np.minimum(*hits) >= min(_FEWEST_HITS, 0.7 * numerator.shape[-1] - 1)


def _skew_corrected(residual: Floats, quantile: float) -> Floats:
    """Student's quantile, corrected for skewness as by Willink (2005).

    Sums over a queue are skewed: a run that missed the long excursions has a low mean and variance.
    """
    count = residual.shape[-1]
    with np.errstate(all="ignore"):
        cubes = np.sum((residual / residual.std(-1, ddof=1, keepdims=True)) ** 3, -1)
    cubes = np.where(np.isfinite(cubes), cubes, 0)
    skew = cubes * np.sqrt(count) / (6 * (count - 1) * max(count - 2, 1))
    # This is (root - 1) / (2 skew), written so that it holds as the skew vanishes.
    root = np.cbrt(1 + 6 * skew * (quantile - skew))
    return 3 * (quantile - skew) / (root**2 + root + 1)


def _estimate(
    metric: Metric, numerator: Floats, denominator: Floats, weight: Floats, level: float
) -> Estimate:
    """The ratio of two sums over the stretches, with its interval at this level."""
    count = len(weight)
    with np.errstate(all="ignore"):
        mean = numerator.sum(-1) / denominator.sum(-1)
        residual = _residuals(numerator, denominator)
        error = residual.std(-1, ddof=1) / denominator.mean(-1) / np.sqrt(count)
    quantile = special.stdtrit(count - 1, (1 - level) / 2)
    low = mean - np.maximum(_skew_corrected(residual, -quantile), 0) * error
    high = mean - np.minimum(_skew_corrected(residual, quantile), 0) * error
    rare = ~_varies(numerator, denominator)
    if np.any(rare):
        # The samplers' own interval allows for the hits that were not seen.
        averages = [np.nan_to_num(series / weight) for series in (numerator, denominator)]
        # An average over a stretch comes nowhere near the peak rate of one state.
        averaged = replace(metric, spiky=False, per_high=None)
        if metric.per is None:
            wide = intervals.mean_estimate(Moments.of(averages[0]), level, metric.low, metric.high)
        else:
            wide = intervals.ratio_estimate(Moments.of(*averages), averaged, level)
        low = np.where(rare, np.fmin(low, wide.low), low)
        high = np.where(rare, np.fmax(high, wide.high), high)
    figures = (np.clip(figure, *map(np.asarray, _range(metric))) for figure in (mean, low, high))
    return intervals.plain_estimate(*figures)


def _range(metric: Metric) -> tuple[ArrayLike, ArrayLike]:
    return (metric.low, metric.high) if metric.per is None else (0, metric.ceiling)
