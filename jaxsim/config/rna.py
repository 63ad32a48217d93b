"""Model files for RNA folding."""

from pydantic import Field

from jaxsim.config.schema import Keyword, ModelFile, Number
from jaxsim.core.model import Model
from jaxsim.models.rna.folding import rna


class RnaFile(ModelFile):
    sequence: str
    start: str
    target: str
    rates: Keyword = "metropolis"
    times: list[Number] = Field(default_factory=list)

    def build(self) -> Model:
        return rna(**self.model_dump(exclude={"kind"}))
