"""Several processes on JAX's own runtime. Each draws its share, and only tallies are exchanged."""

import itertools
import json
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

import jax

from jaxsim.core.errors import HostLostError, InputError, shown
from jaxsim.sampling.launchers import ProcessPosition, launched_place

Result = TypeVar("Result")
_GRACE_SECONDS = 2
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
    if coordinator is None or processes is None or process_id is None:
        place = launched_place(coordinator)
    else:
        place = ProcessPosition(coordinator, processes, process_id)
    # No arrays pass between hosts, so the CPU backend need not open sockets for them.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # That service would take SIGTERM for itself, and the run would go on.
    jax.config.update("jax_enable_preemption_service", False)
    initialize = partial(
        jax.distributed.initialize,
        place.coordinator,
        place.processes,
        place.process_id,
        place.gpus,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=timeout,
        coordinator_bind_address=place.coordinator
        if place.coordinator.startswith(_LOOPBACK)
        else None,
    )
    try:
        _interruptibly(initialize)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot join the other processes ({error}); check --coordinator"
        ) from None


def _interruptibly(wait: Callable[[], Result]) -> Result:
    """Waits in another thread, since Python handles no signal while the runtime blocks this one."""
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            outcome.set_result(wait())
        except Exception as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)  # a signal that lands on another thread does not wake this one
    return outcome.result()


def let_others_stop() -> None:
    """Keeps the coordinator up for a moment, as its loss aborts those that are still stopping."""
    from jax._src.distributed import global_state

    if global_state.service is not None and global_state.num_processes > 1:
        time.sleep(_GRACE_SECONDS)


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
        return _interruptibly(
            lambda: [json.loads(store.blocking_key_value_get(key, _PATIENCE_MS)) for key in keys]
        )
    except jax.errors.JaxRuntimeError:
        raise HostLostError(
            "another process stopped; run the same command again to resume"
        ) from None
