"""Confidence intervals for means and ratios of means, valid when hits are rare.

The upper limit treats the data, plus one imagined high observation, as a Dirichlet-weighted mean
(Gaffke's bound) and takes the quantile of the beta law with the same two moments. The lower limit
mirrors it. For an indicator this is exactly the Clopper-Pearson interval; with many hits it tends
to the normal one.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import special

from jaxsim.core.metric import Metric

Floats = NDArray[np.float64]

_FEW = 30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimate:
    """A figure and its confidence interval. Each is a float, or an array for a vector metric."""

    mean: Any
    low: Any
    high: Any


@dataclass(frozen=True)
class Moments:
    """Mergeable statistics of one or two series (a ratio's numerator and denominator)."""

    count: int
    mean: Floats  # [series, ...]
    scatter: Floats  # [series, series, ...]: summed products of deviations
    least: Floats
    most: Floats

    @staticmethod
    def of(*series: Any) -> "Moments":
        """From series whose last axis runs over the samples."""
        values = np.stack(series, dtype=np.float64)
        least, most = values.min(-1), values.max(-1)
        mean = np.clip(values.mean(-1), least, most)
        values -= mean[..., None]
        scatter = np.einsum("a...n,b...n->ab...", values, values)
        return Moments(values.shape[-1], mean, scatter, least, most)

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        between = gap[:, None] * gap[None] * (self.count * other.count / count)
        return Moments(
            count,
            self.mean + gap * (other.count / count),
            self.scatter + other.scatter + between,
            np.minimum(self.least, other.least),
            np.maximum(self.most, other.most),
        )


def mean_estimate(
    moments: Moments, confidence: float, low: Any = -np.inf, high: Any = np.inf, spiky: bool = False
) -> Estimate:
    """The mean of the first series, which lies between `low` and `high`."""
    mean = moments.mean[0]
    floor, top = _imagined(moments, low, high, spiky)
    limits = _limits(moments.count, mean, moments.scatter[0, 0], floor, top, confidence)
    return plain_estimate(
        mean,
        np.maximum(limits[0], np.minimum(low, mean)),
        np.minimum(limits[1], np.maximum(high, mean)),
    )


def ratio_estimate(moments: Moments, metric: Metric, confidence: float) -> Estimate:
    """The ratio of the means of a metric's two series, neither of which is negative."""
    count, (numerator, denominator), scatter = moments.count, moments.mean, moments.scatter
    floor, top = _imagined(moments, np.asarray(metric.low), np.asarray(metric.high), metric.spiky)
    largest = np.maximum(moments.most[1], 0 if metric.per_high is None else metric.per_high)
    with np.errstate(all="ignore"):
        ratio = numerator / denominator
        # To first order the ratio is the mean of ratio + (value - ratio * per) / denominator.
        residual = scatter[0, 0] - 2 * ratio * scatter[0, 1] + ratio**2 * scatter[1, 1]
        least = np.minimum(floor, numerator + floor - ratio * largest) / denominator
        most = np.maximum(top, numerator + top - ratio * moments.least[1]) / denominator
        spread = residual.clip(0) / denominator**2
        lower, upper = _limits(count, ratio, spread, least, most, confidence)

        # That fails when the denominator is itself uncertain. The limits of the two parts serve.
        strict, unseen = (1 + confidence) / 2, largest
        if metric.per_high is None:
            unseen = 2 * largest
        value = _limits(count, numerator, scatter[0, 0], floor, top, strict)
        per = _limits(count, denominator, scatter[1, 1], 0 * denominator, unseen, strict)
        uncertain, lowest = ~(per[0] > 0.8 * denominator), value[0] / per[1]
        lower = np.where(uncertain, np.nan_to_num(lowest, posinf=0), lower)
        upper = np.where(uncertain, np.where(per[0] > 0, value[1] / per[0], np.inf), upper)
        # A numerator that is seldom above zero is skewed in a way that the residual hides.
        lower = np.where(numerator > 0, np.maximum(lower, lowest), 0)
    upper = np.where(np.equal(metric.high, 0) & (denominator > 0), 0, upper)
    ratio = np.where(denominator > 0, np.minimum(ratio, metric.ceiling), np.nan)
    lower, upper = np.fmin(lower, ratio), np.fmax(upper, ratio)
    return plain_estimate(ratio, lower.clip(0, metric.ceiling), upper.clip(0, metric.ceiling))


def censored_estimate(moments: Moments, confidence: float, low: Any, high: Any) -> Estimate:
    """The mean of the first series, which is NaN if some value is. The limits come from the other
    two, which bound it from below and above, and are NaN where only `low` or `high` does."""

    def bound(series: int) -> Estimate:
        row = slice(series, series + 1)
        parts = moments.mean[row], moments.scatter[row, row], moments.least[row], moments.most[row]
        return mean_estimate(Moments(moments.count, *parts), confidence, low, high)

    return plain_estimate(moments.mean[0], np.fmax(bound(1).low, low), np.fmin(bound(2).high, high))


def metric_estimate(moments: Moments, metric: Metric, confidence: float) -> Estimate:
    """The estimate of a metric, from the moments of its one or two series."""
    span = np.asarray(metric.low), np.asarray(metric.high)
    if metric.censored:
        return censored_estimate(moments, confidence, *span)
    if metric.per is None:
        return mean_estimate(moments, confidence, *span, metric.spiky)
    return ratio_estimate(moments, metric, confidence)


def exact_estimate(value: Any) -> Estimate:
    """A figure with no sampling error."""
    return plain_estimate(value, value, value)


def plain_estimate(*figures: Any) -> Estimate:
    """The mean and the two limits, as floats or as arrays."""
    return Estimate(*(float(part) if np.ndim(part) == 0 else np.array(part) for part in figures))


def _imagined(moments: Moments, low: Any, high: Any, spiky: bool) -> tuple[Floats, Floats]:
    """The imagined observations. The ends of the metric's range would let a huge capacity swamp
    the interval, so they serve only if the data never varied. Otherwise these lie beyond the data
    by up to its range: the further, the more of the scatter a single extreme could explain."""
    least, most = moments.least[0], moments.most[0]
    with np.errstate(all="ignore"):
        share = np.minimum(1, (most - least) ** 2 / moments.scatter[0, 0])
        reach = np.where((most > least) & (not spiky), (most - least) * share, np.inf)
    floor, top = np.maximum(low, least - reach), np.minimum(high, most + reach)
    return np.minimum(floor, least), np.maximum(top, most)


def _limits(
    count: int, mean: Floats, scatter: Floats, floor: Floats, top: Floats, confidence: float
) -> tuple[Floats, Floats]:
    tail = (1 - confidence) / 2
    lower = -_upper_limit(count, -mean, scatter, -top, -floor, tail)
    upper = _upper_limit(count, mean, scatter, floor, top, tail)
    if count >= _FEW:
        return lower, upper
    # So few values say too little of their own range, which Student's interval allows for.
    half = special.stdtrit(max(count - 1, 1), 1 - tail) * np.sqrt(
        scatter / count / max(count - 1, 1)
    )
    return np.minimum(lower, mean - half), np.maximum(upper, mean + half)


def _upper_limit(
    count: int, mean: Floats, scatter: Floats, floor: Floats, top: Floats, tail: float
) -> Floats:
    with np.errstate(all="ignore"):
        floor = np.where(np.isfinite(floor), floor, mean)
        span, rise = top - floor, top - mean
        centre = (mean - floor + rise / (count + 1)) / span
        variance = (scatter + rise**2 * (count / (count + 1))) / span**2 / (count + 1) / (count + 2)
        weight = centre * (1 - centre) / variance - 1
        first, second = centre * weight, (1 - centre) * weight
        normal = centre - special.ndtri(tail) * np.sqrt(variance)
        # The beta quantile loses digits where the law is normal anyway.
        quantile = np.where(
            np.minimum(first, second) > 1e8, normal, special.betainccinv(first, second, tail)
        )
        return np.where(np.isinf(top) | (rise <= 0), top, np.maximum(floor + span * quantile, mean))
