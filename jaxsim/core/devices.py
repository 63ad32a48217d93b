"""How many samples to keep in progress, and to draw in one call, on each kind of device."""

from typing import Any

#: Lanes relative to a CPU core's. An accelerator needs tens of thousands to hide its latency.
_WIDENING = {"gpu": 256, "tpu": 64}
_OTHER_WIDENING = 64
_ASSUMED_MEMORY = 1 << 33
_CPU_CHUNK_BYTES = 1 << 25


def lane_count(device: Any, cpu_lanes: int, lane_bytes: int) -> int:
    """A power of two times a CPU core's lanes, within a quarter of the device's memory."""
    if device.platform == "cpu":
        return cpu_lanes
    return max(cpu_lanes, _within(cpu_lanes * _widening(device), _memory(device) // 4, lane_bytes))


def chunk_size(device: Any, cpu_chunk: int, row_bytes: int) -> int:
    """The samples of one call. A few calls' results must fit in memory at once."""
    if device.platform == "cpu":
        return _within(cpu_chunk, _CPU_CHUNK_BYTES, row_bytes)
    return _within(cpu_chunk * _widening(device) // 4, _memory(device) // 32, row_bytes)


def _within(wanted: int, room: int, each: int) -> int:
    return max(1, min(wanted, 1 << max(0, (room // max(each, 1)).bit_length() - 1)))


def _widening(device: Any) -> int:
    return _WIDENING.get(device.platform, _OTHER_WIDENING)


def _memory(device: Any) -> int:
    return int((device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY))
