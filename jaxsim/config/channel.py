"""Model files for the communication channel."""

from pydantic import Field

from jaxsim.config.laws import PhaseTypeTable
from jaxsim.config.schema import Count, ModelFile, Number
from jaxsim.core.errors import InputError, located
from jaxsim.core.model import Model
from jaxsim.models.laws.discrete import discrete
from jaxsim.models.matthes.channel import channel, uniform_lengths


class ChannelFile(ModelFile):
    arrival_rate: Number
    max_length: Count | None = None
    length_weights: list[Number] | None = None
    service: PhaseTypeTable | None = None
    speeds: list[Number] = Field(default_factory=lambda: [1.0])

    def build(self) -> Model:
        given = [self.max_length, self.length_weights, self.service]
        if sum(value is not None for value in given) != 1:
            raise InputError("give exactly one of max_length, length_weights and [service]")
        if self.max_length is not None:
            return channel(self.arrival_rate, uniform_lengths(self.max_length), self.speeds)
        with located("service" if self.service else "length_weights"):
            length = self.service.build() if self.service else discrete(self.length_weights)
        return channel(self.arrival_rate, length, self.speeds)
