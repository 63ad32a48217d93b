"""A run of samples from a model file's values to its summary, with the samples kept if asked."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from jaxsim.config.reading import TomlTable
from jaxsim.core.abilities import epsilon_of
from jaxsim.core.errors import InputError
from jaxsim.core.metric import series_of
from jaxsim.core.model import choose_method
from jaxsim.core.sampler import Samples, require_coalesced
from jaxsim.decisions.adding_times import FEW_CUSTOMERS, TimeEstimator, split_goals
from jaxsim.estimates.fluids import bracket_hits, bracketed_estimate
from jaxsim.estimates.intervals import Estimate, Moments, mean_estimate
from jaxsim.estimates.summary import Summary, Tally, metric_ranges
from jaxsim.sampling import hosts
from jaxsim.sampling.chunks import Run
from jaxsim.sampling.compiled import MAX_SAMPLES, checked_options, draw_all
from jaxsim.sampling.forecast import Forecast
from jaxsim.sampling.job import Job
from jaxsim.sampling.kernels import default_options, settled_options
from jaxsim.sampling.precision import tally_to_precision
from jaxsim.sampling.sample import checked_range
from jaxsim.storage.export import sample_file
from jaxsim.storage.runs import (
    FolderStore,
    resume_or_begin,
    run_identity,
    stored_choices,
    tail_model,
    with_settled_epsilon,
)
from jaxsim.times.request import Percentiles, time_request
from jaxsim.variates.stream import key_from_seed, root_of

_PLOTTED_BYTES = 1 << 25
_COMPARED = 1000


@dataclass(frozen=True, kw_only=True)
class RunRequest:
    """The arguments of `jaxsim sample`. `shared` says whether several processes take part."""

    table: TomlTable
    n: int | None
    first: int
    seed: int
    method: str | None
    max_horizon: int | None
    confidence: float
    precision: Mapping[str, object]
    within: float | None
    percentile: Percentiles
    at_least: str | None
    fluid_between: tuple[float, float] | None
    devices: int | None
    lanes: int | None
    chunk: int | None
    shared: bool
    kernel: str
    stream: int | None


@dataclass(frozen=True)
class RecordedRun:
    """`met` says whether any precision was reached; `states` are the first few, for a plot."""

    summary: Summary
    tally: Tally
    met: bool
    seconds: float
    states: object


class Recording:
    """Building one checks the request, before anything is drawn or written."""

    def __init__(self, request: RunRequest, folder: Path | None = None) -> None:
        table, model = with_settled_epsilon(request.table, folder)
        self.request = dataclasses.replace(request, table=table)
        self.model = tail_model(model, request.at_least)
        self.asked = time_request(self.model, request.within, request.percentile, request.precision)
        ranges = metric_ranges(self.model)
        self.goals, self.time_goals = split_goals(
            ranges, self.asked, request.precision or None, None
        )
        default = MAX_SAMPLES - request.first if request.precision else self.model.default_samples()
        self.count = checked_range(request.first, request.n or default)[1]
        method, stream = request.method, request.stream
        if stored := stored_choices(folder, self.model):
            method, stream = method or stored.method, stream or stored.stream
        options = checked_options(
            self.model,
            method,
            request.max_horizon,
            request.lanes,
            kernel=request.kernel,
            stream=stream,
        )
        options = settled_options(self.model, options)
        self.method = choose_method(self.model, options.method)
        root = root_of(key_from_seed(request.seed))
        self.run = Run(root, self.model, options, self.count, request.devices, request.chunk)
        self.extras: dict[str, Callable[[Samples], Moments]] = {}
        if between := request.fluid_between:
            bracket_hits(self.run.sizes.blank_row(), *between)
            self.extras["fluid_between"] = lambda chunk: bracket_hits(chunk.states, *between)

    @property
    def own_share(self) -> int | None:
        """How many samples this process will draw, if that is known."""
        return None if self.request.precision else -(-self.count // jax.process_count())

    def draw(
        self,
        file: Path | None,
        folder: Path | None,
        keep_states: bool,
        progress: Callable[[int], object],
        note: Callable[[str], object],
        status: Callable[[str], object],
    ) -> RecordedRun:
        """Draws the samples, and writes them to one `file` or to a run `folder`, if either."""
        request, started = self.request, time.perf_counter()

        def on_stage(forecast: Forecast) -> None:
            status(
                f"horizon {forecast.horizon:,.0f}"
                + " so far, in the pilot" * (not forecast.complete)
            )

        run = dataclasses.replace(self.run, on_stage=on_stage)
        identity = run_identity(request.table, request.at_least, request.seed, run)
        flags = [identity, request.first, self.count, request.confidence, request.fluid_between]
        answers = hosts.gather([*flags, str(request.precision)]) if request.shared else []
        if any(other != answers[0] for other in answers):
            problem = "the processes were given different models or flags"
            raise InputError(f"{problem}; give all the same")
        kept: list[object] = []
        stream, epsilon = run.options.stream, epsilon_of(self.model, self.method.name)
        keep_states |= bool(self.asked.metrics)
        count = min(self.count, FEW_CUSTOMERS) if self.time_goals and not self.goals else self.count
        with ExitStack() as stack:
            write = (
                stack.enter_context(sample_file(file, self.model, self.count, stream, epsilon))
                if file
                else None
            )

            def on_chunk(drawn: Samples) -> None:
                if write:
                    write(drawn)
                if keep_states and len(kept) * len(drawn.horizon) * run.row_bytes < _PLOTTED_BYTES:
                    kept.append(drawn.states)
                if longest := int(drawn.horizon.max()):
                    status(f"horizon up to {longest:,}")
                progress(len(drawn.horizon))

            stored = resume_or_begin(folder, identity, run) if folder else None
            store = FolderStore(stored, run.sizes.state, note) if stored else None
            job = Job(run, store, request.shared, self.extras, on_chunk)
            tally, level, met = tally_to_precision(
                job, self.goals, request.first, count, request.confidence
            )
        summary = tally.summary(self.model, level)
        estimates = dict(summary)
        if hits := tally.moments.get("fluid_between"):
            estimates["fluid_between"] = bracketed_estimate(hits, level)
        if self.method.approximate and jax.process_index() == 0:
            estimates |= self._errors(min(tally.count, _COMPARED), level)
        summary = dataclasses.replace(
            summary,
            estimates=estimates,
            confidence=request.confidence,
            stream=stream,
            epsilon=epsilon,
        )
        states = jax.tree.map(lambda *parts: np.concatenate(parts), *kept) if kept else None
        if jax.process_index() == 0:
            source: dict = {
                "samples": run,
                "first": request.first,
                "known": None if request.shared else states,
            }
            key, asked = key_from_seed(request.seed), self.asked
            following = TimeEstimator(
                key=key,
                model=self.model,
                asked=asked,
                confidence=request.confidence,
                progress=status,
                most=self.count,
                **source,
            )
            size = min(tally.count, FEW_CUSTOMERS) if self.time_goals else tally.count
            summary, added = following.add_to(summary, size, self.time_goals)
            met &= added.met
        return RecordedRun(summary, tally, met, time.perf_counter() - started, states)

    def _errors(self, n: int, level: float) -> dict[str, Estimate]:
        """Each metric's mean absolute gap between an approximate method and the default exact one.

        Both draw the same discrete state from a key, so their samples can be compared one by one.
        """
        options = checked_options(self.model, self.method.name, None), default_options(self.model)
        runs, errors = [draw_all(self.run.root, self.model, n, each) for each in options], {}
        require_coalesced(runs[1].coalesced, runs[1].horizon)
        for name, metric in self.model.metrics().items():
            rough, exact = (jax.vmap(series_of(metric), out_axes=-1)(run.states)[0] for run in runs)
            if np.any(gap := np.abs(rough - exact)):
                errors[f"{name}_error"] = mean_estimate(Moments.of(gap), level, 0, metric.high)
        return errors
