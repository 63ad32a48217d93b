"""From the cells of one column to times: numbers with either decimal mark, or durations."""

import math
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from jaxsim.core.errors import InputError, OversightWarning, shown

#: What a spreadsheet shows for a formula that failed, in any language, or in too narrow a column.
ERROR_CELL = re.compile(
    r"#{3,}|#(N/[ABD]|NV|I/T|YOK|\u041d/\u0414|[¡¿]?(?![a-z])[^\W\d][^\sa-z!?]+[!?])"
)
_DURATION = re.compile(r"(?:(\d{1,9}) days?,? )?(\d{1,9}):([0-5]?\d)(?::([0-5]?\d))?([.,]\d+)?")
_THOUSANDS_OR_DECIMALS = re.compile(r"\+?[1-9]\d{0,2}[.,]\d{3}")
_SPACED_THOUSANDS = re.compile(r"\+?[1-9]\d{0,2}(?:[ '\u2019\u202f\u2009]\d{3})+(?:[.,]\d+)?")
#: By its decimal mark, a number whose thousands are set off by the other mark.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d\d,(?:\d\d,)*|,)\d{3}(?:,\d{3})*(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_OTHER_MARK = {".": ",", ",": "."}


class Column(NamedTuple):
    """The cells that are not empty, and the line of each. `heading` may be empty."""

    heading: str
    cells: list[str]
    lines: list[int]

    def fault(self, at: int, remedy: str) -> InputError:
        return InputError(f"line {self.lines[at]} is {shown(self.cells[at])}; {remedy}")


def is_time(cell: str) -> bool:
    """Whether it has the form of a time, with either decimal mark."""
    return bool(_DURATION.fullmatch(cell)) or any(
        math.isfinite(_number(cell, mark)) for mark in _OTHER_MARK
    )


def times_in(column: Column) -> list[float]:
    """A duration is in seconds."""
    if any(":" in cell and _DURATION.fullmatch(cell) for cell in column.cells):
        return _durations(column)
    if _counts_its_rows(column.cells):
        raise column.fault(
            0,
            "the lines seem to begin with their own numbers, so remove those, or put a heading "
            "above each column and separate them by commas",
        )
    mark = _decimal_mark(column)
    times = [_number(cell, mark) for cell in column.cells]
    for at, time in enumerate(times):
        if not 0 <= time < math.inf:
            raise _not_a_time(column, at, mark)
    return times


def _counts_its_rows(cells: list[str]) -> bool:
    """As in `1,20`, `2,35` and `3,125`, which would otherwise be read as decimals."""
    return len(cells) > 2 and any(
        all(cell.startswith(f"{row}{gap}") for row, cell in enumerate(cells, first))
        for first in (0, 1)
        for gap in ", "
    )


def _not_a_time(column: Column, at: int, mark: str) -> InputError:
    cell = column.cells[at]
    if ERROR_CELL.fullmatch(cell):
        remedy = "that is a spreadsheet's error, so correct the cell or empty it"
    elif _number(cell, mark) < 0:
        remedy = "a time cannot be negative, so correct it or remove it"
    elif is_time(cell):
        remedy = f"other lines have {mark!r} for decimals, so use one mark throughout"
    else:
        remedy = "write a number with no unit, or a duration such as 0:03:20, or leave it empty"
    return column.fault(at, remedy)


def _number(cell: str, mark: str) -> float:
    """NaN unless it is a number with this decimal mark."""
    if _OTHER_MARK[mark] in cell:
        if not _GROUPED[mark].fullmatch(cell):
            return math.nan
        cell = cell.replace(_OTHER_MARK[mark], "")
    cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        if _SPACED_THOUSANDS.fullmatch(cell):
            return float(re.sub(r"[^\d.]", "", cell))
        if cell.startswith("\u2212"):
            return -_number(cell.lstrip("\u2212"), ".")
        return math.nan


def _decimal_mark(column: Column) -> str:
    """That of the first cell that can be read in only one way."""
    doubtful, whole = [], []
    for at, cell in enumerate(column.cells):
        if "." not in cell and "," not in cell:
            whole.append(cell)
        elif _THOUSANDS_OR_DECIMALS.fullmatch(cell):
            doubtful.append(at)
        else:
            return "," if math.isfinite(_number(cell, ",")) else "."
    marks = {column.cells[at][-4] for at in doubtful}
    # Whoever writes 1250 does not set off thousands.
    if len(marks) == 1 and any(_number(cell, ".") >= 1000 for cell in whole):
        return marks.pop()
    if "," in marks or (marks and any(_number(cell, ".") > 0 for cell in whole)):
        cell = column.cells[doubtful[0]]
        doubt = column.fault(
            doubtful[0],
            f"its {cell[-4]!r} may mark thousands or decimals, so save the times with no thousands "
            f"separator ({cell[:-4]}{cell[-3:]}), or with another number of decimals ({cell}0)",
        )
        # A program that writes 2 for 2.000 does not write 1.250 for a decimal, but may write 1.125.
        if "," in marks or any(column.cells[at].endswith("0") for at in doubtful):
            raise doubt
        warnings.warn(f"a time was read as a decimal: {doubt}", OversightWarning, stacklevel=2)
    return "."


def _durations(column: Column) -> list[float]:
    times, pair_unit = [], None
    for at, cell in enumerate(column.cells):
        if not (match := _DURATION.fullmatch(cell)):
            if _number(cell, ".") == 0:
                times.append(0.0)
                continue
            if is_time(cell):
                raise column.fault(at, "other lines are durations, so write it as h:mm:ss too")
            raise _not_a_time(column, at, ".")
        days, first, second, third, fraction = match.groups()
        if third:
            seconds = 3600 * int(first) + 60 * int(second) + int(third)
        elif days:
            seconds = 3600 * int(first) + 60 * int(second)
        else:
            pair_unit = pair_unit or _unit_of_pairs(column.heading, column.cells)
            if not pair_unit:
                raise column.fault(
                    at,
                    "that may be minutes and seconds or hours and minutes, so write h:mm:ss, or "
                    "put (mm:ss) or (h:mm) in the heading",
                )
            seconds = pair_unit * (60 * int(first) + int(second))
        part = float(f"0.{fraction[1:]}") if fraction else 0.0
        if not third:
            part *= 60 if days else pair_unit or 1
        times.append(86_400 * int(days or 0) + seconds + part)
    return times


def _unit_of_pairs(heading: str, cells: Sequence[str]) -> int | None:
    """The seconds in a unit of the last part of a duration such as 3:20, if anything shows it."""
    if re.search(r"(?<![:a-z])(h+|hours?):(m+|min[a-z]*)(?![:a-z])", heading.lower()):
        return 60
    if re.search(r"(?<![:a-z])(m+|min[a-z]*):s", heading.lower()):
        return 1
    for match in filter(None, map(_DURATION.fullmatch, cells)):
        # A spreadsheet shows 25 hours and 10 minutes as 25:10:00, so that proves nothing.
        if match[5] or int(match[4] or 0):
            return 1
    return None
