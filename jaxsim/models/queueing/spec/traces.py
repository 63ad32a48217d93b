"""Measured times in a text file: a list, or one column of a table as a spreadsheet saves it."""

import csv
import math
import os
import re
import unicodedata
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from jaxsim.core.errors import InputError, OversightWarning, located, shown, unknown
from jaxsim.core.files import decode, read_bytes
from jaxsim.core.text import counted
from jaxsim.models.queueing.spec.time_cells import ERROR_CELL, Column, is_time, times_in

MAX_TIMES = 1_000_000
MAX_BYTES = 1 << 28
_SEPARATORS = "\t;,"
#: How far down the heading is looked for, and how many lines show the separator.
_FIRST_LINES = 200
_CODE_PAGES = (
    *("cp932", "gb18030", "cp949", "cp950", "euc_jp", "cp874"),
    *(f"cp{number}" for number in range(1250, 1259)),
    *("mac_roman", "cp850", "cp866", "koi8_r"),
)
_MISSING = re.compile(r"n/?a|nan|null|none|inf(inity)?|[-?\u2013\u2014]+", re.IGNORECASE)
_TOTAL = re.compile(
    r"((\w+ |sub)?totals?|totale|sum|summe|somme|suma|gesamt(ergebnis)?|average|avg|mean"
    r"|mittelwert|moyenne|итого|合计|合計|总计|平均|합계) ?:?",
    re.IGNORECASE,
)


class MeasuredTimes(NamedTuple):
    """The times in a file, and the lines of the first and the last."""

    path: Path
    values: list[float]
    first_line: int
    last_line: int


def read_times(file: object, column: object = None) -> MeasuredTimes:
    """Skips titles, the heading, empty cells and comments. `column` is a heading, and is needed
    if there are several."""
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"file is {shown(file)}; give the path of a text file")
    if isinstance(column, int) and not isinstance(column, bool):
        column = str(column)
    if column is not None and not (isinstance(column, str) and column.strip()):
        raise InputError(f"column is {shown(column)}; give the heading of a column, in quotes")
    path = Path(file)
    with located(place := f"file {shown(path.name)}"):
        data = read_bytes(path, "a file of times", MAX_BYTES, "keep only the column of times")
        lines = _text(data, column).split("\n")
        found = _only_column(lines) if column is None else _named_column(lines, column)
        if not found.cells:
            raise InputError(f"it holds no times; give from 1 to {MAX_TIMES:,}")
        times = times_in(found)
    for doubt in _doubts(found, times):
        warnings.warn(f"{place}: {doubt}", OversightWarning, stacklevel=2)
    return MeasuredTimes(path, times, found.lines[0], found.lines[-1])


def _text(data: bytes, column: str | None) -> str:
    """A file does not name its code page, but the right one spells the heading that is wanted."""
    text = decode(data)
    if column is None or column.isascii() or _folded(column) in _folded(text[:100_000]):
        return text
    for page in _CODE_PAGES:
        if _folded(column) in _folded(data[:100_000].decode(page, "replace")):
            return decode(data.decode(page, "replace").encode())
    return text


def _folded(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFC", heading).casefold().split())


def _cells(line: str, separator: str) -> list[str]:
    with suppress(csv.Error):
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        return [cell.strip() for cell in row]
    return [line]


def _rows(
    lines: list[str], start: int, separator: str, strict: bool
) -> Iterator[tuple[int, list[str]]]:
    """The rows from index `start` on, each with the number of its first line."""
    reader = csv.reader(
        (line.rstrip(" ") + "\n" for line in islice(lines, start, None)),
        strict=strict,
        delimiter=separator,
        skipinitialspace=True,
    )
    number = start + 1
    try:
        for row in reader:
            yield number, row
            number = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {number} cannot be read ({error}); check its quotes") from None


def _add(column: Column, number: int, cell: str) -> None:
    if len(column.cells) == MAX_TIMES:
        raise InputError(f"it holds over {MAX_TIMES:,} times; give a sample of them")
    column.cells.append(cell)
    column.lines.append(number)


def _is_comment(lines: list[str], at: int) -> bool:
    """A spreadsheet's error also begins with #. A row of them is a comment at the top of the file,
    or beside another comment."""
    if not (line := lines[at].strip()).startswith("#"):
        return False
    if not ERROR_CELL.fullmatch(line.rstrip(_SEPARATORS)):
        return True
    beside = (each.strip().rstrip(_SEPARATORS) for each in lines[max(at - 1, 0) : at + 2])
    is_in_comment = any(each[:1] == "#" and not ERROR_CELL.fullmatch(each) for each in beside)
    return line.startswith("###") and (at == 0 or is_in_comment)


def _without_comments(lines: list[str]) -> list[str]:
    return ["" if "#" in line and _is_comment(lines, at) else line for at, line in enumerate(lines)]


def _only_column(lines: list[str], start: int = 0, heading: str = "") -> Column:
    """Given a `heading`, the times begin at index `start`. Otherwise they begin at the first."""
    lines = _without_comments(lines)
    first = list(islice(filter(str.strip, islice(lines, start, None)), _FIRST_LINES))
    found, above = Column(heading, [], []), Column("", [], [])
    for number, row in _rows(lines, start, _lone_separator(first, heading), strict=False):
        cell = ";".join(filter(None, map(str.strip, row)))
        if cell and (found.cells or heading or is_time(cell)):
            _add(found, number, cell)
        elif cell:
            _add(above, number, cell)
            if len(above.cells) > _FIRST_LINES:
                break
    if heading:
        return found
    _refuse_several_columns(first, above, found)
    for at in reversed(range(len(above.cells))):
        # What comes just before the times, and is like one of them, is no heading.
        cell = above.cells[at]
        is_damaged = ERROR_CELL.fullmatch(cell) or re.match(r"[-+<>~$]?\s*[.,]?\d", cell)
        is_under_heading = at > 0 and above.lines[at - 1] == above.lines[at] - 1
        is_annotated = is_under_heading and is_time(cell.split()[-1])
        if not (is_damaged or is_annotated or _MISSING.fullmatch(cell)):
            return found._replace(heading=cell)
        found.cells.insert(0, cell)
        found.lines.insert(0, above.lines[at])
    return found


def _lone_separator(first: list[str], heading: str) -> str:
    """What sets off the empty cells around one column. A comma within a number does not."""
    figures = [line for line in first if not re.search(r"[^\W\deE]", line)]
    if any(";" in line for line in figures):
        return ";"
    if any("\t" in line for line in figures):
        return "\t"
    is_indented = all(line.startswith(",") for line in [*first, heading or ","])
    if any(line.rstrip().endswith(",") for line in figures):
        return ","
    return "," if is_indented and (heading or len(figures) < len(first)) else ";"


def _refuse_several_columns(first: list[str], above: Column, found: Column) -> None:
    has_commas = bool(found.cells) and all("," in cell for cell in found.cells)
    if found.cells and not has_commas and not _looks_ragged(above.cells[-2:], found.cells):
        return
    for separator in _SEPARATORS:
        rows = [_cells(line, separator) for line in first]
        filled = [list(filter(None, row)) for row in rows]
        if not any(len(row) > 1 and any(map(is_time, row)) for row in filled[-10:]):
            continue
        if has_commas and above.cells and "," not in above.cells[-1]:
            return  # under a single heading, the commas are in the numbers
        width = max(map(len, filled))
        names = next(row for row in filled if len(row) >= max(2, width - 1))
        if not any(map(is_time, names)):
            raise InputError(
                f"it has several columns, {shown(names, 200)}; "
                f"name the one with the times, as in column = {shown(names[-1])}"
            )
        if has_commas:
            raise found.fault(
                0, "that may be one number or two columns, so add a heading above each column"
            )
        raise InputError(
            f"it has several columns, as in {shown(first[-1])}; give each a heading, "
            "and name the one with the times by the key column"
        )


def _looks_ragged(above: list[str], cells: list[str]) -> bool:
    """Whether the lone times are only the short rows of a table."""
    if any(";" in cell for cell in cells[:_FIRST_LINES]):
        return True
    if above and re.search(r"\S,\S", above[-1]) and any("," in cell for cell in cells):
        return True
    parts = [re.split("[\t;,]", row) for row in above]
    return sum(len(row) > 1 and any(map(is_time, row)) for row in parts) > 1


def _named_column(lines: list[str], column: str) -> Column:
    at, separator, names = _heading_row(lines, column)
    if sum(map(bool, names)) == 1 and names[0]:
        return _only_column(lines, at + 1, names[0])
    matches = [index for index, name in enumerate(names) if name == column.strip()]
    matches = matches or [i for i, name in enumerate(names) if _folded(name) == _folded(column)]
    if len(matches) > 1:
        raise InputError(f"line {at + 1} has {shown(column)} twice; rename one of those columns")
    index, width = matches[0], len(names)
    found, hashed = Column(names[index], [], []), []
    last: deque[tuple[int, list[str]]] = deque(maxlen=3)
    for number, row in _rows(lines, at + 1, separator, strict=True):
        if row and row[0].startswith("#") and not ERROR_CELL.fullmatch(row[0].strip()):
            if len(row) < width or not row[0][1:2].strip():
                continue
            hashed.append(number)
        elif row and len(row) == 1 and row[0].startswith("###"):
            continue
        if len(row) != width and any(map(str.strip, row[width:] if len(row) > index else row)):
            raise InputError(
                f"line {number} has {counted(len(row), 'cell')}, and the heading has {width}; "
                f"remove the line, or put quotes around any cell that holds {separator!r}"
            )
        if index < len(row) and (cell := row[index].strip()):
            _add(found, number, cell)
            last.append((number, row))
            _refuse_total(number, row[:1])
    if hashed and not set(found.lines) <= set(hashed):
        raise InputError(
            f"line {hashed[0]} begins with #, so it may be a row or a comment; "
            "remove the #, or put a space after it"
        )
    for number, row in last:
        _refuse_total(number, row)
    return found


def _refuse_total(number: int, cells: list[str]) -> None:
    if label := next(filter(_TOTAL.fullmatch, map(str.strip, cells)), None):
        raise InputError(f"line {number} is marked {shown(label)}, so it is no time; remove it")


def _heading_row(lines: list[str], column: str) -> tuple[int, str, list[str]]:
    """The index of the row that names the column, its separator, and its cells."""
    wanted, widest, alone = _folded(column), [""], None
    first = [(at, line) for at, line in enumerate(lines[:10_000]) if line.strip()][:_FIRST_LINES]
    for at, line in first:
        for separator in _SEPARATORS:
            names = _cells(line, separator)
            if wanted not in map(_folded, names):
                names = _cells(line.lstrip("# "), separator)  # as NumPy writes a heading
            if wanted not in map(_folded, names):
                if not any(map(is_time, names)) and (len(names) > len(widest) or widest == [""]):
                    widest = names
            elif sum(map(bool, names)) > 1 or not names[0]:
                return at, separator, names
            else:
                alone = (at, separator, names)  # it may be a title, with the heading yet to come
        if alone and at > alone[0] and any(map(is_time, re.split("[\t;,]", line))):
            break
    if alone:
        return alone
    if not any(widest):
        raise InputError(f"it has no headings; add {shown(column)} above the times, or omit column")
    raise unknown("column", column, filter(None, widest))


def _doubts(found: Column, times: list[float]) -> Iterator[str]:
    """Lines that are read as times, but may be something else."""
    is_zero_first = found.cells[0] == "0" and not found.heading and len(times) > 1
    if is_zero_first and all("." in cell for cell in islice(found.cells, 1, None)):
        yield (
            f"line {found.lines[0]} is read as a time of 0; if it is the heading that pandas "
            'gives to a series, add column = "0", and otherwise write 0.0'
        )
    *others, last = times
    if len(others) >= 5 and last > max(others) and math.isclose(last, sum(others), rel_tol=1e-6):
        yield f"line {found.lines[-1]} is the sum of the others; if it is a total, remove it"
