"""The times of a customer that can be asked for."""

from typing import NamedTuple

from jaxsim.core.errors import InputError

WAITING, RESPONSE, SYSTEM = "waiting_time", "response_time", "system_response_time"


class Time(NamedTuple):
    """The waiting or response time in a queue, or with `queue` 0 the time in the system."""

    name: str
    queue: int


class TooLongError(InputError):
    """Following the customers would take more work than is allowed."""
