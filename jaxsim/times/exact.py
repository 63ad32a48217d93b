"""The exact figures of the times that were asked for."""

from contextlib import suppress

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.core.model import Model
from jaxsim.estimates.intervals import exact_estimate
from jaxsim.estimates.summary import Summary
from jaxsim.models.queueing.forms import metric_set_of
from jaxsim.models.queueing.passages.exact import ExactPassages
from jaxsim.times.request import TimeRequest, Times, tail_label


def exact_times(
    model: Model,
    means: Summary,
    states: np.ndarray | None,
    law: np.ndarray,
    asked: TimeRequest,
    tails: bool = True,
) -> Times:
    """Finds the times from a model's exact means, and any states with their law. It needs x64."""
    exact_means = {name: np.asarray(estimate.mean) for name, estimate in means.items()}
    laws = ExactPassages(model, exact_means, states, law, asked.explicit)
    times = Times(estimates={}, missing={}, tails={})
    report = metric_set_of(model)
    assert report
    for name, metric in asked.metrics.items():
        values = np.full(len(metric.entries), np.nan)
        missing = np.ones(len(metric.entries), bool)
        for at, (time, classes) in enumerate(metric.entries):
            with suppress(InputError):
                passage = laws.passage(time)
                if not passage:
                    continue
                values[at] = passage.figure(metric.statistic, metric.value, classes)
                missing[at] = False
                if tails and metric.value:
                    label = tail_label(report, time)
                    if label not in times.tails:
                        times.tails[label] = passage.tail()
        times.estimates[name] = exact_estimate(values.reshape(metric.shape))
        times.missing[name] = missing.reshape(metric.shape)
    return times
