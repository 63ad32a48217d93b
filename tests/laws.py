"""Statistical checks that the tests share. A correct sampler fails one about once in 10,000."""

from collections import Counter
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxsim
from jaxsim.core.model import choose_method

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "configs"
WORKLOADS = ROOT / "benchmarks" / "workloads"
KEY = jax.random.key(0)
SIGNIFICANCE = 1e-4
#: The level of an interval of about four standard errors.
FOUR_SIGMA = 0.99994
#: What an error raised under `jit` arrives as: the first if the call compiled, else the second.
UNDER_JIT = jax.errors.JaxRuntimeError, ValueError


def chi_square(drawn, states, probabilities):
    """The p-value of drawn states under a law. Rare states are pooled; impossible ones give 0."""
    drawn, states = (np.asarray(rows).reshape(len(rows), -1) for rows in (drawn, states))
    counts = Counter(map(tuple, drawn.tolist()))
    observed = np.array([counts[state] for state in map(tuple, states.tolist())])
    expected = np.asarray(probabilities, float) / np.sum(probabilities, dtype=float) * len(drawn)
    if observed[expected > 0].sum() < len(drawn):
        return 0.0
    order = np.argsort(expected)
    pooled = max(np.sum(expected < 10), np.searchsorted(np.cumsum(expected[order]), 10) + 1)
    cells = np.r_[0, pooled : len(order)]
    assert len(cells) > 1, "too few samples to test anything"
    return stats.chisquare(*(np.add.reduceat(c[order], cells) for c in (observed, expected))).pvalue


def unsolved(model):
    """The best method but the solved law, which is the default on most small models."""
    return next(m.name for m in model.methods() if m.fits and m.name != "solved")


def agreement(model, n=20_000, **options):
    """The p-value of a model's samples under the exact solver's law."""
    exact, options = jaxsim.solve(model), {"method": unsolved(model)} | options
    drawn = jaxsim.sample(KEY, model, n, **options).states
    return chi_square(drawn, exact.states, exact.probabilities)


def covers(estimate, value, slack=0.0):
    """Whether each interval holds its value. `slack` is the rounding of a published figure."""
    return bool(np.all((estimate.low - slack <= value) & (value <= estimate.high + slack)))


def standard_errors(values, mean):
    """How far the average of `values` is from `mean`."""
    values = np.asarray(values, np.float64)
    return np.abs(values.mean(0) - mean) / stats.sem(values, axis=0)


def alias_law(table):
    """The exact chance of each outcome, read off the thresholds."""
    law = np.ones(1)
    for level in jax.device_get(table.levels):
        width = 2.0**32 / level.threshold.shape[1]
        keep = np.minimum(level.threshold + level.tie.astype(float), width)
        shares = np.stack([keep, width - keep], -1) / 2.0**32 * law[: len(keep), None, None]
        law = np.bincount(level.outcome.ravel(), shares.ravel())
    return law


def assert_lowers(model, **options):
    """The sampling kernel lowers for accelerators, with no call back to the host."""
    draw = jax.jit(lambda key, model: jaxsim.sample(key, model, 512, throw=False, **options).states)
    text = jax.export.export(draw, platforms=["cuda", "tpu"])(KEY, model).mlir_module()
    assert not any(word in text for word in ("callback", "outfeed", "stablehlo.send"))
    return text


def kernel_of(model, method):
    """The block kernel behind one of a model's coupled methods."""
    return choose_method(model, method).kernel()
