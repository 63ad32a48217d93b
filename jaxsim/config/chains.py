"""Model files for chains given by a matrix."""

from pydantic import Field

from jaxsim.config.schema import ModelFile, Name, Number
from jaxsim.core.model import Model
from jaxsim.models.chains.markov_chain import markov_chain


class MarkovChainFile(ModelFile):
    transition: list[list[Number]]
    names: list[Name] = Field(default_factory=list)

    def build(self) -> Model:
        return markov_chain(self.transition, names=self.names)
