"""Measured times in a text file, one to a line."""

import os
from pathlib import Path

from jaxsim.core.errors import InputError, located, shown
from jaxsim.core.files import read_text

MAX_TIMES = 1_000_000


def read_times(file: object) -> list[float]:
    """The first line may be a heading. Blank lines, and those that begin with #, are skipped."""
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"file is {shown(file)}; give the path of a text file")
    with located(f"file {shown(Path(file).name)}"):
        lines = enumerate(map(str.strip, read_text(Path(file), "a file of times").split("\n")), 1)
        rows = [(number, text.strip('";')) for number, text in lines if text and text[0] != "#"]
        times = []
        for number, text in rows:
            try:
                times.append(float(text))
            except ValueError:
                if number > rows[0][0] or not text[:1].isalpha():
                    remedy = "write one number on each line, with a point for decimals"
                    raise InputError(f"line {number} is {shown(text)}; {remedy}") from None
        if not 1 <= len(times) <= MAX_TIMES:
            raise InputError(f"it holds {len(times):,} times; give from 1 to {MAX_TIMES:,}")
    return times
