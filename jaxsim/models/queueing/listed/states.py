"""The state of a network whose laws are all of phase type: its customers, in order."""

from typing import NamedTuple, TypeVar

T = TypeVar("T")
# In place of a phase: of a service that has not begun, and of one that ends at once.
NOT_BEGUN, AT_ONCE, WITH_THE_BATCH = -1, -2, -3


class Customer(NamedTuple):
    place: int
    phase: int = NOT_BEGUN
    server: int = 0  # where the servers differ
    tagged: bool = False


class Line(NamedTuple):
    """One queue. Its waiting customers, interrupted or not, are in the order of service."""

    serving: tuple[Customer, ...] = ()
    waiting: tuple[Customer, ...] = ()
    batch_left: int = 0


class Blocked(NamedTuple):
    target: int
    holding: Customer | None  # None for one who waits outside
    tagged: bool = False


class State(NamedTuple):
    lines: tuple[Line, ...]
    blocked: tuple[Blocked, ...]
    phases: tuple[int, ...]  # of each stream of arrivals
    turns: tuple[int, ...]  # of each round robin
    servers: tuple[tuple[int, ...], ...] = ()  # with breakdowns: each queue's in each phase


class Tag(NamedTuple):
    """How one customer is followed.

    Attributes:
        to_the_end: Whether through the system, or else through one queue.
        is_new: Whether anyone who begins such a passage in this move may be the one.
    """

    to_the_end: bool = False
    is_new: bool = False


def replaced(values: tuple[T, ...], at: int, value: T) -> tuple[T, ...]:
    return (*values[:at], value, *values[at + 1 :])


def without(values: tuple[T, ...], at: int) -> tuple[T, ...]:
    return values[:at] + values[at + 1 :]


def tagged_waits(state: State) -> bool:
    """Whether a tagged customer has yet to begin its service."""
    return any(c.tagged and c.phase == NOT_BEGUN for line in state.lines for c in line.waiting)
