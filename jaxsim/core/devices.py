"""What depends on the kind of device: float64, the samples in progress, and those of one call."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import jax
from jax import Device

from jaxsim.core.errors import InputError

#: Lanes relative to a CPU core's. An accelerator needs tens of thousands to hide its latency.
_LANE_FACTORS = {"gpu": 256, "tpu": 64}
_OTHER_LANE_FACTOR = 64
_ASSUMED_MEMORY = 1 << 33
_CPU_CHUNK_BYTES = 1 << 25


def has_float64() -> bool:
    """Whether the default device computes in float64. Asking starts JAX's backend."""
    return jax.default_backend() != "tpu"


@contextmanager
def in_float64() -> Iterator[None]:
    """Turns x64 on, and moves the work to the CPU if the default device has no float64."""
    with jax.enable_x64(True), nullcontext() if has_float64() else jax.default_device(_cpu()):
        yield


@contextmanager
def on_cpu() -> Iterator[None]:
    """For work that has no lanes, and that an accelerator would do slowly."""
    with nullcontext() if jax.default_backend() == "cpu" else jax.default_device(_cpu()):
        yield


def _cpu() -> Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError(
            "this needs the CPU, for float64 or a search; add cpu to JAX_PLATFORMS"
        ) from None


def lane_count(device: Device, cpu_lanes: int, lane_bytes: int) -> int:
    """A power of two times a CPU core's lanes, within a quarter of the device's memory."""
    if device.platform == "cpu":
        return cpu_lanes
    wanted = cpu_lanes * _lane_factor(device)
    return max(cpu_lanes, _capped(wanted, _memory(device) // 4, lane_bytes))


def chunk_size(device: Device, cpu_chunk: int, row_bytes: int) -> int:
    """The samples of one call. A few calls' results must fit in memory at once."""
    if device.platform == "cpu":
        return _capped(cpu_chunk, _CPU_CHUNK_BYTES, row_bytes)
    return _capped(cpu_chunk * _lane_factor(device) // 4, _memory(device) // 32, row_bytes)


def _capped(wanted: int, room: int, each: int) -> int:
    """`wanted`, or if less the largest power of two of items that fits in `room` bytes."""
    return max(1, min(wanted, 1 << max(0, (room // max(each, 1)).bit_length() - 1)))


def _lane_factor(device: Device) -> int:
    return _LANE_FACTORS.get(device.platform, _OTHER_LANE_FACTOR)


def _memory(device: Device) -> int:
    return int((device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY))
