"""Runs a pilot in growing stages, to report how far it has gone and how long a run will take."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxsim.core.abilities import ExplainsCost
from jaxsim.core.derivatives import Directions
from jaxsim.core.errors import OpenBoundError
from jaxsim.core.model import Model, choose_method
from jaxsim.core.parallel import worker_count
from jaxsim.core.sampler import Options, Samples
from jaxsim.core.text import duration
from jaxsim.sampling.compiled import draw_rows, plan_from_pilot, plan_run, sampler_sizes

#: A run that will take longer than this is announced.
LONG_SECONDS = 100
_FIRST_WORK, _GROWTH, _BRIEF_SECONDS = 1 << 27, 4, 20


@dataclass(frozen=True)
class Forecast:
    """What a pilot says of one sample. Until it is `complete`, these are lower bounds.

    Attributes:
        horizon: The mean events into the past.
        seconds: On one core or device, once compiled.
        work: What the pilot has done, counted so that it is the same on every machine.
    """

    horizon: float
    seconds: float
    complete: bool
    work: int

    def run_seconds(self, count: int) -> float:
        return self.seconds * count / (worker_count() if jax.default_backend() == "cpu" else 1)

    def __str__(self) -> str:
        about = "about" if self.complete else "over"
        return f"A sample takes {about} {self.horizon:,.0f} events and {duration(self.seconds)}."


def pilot_stages(
    root: Array,
    model: Model,
    rows: int,
    options: Options,
    directions: Directions | None = None,
    run_of: int | None = None,
) -> Iterator[tuple[Forecast, Samples]]:
    """The pilot, stopped after ever more events. The last stage equals a pilot that never stops.

    Each stage starts afresh. So before a `run_of` so many samples, those are left out that would be
    over within seconds, and could not show that the run is long.

    Raises:
        OpenBoundError: If no run has met, and the method can tell that none will.
    """
    sizes = sampler_sizes(model, options.method, directions)
    width = min(options.lanes or sizes.lanes, rows)
    pilots = min(sizes.pilots, options.most_pilots)
    event_work = sizes.lanes * sizes.event_work

    def run(stop: int, count: int) -> Samples:
        numbers = np.int32(-stop), np.uint32(0), np.int32(count)
        drawn = draw_rows(root, model, directions, *numbers, rows=rows, options=options)
        return jax.block_until_ready(drawn)

    run(1, 0)  # compiles, which must not be timed
    stop = 1 << max(8, (_FIRST_WORK // event_work).bit_length() - 1)
    is_tried = False
    while True:
        started, pilot = time.perf_counter(), run(stop, pilots)
        seconds = (time.perf_counter() - started) / width
        horizon, met = (np.asarray(leaf)[:pilots] for leaf in (pilot.horizon, pilot.coalesced))
        cut_short = (
            not met.all() and horizon.min() >= 0 and horizon[~met].max() + sizes.block > stop
        )
        if not (met.any() or is_tried):
            is_tried = True
            if obstacle := choose_method(model, options.method).closing_obstacle():
                raise OpenBoundError(obstacle)
        reached = np.where(met, horizon, horizon.max())
        forecast = Forecast(reached.mean(), seconds, bool(met.all()), stop * event_work)
        yield forecast, pilot
        if not cut_short or stop >= min(options.max_horizon or sizes.max_horizon, 1 << 30):
            return
        growth = _GROWTH
        if run_of:
            spare = min(
                _BRIEF_SECONDS / (seconds * width), LONG_SECONDS / forecast.run_seconds(run_of)
            )
            while growth < 2 * spare:  # fixed costs make a brief stage seem up to twice as slow
                growth *= 2
        stop = min(stop * growth, 1 << 30)


def watched_plan(
    root: Array,
    model: Model,
    rows: int,
    options: Options,
    count: int,
    on_stage: Callable[[Forecast], object] = lambda forecast: None,
    directions: Directions | None = None,
) -> tuple[object, Forecast | None]:
    """A run's plan. It warns, as soon as that is clear, if `count` samples will take minutes."""
    if not sampler_sizes(model, options.method, directions).pilots:
        return plan_run(root, model, rows, options, directions), None
    warned = False
    for forecast, pilot in pilot_stages(root, model, rows, options, directions, count):  # noqa: B007
        on_stage(forecast)
        if not warned and (warned := forecast.run_seconds(count) > LONG_SECONDS):
            warnings.warn(long_run(model, forecast, count), stacklevel=2)
    return plan_from_pilot(model, directions, pilot, options), forecast


def long_run(model: Model, forecast: Forecast, count: int) -> str:
    """How long so many samples take, why, and what to do."""
    about, total = "about" if forecast.complete else "over", duration(forecast.run_seconds(count))
    cause = "the model is slow to forget its start"
    if isinstance(model, ExplainsCost):
        cause = model.slowness() or cause
    return (
        f"{count:,} samples will take {about} {total}, at {about} {forecast.horizon:,.0f} events "
        f"each, as {cause}. Draw fewer (-n); or if means will do, use jaxsim analyse"
    )
