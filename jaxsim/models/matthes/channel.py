"""A communication channel: Poisson packets of random length, sent one at a time in order."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsim.core.abilities import Formula
from jaxsim.core.arrays import Values
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Model
from jaxsim.core.pytree import is_traced, pytree
from jaxsim.core.state_space import StateSpace
from jaxsim.core.validation import check_rates, require, whole_number
from jaxsim.models.laws.discrete import Discrete, discrete
from jaxsim.models.laws.phase_type.law import PhaseType
from jaxsim.models.matthes.scheme import Scheme

MAX_LENGTH = 1 << 20


@pytree
class Channel(Model):
    """An M/G/1 queue. A state is the number of packets that are waiting or being sent.

    Attributes:
        length: The law of a packet's length.
        speeds: The length sent in a unit of time with 1, 2, ... packets. The last holds beyond.
    """

    kind: ClassVar[str] = "channel"

    arrival_rate: Values | float
    length: Discrete | PhaseType
    speeds: Values

    def describe(self) -> str:
        return "communication channel"

    def validate(self) -> None:
        self.length.validate()
        for key, axes, what in (("arrival_rate", 0, "one number"), ("speeds", 1, "a list")):
            rates = check_rates(key, getattr(self, key))
            if rates.ndim != axes or not rates.size:
                raise InputError(f"{key} has shape {rates.shape}; give {what}")
            require(key, rates, rates > 0, "use a positive number")
        if (load := self._load()) >= 1:
            raise InputError(
                f"the load is {load:.4g}, so the queue grows without end; "
                f"lower arrival_rate below {self.arrival_rate / load:.4g}"
            )

    def metrics(self) -> dict[str, Metric]:
        return {
            "queue_length": Metric(lambda packets: packets, 0),
            "utilisation": Metric(lambda packets: packets > 0, 0, 1),
            "response_time": Metric(lambda packets: packets / self.arrival_rate, 0),
        }

    def formula(self) -> Formula | None:
        if np.ptp(self.speeds):
            return None
        load = self._load()
        work = (self.arrival_rate / self.speeds[-1]) ** 2 * self.length.moment(2)
        packets = load + work / (2 * (1 - load))
        time = packets / self.arrival_rate
        means = {"queue_length": packets, "utilisation": load, "response_time": time}
        return "Pollaczek-Khinchine", means

    def state_space(self) -> StateSpace:
        return StateSpace(np.zeros((), np.int32), lambda packets: packets >= 0)

    def dynamics(self) -> Scheme:
        def speeds(packets: Array) -> Array:
            sending = jnp.take(jnp.asarray(self.speeds, float), packets - 1, mode="clip")
            return jnp.stack([jnp.ones_like(sending), sending])

        return Scheme(
            [self.arrival_rate, self.length],
            active=lambda packets: jnp.stack([packets >= 0, packets > 0]),
            speeds=speeds,
            jump=lambda packets, source, key: packets + 1 - 2 * source,
            stable=lambda: jnp.all(jnp.asarray(self.speeds) > 0) & (self._load() < 1),
        )

    def _load(self) -> Values | float:
        return self.arrival_rate * self.length.moment(1) / self.speeds[-1]


def uniform_lengths(longest: int) -> Discrete:
    """Lengths that are uniform on 1 to `longest`."""
    return discrete(np.arange(whole_number("max_length", longest, 1, MAX_LENGTH) + 1) > 0)


def channel(
    arrival_rate: Values | float, length: Discrete | PhaseType, speeds: ArrayLike = (1.0,)
) -> Channel:
    """A stable channel."""
    speeds = jnp.asarray(speeds, float) if is_traced(speeds) else np.asarray(speeds, float)
    model = Channel(arrival_rate=arrival_rate, length=length, speeds=speeds)
    if not is_traced(model):
        model.validate()
    return model
