"""The flags that the commands share, and how their text is read."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxsim.cli.display import print_note
from jaxsim.core.errors import InputError, located, shown
from jaxsim.core.files import is_same_file
from jaxsim.core.text import counted, is_ambiguous_count

if TYPE_CHECKING:
    from jaxsim.config.reading import TomlTable
    from jaxsim.core.model import Model
    from jaxsim.models.queueing.spec.traces import MeasuredTimes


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


def load_table(file: Path, settings: list[str] | None, outputs: Sequence[Path]) -> "TomlTable":
    """The values in `file`, with the `--set` ones applied. `outputs` are the files that the
    command will write, and this says while there is time if one of them is there already."""
    from jaxsim.config.loading import table_and_times

    with located(file):
        table, measured = table_and_times(file, settings or [])
    check_inputs(file, measured, outputs)
    for path in filter(os.path.exists, outputs):
        print_note(f"{path} exists, and will be replaced when the run ends")
    return table


def check_inputs(file: Path, measured: Sequence["MeasuredTimes"], outputs: Sequence[Path]) -> None:
    """Refuses an output that is an input or another output, and says which times were read."""
    taken = [(file, "the model file"), *((each.path, "the file of times") for each in measured)]
    for output in outputs:
        for path, role in taken:
            if is_same_file(output, path):
                raise InputError(f"{output}: it would replace {role} {path}; name another file")
        taken.append((output, "the other output"))
    for path, values, first_line, last_line in measured:
        print_note(
            f"read {counted(len(values), 'time')} from {path}, lines {first_line} to {last_line}, "
            f"with a mean of {sum(values) / len(values):.6g}"
        )


def load_model(file: Path, settings: list[str] | None, outputs: Sequence[Path]) -> "Model":
    """The model of `load_table`."""
    from jaxsim.config.loading import build

    start_backend()
    table = load_table(file, settings, outputs)
    with located(file):
        return build(table)


def parse_numbers(name: str, texts: Sequence[str]) -> dict[str, object]:
    """The `KEY=NUMBER` of a repeated flag. A key may hold an equals sign, as no number does."""
    from jaxsim.config.overrides import parse_setting

    pairs = [parse_setting(text, name, [text.rpartition("=")[0]]) for text in texts]
    refuse_repeats(name, [key for key, _ in pairs])
    return dict(pairs)


def refuse_repeats(name: str, keys: Sequence[str]) -> None:
    """Only the last value of a key that a flag gives twice would count."""
    for at, key in enumerate(keys):
        if key in keys[:at]:
            raise InputError(f"{name} names {shown(key)} twice; give each key once")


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
