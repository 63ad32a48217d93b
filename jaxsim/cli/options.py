"""The arguments that the commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsim.config.loading import load
from jaxsim.config.overrides import apply_overrides, parse_setting
from jaxsim.config.reading import read_table
from jaxsim.core.errors import InputError, located, shown
from jaxsim.core.model import Model
from jaxsim.core.validation import whole_number
from jaxsim.sampling.compiled import MAX_HORIZON

File = Annotated[
    Path, typer.Argument(metavar="FILE", help="A TOML model file.", show_default=False)
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Replace a value, as in q1.capacity=5."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a table.")]
Count = Annotated[str, typer.Option("-n", metavar="N", help="How many samples; 1e6 will do.")]
Seed = Annotated[int, typer.Option(min=0, max=2**64 - 1, metavar="S", help="The random seed.")]
Method = Annotated[
    str | None, typer.Option(metavar="M", help="The sampling method; jaxsim check lists them.")
]
MaxHorizon = Annotated[
    str | None, typer.Option(metavar="H", help="The most events that one sample may need.")
]
Confidence = Annotated[float, typer.Option(metavar="LEVEL", help="The level of the intervals.")]
Plot = Annotated[
    Path | None, typer.Option(metavar="IMAGE", help="Draw the result: .png, .svg or .pdf.")
]


def load_table(file: Path, settings: list[str] | None) -> dict[str, Any]:
    """The values in `file`, with the `--set` ones applied."""
    overrides = dict(map(parse_setting, settings or []))
    with located(file):
        return apply_overrides(read_table(file), overrides)


def load_model(file: Path, settings: list[str] | None) -> Model:
    """The model in `file`, with the `--set` values applied."""
    return load(file, dict(map(parse_setting, settings or [])))


def parse_horizon(text: str | None) -> int | None:
    """The value of `--max-horizon`, if it was given."""
    return None if text is None else parse_count("--max-horizon", text, MAX_HORIZON)


def parse_count(flag: str, text: str, most: int, least: int = 1) -> int:
    """A count written as 1000000, 1_000_000 or 1e6."""
    try:
        number = float(text)
    except ValueError:
        raise InputError(f"{flag} is {shown(text)}; write a whole number such as 100000") from None
    return whole_number(flag, int(number) if number.is_integer() else number, least, most)
