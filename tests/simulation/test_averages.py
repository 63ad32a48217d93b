"""The statistics alone, on made-up sums. Each entry of a vector metric is a run of its own."""

import numpy as np
from scipy import signal, stats

from jaxsim.core.metric import Metric
from jaxsim.simulation.averages import drifting, time_averages
from jaxsim.simulation.paths import Sums

METRICS = {"x": Metric(abs)}


def sums(values, axes=1):
    ones = np.ones(values.shape[:axes])
    return Sums(ones, ones, {"x": [values]})


def test_skewed_batches_are_covered_where_students_interval_falls_short():
    values = np.random.default_rng(0).gamma(0.5, 2, (32, 20_000))
    estimate = time_averages(METRICS, sums(values), 0.95)["x"]
    assert 0.93 <= np.mean((estimate.low <= 1) & (estimate.high >= 1)) <= 0.97
    assert np.mean(stats.ttest_1samp(values, 1).pvalue > 0.05) < 0.93
    narrow = time_averages(METRICS, sums(values), 0.01)["x"]
    assert np.all((narrow.low <= narrow.mean) & (narrow.mean <= narrow.high))


def test_a_long_memory_is_doubted_only_if_the_warm_up_is_short():
    noise = np.random.default_rng(0).normal(size=(64, 100))
    slow = signal.lfilter([1], [1, -0.7], noise)[:, -8:]
    assert drifting(METRICS, sums(slow, 2), warm_up=0.5) == ["x"]
    assert drifting(METRICS, sums(slow, 2), warm_up=5) == []
    assert drifting(METRICS, sums(noise[:, :8], 2), warm_up=0) == []
