"""Run folders together with their models: beginning or resuming one, and reading one back."""

import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsim.config.loading import build
from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.fields import column_names, named_leaves, state_columns, state_fields
from jaxsim.core.model import Model
from jaxsim.core.pytree import same_structure
from jaxsim.core.sampler import Samples
from jaxsim.estimates.summary import Summary, Tally, checked_confidence, tally
from jaxsim.models.chains.monotone_metric import monotone_metric
from jaxsim.sampling.chunks import Run, joined
from jaxsim.sampling.compiled import sampler_sizes
from jaxsim.sampling.job import Span
from jaxsim.storage.folder import IDENTITY, DamagedChunkError, Folder, cover
from jaxsim.variates.stream import STREAM_VERSION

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
    return monotone_metric(model, lambda state: state[place] >= int(level), "tail_probability")


def run_identity(
    table: dict[str, Any], at_least: str | None, seed: int, run: Run
) -> dict[str, Any]:
    """What decides the samples, as plain JSON values."""
    model = json.loads(json.dumps(table), parse_constant=lambda _: "inf")
    return dict(
        zip(IDENTITY, (model, at_least, seed, run.options.method, STREAM_VERSION), strict=True)
    )


def resume_or_begin(path: Path, identity: dict[str, Any], run: Run) -> Folder:
    """The folder for this run. One that holds another run is refused, and left as it is."""
    fields = state_fields(run.sizes.blank_row())
    about = {
        "fields": list(fields),
        "columns": column_names(fields, run.model.columns())
        if sum(f.size for f in fields.values()) <= _NAMED_COLUMNS
        else [],
    }
    folder = Folder.open_or_create(
        path, identity | about | {"jaxsim_version": metadata.version("jaxsim-cftp")}
    )
    _require_same(folder, identity, "use the same to resume it, or name a new folder")
    return folder


@dataclass(frozen=True)
class FolderStore:
    """A run folder as a job's store. `like` is a state, and `on_damage` takes a message."""

    folder: Folder
    like: object
    on_damage: Callable[[str], object]

    def begin(self, span: Span) -> None:
        self.folder.want(span)

    def pieces(self, span: Span) -> list[tuple[Span, Span | None]]:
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
        self.folder.sweep_up(span)


def _as_samples(arrays: dict[str, np.ndarray], like: object) -> Samples:
    """A chunk's arrays as samples whose states have the structure of `like`."""
    states = jax.tree.unflatten(jax.tree.structure(like), [arrays[n] for n in named_leaves(like)])
    horizon = arrays["horizon"]
    return Samples(states=states, horizon=horizon, coalesced=np.ones(len(horizon), bool))


def _require_same(folder: Folder, identity: dict[str, Any], remedy: str) -> None:
    for key in IDENTITY:
        theirs, ours = folder.manifest[key], identity[key]
        if theirs != ours and not (key == "model" and _same_model(folder, ours)):
            detail = (
                "another model" if key == "model" else f"{key} {shown(theirs)}, not {shown(ours)}"
            )
            raise InputError(f"{folder.path}: it holds a run with {detail}; {remedy}")


def _same_model(folder: Folder, table: dict[str, Any]) -> bool:
    """Files that are spelled differently can still mean one model."""
    with located(folder.path):
        first, second = build(folder.manifest["model"]), build(table)
    leaves = map(jax.tree.leaves, (first, second))
    return same_structure(first, second) and all(map(np.array_equal, *leaves))


class StoredRun:
    """The samples in one or more run folders, in the order of their indices.

    Attributes:
        seed, method: How they were drawn.
        n: How many samples are there.
        ranges, missing: The ranges of indices that are there, and those asked for but not drawn.
    """

    def __init__(self, folders: list[Folder]) -> None:
        self._first = folders[0]
        for folder in folders[1:]:
            _require_same(folder, self._first.manifest, "open only parts of one run together")
        self.seed, self.method = self._first.manifest["seed"], self._first.manifest["method"]
        self._homes = {span: folder for folder in folders for span in folder.spans("chunk")}
        everything = cover((0, 1 << 32), self._homes)
        self._pieces = [(piece, chunk) for piece, chunk in everything if chunk]
        self.ranges = _united([piece for piece, _ in self._pieces])
        self.n = sum(stop - first for first, stop in self.ranges)
        wanted = _united([span for folder in folders for span in folder.spans("wanted")])
        self.missing = [
            gap for span in wanted for gap, held in cover(span, self.ranges) if not held
        ]

    @cached_property
    def model(self) -> Model:
        """The model that was sampled."""
        with located(self._first.path):
            return tail_model(
                build(self._first.manifest["model"]), self._first.manifest["at_least"]
            )

    def chunks(self) -> Iterator[Samples]:
        """The samples that are there, a chunk at a time, as NumPy arrays."""
        plain = self._first.manifest["fields"] == ["states"]
        with jax.enable_x64(True):  # as when they were drawn
            like = 0 if plain else sampler_sizes(self.model, self.method).state
        for (first, stop), chunk in self._pieces:
            rows = slice(first - chunk[0], stop - chunk[0])
            yield _as_samples(
                {name: array[rows] for name, array in self._homes[chunk].read(chunk).items()}, like
            )

    @property
    def states(self) -> Any:
        """All the states at once, as `jaxsim.sample` gives them. The run must be complete."""
        return joined(self._complete().chunks(), self.n).states

    def summary(self, confidence: float = 0.95) -> Summary:
        """The model's metrics over the whole run, in constant memory."""
        confidence, model = checked_confidence(confidence), self.model
        with jax.enable_x64(True):
            parts = (tally(model, chunk, 1 << 13) for chunk in self._complete().chunks())
            return sum(parts, Tally()).summary(model, confidence)

    def to_pandas(self) -> Any:
        """A data frame with a column for each entry of the state, indexed by sample."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_pandas needs pandas; install it, or use .states") from None
        fields = state_fields(self.states)
        frame = pandas.DataFrame(dict(enumerate(state_columns(fields))))
        frame.columns = column_names(fields, tuple(self._first.manifest["columns"]))
        frame.index = pandas.Index(
            np.concatenate([np.arange(*span) for span in self.ranges]), name="sample"
        )
        return frame

    def __repr__(self) -> str:
        state = f", {sum(b - a for a, b in self.missing):,} missing" if self.missing else ""
        return f"StoredRun({self.n:,} samples by {self.method}, seed {self.seed}{state})"

    def _complete(self) -> "StoredRun":
        if self.missing or not self.n:
            gap = (
                "samples {:,} to {:,} are".format(*np.subtract(self.missing[0], (0, 1)))
                if self.missing
                else "every sample is"
            )
            raise InputError(
                f"{self._first.path}: {gap} missing; resume the run, or read .chunks()"
            )
        return self


def _united(spans: list[Span]) -> list[Span]:
    united: list[Span] = []
    for first, stop in sorted(spans):
        if united and first <= united[-1][1]:
            first, stop = united[-1][0], max(united.pop()[1], stop)
        united.append((first, stop))
    return united


def open_run(folder: str | os.PathLike[str], *others: str | os.PathLike[str]) -> StoredRun:
    """Opens what `jaxsim sample --out FOLDER` wrote. Several folders of one run are merged.

    The result has `n`, `states`, `chunks()`, `summary()`, `to_pandas()` and `model`.
    """
    if not all(isinstance(path, str | os.PathLike) for path in (folder, *others)):
        raise InputError("pass each folder as a path of its own, as in open_run(*folders)")
    return StoredRun([Folder(Path(path)) for path in (folder, *others)])
