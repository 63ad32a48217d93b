"""The shape of one simulation: how many trajectories, how long, and where they are cut."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxsim.core.errors import InputError, unknown
from jaxsim.core.validation import whole_number
from jaxsim.models.chains.walks import WalkOptions

#: Each method's default number of batches or replications.
METHODS = {"ergodic": 32, "replication": 64, "regeneration": 64}
MAX_STEPS = 1 << 37
MAX_TRAJECTORY = 1 << 29
MAX_REPLICATIONS = 1 << 20
#: Measurements times the numbers in a state and its metrics.
MAX_WORK = 1 << 38
_MAX_KEPT_ENTRIES = 1 << 27
# Replications share the bias of their start while their noise averages out: warm up longer.
_WARM_UP_SHARES = {"ergodic": 0.1, "replication": 0.5, "regeneration": 0}
# Each batch or replication is cut into parts. If they are correlated, the run is too short.
_PARTS = {"ergodic": 4, "replication": 8, "regeneration": 1}
# Short parts of a run that is paced by time follow its cycle, so only its halves are compared.
_PACED_PARTS = 2
_FEWEST_REGENERATION_STEPS = 1 << 16


class Failure(IntEnum):
    """Why a simulation has no figures. Of several causes, the first listed is reported."""

    NONE = 0
    PARAMETERS = 1
    START = 2
    COALESCENCE = 3
    STEP = 4
    REGENERATION = 5


class Stride(NamedTuple):
    """The events between two measurements, and how a chain takes them."""

    events: int = 1
    walk: WalkOptions = WalkOptions()
    #: A step's work, where it costs more than a plain chain's; otherwise 0.
    block_work: int = 0
    #: Whether a step is a fixed length of time, as opposed to one event.
    paced: bool = False

    @property
    def leaps(self) -> bool:
        return self.events > 1 or self.walk.by_jumps or self.block_work > 0

    def stretch(self, measurements: int) -> int:
        """The steps of one call: at most so many measurements, and a fraction of a second."""
        most = 1 << min(18, ((1 << 22) // max(self.block_work, 1)).bit_length() - 1)
        return max(min(measurements * self.events, most), self.events)


@dataclass(frozen=True)
class Schedule:
    """Each trajectory is cut into parts, which add up to `count` batches or replications.

    Attributes:
        origin: "perfect", "initial" or "given".
        length: The steps of a trajectory after its warm-up, not counting the end of its last cycle.
        entries: The numbers in one state and its metrics.
        together: The trajectories that are summed to make one replication.
    """

    method: str
    origin: str
    count: int
    length: int
    warm_up: int
    entries: int
    stride: Stride = Stride()  # noqa: RUF009
    together: int = 1

    @property
    def step_work(self) -> float:
        """The cost of a step and its share of a measurement, in about nanoseconds of a core."""
        moving: float
        if self.stride.block_work:
            moving = self.stride.block_work
        elif self.stride.walk.by_jumps:
            moving = 10 + self.entries / 4
        else:
            moving = 4 if self.stride.leaps else 40
        return moving + 2 * self.entries / self.stride.events

    @property
    def stream(self) -> int:
        return self.stride.walk.stream

    @property
    def lane_bytes(self) -> int:
        """About the memory of one trajectory, with the temporaries of a step."""
        return 64 * self.entries

    @property
    def paths(self) -> int:
        return 1 if self.method == "ergodic" else self.count * self.together

    @property
    def parts(self) -> int:
        """How many parts each trajectory is cut into."""
        if self.stride.paced and self.method == "replication":
            return _PACED_PARTS
        return _layout(self.method, self.count)[1]

    @property
    def edges(self) -> np.ndarray:
        """The step at which each part begins, and that at which the last ends."""
        return self.warm_up + np.arange(self.parts + 1) * self.length // self.parts

    @property
    def max_regeneration_steps(self) -> int:
        """The most further steps in which each trajectory must end its last cycle; 0 if none."""
        if self.method != "regeneration":
            return 0
        return min(max(8 * self.length, _FEWEST_REGENERATION_STEPS), MAX_TRAJECTORY)


def checked_method(method: object) -> str:
    """A method's name, once it is known to be one."""
    if not isinstance(method, str) or method not in METHODS:
        raise unknown("method", method, METHODS)
    return method


def checked_schedule(
    method: str,
    origin: str,
    steps: object,
    replications: object,
    warm_up: object,
    entries: int,
    stride_for: Callable[[int, int], Stride],
    together: int = 1,
) -> Schedule:
    """The schedule for a user's arguments, with defaults for those that are None."""
    together = together if method == "replication" else 1
    count = usual_count(method, together) if replications is None else replications
    count = whole_number("replications", count, 2, MAX_REPLICATIONS)
    paths, parts = _layout(method, count)
    steps = whole_number("steps", steps, paths * parts, min(MAX_STEPS, paths * MAX_TRAJECTORY))
    length = -(-steps // (paths * together))
    stride = stride_for(steps, length // parts)
    if stride.paced:  # every part is of whole strides, which hold whole cycles where they can
        length += -length % (stride.events * (_PACED_PARTS if method == "replication" else parts))
    if method == "regeneration":  # every measurement of a cycle must weigh the same
        length += -length % stride.events
    if warm_up is None:
        warm_up = 0 if origin == "perfect" else int(length * _WARM_UP_SHARES[method])
    warm_up = whole_number("warm_up", warm_up, 0, MAX_TRAJECTORY)
    if warm_up and method == "regeneration":
        raise InputError("warm_up has no use with regeneration, whose cycles are alike; remove it")
    if paths * together * parts * entries > _MAX_KEPT_ENTRIES:
        raise InputError(f"replications is {count:,}, too many for a model this large; use fewer")
    measured = -(-entries // stride.events)
    if (steps + paths * together * warm_up) * measured > MAX_WORK:
        raise InputError(
            f"steps is {steps:,}, and each measures {measured:,} numbers; use at most "
            f"{MAX_WORK // measured:,} with the warm-up, or use jaxsim sample"
        )
    return Schedule(
        method=method,
        origin=origin,
        count=count,
        length=length,
        warm_up=warm_up,
        entries=entries,
        stride=stride,
        together=together,
    )


def usual_count(method: str, together: int) -> int:
    """The default number of batches or replications, of so many trajectories each."""
    return METHODS[method] // (2 if together > 1 else 1)


def _layout(method: str, count: int) -> tuple[int, int]:
    """The trajectories and the parts of each."""
    return (1, count * _PARTS[method]) if method == "ergodic" else (count, _PARTS[method])
