"""From the bytes of a model file, however it was saved, to a table of values."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path

from jaxsim.core.errors import InputError, shown

#: A table of a model file, whose values have not been checked.
TomlTable = dict[str, object]

MAX_FILE_BYTES = 1 << 23

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_HINTS = (
    ("^```", "remove the Markdown fence around the model"),
    (r"[^\x00-\x7f]\\", "save the file in UTF-8, since its code page seems to be a multibyte one"),
    (r"=\s*[-+]?\d+,\d", "write decimals with a point, as in 0.5, and no thousands separator"),
    ("[\u201c\u201d\u2018\u2019]", 'replace the curly quotes with straight ones (")'),
    (r"=\s*[-+]?\.\d", "write a digit before the point, as in 0.5"),
    (r"^\s*\[queue\]", "write [[queue]], with two brackets"),
    (r"[{,]\s*[^\"'\s{,=]*[^\w\s\"'=.-]|[{,]\s*\w+ +\w|[^\x00-\x7f]", "put the name in quotes"),
    (r"=\s*[A-Za-z]", "put text in quotes"),
)


def read_table(path: Path) -> TomlTable:
    """The file's TOML."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise InputError(f"cannot read it ({reason}); give the path of a model file") from None
    if len(data) > MAX_FILE_BYTES:
        limit = f"{MAX_FILE_BYTES >> 20} MiB"
        raise InputError(f"it is over the limit of {limit}; build so large a model in Python")
    return parse_table(decode(data))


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
    raise InputError("it is not a text file; save the model as TOML, in UTF-8")


def parse_table(text: str) -> TomlTable:
    """TOML text as a table, or an error that quotes the line at fault."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("broken TOML: it is nested too deeply; flatten it") from None
    except ValueError as error:
        where = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1] if where else text.rstrip().rpartition("\n")[2]
        hints = (hint for pattern, hint in _HINTS if re.search(pattern, line[:300]))
        remedy = next(hints, "correct that line")
        raise InputError(f"broken TOML: {str(error)[:200]} in {shown(line)}; {remedy}") from None
