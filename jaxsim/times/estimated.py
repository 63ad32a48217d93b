"""Times by following customers: tagged ones in stationary states, or all in a forward run."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from jax import Array

from jaxsim.core.dynamics import Doubt
from jaxsim.core.model import Model
from jaxsim.core.parallel import ordered_map, worker_count
from jaxsim.core.text import counted
from jaxsim.estimates.intervals import Estimate
from jaxsim.models.queueing.customers.records import LOGGED_STEPS, Departures
from jaxsim.models.queueing.forms import metric_set_of
from jaxsim.models.queueing.passages.following import Visits, follow, following_work
from jaxsim.models.queueing.passages.kinds import TooLongError
from jaxsim.sampling.chunks import Run
from jaxsim.sampling.compiled import MAX_SAMPLES
from jaxsim.sampling.precision import Goal, worst_excess
from jaxsim.simulation.paths import outlook_of
from jaxsim.simulation.schedule import MAX_TRAJECTORY
from jaxsim.simulation.stretches import Runner
from jaxsim.times.observed import Observed
from jaxsim.times.request import TimeRequest, Times

MAX_CUSTOMERS = 1 << 22
# The states that a worker takes at once, and those of the first call.
_CHUNK, _FIRST = 1 << 14, 2048
_STRIDES_APART = 8
_MARGIN, _MOST_GROWTH = 1.1, 5


class Source(Protocol):
    """A supply of customers to follow.

    `work` is roughly the nanoseconds spent so far, and `basis` describes the customers for a note.
    """

    work: float

    def extend(self, observed: Observed, size: int) -> int:
        """Goes on until it has followed about so many customers, and says how many."""

    def basis(self) -> str: ...


class Tagged:
    """Follows a tagged customer from each state that a subclass supplies.

    Attributes:
        size: How many states have been used.
        tagged: How many of them let a customer in.
    """

    def __init__(self, root: Array, network: Model, most_work: float) -> None:
        self.root = root
        self.network = network
        self.most_work = most_work
        self.size = 0
        self.tagged = 0
        self.work = 0.0
        self.step_work = following_work(network)

    def states(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The next `count` states, and the independent group that each belongs to."""
        raise NotImplementedError

    def more(self, count: int) -> list[tuple[np.ndarray, Visits]]:
        """Follows customers from up to `count` more states: each part's groups and visits."""
        # The first part is small and alone, so that one thread compiles.
        states, groups = self.states(min(count, _CHUNK * worker_count() if self.size else _FIRST))
        parts = np.array_split(np.arange(len(states)), worker_count() if self.size else 1)

        def run(rows: np.ndarray) -> tuple[Visits, int]:
            most = self.most_work / self.step_work
            return follow(
                self.root, cast(Any, self.network), states[rows], self.size + rows[0], most
            )

        parts = [rows for rows in parts if len(rows)]
        found = list(ordered_map(run, parts))
        self.size += len(states)
        self.work += self.step_work * sum(steps for _, steps in found)
        self.tagged += sum(len(np.unique(visits.customer)) for visits, _ in found)
        return [(groups[rows], visits) for rows, (visits, _) in zip(parts, found, strict=True)]

    def extend(self, observed: Observed, size: int) -> int:
        while self.size < size:
            for groups, visits in self.more(size - self.size):
                group, done = groups[visits.customer], visits.finished
                observed.add_visits(
                    group=group,
                    place=visits.place,
                    waited=visits.waited,
                    stayed=visits.stayed,
                    began=visits.began,
                    weight=visits.weight,
                )
                lived = np.bincount(visits.customer, visits.stayed)[visits.customer[done]]
                observed.add_jobs(group[done], visits.place[done], lived)
                observed.groups = max(observed.groups, int(groups.max()) + 1)
        return self.size


class TaggedInSamples(Tagged):
    """Tags customers in perfect samples from index `first`. `known` holds any already drawn."""

    def __init__(
        self, run: Run, most_work: float, first: int = 0, known: np.ndarray | None = None
    ) -> None:
        super().__init__(run.root, run.model, most_work)
        self.run = run
        self.first = first
        self.known = () if known is None else known

    def states(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        groups = np.arange(self.size, self.size + count)
        if groups[-1] < len(self.known):
            return np.asarray(self.known)[groups], groups
        stop = self.first + self.size + count
        if stop > MAX_SAMPLES:
            raise TooLongError("the seed has no more samples")
        chunks = ordered_map(lambda span: self.run.draw(*span), self.run.spans(stop - count, stop))
        states = np.concatenate([chunk.states for chunk in chunks])
        forecast = self.run.planned()[1]
        if forecast:
            self.work += count * forecast.horizon * self.run.sizes.event_work
        return states, groups

    def basis(self) -> str:
        return f"{counted(self.tagged, 'customer')}, each tagged in a perfect sample"


class TaggedInRuns(Tagged):
    """Tags customers in the states of forward runs, a fixed number of events apart."""

    def __init__(self, root: Array, runner: Runner, most_work: float) -> None:
        super().__init__(root, runner.model, most_work)
        self.runner = runner

    def states(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        schedule = self.runner.schedule
        events = _STRIDES_APART * schedule.stride.events
        rounds = -(-count // schedule.paths)
        self.work += rounds * schedule.paths * events * schedule.step_work
        states = [self.runner.advance(events) for _ in range(rounds)]
        return np.concatenate(states), np.tile(np.arange(schedule.paths), rounds)

    def basis(self) -> str:
        runs = self.runner.schedule.paths
        return f"{counted(self.tagged, 'customer')} tagged along {runs} forward runs"


class Logged:
    """Every customer in the runs of a timed simulator."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.size = 0
        self.work = 0.0
        self.steps = 0

    def extend(self, observed: Observed, size: int) -> int:
        schedule = self.runner.schedule
        steps = logged_steps(self.runner)
        while self.size < size:
            self.runner.advance(steps, lambda run: ())
            self.size += max(add_logged(observed, self.runner), schedule.paths)
            self.work += steps * self.runner.step_work()
            self.steps += steps * schedule.paths
        return self.size

    def basis(self) -> str:
        return f"the customers of {self.runner.schedule.paths} forward runs"

    def doubts(self) -> tuple[Doubt, ...]:
        """The doubts that apply to percentiles, which rare long services hardly move."""
        doubts = outlook_of(self.runner.model).doubts_after(self.steps)
        return tuple(doubt for doubt in doubts if not doubt.only_upper_limits)


def logged_steps(runner: Runner) -> int:
    """The steps that a run's log goes back."""
    stride = runner.schedule.stride
    return stride.events if stride.paced else LOGGED_STEPS


def add_logged(observed: Observed, runner: Runner) -> int:
    """Adds the departures in the runs' logs to `observed`, and counts the finished jobs."""
    log: Departures = runner.advance(0, lambda run: run.log)
    group = np.indices(log.place.shape)[0] // runner.schedule.together
    left, done = log.stayed >= 0, log.lived >= 0
    place = np.asarray(log.place)
    observed.add_visits(
        group=group[left],
        place=place[left],
        waited=np.asarray(log.waited)[left],
        stayed=np.asarray(log.stayed)[left],
        began=np.asarray(log.served)[left] > 0,
        weight=np.ones(np.count_nonzero(left)),
    )
    observed.add_jobs(group=group[done], place=place[done], lived=np.asarray(log.lived)[done])
    observed.groups = runner.schedule.count
    return int(done.sum())


class FollowedTimes(NamedTuple):
    """Estimated times, the customers that they rest on, and whether they met the goals."""

    times: Times
    basis: str
    met: bool


def followed_times(
    model: Model,
    source: Source,
    asked: TimeRequest,
    size: int,
    confidence: float,
    goals: list[Goal],
    limits: tuple[float, float],
    known: Mapping[str, Estimate],
    progress: Callable[[str], object],
) -> FollowedTimes:
    """Estimates times from at least `size` customers, and more until the goals are met.

    Args:
        limits: The most work, and the most customers.
        known: The figures that a goal may be relative to.
    """
    report = metric_set_of(model)
    assert report
    observed = Observed(report, asked)
    most_work, most_customers = limits
    while True:
        progress(f"following {size:,} customers")
        size = source.extend(observed, size)
        times = observed.times(confidence)
        excess = worst_excess(goals, {**known, **times.estimates})
        growth = min(
            _MARGIN * excess**2, _MOST_GROWTH, most_work / source.work, most_customers / size
        )
        runner = getattr(source, "runner", None)
        is_last = size >= MAX_CUSTOMERS and isinstance(source, Tagged)
        if (
            excess <= 1
            or growth < 1.05
            or is_last
            or observed.is_full()
            or (runner and runner.length * growth > MAX_TRAJECTORY)
        ):
            times = times._replace(tails=observed.tails())
            return FollowedTimes(times=times, basis=source.basis(), met=excess <= 1)
        size = math.ceil(size * growth)
