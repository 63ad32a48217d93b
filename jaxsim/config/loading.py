"""From the path of a model file to its model."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from jaxsim.config.kinds import KINDS
from jaxsim.config.networks import WhatIfTable
from jaxsim.config.overrides import apply_overrides, parse_settings
from jaxsim.config.reading import TomlTable, read_table
from jaxsim.config.schema import fold, fold_keys
from jaxsim.config.writing import toml_text
from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.model import Model
from jaxsim.core.validation import mapping
from jaxsim.models.queueing.forms import metric_set_of
from jaxsim.models.queueing.spec.traces import MeasuredTimes, read_times

#: Values by dotted key, or the `KEY=VALUE` of each `--set`.
Overrides = Mapping[str, object] | Sequence[str]


def load(path: str | os.PathLike[str], overrides: Mapping[str, object] | None = None) -> Model:
    """Reads and validates a model file: ours, in TOML, or one that JMT saved.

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


def model_table(path: Path, overrides: Overrides) -> TomlTable:
    """The file's values, changed by `overrides`. It needs no other file."""
    return table_and_times(path, overrides)[0]


def table_and_times(path: Path, overrides: Overrides) -> tuple[TomlTable, list[MeasuredTimes]]:
    """The table of `model_table`, and the files of times that were read into it."""
    table = _changed_table(path, overrides)
    measured: dict[tuple[str, str], MeasuredTimes] = {}
    for law, key in _traces(table):
        keys = {fold(name): name for name in law}
        if "values" in keys:
            raise InputError(f"file {shown(law[key])} and values both give the times; keep one")
        file, column = law.pop(key), law.pop(keys.get("column"), None)
        if (source := (file, repr(column))) not in measured:
            measured[source] = read_times(path.parent / file, column)  # each is beside the model
        law["values"] = measured[source].values
    return table, list(measured.values())


def _changed_table(path: Path, overrides: Overrides) -> TomlTable:
    table = read_table(path)
    if not isinstance(overrides, Mapping):
        overrides = parse_settings(overrides, table)
    return apply_overrides(table, overrides)


def what_if_models(table: TomlTable) -> tuple[str, list[float], Callable[[int], Model]] | None:
    """The name of what a file's what-if analysis varies, its values, and the model at each step."""
    if not (given := fold_keys(table).get("what_if")):
        return None
    with located("what_if"):
        plan = WhatIfTable.parse(given)  # type: ignore[arg-type]
        if not plan.values or any(len(each) != len(plan.values) for each in plan.settings.values()):
            raise InputError("each of the settings needs one entry for each of the values")
    return (
        plan.name,
        plan.values,
        lambda at: build(
            apply_overrides(table, {key: each[at] for key, each in plan.settings.items()})
        ),
    )


def converted(
    path: Path, overrides: Overrides, destination: Path
) -> tuple[str, list[MeasuredTimes]]:
    """A network's file as our TOML, once it is known to load, and the times that it names."""
    table, measured = table_and_times(path, overrides)
    is_network = metric_set_of(build(table)) is not None
    if not is_network or path.suffix.lower() == ".toml":
        raise InputError("it is not a JMT model; give a .jsimg, .jsimw or .jmva file")
    with warnings.catch_warnings(action="ignore"):
        table = _changed_table(path, overrides)
    for law, key in _traces(table):
        law[key] = Path(os.path.relpath(path.parent / law[key], destination.parent)).as_posix()
    heading = f"Converted from the JMT model {path.name}. Run it with jaxsim analyse."
    return toml_text(table, heading), measured


def _traces(node: object) -> Iterator[tuple[dict, str]]:
    """Each law that names a file of times, with the key that does."""
    if isinstance(node, dict):
        keys = {fold(key): key for key in node}
        if fold(node.get(keys.get("law"))) == "values" and isinstance(
            node.get(keys.get("file")), str
        ):
            yield node, keys["file"]
    for child in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    ):
        yield from _traces(child)


def build(table: TomlTable) -> Model:
    """The model that a file's table describes."""
    kind = fold(fold_keys(table).get("kind"))
    if kind is None:
        raise InputError(f'kind is missing; begin with kind = "...", one of {", ".join(KINDS)}')
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown("kind", kind, KINDS)
    return KINDS[kind].parse(table).build()
