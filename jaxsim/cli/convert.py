"""`jaxsim convert`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from jaxsim.cli import options
from jaxsim.cli.interrupts import written_files
from jaxsim.core.errors import InputError, located
from jaxsim.core.files import atomic_write, check_destination
from jaxsim.core.text import printable


def convert(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .jsimg, .jsimw or .jmva file.")],
    out: Annotated[Path, typer.Argument(metavar="OUT.toml", help="The file to write.")],
    settings: options.Settings = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that is there.")] = False,
) -> None:
    """Write a JMT model as a TOML model file that gives the same figures."""
    check_destination(out, (".toml",))
    if os.path.lexists(out) and not force:
        raise InputError(f"{out}: it exists; name another file, or add --force to replace it")
    from jaxsim.config.loading import converted

    with located(file):
        text, measured = converted(file, settings or [], out)
    options.check_inputs(file, measured, [out])
    with atomic_write(out) as written:
        written.write(text.encode())
    written_files.append(out)
    print(printable(f"wrote {out}"))
