"""Figures that only hybrid models have: probabilities from brackets, and approximation errors."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsim.analysis.drawing import checked_options, draw_all, require_coalesced
from jaxsim.analysis.gradients.terms import series_of
from jaxsim.analysis.intervals import Estimate, Moments, mean_estimate
from jaxsim.analysis.summary import Summary, checked_confidence
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model
from jaxsim.core.sampler import Samples


def fluid_probability(
    samples: Samples, low: float, high: float, *, confidence: float = 0.95
) -> Estimate:
    """The probability that the fluid is between `low` and `high`, ends included.

    The lower limit counts only the brackets that lie inside, and the upper one all that touch, so
    the interval allows for both the sampling error and the width of the brackets.
    """
    require_coalesced(samples.coalesced, samples.horizon)
    return bracketed_estimate(
        bracket_hits(samples.states, low, high), checked_confidence(confidence)
    )


def bracket_hits(states: Any, low: float, high: float) -> Moments:
    """Whether each bracket lies inside the range, has its middle there, and touches it."""
    if not hasattr(states, "fluid_low"):
        raise InputError("this model has no fluid; use a hybrid one, such as squirrel")
    if not low <= high:
        raise InputError(f"the range {low:g} to {high:g} is empty; give its low end first")
    least, middle, most = (
        np.moveaxis(np.asarray(part, float), 0, -1)
        for part in (states.fluid_low, states.fluid, states.fluid_high)
    )
    inside, touching = (least >= low) & (most <= high), (most >= low) & (least <= high)
    return Moments.of(np.stack([inside, (middle >= low) & (middle <= high), touching]))


def bracketed_estimate(hits: Moments, confidence: float) -> Estimate:
    """The two-sided estimate from `bracket_hits`."""
    each = mean_estimate(hits, confidence, 0, 1)
    return Estimate(each.mean[1], each.low[0], each.high[2])


def approximation_error(root: Array, model: Model, method: str, n: int, level: float) -> Summary:
    """Each metric's mean absolute gap between an approximate method and the default exact one.

    Both draw the same discrete state from a key, so their samples can be compared one by one.
    """
    runs = [draw_all(root, model, n, checked_options(model, name, None)) for name in (method, None)]
    require_coalesced(runs[1].coalesced, runs[1].horizon)
    errors = {}
    for name, metric in model.metrics().items():
        rough, exact = (jax.vmap(series_of(metric), out_axes=-1)(run.states)[0] for run in runs)
        if np.any(gap := np.abs(rough - exact)):
            errors[f"{name}_error"] = mean_estimate(
                Moments.of(gap), level, 0, np.asarray(metric.high)
            )
    return Summary(errors, dict.fromkeys(errors, ()), n, level)
