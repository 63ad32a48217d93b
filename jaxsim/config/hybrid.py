"""Model files for hybrid systems."""

from jaxsim.config.schema import Count, Keyword, ModelFile, Number
from jaxsim.core.model import Model
from jaxsim.models.hybrid.fluid_buffer import fluid_buffer
from jaxsim.models.hybrid.squirrel import squirrel


class SquirrelFile(ModelFile):
    max_nodes: Count
    files: Number
    join_rate: Number
    leave_rate: Number
    request_rate: Number
    theta: Number
    alpha: Number
    epsilon: Number = 1e-3
    integrator: Keyword = "odeint"

    def build(self) -> Model:
        return squirrel(**self.model_dump(exclude={"kind"}))


class FluidBufferFile(ModelFile):
    sources: Count
    on_rate: Number
    off_rate: Number
    peak_rate: Number
    drain_rate: Number
    capacity: Number
    epsilon: Number = 1e-3

    def build(self) -> Model:
        return fluid_buffer(**self.model_dump(exclude={"kind"}))
