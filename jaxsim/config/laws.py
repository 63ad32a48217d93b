"""Model files for discrete and phase-type laws."""

from jaxsim.config.schema import Keyword, ModelFile, Number, Schema
from jaxsim.core.model import Model
from jaxsim.models.laws.discrete import discrete
from jaxsim.models.laws.phase_type.law import PhaseType, phase_type


class DiscreteFile(ModelFile):
    weights: list[Number]

    def build(self) -> Model:
        return discrete(self.weights)


class PhaseTypeTable(Schema):
    initial: list[Number]
    generator: list[list[Number]] | None = None
    form: Keyword | None = None
    rates: list[Number] | None = None
    lengths: list[Number] | None = None
    feedback: list[Number] | None = None
    matrix_exponential: bool = False

    def build(self) -> PhaseType:
        return phase_type(**{key: getattr(self, key) for key in PhaseTypeTable.model_fields})


class PhaseTypeFile(PhaseTypeTable, ModelFile):
    pass
