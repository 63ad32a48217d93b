"""Data frames and data sets. pandas and xarray are extras, and are imported only on use."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxsim.core.errors import InputError, shown


def data_frame(columns: Mapping[Any, object]) -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError('to_pandas needs pandas; run pip install "jaxsim-cftp[pandas]"') from None
    return pandas.DataFrame(dict(columns))


def data_set(
    variables: Mapping[str, tuple], coordinates: Mapping[str, object], facts: dict[str, object]
) -> Any:
    """Each variable is the names of its dimensions, and its values."""
    try:
        import xarray
    except ImportError:
        raise InputError('to_xarray needs xarray; run pip install "jaxsim-cftp[xarray]"') from None
    return xarray.Dataset(variables, coordinates, facts)


def is_labelled(value: object) -> bool:
    """Whether it is a pandas Series or data frame whose rows have names."""
    return hasattr(value, "reindex") and any(isinstance(label, str) for label in value.index)  # type: ignore[attr-defined]


def by_label(key: str, value: Any, *axes: Sequence[str]) -> Any:
    """A labelled Series or data frame as an array in the order of these names. Anything else, or
    one for which there are no names, comes back as it is."""
    if not (hasattr(value, "reindex") and axes and axes[0]):
        return value
    for axis, (given, names) in enumerate(zip(value.axes, axes, strict=False)):
        if any(isinstance(label, str) for label in given):
            if sorted(map(str, given)) != sorted(names):
                raise InputError(
                    f"{key} is labelled {shown(list(given))}; label it {shown(list(names))}, "
                    "in any order"
                )
            value = value.rename(str, axis=axis).reindex(list(names), axis=axis)
    return value.to_numpy(float)
