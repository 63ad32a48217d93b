"""A network's table as a TOML file that a person can read and change."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import cast

from jaxsim.core.text import printable

_WIDTH = 100
_TOP_NOTES = {
    "customers": "the population of each closed class",
    "reference": "where each closed class counts its cycles",
}
_NOTES = {
    "capacity": "those in service included",
    "if_full": "what a customer does who finds no room",
    "ranks": "the lowest is served first",
    "speeds": "with 1, 2, ... customers present",
    "join": "copies wait here for the rest of their job",
}
_SECTIONS = {
    "queue": "Rates are per unit of time. What the routes leave over goes out of the network.",
    "region": "Queues that share a limit.",
    "measure": "The figures asked for, as sums of metrics. One with no sum is left out.",
    "what_if": "What `jaxsim sweep` runs by default: each key's setting at each value.",
}


def toml_text(table: Mapping[str, object], heading: str) -> str:
    lines = [
        f"# {printable(heading)}",
        *_pairs({key: value for key, value in table.items() if key not in _SECTIONS}, _TOP_NOTES),
    ]
    for key, note in _SECTIONS.items():
        section = table.get(key)
        for at, entry in enumerate(
            section if isinstance(section, list) else [section] if section else []
        ):
            lines += [
                "",
                *[f"# {note}"] * (at == 0),
                f"[[{key}]]" if isinstance(section, list) else f"[{key}]",
                *_pairs(cast(Mapping, entry), _NOTES),
            ]
    return "\n".join(lines) + "\n"


def _pairs(table: Mapping[str, object], notes: Mapping[str, str]) -> Iterator[str]:
    """A table that is too wide for one line gets a dotted key for each entry."""
    for key, value in table.items():
        line = f"{_key(key)} = {_value(value)}" + (f"  # {notes[key]}" if key in notes else "")
        if len(line) > _WIDTH and isinstance(value, dict):
            yield from (
                f"{_key(key)}.{_key(name)} = {_value(each)}" for name, each in value.items()
            )
        else:
            yield line


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: object) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_key(key)} = {_value(each)}" for key, each in value.items()) + " }"
            if value
            else "{}"
        )
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, str):  # reading a file normalises what is written raw
        return "".join(
            c if c.isprintable() and not 0x300 <= ord(c) < 0x370 else f"\\U{ord(c):08x}"
            for c in json.dumps(value, ensure_ascii=False)
        )
    return json.dumps(value)
