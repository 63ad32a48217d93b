"""Writing a file so that it is either whole or untouched."""

import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from jaxsim.core.errors import InputError

_partial_files: set[Path] = set()


def check_destination(path: Path | None, suffixes: Collection[str], otherwise: str = "") -> None:
    """Refuses, before any work is done, a path (if given) that cannot be written as such a file."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        endings = " or ".join(suffixes) + otherwise
        raise InputError(f"{path}: unknown file type; end the name in {endings}")
    with writing(path):
        if path.is_dir():
            raise InputError(f"{path}: it is a folder; give the name of a file")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist; create it first")
        if not os.access(path.parent, os.W_OK):
            raise InputError(f"{path}: the folder is read-only; choose another")


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends without an error."""
    path = Path(os.path.realpath(path))
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    with writing(path):
        try:
            _partial_files.add(partial)
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
            _partial_files.discard(partial)


def discard_partial_files() -> None:
    """For a process about to exit while other threads may still be writing."""
    for partial in list(_partial_files):
        partial.unlink(missing_ok=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a full disk, or any other failure of the system, into a message about `path`."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        problem = f"cannot write it ({error.strerror or error})"
        raise InputError(f"{path}: {problem}; free space or choose another path") from None


def csv_text(text: str) -> str:
    """A user's text for a CSV cell. An apostrophe stops spreadsheets from running it."""
    looks_like_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text[:1].isspace()
    return f"'{text}" if looks_like_formula else text
