"""A run folder. Every file is written once, atomically, so any number of processes can share it.

manifest.json             what is being sampled
wanted-FIRST-STOP         a range of indices that some command set out to draw
chunk-FIRST-STOP.npz      the samples FIRST to STOP - 1; in the folder of a sweep, one point
"""

import hashlib
import json
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.core.files import atomic_write, writing
from jaxsim.sampling.job import Piece, Span

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
#: The keys of a manifest that decide what the samples are.
IDENTITY = ("model", "at_least", "seed", "method", "stream_version")
#: What a folder holds. A manifest that does not say is one of samples.
SAMPLES, SWEEP = "samples", "sweep"
_OTHER_CONTENTS = {
    SAMPLES: "it holds a sweep, not samples; repeat that sweep to read it, or name another folder",
    SWEEP: "it holds samples, not a sweep; name a new folder",
}

_PARTIAL = re.compile(r"\.chunk-(\d+)-(\d+)\.npz\.\w+\.partial")


class DamagedChunkError(InputError):
    """A chunk fails its checksum, or is not what its name says."""


class Folder:
    """The files of one run."""

    def __init__(self, path: Path, holds: str = SAMPLES) -> None:
        self.path, self._holds = path, holds
        try:
            self.manifest = json.loads((path / MANIFEST).read_text("utf-8"))
            version = self.manifest["format_version"]
            is_wanted = self.manifest.get("holds", SAMPLES) == holds
            if version == FORMAT_VERSION and is_wanted:
                identity = json.dumps(self._identity(), sort_keys=True)
        except OSError as error:
            problem = f"cannot read {MANIFEST} ({error.strerror})"
            raise InputError(f"{path}: {problem}; give a run folder") from None
        except (ValueError, KeyError, TypeError, AttributeError):
            remedy = "restore it, or use a new folder"
            raise InputError(f"{path}: {MANIFEST} is damaged; {remedy}") from None
        if version != FORMAT_VERSION:
            raise InputError(f"{path}: format_version is {version!r}; upgrade jaxsim to read it")
        if not is_wanted:
            raise InputError(f"{path}: {_OTHER_CONTENTS[holds]}")
        self.fingerprint = hashlib.sha256(identity.encode()).hexdigest()[:16]

    @staticmethod
    def open_or_create(path: Path, manifest: dict[str, object]) -> "Folder":
        """The run at `path`, whatever its manifest. If there is none, a new one with `manifest`."""
        holds = str(manifest.get("holds", SAMPLES))
        with writing(path):
            if path.exists() and not path.is_dir():
                remedy = "name a folder"
                if holds == SAMPLES:
                    remedy += ", or end the name in .npz or .csv"
                raise InputError(f"{path}: it is a file; {remedy}")
            path.mkdir(parents=True, exist_ok=True)
            names = [entry.name for entry in path.iterdir() if not entry.name.startswith(".")]
            if not (path / MANIFEST).exists():
                if names:
                    problem = f"it holds other files and no {MANIFEST}"
                    raise InputError(f"{path}: {problem}; use a new folder")
                with atomic_write(path / MANIFEST) as file:
                    text = json.dumps({"format_version": FORMAT_VERSION} | manifest, indent=2)
                    file.write(f"{text}\n".encode())
        return Folder(path, holds)

    def mark_wanted(self, span: Span) -> None:
        """Records that `span` is meant to be drawn, so that a reader can tell if it was not."""
        with writing(self.path):
            if not (marker := self.path / _name("wanted", span)).exists():
                marker.touch()

    def spans(self, kind: str) -> list[Span]:
        """The ranges in the names of the `chunk` or the `wanted` files, in order."""
        pattern = re.compile(rf"{kind}-(\d{{10}})-(\d{{10}}){'.npz' * (kind == 'chunk')}")
        found = filter(None, (pattern.fullmatch(entry.name) for entry in self.path.iterdir()))
        spans = ((int(match[1]), int(match[2])) for match in found)
        return sorted((first, stop) for first, stop in spans if first < stop)

    def chunk_path(self, span: Span) -> Path:
        """Where a chunk is kept."""
        return self.path / f"{_name('chunk', span)}.npz"

    def write(self, span: Span, arrays: dict[str, np.ndarray]) -> None:
        """Stores a chunk."""
        with atomic_write(self.chunk_path(span)) as file:
            np.savez(file, allow_pickle=False, chunk_id=self._chunk_id(span), **arrays)

    def read(self, span: Span) -> dict[str, np.ndarray]:
        """A chunk's arrays. Reading each whole member checks it against the zip file's CRC."""
        path = self.chunk_path(span)
        always = ["chunk_id", "horizon"] if self._holds == SAMPLES else ["chunk_id"]
        try:
            with zipfile.ZipFile(path) as archive:
                arrays = {}
                for name in (*always, *self.manifest["fields"]):
                    with archive.open(f"{name}.npy") as member:
                        arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                        if member.read(1):
                            raise ValueError
            if arrays.pop("chunk_id") == self._chunk_id(span):
                return arrays
        except PermissionError:
            raise InputError(f"{path}: it cannot be read; change its permissions") from None
        except Exception:  # damage can surface as nearly any error of the zip and array readers
            pass
        raise DamagedChunkError(f"{path}: it is damaged; repeat the sample command to redraw it")

    def remove_partial_files(self, span: Span) -> None:
        """Removes what killed writers left within a range that is now complete."""
        for entry in self.path.iterdir():
            match = _PARTIAL.fullmatch(entry.name)
            if match and span[0] <= int(match[1]) < int(match[2]) <= span[1]:
                entry.unlink(missing_ok=True)

    def _identity(self) -> object:
        if self._holds == SWEEP:
            return dict(self.manifest["sweep"].items())
        return [self.manifest[key] for key in IDENTITY]

    def _chunk_id(self, span: Span) -> str:
        return f"{self.fingerprint}-{span[0]}-{span[1]}"


def cover(wanted: Span, chunks: Iterable[Span]) -> list[Piece]:
    """Cuts `wanted` into pieces in order, each with the chunk that holds it, or None."""
    pieces: list[Piece] = []
    reached, stop = wanted
    for chunk in sorted(chunks):
        if chunk[1] <= reached or chunk[0] >= stop or reached == stop:
            continue
        if chunk[0] > reached:
            pieces.append(((reached, chunk[0]), None))
        pieces.append(((max(reached, chunk[0]), min(chunk[1], stop)), chunk))
        reached = pieces[-1][0][1]
    return pieces + ([((reached, stop), None)] if reached < stop else [])


def _name(kind: str, span: Span) -> str:
    return f"{kind}-{span[0]:010d}-{span[1]:010d}"
