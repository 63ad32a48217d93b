"""The registry of kinds, and the way from a path to a model."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxsim.config.chains import MarkovChainFile
from jaxsim.config.channel import ChannelFile
from jaxsim.config.closed_networks import ClosedNetworkFile
from jaxsim.config.combinatorics import BoltzmannFile, PartitionFile
from jaxsim.config.hybrid import FluidBufferFile, SquirrelFile
from jaxsim.config.laws import DiscreteFile, PhaseTypeFile
from jaxsim.config.load_sharing import LoadSharingFile
from jaxsim.config.networks import OpenNetworkFile
from jaxsim.config.overrides import apply_overrides
from jaxsim.config.reading import read_table
from jaxsim.config.rna import RnaFile
from jaxsim.config.schema import ModelFile, fold, fold_keys
from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.model import Model
from jaxsim.core.validation import mapping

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
    "discrete": DiscreteFile,
    "phase_type": PhaseTypeFile,
    "channel": ChannelFile,
}


def load(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Model:
    """Reads and validates a TOML model file.

    Args:
        path: The file.
        overrides: Values to use in place of the file's, by dotted key: `{"q1.capacity": 5}`.

    Raises:
        InputError: Naming the file, the key and the remedy.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {shown(path)}; pass the name of a model file")
    with located(path):
        return build(apply_overrides(read_table(Path(path)), mapping("overrides", overrides or {})))


def build(table: dict[str, Any]) -> Model:
    """The model that a file's table describes."""
    kind = fold(fold_keys(table).get("kind"))
    if kind is None:
        raise InputError(f'kind is missing; begin with kind = "...", one of {", ".join(KINDS)}')
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown("kind", kind, KINDS)
    return KINDS[kind].parse(table).build()
