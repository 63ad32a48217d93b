"""The flags that the commands share, and how their text is read."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxsim.core.errors import InputError, located, shown
from jaxsim.core.text import is_ambiguous_count

if TYPE_CHECKING:
    from jaxsim.config.reading import TomlTable
    from jaxsim.core.model import Model


def flag(metavar: str, text: str, *names: str) -> typer.models.OptionInfo:
    """An option with a value. Without `names`, it is named after its parameter."""
    return typer.Option(*names, metavar=metavar, help=text)


File = Annotated[
    Path,
    typer.Argument(metavar="FILE", help="A model file: TOML, or one of JMT's.", show_default=False),
]
Settings = Annotated[
    list[str] | None, flag("KEY=VALUE", "Replace a value, as in q1.capacity=5.", "--set")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a table.")]
Seed = Annotated[int, typer.Option(min=0, max=2**64 - 1, metavar="S", help="The random seed.")]
Method = Annotated[str | None, flag("M", "The sampling method; jaxsim check lists them.")]
MaxHorizon = Annotated[str | None, flag("H", "The most events that one sample may need.")]
Kernel = Annotated[str, flag("K", "portable, fused, or auto for the faster.")]
StreamVersion = Annotated[
    int | None, flag("V", "The random stream, 1 or 2. The newest, unless --method is named.")
]
Exact = Annotated[bool | None, typer.Option(help="Solve, not sample; by default if that is cheap.")]
Confidence = Annotated[float, flag("LEVEL", "The level of the intervals.")]
Plot = Annotated[Path | None, flag("IMAGE", "Draw the result: .png, .svg or .pdf.")]
Csv = Annotated[Path | None, flag("PATH", "Also write the figures to a .csv file.")]
Everything = Annotated[
    bool, typer.Option("--all", help="Print every metric, not just the main ones.")
]
Within = Annotated[
    float | None, flag("TIME", "Add the share whose service starts within this time.")
]
Percentile = Annotated[
    list[float] | None, flag("P", "Add this percentile of waits and response times, such as 95.")
]
Effort = Annotated[float, flag("TIMES", "Multiplies the work allowed.")]
COUNT = flag("N", "How many samples; 1e6 will do.", "-n", "--samples")


def start_backend() -> None:
    """Starts JAX's backend, and on a TPU takes back the x64 that the command starts with.

    Only a started backend can be asked what it is, and `sample` must first set it up.
    """
    import jax

    from jaxsim.core.devices import has_float64

    if not has_float64():
        jax.config.update("jax_enable_x64", False)


def overrides(settings: list[str] | None) -> dict[str, object]:
    from jaxsim.config.overrides import parse_setting

    return dict(map(parse_setting, settings or []))


def load_table(file: Path, settings: list[str] | None) -> "TomlTable":
    """The values in `file`, with the `--set` ones applied."""
    from jaxsim.config.loading import model_table

    changes = overrides(settings)
    with located(file):
        return model_table(file, changes)


def load_model(file: Path, settings: list[str] | None) -> "Model":
    """The model in `file`, with the `--set` values applied."""
    from jaxsim.config.loading import load

    start_backend()
    return load(file, overrides(settings))


def is_run_folder(out: str, suffixes: tuple[str, ...]) -> bool:
    """Whether `--out` names a folder, as opposed to a file with one of the suffixes."""
    if not out.strip():
        raise InputError("--out is empty; give a path, or leave it out")
    suffix = Path(out).suffix.lower()
    return not suffix or out.endswith(os.sep) or (os.path.isdir(out) and suffix not in suffixes)


def parse_horizon(text: str | None) -> int | None:
    """The value of `--max-horizon`, if it was given."""
    from jaxsim.sampling.compiled import MAX_HORIZON

    return None if text is None else parse_count("--max-horizon", text, MAX_HORIZON)


def parse_count(name: str, text: str, most: int, least: int = 1) -> int:
    """A count written as 1000000, 1_000_000 or 1e6."""
    from jaxsim.core.validation import whole_number

    try:
        number = float("ambiguous" if is_ambiguous_count(text) else text)
    except ValueError:
        raise InputError(f"{name} is {shown(text)}; write a whole number such as 100000") from None
    return whole_number(name, int(number) if number.is_integer() else number, least, most)
