"""The flags that spread a run over devices and hosts."""

import contextlib
from typing import Annotated

import jax
import typer

from jaxsim.core.errors import InputError


def _option(metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=text, show_default=False)


First = Annotated[
    str, typer.Option("--first", metavar="I", help="The index of the first sample, for job arrays.")
]
Devices = Annotated[int | None, _option("D", "How many local devices to use; all by default.")]
Lanes = Annotated[int | None, _option("L", "Samples in progress on each core or device.")]
Chunk = Annotated[int | None, _option("C", "Samples in one call on each core or device.")]
Distributed = Annotated[
    bool, typer.Option("--distributed", help="Share the run among the tasks of srun or mpirun.")
]
Coordinator = Annotated[str | None, _option("HOST:PORT", "Where process 0 listens.")]
Processes = Annotated[int | None, _option("P", "How many processes share the run.")]
ProcessId = Annotated[int | None, _option("I", "Which of them this is, from 0.")]
HostTimeout = Annotated[
    int, typer.Option(min=1, metavar="SECONDS", help="How long a silent process counts as alive.")
]

MAX_CPU_DEVICES = 256


def request_devices(count: int | None) -> None:
    """On a CPU, makes that many devices. It must come before anything is computed."""
    if count is not None:
        if not 1 <= count <= MAX_CPU_DEVICES:
            raise InputError(f"--devices is {count}; use from 1 to {MAX_CPU_DEVICES}")
        with contextlib.suppress(RuntimeError):  # too late to change; the run checks what there is
            jax.config.update("jax_num_cpu_devices", count)
