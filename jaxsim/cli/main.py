"""The `jaxsim` command: its subcommands, its process settings and its exit codes."""

import os
import signal
import sys
import warnings
from importlib import metadata
from typing import Annotated

import jax
import typer

from jaxsim.cli.analyse import analyse, transient
from jaxsim.cli.display import print_warning
from jaxsim.cli.doctor import doctor
from jaxsim.cli.inspect import check, examples, solve
from jaxsim.cli.paths import paths
from jaxsim.cli.sample import sample
from jaxsim.cli.simulate import simulate
from jaxsim.cli.sweep import sweep
from jaxsim.core.errors import CoalescenceError, InputError
from jaxsim.core.files import discard_partial_files
from jaxsim.core.text import printable
from jaxsim.sampling.hosts import HostLostError, let_others_stop

INTERRUPTED = 130
_EXIT_CODES = {InputError: 2, CoalescenceError: 3, HostLostError: 4}
_X64_REMEDY = 'call jax.config.update("jax_enable_x64", True)'

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (analyse, sample, sweep, simulate, transient, solve, paths, check, examples, doctor):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxsim {metadata.version('jaxsim-cftp')}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Exact, independent samples from the steady state of stochastic models."""


def run(arguments: list[str]) -> int:
    """Runs one command and returns its exit code."""
    try:
        app(arguments, prog_name="jaxsim")
    except SystemExit as stop:
        return int(stop.code or 0)
    except tuple(_EXIT_CODES) as error:
        print(f"error: {printable(_for_the_command_line(str(error)))}", file=sys.stderr)
        return next(code for kind, code in _EXIT_CODES.items() if isinstance(error, kind))
    return 0


def _for_the_command_line(message: str) -> str:
    """The command has x64 off only on a TPU, where the remedy for Python does not apply."""
    return message.replace(_X64_REMEDY, "set JAX_PLATFORMS=cpu, as a TPU has no float64")


def main() -> None:
    """The entry point. It owns its process, so it may change global settings."""
    jax.config.update("jax_enable_x64", True)  # but see options.start_backend
    for request in (signal.SIGINT, signal.SIGTERM):  # a script's background job inherits no SIGINT
        signal.signal(request, signal.default_int_handler)
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    warnings.showwarning = lambda message, *_: print_warning(str(message))
    code = run(sys.argv[1:])
    if code == INTERRUPTED:
        print("interrupted; a run folder keeps what was drawn, and resumes", file=sys.stderr)
    if code:
        # A kernel in another thread cannot be stopped, and other hosts must not be waited for.
        discard_partial_files()
        sys.stdout.flush()
        sys.stderr.flush()
        if code == INTERRUPTED:
            let_others_stop()
        os._exit(code)
    sys.exit(code)
