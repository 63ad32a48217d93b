"""The summary of samples that are never kept."""

import dataclasses
import warnings
from collections.abc import Mapping

from jax import Array

from jaxsim.core.abilities import epsilon_of
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import is_traced
from jaxsim.decisions.adding_times import FEW_CUSTOMERS, TimeEstimator, split_goals
from jaxsim.estimates.summary import Summary, checked_confidence, metric_ranges
from jaxsim.sampling.chunks import Run
from jaxsim.sampling.compiled import checked_options
from jaxsim.sampling.job import Job
from jaxsim.sampling.kernels import settled_options
from jaxsim.sampling.precision import require_mapping, tally_to_precision
from jaxsim.sampling.sample import checked_range
from jaxsim.times.request import Percentiles, time_request
from jaxsim.variates.stream import root_of


def estimate(
    key: Array,
    model: Model,
    n: int,
    *,
    method: str | None = None,
    max_horizon: int | None = None,
    confidence: float = 0.95,
    precision: Mapping[str, float | str] | None = None,
    within: float | None = None,
    percentile: Percentiles = None,
    first: int = 0,
    devices: int | None = None,
    lanes: int | None = None,
    chunk: int | None = None,
    distributed: bool = False,
    kernel: str = "auto",
    stream: int | None = None,
) -> Summary:
    """The model's metrics over the samples that `sample` would draw, in constant memory.

    Args:
        key, model, n, method, max_horizon, first, devices, lanes, chunk, kernel, stream: As for
            `sample`.
        confidence: The level of the intervals.
        precision: Half-widths to reach, such as `{"queue_length": 0.01, "throughput.web": "1%"}`.
            `n` is then the most samples to draw, with a warning if they are too few.
        within, percentile: As for `analyse`. A customer is then tagged in each sample.
        distributed: Whether the processes of `jax.distributed` share the work. All must make the
            same call, and all get the result.

    Returns:
        A `Summary`, from each metric's name to its `Estimate`.

    >>> import jax, jaxsim
    >>> queue = jaxsim.Queue("desk", capacity=5, arrival_rate=0.8, service_rate=1)
    >>> result = jaxsim.estimate(jax.random.key(0), jaxsim.open_network([queue]), 1000)
    >>> result["queue_length"].mean.round()
    array([2.])
    """
    confidence = checked_confidence(confidence)
    first, n = checked_range(first, n)
    options = settled_options(
        model, checked_options(model, method, max_horizon, lanes, kernel=kernel, stream=stream)
    )
    if is_traced((key, model)):
        raise InputError("estimate runs on the host; under jit, vmap or grad use expectation")
    asked = time_request(
        model, within, percentile, () if precision is None else require_mapping(precision)
    )

    def run() -> tuple[Summary, bool]:
        goals, time_goals = split_goals(metric_ranges(model), asked, precision, None)
        job = Job(
            Run(root_of(key), model, options, expected=n, devices=devices, chunk=chunk),
            shared=distributed,
        )
        size = min(n, FEW_CUSTOMERS) if time_goals else n
        total, level, met = tally_to_precision(job, goals, first, n if goals else size, confidence)
        result = dataclasses.replace(
            total.summary(model, level),
            confidence=confidence,
            stream=options.stream,
            epsilon=epsilon_of(model, options.method),
        )
        if not asked.explicit:
            return result, met
        estimator = TimeEstimator(
            key=key,
            model=model,
            asked=asked,
            confidence=confidence,
            samples=job.run,
            first=first,
            most=n,
        )
        result, added = estimator.add_to(result, min(size, total.count), time_goals)
        return result, met and added.met

    result, met = outside_traces(run)
    if not met:
        warnings.warn(f"the precision was not reached in {n:,} samples; raise n", stacklevel=2)
    return result
