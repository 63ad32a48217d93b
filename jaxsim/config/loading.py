"""From the path of a model file to its model."""

import os
from collections.abc import Mapping
from pathlib import Path

from jaxsim.config.kinds import KINDS
from jaxsim.config.overrides import apply_overrides
from jaxsim.config.reading import TomlTable, read_table
from jaxsim.config.schema import fold, fold_keys
from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.model import Model
from jaxsim.core.validation import mapping
from jaxsim.models.queueing.general.traces import read_times


def load(path: str | os.PathLike[str], overrides: Mapping[str, object] | None = None) -> Model:
    """Reads and validates a TOML model file.

    Args:
        path: The file.
        overrides: Values to use in place of the file's, by dotted key: `{"q1.capacity": 5}`.

    Returns:
        The model. A fault raises an `InputError` that names the file, the key and the remedy.

    >>> import jaxsim
    >>> jaxsim.load("configs/partitions.toml", {"size": 12}).kind
    'partition'
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {shown(path)}; pass the name of a model file")
    with located(path):
        return build(model_table(Path(path), mapping("overrides", overrides or {})))


def model_table(path: Path, overrides: Mapping[str, object]) -> TomlTable:
    """The file's values, changed by `overrides`. It needs no other file."""
    table = apply_overrides(read_table(path), overrides)
    _read_traces(table, path.parent)
    return table


def _read_traces(node: object, folder: Path) -> None:
    """Puts the times of each law of values in place of its file, which is beside the model."""
    if isinstance(node, dict):
        keys = {fold(key): key for key in node}
        if "law" in keys and isinstance(file := node.get(keys.get("file")), str):
            del node[keys["file"]]
            node["values"] = read_times(folder / file)
    for child in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    ):
        _read_traces(child, folder)


def build(table: TomlTable) -> Model:
    """The model that a file's table describes."""
    kind = fold(fold_keys(table).get("kind"))
    if kind is None:
        raise InputError(f'kind is missing; begin with kind = "...", one of {", ".join(KINDS)}')
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown("kind", kind, KINDS)
    return KINDS[kind].parse(table).build()
