"""Forward trajectories of a chain between its bounds, for pictures."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.analysis.drawing import checked_options
from jaxsim.core.callbacks import unless
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import is_traced, pytree
from jaxsim.core.validation import positive_number, whole_number
from jaxsim.variates.stream import TRAJECTORY, root_of, stream_of

MAX_POINTS = 1_000_000
MAX_EVENTS = 10_000_000


@pytree
class Trajectories:
    """States at each of `times`, all driven by the same events.

    Attributes:
        states: The chain itself.
        lower, upper: Its envelopes, which start from the ends of the state space.
    """

    times: Array
    states: Any
    lower: Any
    upper: Any


def trajectories(
    key: Array, model: Model, duration: float, *, start: Any = None, points: int = 1000
) -> Trajectories:
    """Runs the chain and its envelopes forwards, and reads them at evenly spaced times.

    Args:
        duration: In the model's unit of time.
        start: The chain's first state; for a hybrid model, a pair of mode and fluid. Calls with
            the same key and other starts see the same events.
    """
    checked_options(model, None, None)
    count = whole_number("points", points, 2, MAX_POINTS)
    times = jnp.linspace(0, positive_number("duration", duration), count)
    if (
        not is_traced(model)
        and (events := duration * outside_traces(lambda: float(model.jump_rate()))) > MAX_EVENTS
    ):
        raise InputError(
            f"duration: it takes {events:.0e} events, over the limit of {MAX_EVENTS:,}; shorten it"
        )
    given, start = start is not None, model.checked_start(start)
    if given and is_traced(inside := model.holds(start)):
        start = unless(~inside, "start is outside the state space; give one of its states", start)
    states, (lower, upper) = _follow(root_of(key), model, start, times)
    return Trajectories(times=times, states=states, lower=lower, upper=upper)


@jax.jit
def _follow(root: Array, model: Model, start: Any, times: Array) -> Any:
    return model.follow(stream_of(root, 0, TRAJECTORY), start, times)
