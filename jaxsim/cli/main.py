"""The entry point. It imports the rest only once Ctrl-C is taken care of."""

from jaxsim.cli import interrupts


def run(arguments: list[str]) -> int:
    """Runs one command in a process that it does not own, and returns its exit code."""
    from jaxsim.cli.app import run_command

    return run_command(arguments)


def main() -> None:
    """Runs the command of this process, and ends it."""
    interrupts.end_on_signals()
    from jaxsim.cli.app import run_process

    run_process()
