"""Run folders together with their models: beginning or resuming one, and reading one back."""

import json
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsim.config.loading import build
from jaxsim.config.reading import TomlTable
from jaxsim.core.abilities import Simulable, epsilon_of
from jaxsim.core.devices import in_float64
from jaxsim.core.errors import InputError, OversightWarning, located, shown, unknown
from jaxsim.core.fields import column_names, named_leaves, state_columns, state_fields
from jaxsim.core.frames import data_frame
from jaxsim.core.model import Model
from jaxsim.core.pytree import same_values
from jaxsim.core.sampler import Samples
from jaxsim.estimates.summary import Summary, Tally, checked_confidence, tally
from jaxsim.models.chains.box import Box
from jaxsim.models.chains.monotone_metric import monotone_metric
from jaxsim.models.hybrid.settings import USUAL_EPSILON, FluidModel
from jaxsim.sampling.chunks import Run, joined
from jaxsim.sampling.compiled import sampler_sizes
from jaxsim.sampling.job import Piece, Span
from jaxsim.storage.folder import IDENTITY, DamagedChunkError, Folder, cover
from jaxsim.variates.stream import NEWEST_STREAM

_NAMED_COLUMNS = 10_000


def tail_model(model: Model, at_least: str | None) -> Model:
    """For `QUEUE=LEVEL`, the model of whether that entry of the state is at least that."""
    if at_least is None:
        return model
    name, _, level = at_least.rpartition("=")
    if not (name and level.strip().isdecimal() and len(level) < 10):
        raise InputError(f"--at-least is {shown(at_least)}; write QUEUE=LEVEL, as in edge=12")
    if not model.columns():
        raise InputError("--at-least needs an open network; remove it")
    if name not in model.columns():
        raise unknown("queue", name, model.columns())
    place = model.columns().index(name)
    space = model.state_space() if isinstance(model, Simulable) else None
    if isinstance(space, Box) and int(level) > (most := space.highest.ravel()[place]):
        problem = f"--at-least: {shown(name)} never holds more than its capacity of {most:,}"
        warnings.warn(f"{problem}, so the chance is exactly 0", OversightWarning, stacklevel=2)
    return monotone_metric(model, lambda state: state[place] >= int(level), "tail_probability")


def run_identity(table: TomlTable, at_least: str | None, seed: int, run: Run) -> dict[str, object]:
    """What decides the samples, as plain JSON values."""
    model = json.loads(json.dumps(table), parse_constant=lambda _: "inf")
    values = model, at_least, seed, run.options.method, run.options.stream
    return dict(zip(IDENTITY, values, strict=True))


class StoredChoices(NamedTuple):
    method: str
    stream: int


def stored_choices(path: Path | None, model: Model) -> StoredChoices | None:
    """Those of the run in a folder, if they fit. The defaults may have changed since."""
    manifest = _manifest_at(path)
    if not manifest or manifest["stream_version"] not in range(1, NEWEST_STREAM + 1):
        return None
    fits = any(each.fits and each.name == manifest["method"] for each in model.methods())
    return StoredChoices(manifest["method"], manifest["stream_version"]) if fits else None


def _manifest_at(path: Path | None) -> dict[str, Any] | None:
    try:
        return Folder(path).manifest if path else None
    except InputError:  # it is refused, or begun, when it is opened for writing
        return None


def with_settled_epsilon(table: TomlTable, path: Path | None) -> tuple[TomlTable, Model]:
    """A file's values and its model. An `epsilon` that is left out becomes that of the run in the
    folder, or else that of the precision in use, so that all the samples of a run share one."""
    model = build(table)
    if not isinstance(model, FluidModel) or model.given_epsilon is not None:
        return table, model
    epsilon = epsilon_of(model)
    if manifest := _manifest_at(path):
        with located(path):
            epsilon = epsilon_of(_stored_model(manifest["model"])) or epsilon
    return {**table, "epsilon": epsilon}, model.replace(epsilon=epsilon)


def _stored_model(table: TomlTable) -> Model:
    """A manifest with no `epsilon` is from a release in which that always meant the usual one."""
    model = build(table)
    if isinstance(model, FluidModel) and model.given_epsilon is None:
        return model.replace(epsilon=USUAL_EPSILON)
    return model


def resume_or_begin(path: Path, identity: dict[str, object], run: Run) -> Folder:
    """The folder for this run. One that holds another run is refused, and left as it is."""
    fields = state_fields(run.sizes.blank_row())
    few_columns = sum(field.size for field in fields.values()) <= _NAMED_COLUMNS
    columns = column_names(fields, run.model.columns()) if few_columns else []
    version = metadata.version("jaxsim-cftp")
    about = {"fields": list(fields), "columns": columns, "jaxsim_version": version}
    folder = Folder.open_or_create(path, identity | about)
    _require_same(folder, identity, "use the same to resume it, or name a new folder")
    return folder


@dataclass(frozen=True)
class FolderStore:
    """A run folder as a job's store. `like` is a state, and `on_damage` takes a message."""

    folder: Folder
    like: object
    on_damage: Callable[[str], object]

    def begin(self, span: Span) -> None:
        self.folder.mark_wanted(span)

    def pieces(self, span: Span) -> list[Piece]:
        return cover(span, self.folder.spans("chunk"))

    def load(self, span: Span) -> Samples | None:
        try:
            return _as_samples(self.folder.read(span), self.like)
        except DamagedChunkError:
            self.on_damage(f"{self.folder.chunk_path(span)} was damaged, and is being redrawn")
            return None

    def save(self, span: Span, chunk: Samples) -> None:
        self.folder.write(span, state_fields(chunk.states) | {"horizon": np.asarray(chunk.horizon)})

    def finish(self, span: Span) -> None:
        self.folder.remove_partial_files(span)


def _as_samples(arrays: dict[str, np.ndarray], like: object) -> Samples:
    """A chunk's arrays as samples whose states have the structure of `like`."""
    states = jax.tree.unflatten(jax.tree.structure(like), [arrays[n] for n in named_leaves(like)])
    horizon = arrays["horizon"]
    return Samples(states=states, horizon=horizon, coalesced=np.ones(len(horizon), bool))


def _require_same(folder: Folder, identity: dict[str, Any], remedy: str) -> None:
    for key in IDENTITY:
        theirs, ours = folder.manifest[key], identity[key]
        if theirs == ours or (key == "model" and _same_model(folder, ours)):
            continue
        detail = "another model" if key == "model" else f"{key} {shown(theirs)}, not {shown(ours)}"
        raise InputError(f"{folder.path}: it holds a run with {detail}; {remedy}")


def _same_model(folder: Folder, table: TomlTable) -> bool:
    """Files that are spelled differently can still mean one model."""
    with located(folder.path):
        return same_values(_stored_model(folder.manifest["model"]), _stored_model(table))


class StoredRun:
    """The samples in one or more run folders, in the order of their indices.

    Attributes:
        seed, method, stream: How they were drawn.
        n: How many samples are there.
        ranges, missing: The ranges of indices that are there, and those asked for but not drawn.
    """

    def __init__(self, folders: list[Folder]) -> None:
        self._path, self._manifest = folders[0].path, folders[0].manifest
        for folder in folders[1:]:
            _require_same(folder, self._manifest, "open only parts of one run together")
        self.seed, self.method = self._manifest["seed"], self._manifest["method"]
        self.stream = self._manifest["stream_version"]
        self._folder_of = {span: folder for folder in folders for span in folder.spans("chunk")}
        everything = cover((0, 1 << 32), self._folder_of)
        self._pieces = [(piece, chunk) for piece, chunk in everything if chunk]
        self.ranges = _merged([piece for piece, _ in self._pieces])
        self.n = sum(stop - first for first, stop in self.ranges)
        wanted = _merged([span for folder in folders for span in folder.spans("wanted")])
        pieces = (piece for span in wanted for piece in cover(span, self.ranges))
        self.missing = [gap for gap, held in pieces if not held]

    @cached_property
    def model(self) -> Model:
        """The model that was sampled."""
        with located(self._path):
            return tail_model(_stored_model(self._manifest["model"]), self._manifest["at_least"])

    @property
    def epsilon(self) -> float | None:
        """For a fluid, the widest bracket that was accepted."""
        return (
            None if self._manifest["fields"] == ["states"] else epsilon_of(self.model, self.method)
        )

    def chunks(self) -> Iterator[Samples]:
        """The samples that are there, a chunk at a time, as NumPy arrays."""
        plain, epsilon = self._manifest["fields"] == ["states"], self.epsilon
        with jax.enable_x64(True):  # as when they were drawn
            like = 0 if plain else sampler_sizes(self.model, self.method).state
        for (first, stop), chunk in self._pieces:
            rows = slice(first - chunk[0], stop - chunk[0])
            arrays = self._folder_of[chunk].read(chunk)
            samples = _as_samples({name: array[rows] for name, array in arrays.items()}, like)
            widths = None if epsilon is None else np.full(stop - first, epsilon)
            yield replace(samples, stream=self.stream, epsilon=widths)

    @property
    def states(self) -> Any:
        """All the states at once, as `jaxsim.sample` gives them. The run must be complete."""
        return joined(self._complete().chunks(), self.n).states

    def summary(self, confidence: float = 0.95) -> Summary:
        """The model's metrics over the whole run, in constant memory."""
        confidence, model = checked_confidence(confidence), self.model
        with in_float64():
            parts = (tally(model, chunk, 1 << 13) for chunk in self._complete().chunks())
            found = sum(parts, Tally()).summary(model, confidence)
        return replace(found, stream=self.stream, epsilon=self.epsilon)

    def to_pandas(self) -> Any:
        """A data frame with a column for each entry of the state, indexed by sample."""
        fields = state_fields(self.states)
        frame = data_frame(dict(enumerate(state_columns(fields))))
        frame.columns = column_names(fields, tuple(self._manifest["columns"]))
        indices = np.concatenate([np.arange(*span) for span in self.ranges])
        return frame.set_axis(indices).rename_axis("sample")

    def __repr__(self) -> str:
        state = f", {sum(b - a for a, b in self.missing):,} missing" if self.missing else ""
        return f"StoredRun({self.n:,} samples by {self.method}, seed {self.seed}{state})"

    def _complete(self) -> "StoredRun":
        if self.n and not self.missing:
            return self
        gap = "every sample is"
        if self.missing:
            first, stop = self.missing[0]
            gap = f"samples {first:,} to {stop - 1:,} are"
        raise InputError(f"{self._path}: {gap} missing; resume the run, or read .chunks()")


def _merged(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for first, stop in sorted(spans):
        if merged and first <= merged[-1][1]:
            first, stop = merged[-1][0], max(merged.pop()[1], stop)
        merged.append((first, stop))
    return merged


def open_run(folder: str | os.PathLike[str], *others: str | os.PathLike[str]) -> StoredRun:
    """Opens what `jaxsim sample --out FOLDER` wrote.

    Args:
        folder: A run folder.
        others: Further folders of the same run, to be read as one with it.

    Returns:
        A stored run, with `n`, `states`, `chunks()`, `summary()`, `to_pandas()` and `model`.

    >>> import jaxsim
    >>> run = jaxsim.open_run("tests/stored/web-v1")
    >>> len(run.states) == run.n
    True
    """
    if not all(isinstance(path, str | os.PathLike) for path in (folder, *others)):
        raise InputError("pass each folder as a path of its own, as in open_run(*folders)")
    return StoredRun([Folder(Path(path)) for path in (folder, *others)])
