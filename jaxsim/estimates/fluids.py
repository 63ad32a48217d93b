"""The probability of a range of fluid levels, from samples that are brackets."""

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Samples, require_coalesced
from jaxsim.estimates.intervals import Estimate, Moments, mean_estimate
from jaxsim.estimates.summary import checked_confidence
from jaxsim.models.hybrid.state import HybridState


def fluid_probability(
    samples: Samples, low: float, high: float, *, confidence: float = 0.95
) -> Estimate:
    """The probability that the fluid is between `low` and `high`, ends included.

    The lower limit counts only the brackets that lie inside, and the upper one all that touch, so
    the interval allows for both the sampling error and the width of the brackets.

    Args:
        samples: Of a hybrid model. Each gives its fluid as a bracket: a lower and an upper bound.
        low, high: The range of levels.
        confidence: The level of the interval.

    Returns:
        An `Estimate`, whose mean is the share of brackets with their middle in the range.

    >>> import jax, jaxsim
    >>> samples = jaxsim.sample(jax.random.key(0), jaxsim.load("configs/fluid_buffer.toml"), 100)
    >>> jaxsim.fluid_probability(samples, 0, 1e6).mean
    np.float64(1.0)
    """
    if is_traced((samples, low, high)):
        raise InputError("fluid_probability runs on the host; call it outside jit, vmap and grad")
    require_coalesced(np.asarray(samples.coalesced), samples.horizon)
    hits = bracket_hits(samples.states, low, high)
    return bracketed_estimate(hits, checked_confidence(confidence))


def bracket_hits(states: object, low: float, high: float) -> Moments:
    """Whether each bracket lies inside the range, has its middle there, and touches it."""
    if not isinstance(states, HybridState):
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
