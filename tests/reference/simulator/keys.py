"""Helpers for reading the tables of a model file."""


def check_keys(table, known, where):
    """A key that was silently ignored would make the simulator vouch for a different model."""
    unknown = set(table) - set(known.split())
    if unknown:
        raise ValueError(f"unknown keys in {where}: {sorted(unknown)}")


def by_class(value, classes, default=None, is_common=None):
    """One entry for each class. `is_common` spots a value that is itself a table, such as a law."""
    if value is None:
        return [default] * len(classes)
    if not isinstance(value, dict) or (is_common and is_common(value)):
        return [value] * len(classes)
    unknown = set(value) - set(classes)
    if unknown:
        raise ValueError(f"unknown classes: {sorted(unknown)}")
    return [value.get(name, default) for name in classes]


def as_list(value):
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def repeated_names(value):
    """A name, a list of names or a table of counts, as a list: {a = 2, b = 1} is a, a, b."""
    if isinstance(value, dict):
        return [name for name, count in value.items() for _ in range(round(count))]
    return as_list(value)


def entry_or_last(values, index):
    return values[min(index, len(values) - 1)]


def entry_in_cycle(values, period):
    return values[period % len(values)]
