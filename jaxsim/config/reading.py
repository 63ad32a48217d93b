"""From the bytes of a model file, however it was saved, to a table of values."""

import re
import tomllib
from pathlib import Path

from jaxsim.core.errors import InputError, shown
from jaxsim.core.files import read_text

#: A table of a model file, whose values have not been checked.
TomlTable = dict[str, object]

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
    return parse_table(read_text(path, "a model file"))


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
