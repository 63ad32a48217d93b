"""A process's place in a shared run, read from the variables that Slurm and Open MPI set.

JAX's own search would also ask cloud metadata servers, knows no Open MPI 5, and gives a process one
GPU even where it has a node to itself.
"""

import os
import re
import zlib
from typing import NamedTuple

from jaxsim.core.errors import InputError, shown

_FLAGS = "give --coordinator, --processes and --process-id"
_FIRST_PORT, _PORTS = 61440, 4096


class ProcessPosition(NamedTuple):
    """`gpus` are positions among those that the process can see; None stands for all of them."""

    coordinator: str
    processes: int
    process_id: int
    gpus: list[int] | None = None


def launched_place(coordinator: str | None) -> ProcessPosition:
    """The place that `srun` or `mpirun` gave this process."""
    coordinator = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    if "OMPI_COMM_WORLD_SIZE" in os.environ:  # first, since mpirun may run inside a Slurm job
        return _open_mpi_place(coordinator)
    if "SLURM_STEP_NODELIST" in os.environ:
        return _slurm_place(coordinator)
    if "SLURM_JOB_ID" in os.environ or "SLURM_PROCID" in os.environ:
        raise InputError(
            "--distributed is in a Slurm job but was not started by srun; put srun before the "
            "command, or leave out --distributed to run one process"
        )
    raise InputError(
        f"--distributed found neither Slurm nor Open MPI; launch with srun or mpirun, or {_FLAGS}"
    )


def _open_mpi_place(coordinator: str | None) -> ProcessPosition:
    processes, rank = _number("OMPI_COMM_WORLD_SIZE"), _number("OMPI_COMM_WORLD_RANK")
    on_node = _number("OMPI_COMM_WORLD_LOCAL_SIZE")
    if coordinator is None:
        launcher = os.environ.get("OMPI_MCA_orte_hnp_uri", "")  # noqa: SIM112
        if on_node == processes:
            host = "127.0.0.1"
        elif found := re.search(r"tcp://([^,:]+)|tcp6://\[([^,\]]+)", launcher):
            host = found[1] or f"[{found[2]}]"
        else:
            raise InputError(
                "--distributed cannot tell where rank 0 runs, as Open MPI 5 does not say; add "
                "--coordinator HOST:PORT, with the first host of the job and a free port"
            )
        job = launcher or os.environ.get("PMIX_NAMESPACE", "")
        coordinator = _address(host, zlib.crc32(job.encode()))
    return ProcessPosition(
        coordinator, processes, rank, _gpus("OMPI_COMM_WORLD_LOCAL_RANK", on_node)
    )


def _slurm_place(coordinator: str | None) -> ProcessPosition:
    processes, rank = _number("SLURM_NTASKS"), _number("SLURM_PROCID")
    if coordinator is None:
        # The first of a list such as "node[07-09,12],other" is node07.
        nodes = re.sub(r"\[(\d+)[^\]]*\]", r"\1", os.environ["SLURM_STEP_NODELIST"])
        coordinator = _address(nodes.partition(",")[0], _number("SLURM_JOB_ID"))
    if "SLURM_GPUS_PER_TASK" in os.environ:  # each task sees only its own
        return ProcessPosition(coordinator, processes, rank)
    return ProcessPosition(
        coordinator, processes, rank, _gpus("SLURM_LOCALID", _tasks_on_node(processes))
    )


def _tasks_on_node(processes: int) -> int:
    """From a list such as "2(x3),1". Without one, all the tasks may be here."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    return counts[node] if counts and (node := _number("SLURM_NODEID")) < len(counts) else processes


def _gpus(rank_variable: str, on_node: int) -> list[int] | None:
    """The processes of a node share its GPUs out, since each reserves most of a GPU's memory."""
    if on_node == 1 or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    rank = _number(rank_variable)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    if not visible:
        return [rank]
    count = len(visible.split(","))
    return list(range(rank % count, count, on_node))


def _address(host: str, job: int) -> str:
    """With a port that depends on the job, so that jobs on one node seldom clash."""
    return f"{host}:{os.environ.get('JAX_COORDINATOR_PORT') or _FIRST_PORT + job % _PORTS}"


def _number(variable: str) -> int:
    value = os.environ.get(variable)
    if value is None or not value.isdecimal():
        found = "not set" if value is None else shown(value)
        raise InputError(f"--distributed needs a number in {variable}, which is {found}; {_FLAGS}")
    return int(value)
