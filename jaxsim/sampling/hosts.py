"""Several processes on JAX's own runtime. Each draws its share, and only tallies are exchanged."""

import itertools
import json
import os
from typing import Any

import jax

from jaxsim.core.errors import InputError, shown

_LOOPBACK = ("127.", "localhost:", "[::1]:")
_PATIENCE_MS = (
    7 * 24 * 3600 * 1000
)  # a peer may be slow; the runtime's heartbeats notice a dead one

_exchanges = itertools.count()


def join(
    coordinator: str | None, processes: int | None, process_id: int | None, timeout: int
) -> None:
    """Starts `jax.distributed`, from explicit values or else from those of Slurm or Open MPI."""
    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given[1:]) and not all(given):
        raise InputError("give --coordinator, --processes and --process-id together")
    if all(given) and not 0 <= (process_id or 0) < (processes or 0):
        raise InputError(f"--process-id is {process_id}; it must be from 0 to --processes minus 1")
    if coordinator is not None and not coordinator.rpartition(":")[2].isdecimal():
        raise InputError(f"--coordinator is {shown(coordinator)}; write HOST:PORT")
    # No arrays pass between hosts, so the CPU backend need not open sockets for them.
    jax.config.update("jax_cpu_collectives_implementation", None)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate" if all(given) else _launcher(),
            heartbeat_timeout_seconds=timeout,
            coordinator_bind_address=coordinator
            if (coordinator or "").startswith(_LOOPBACK)
            else None,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot join the other processes ({error}); check --coordinator"
        ) from None


def _launcher() -> str:
    """Named outright, since JAX's own search would also ask cloud metadata servers."""
    for variable, name in (("OMPI_COMM_WORLD_SIZE", "ompi"), ("SLURM_PROCID", "slurm")):
        if variable in os.environ:
            return name
    raise InputError(
        "--distributed found neither Slurm nor Open MPI; launch with srun or mpirun, or give "
        "--coordinator, --processes and --process-id"
    )


def share(start: int, stop: int) -> tuple[int, int]:
    """This process's part of a range of sample indices."""
    index, count = jax.process_index(), jax.process_count()
    return start + (stop - start) * index // count, start + (stop - start) * (index + 1) // count


def gather(message: Any) -> list[Any]:
    """Every process's JSON value, in order. All must call this the same number of times."""
    if jax.process_count() == 1:
        return [message]
    # JAX has no public way to pass a few bytes that works without a collectives backend.
    from jax._src.distributed import global_state

    store: Any = global_state.client
    prefix = f"jaxsim/{next(_exchanges)}"
    store.key_value_set(f"{prefix}/{jax.process_index()}", json.dumps(message))
    try:
        keys = (f"{prefix}/{index}" for index in range(jax.process_count()))
        return [json.loads(store.blocking_key_value_get(key, _PATIENCE_MS)) for key in keys]
    except jax.errors.JaxRuntimeError:
        raise HostLostError(
            "another process stopped; run the same command again to resume"
        ) from None


class HostLostError(RuntimeError):
    """A process of the run went away before its share was counted."""
