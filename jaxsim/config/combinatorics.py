"""Model files for combinatorial objects."""

from jaxsim.config.schema import Count, ModelFile, Number
from jaxsim.core.model import Model
from jaxsim.models.combinatorics.boltzmann import boltzmann
from jaxsim.models.combinatorics.partition import partition


class PartitionFile(ModelFile):
    size: Count

    def build(self) -> Model:
        return partition(self.size)


class BoltzmannFile(ModelFile):
    specification: str
    max_size: Count
    min_size: Count = 0
    parameter: Number | None = None
    mean_size: Number | None = None

    def build(self) -> Model:
        return boltzmann(**self.model_dump(exclude={"kind"}))
