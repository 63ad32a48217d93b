"""Model files for load sharing."""

from typing import Any

from jaxsim.config.schema import Count, Keyword, ModelFile, Number, either
from jaxsim.core.model import Model
from jaxsim.models.load_sharing.system import load_sharing

Lists: Any = either(Keyword, list[list[Count]], list)


class LoadSharingFile(ModelFile):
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

    def build(self) -> Model:
        return load_sharing(
            **{key: value for key, value in self if value is not None and key != "kind"}
        )
