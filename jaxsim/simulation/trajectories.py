"""Forward trajectories of a chain between its bounds, for pictures."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.cftp.replay import HasEnvelopes
from jaxsim.core.abilities import Simulable, SolvesItself
from jaxsim.core.callbacks import unless
from jaxsim.core.derivatives import undifferentiable
from jaxsim.core.errors import InputError
from jaxsim.core.fields import named_columns
from jaxsim.core.frames import by_label, data_frame
from jaxsim.core.model import Model, checked_model
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import is_traced, pytree, static
from jaxsim.core.validation import positive_number, whole_number
from jaxsim.estimates.plots.paths import paths_figure
from jaxsim.models.chains.jumps.model import JumpProcess
from jaxsim.sampling.compiled import checked_options
from jaxsim.variates.stream import TRAJECTORY, root_of, stream_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_POINTS = 1_000_000
MAX_EVENTS = 10_000_000
_NO_DERIVATIVE = "one trajectory has no derivative; use jaxsim.transient for that of a mean"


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

    def to_pandas(self) -> Any:
        """A data frame with a row for each time."""
        paths = {"state": self.states, "lower": self.lower, "upper": self.upper}
        columns = (named_columns({name: path}) for name, path in paths.items() if path is not None)
        return data_frame(
            {"time": self.times} | {key: each for part in columns for key, each in part.items()}
        )

    names: tuple[str, ...] = static(default=())

    def plot(self) -> "Figure":
        """Each of the first few entries of the state over time, between its envelopes. A lattice
        is drawn as an image, at the start and at the end."""
        return paths_figure(self.times, self.states, (self.lower, self.upper), self.names)


def trajectories(
    key: Array, model: Model, duration: float, *, start: object = None, points: int = 1000
) -> Trajectories:
    """Runs the chain and its envelopes forwards, and reads them at evenly spaced times.

    Args:
        key: A JAX key.
        model: A `recurrence`, a `jump_process`, or one that is sampled by coupling envelopes,
            which bound the chain from any start.
        duration: In the model's unit of time.
        start: The chain's first state; for a hybrid model, a pair of mode and fluid. Calls with
            the same key and other starts see the same events.
        points: How many times to read, from 0 to `duration`.

    Returns:
        `times`, and with one row for each: the chain's `states`, and `lower` and `upper`, which
        are None for a chain of your own that has no bound. `plot()` draws them.

    >>> import jax, jaxsim
    >>> queue = jaxsim.Queue("desk", capacity=5, arrival_rate=0.8, service_rate=1)
    >>> run = jaxsim.trajectories(jax.random.key(0), jaxsim.open_network([queue]), 10, points=50)
    >>> print(run.states.shape, run.lower[0], run.upper[0])
    (50, 1) [0] [5]
    """
    if not isinstance(checked_model(model), SolvesItself):  # those run with no bound too
        checked_options(model, None, None)
    if not (isinstance(model, HasEnvelopes) and isinstance(model, Simulable)):
        raise InputError(f"this {model.describe()} has no envelopes to draw; use jaxsim.sample")
    count = whole_number("points", points, 2, MAX_POINTS)
    times = jnp.linspace(0, positive_number("duration", duration), count)
    if not is_traced(model):
        events = duration * outside_traces(lambda: float(model.jump_rate()))
        if events > MAX_EVENTS:
            problem = f"it takes {events:.0e} events, over the limit of {MAX_EVENTS:,}"
            raise InputError(f"duration: {problem}; shorten it")
    if start is not None:
        start = model.state_space().read(by_label("start", start, model.columns()))
        if is_traced(inside := model.state_space().contains(start)):
            problem = "start is outside the state space; give one of its states"
            start = unless(jnp.logical_not(inside), problem, start)
    if isinstance(model, JumpProcess) and not is_traced((model, start)):
        model.check_duration(start, duration)
    given = model, start
    if is_traced(given):
        given = undifferentiable(given, _NO_DERIVATIVE)
    states, (lower, upper) = _trace(root_of(key), *given, times)
    if isinstance(model, JumpProcess) and not is_traced(states):
        model.check_states(states)
    return Trajectories(times=times, states=states, lower=lower, upper=upper, names=model.columns())


@jax.jit
def _trace(root: Array, model: HasEnvelopes, start: object, times: Array) -> tuple:
    return model.trace_envelopes(stream_of(root, 0, TRAJECTORY), start, times)
