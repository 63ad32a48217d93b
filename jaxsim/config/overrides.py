"""Changes to a model file's values by dotted key, as `--set` makes them."""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxsim.config.reading import TomlTable, parse_table
from jaxsim.config.schema import fold
from jaxsim.core.errors import InputError, located, shown, unknown


def parse_settings(settings: Sequence[str], table: TomlTable) -> dict[str, object]:
    """The `--set` flags for this table, whose names may hold an equals sign."""
    names = list(set(_texts_with_equals(table))) if settings else []
    return dict(parse_setting(setting, names=names) for setting in settings)


def _texts_with_equals(node: object) -> Iterator[str]:
    if isinstance(node, str) and "=" in node:
        yield node
    elif isinstance(node, dict | list):
        for child in [*node, *node.values()] if isinstance(node, dict) else node:
            yield from _texts_with_equals(child)


def parse_setting(
    setting: str, flag: str = "--set", names: Sequence[str] = ()
) -> tuple[str, object]:
    """`KEY=VALUE`, where the value is TOML or else plain text. No key ends inside `names`."""
    masked = setting
    for name in sorted(names, key=len, reverse=True):
        whole_name = rf"(?<![^./]){re.escape(name)}(?=[./=])"
        masked = re.sub(whole_name, "_" * len(name), masked, flags=re.IGNORECASE)
    before, equals, _ = (masked if "=" in masked else setting).partition("=")
    key, text = setting[: len(before)], setting[len(before) + 1 :]
    if not (equals and key.strip()):
        raise InputError(f"{flag} {shown(setting)}: write KEY=VALUE, with an equals sign")
    try:
        return key.strip(), parse_table(f"value = {text}")["value"]
    except InputError:
        return key.strip(), text.strip()


def apply_overrides(table: TomlTable, overrides: Mapping[str, object]) -> TomlTable:
    """A copy of the table with each dotted key set.

    A key is `theta`, `q1.capacity`, `queue.q1.routes.q2` or `weights.0`. An entry of a list goes by
    its name, its position from 0, or `*` for all of them.
    """
    table = copy.deepcopy(table)
    for key, value in overrides.items():
        with located(f"cannot set {shown(key)}"):
            head, dot, _ = key.partition(".")
            lists = [name for name in ("queue", "reaction") if _key_in(table, name) in table]
            implied = dot and _key_in(table, head) not in table and lists
            _assign(table, f"{lists[0]}.{key}" if implied else key, value)
    return table


def _key_in(table: TomlTable, key: str) -> str:
    return key if key in table else next((name for name in table if fold(name) == fold(key)), key)


def _assign(node: object, path: str, value: object) -> None:
    if isinstance(node, dict):
        head, _, rest = (path, "", "") if path in node else path.partition(".")
        slots: list[Any] = [_key_in(node, head)]
        if rest:
            node.setdefault(slots[0], {})
    elif isinstance(node, list):
        slots, rest = _entries(node, path)
    else:
        raise InputError(f"{shown(node)} has no part {shown(path)}; shorten the key")
    for slot in slots:
        if rest:
            _assign(node[slot], rest, value)
        else:
            node[slot] = copy.deepcopy(value)


def _entries(entries: list[object], path: str) -> tuple[list[int], str]:
    """The positions that the start of `path` selects, and the rest of it."""
    names = {
        str(entry[_key_in(entry, "name")]): index
        for index, entry in enumerate(entries)
        if isinstance(entry, dict) and _key_in(entry, "name") in entry
    }
    for spell in (str, str.lower):
        for name in sorted(names, key=len, reverse=True):  # a name may itself hold a dot
            if spell(f"{path}.").startswith(spell(f"{name}.")):
                return [names[name]], path[len(name) + 1 :]
    head, _, rest = path.partition(".")
    if head == "*":
        return list(range(len(entries))), rest
    if head.isdecimal() and len(head) < 10 and int(head) < len(entries):
        return [int(head)], rest
    raise unknown("entry", head, names or map(str, range(len(entries))))
