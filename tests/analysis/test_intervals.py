import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxsim.analysis.intervals import Moments, mean_estimate, ratio_estimate

RUNS = 4000
#: Four standard errors of a coverage of 95% measured over RUNS runs.
SLACK = 4 * np.sqrt(0.95 * 0.05 / RUNS)


def coverage(estimate, truth):
    return np.mean((estimate.low <= truth) & (truth <= estimate.high))


@pytest.mark.parametrize("hits", [0, 1, 7, 499, 500])
def test_an_indicator_gets_the_clopper_pearson_interval(hits):
    estimate = mean_estimate(Moments.of(np.arange(500) < hits), 0.95, 0, 1)
    assert (estimate.low, estimate.high) == pytest.approx(
        stats.binomtest(hits, 500).proportion_ci()
    )


def test_common_events_are_covered_near_the_nominal_level():
    lengths = np.random.default_rng(0).geometric(0.2, (RUNS, 2000)) - 1
    moments = Moments.of(lengths, lengths > 0)
    # The imagined observation makes the interval slightly conservative at any finite size.
    assert 0.95 - SLACK < coverage(mean_estimate(moments, 0.95, 0, 10**6), 4) < 0.97
    ratio = ratio_estimate(moments, 0.95, 0, 10**6, np.inf)
    assert 0.95 - SLACK < coverage(ratio, 5) < 0.97


@pytest.mark.parametrize("chance", [0.001, 0.01, 0.05])
def test_rare_events_are_covered_at_least_as_often(chance):
    random = np.random.default_rng(0)
    lengths = (random.random((RUNS, 200)) < chance) * random.geometric(0.5, (RUNS, 200))
    moments = Moments.of(lengths, lengths > 0)
    assert coverage(mean_estimate(moments, 0.95, 0, 50), 2 * chance) > 0.95 - SLACK
    assert coverage(ratio_estimate(moments, 0.95, 0, 50, np.inf), 2) > 0.95 - SLACK


def test_without_variation_or_range_nothing_is_claimed():
    estimate = mean_estimate(Moments.of(np.zeros(100)), 0.95)
    assert (estimate.low, estimate.high) == (-np.inf, np.inf)


@given(st.lists(st.floats(-1e6, 1e6), min_size=2), st.data())
def test_moments_merge(values, data):
    cut = data.draw(st.integers(1, len(values) - 1))
    merged = Moments.of(values[:cut]) + Moments.of(values[cut:])
    for name, value in vars(Moments.of(values)).items():
        np.testing.assert_allclose(getattr(merged, name), value, atol=1e-6, rtol=1e-9)


def test_a_rate_that_is_rarely_huge_is_covered_given_its_range():
    rates = np.random.default_rng(0).choice([0, 0.5, 200], (RUNS, 300), p=[0.5, 0.499, 0.001])
    assert (
        coverage(mean_estimate(Moments.of(rates), 0.95, 0, 200, spiky=True), 0.4495) > 0.95 - SLACK
    )
