"""What a sweep was asked for, once its arguments are checked."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax import Array

from jaxsim.core.errors import InputError, shown
from jaxsim.core.metric import Observable
from jaxsim.core.model import Model
from jaxsim.core.validation import real_array
from jaxsim.times.request import Percentiles
from jaxsim.variates.stream import NEWEST_STREAM

MAX_POINTS = 10_000
#: A value for each parameter, by name.
Point = Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class SweepRequest:
    """The arguments of `sweep`. A curve is a grid with one axis, and one metric a table of one."""

    key: Array
    model_at: Callable[[Point], Model]
    axes: dict[str, np.ndarray]
    metrics: dict[str, str | Observable]
    n: int
    gradient: bool = True
    method: str | None = None
    max_horizon: int | None = None
    confidence: float = 0.95
    kernel: str = "auto"
    exact: bool | None = None
    within: float | None = None
    percentile: Percentiles = None
    stream: int = NEWEST_STREAM

    @cached_property
    def points(self) -> list[Point]:
        """The last parameter changes fastest."""
        places = itertools.product(*(values.tolist() for values in self.axes.values()))
        return [dict(zip(self.axes, place, strict=True)) for place in places]

    @property
    def named_metrics(self) -> list[str]:
        """Those that are the model's own."""
        return [metric for metric in self.metrics.values() if isinstance(metric, str)]


def in_words(point: Point) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in point.items())


def checked_axes(parameter: object, points: object) -> dict[str, np.ndarray]:
    if isinstance(parameter, str):
        if points is None:
            raise InputError(f"points is missing; list the values of {parameter}")
        return {parameter: _checked_values("points", points)}
    if not (isinstance(parameter, Mapping) and parameter and _are_names(parameter)):
        raise InputError(
            f"parameter is {shown(parameter)}; pass a name, or a mapping from names to values"
        )
    if points is not None:
        raise InputError("the mapping holds the points; pass metric= and n= by keyword after it")
    axes = {name: _checked_values(name, values) for name, values in parameter.items()}
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"the grid has {count:,} points; use at most {MAX_POINTS:,}")
    return axes


def checked_metrics(metric: object) -> dict[str, str | Observable]:
    """By the names that the result gives them."""
    if isinstance(metric, Mapping):
        named = list(metric.items())
    else:
        listed = metric if isinstance(metric, list | tuple) else [metric]
        named = [(_name_of(each), each) for each in listed]
    metrics = dict(named)
    are_metrics = all(isinstance(each, str) or callable(each) for each in metrics.values())
    if not (metrics and are_metrics and _are_names(metrics)):
        raise InputError(
            f"metric is {shown(metric)}; pass a name or a function of the state, a list of "
            "them, or a mapping from names to them"
        )
    if len(metrics) < len(named):
        raise InputError("metric has one name twice; list each once, or name them in a mapping")
    return metrics


def _name_of(metric: object) -> str:
    return metric if isinstance(metric, str) else getattr(metric, "__name__", "metric")


def _are_names(table: Mapping) -> bool:
    return all(isinstance(name, str) for name in table)


def _checked_values(name: str, given: object) -> np.ndarray:
    values = real_array(name, given)
    if values.ndim != 1 or not 1 <= len(values) <= MAX_POINTS:
        raise InputError(f"{name} must be a list of 1 to {MAX_POINTS:,} numbers")
    return values
