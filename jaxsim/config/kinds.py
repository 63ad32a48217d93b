"""The keys of each kind of model file. Those of queueing networks are in `networks.py`."""

from typing import Any

from pydantic import Field

from jaxsim.config.networks import ClosedNetworkFile, OpenNetworkFile
from jaxsim.config.schema import Count, Keyword, ModelFile, Name, Number, Schema, either
from jaxsim.core.errors import InputError, located
from jaxsim.core.model import Model
from jaxsim.models.chains.jumps.reactions import Reaction, reactions
from jaxsim.models.chains.markov_chain import markov_chain
from jaxsim.models.combinatorics.boltzmann import boltzmann
from jaxsim.models.combinatorics.partition import partition
from jaxsim.models.hybrid.fluid_buffer import fluid_buffer
from jaxsim.models.hybrid.squirrel import squirrel
from jaxsim.models.laws.discrete import discrete
from jaxsim.models.laws.phase_type.law import phase_type
from jaxsim.models.load_sharing.system import load_sharing
from jaxsim.models.matthes.channel import channel, uniform_lengths
from jaxsim.models.rna.folding import rna

Lists: Any = either(Keyword, list[list[Count]], list)


class LoadSharingFile(ModelFile):
    constructor = staticmethod(load_sharing)
    nodes: Count
    arrival_rate: Number
    service_rate: Number | None = None
    control_rate: Number | None = None
    capacity: Count | None = None
    policy: Keyword | None = None
    threshold: Count | None = None
    lists: Lists = None
    list_size: Count | None = None
    cluster_size: Count | None = None


class SquirrelFile(ModelFile):
    constructor = staticmethod(squirrel)
    max_nodes: Count
    files: Number
    join_rate: Number
    leave_rate: Number
    request_rate: Number
    theta: Number
    alpha: Number
    epsilon: Number | None = None
    integrator: Keyword = "odeint"


class FluidBufferFile(ModelFile):
    constructor = staticmethod(fluid_buffer)
    sources: Count
    on_rate: Number
    off_rate: Number
    peak_rate: Number
    drain_rate: Number
    capacity: Number
    epsilon: Number | None = None


class PartitionFile(ModelFile):
    constructor = staticmethod(partition)
    size: Count


class BoltzmannFile(ModelFile):
    constructor = staticmethod(boltzmann)
    specification: str
    max_size: Count
    min_size: Count = 0
    parameter: Number | None = None
    mean_size: Number | None = None


class RnaFile(ModelFile):
    constructor = staticmethod(rna)
    sequence: str
    start: str
    target: str
    rates: Keyword = "metropolis"
    times: list[Number] = Field(default_factory=list)


class MarkovChainFile(ModelFile):
    constructor = staticmethod(markov_chain)
    transition: list[list[Number]] | None = None
    generator: list[list[Number]] | None = None
    names: list[Name] = Field(default_factory=list)


class ReactionTable(Schema):
    equation: str
    rate: Number
    name: Name | None = None


class ReactionsFile(ModelFile):
    initial: dict[Name, Count]
    reaction: list[ReactionTable]
    highest: dict[Name, Count] | None = None

    def build(self) -> Model:
        return reactions(
            self.initial, [Reaction(**each.given()) for each in self.reaction], self.highest
        )


class DiscreteFile(ModelFile):
    constructor = staticmethod(discrete)
    weights: list[Number]


class PhaseTypeTable(Schema):
    example = "{ initial = [1], generator = [[-2]] }"
    initial: list[Number]
    generator: list[list[Number]] | None = None
    form: Keyword | None = None
    rates: list[Number] | None = None
    lengths: list[Number] | None = None
    feedback: list[Number] | None = None
    matrix_exponential: bool = False


class PhaseTypeFile(PhaseTypeTable, ModelFile):
    constructor = staticmethod(phase_type)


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
            service = self.service
            length = phase_type(**service.given()) if service else discrete(self.length_weights)
        return channel(self.arrival_rate, length, self.speeds)


KINDS: dict[str, type[ModelFile]] = {
    "open_network": OpenNetworkFile,
    "closed_network": ClosedNetworkFile,
    "load_sharing": LoadSharingFile,
    "squirrel": SquirrelFile,
    "fluid_buffer": FluidBufferFile,
    "partition": PartitionFile,
    "boltzmann": BoltzmannFile,
    "rna": RnaFile,
    "markov_chain": MarkovChainFile,
    "reactions": ReactionsFile,
    "discrete": DiscreteFile,
    "phase_type": PhaseTypeFile,
    "channel": ChannelFile,
}
