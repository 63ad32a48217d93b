"""The `jaxsim` command: its subcommands, its process settings and its exit codes.

Commands import the library only once they run, so that help does not wait for JAX.
"""

import gc
import os
import sys
import warnings
from importlib import metadata
from typing import Annotated

import typer

from jaxsim.cli import cache
from jaxsim.cli.analyse import analyse, transient
from jaxsim.cli.convert import convert
from jaxsim.cli.display import heartbeat, print_warning
from jaxsim.cli.doctor import doctor
from jaxsim.cli.inspect import check, examples, solve
from jaxsim.cli.optimise import optimise
from jaxsim.cli.paths import paths
from jaxsim.cli.sample import sample
from jaxsim.cli.simulate import simulate
from jaxsim.cli.streams import GuardedStream
from jaxsim.cli.sweep import SweepCommand, sweep
from jaxsim.core.errors import X64_REMEDY, CoalescenceError, HostLostError, InputError
from jaxsim.core.files import discard_partial_files
from jaxsim.core.text import printable

# Importing and tracing make many objects and little garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_EXIT_CODES = {InputError: 2, CoalescenceError: 3, HostLostError: 4}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    analyse,
    optimise,
    sweep,
    sample,
    simulate,
    transient,
    solve,
    paths,
    check,
    convert,
    examples,
    doctor,
):
    app.command(cls=SweepCommand if command is sweep else None)(command)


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


def run_command(arguments: list[str]) -> int:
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
    return message.replace(X64_REMEDY, "set JAX_PLATFORMS=cpu, as a TPU has no float64")


def _set_up_jax() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    import jax

    jax.config.update("jax_enable_x64", True)  # but see options.start_backend
    cache.use_cache()


def run_process() -> None:
    """The command owns its process, so it may change global settings."""
    needs_jax = not {"-h", "--help", "--version"} & set(sys.argv) and len(sys.argv) > 1
    sys.stdout = output = GuardedStream(sys.stdout)
    sys.stderr = GuardedStream(sys.stderr)
    warnings.showwarning = lambda text, *_: (
        None if cache.handles(str(text)) else print_warning(str(text))
    )
    with heartbeat():
        if needs_jax:
            _set_up_jax()
        code = run_command(sys.argv[1:])
    output.flush()
    # A reader that closes the pipe, as head does, has all that it wants.
    if output.failure and not isinstance(output.failure, BrokenPipeError):
        problem = f"cannot write to standard output ({output.failure.strerror})"
        print(f"error: {problem}; free space or send it elsewhere", file=sys.stderr)
        code = code or _EXIT_CODES[InputError]
    if needs_jax:
        cache.prune()
    if code:
        # A kernel in another thread cannot be stopped, and other hosts must not be waited for.
        discard_partial_files()
        sys.stderr.flush()
        os._exit(code)
    gc.freeze()  # or Python would search all of JAX for garbage as it ends
    sys.exit(code)
