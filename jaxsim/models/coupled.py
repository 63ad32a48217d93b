"""What all chains of independent events share, once they say which bound they use."""

from abc import abstractmethod
from typing import Any

from jaxsim.cftp.bounds import EventBound
from jaxsim.cftp.driver import Coupling
from jaxsim.cftp.score import scored_events
from jaxsim.core.model import EventChain
from jaxsim.core.sampler import Sampler


class CoupledChain(EventChain):
    """An event chain that is sampled by coupling, with score gradients in its rates."""

    @abstractmethod
    def bound(self, method: str) -> EventBound:
        """The bound for a method that fits. Its table draws the chain's own events."""

    def sampler(self, method: str) -> Sampler:
        return Coupling(self.bound(method))

    def gradient_sampler(self, method: str, directions: Any, changing: frozenset[str]) -> Sampler:
        return scored_events(self, self.bound(method), directions)
