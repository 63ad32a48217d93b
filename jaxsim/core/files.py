"""Reading text however it was saved, and writing a file so that it is whole or untouched."""

import codecs
import csv
import io
import os
import re
import secrets
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from jaxsim.core.errors import InputError

MAX_FILE_BYTES = 1 << 23
IMAGE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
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


def write_csv(path: Path, columns: Mapping[str, list]) -> None:
    text = io.StringIO()
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    cells = ([csv_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def is_same_file(first: Path, second: Path) -> bool:
    """Through any link or spelling, and whether or not the file exists yet."""
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def read_bytes(
    path: Path,
    what: str,
    most: int = MAX_FILE_BYTES,
    remedy: str = "build so large a model in Python",
) -> bytes:
    """`what` is the kind of file that is wanted, and `remedy` is for one of over `most` bytes."""
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise InputError(f"cannot read it ({reason}); give the path of {what}") from None
    if len(data) > most:
        raise InputError(f"it is over the limit of {most >> 20} MiB; {remedy}")
    return data


def decode(data: bytes) -> str:
    """Text with plain line ends and spaces, and one spelling of each accented letter."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:  # TOML starts in ASCII, so this is bare UTF-16
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Only names and comments can hold other letters, so a wrong code page changes no figure.
    for candidate in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = data.decode(candidate)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = re.sub("\r\n?", "\n", text.rstrip("\x1a")).replace("\xa0", " ")
            return unicodedata.normalize("NFC", text)
    raise InputError("it is not a text file; save it as plain text, in UTF-8")
