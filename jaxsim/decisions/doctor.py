"""What this installation runs on, whether its fused kernels work, and how fast it samples."""

import platform
import time
from collections.abc import Iterator
from importlib import metadata

import jax

from jaxsim.core.derivatives import Directions
from jaxsim.core.model import Model
from jaxsim.core.parallel import worker_count
from jaxsim.gradients.intervals import linearised
from jaxsim.sampling import kernels
from jaxsim.sampling.compiled import checked_options
from jaxsim.sampling.sample import sample
from jaxsim.variates.stream import NEWEST_STREAM

_PACKAGES = ("jaxsim", "jax", "numpy", "scipy", "llvmlite", "nvidia-cuda")
_BENCHMARK_SECONDS = 1


def environment() -> dict[str, str]:
    """Versions and devices. It holds no path, host name or user name."""
    device = jax.local_devices()[0]
    facts = {"python": platform.python_version()}
    facts["system"] = f"{platform.system()} {platform.machine()}"
    installed = {each.name: each.version for each in metadata.distributions()}
    facts |= {name: installed[name] for name in sorted(installed) if name.startswith(_PACKAGES)}
    facts["devices"] = f"{jax.local_device_count()} x {device.device_kind} ({device.platform})"
    if device.platform == "cpu":
        return facts | {"cores": str(worker_count())}
    facts["runtime"] = " ".join(device.client.platform_version.split())
    return facts | {"compute capability": str(getattr(device, "compute_capability", "none"))}


def findings(name: str, model: Model, method: str, along: str | None) -> Iterator[tuple[str, str]]:
    """The comparison of the two kernels, also for the derivative `along`, then a benchmark."""
    yield f"{name}, fused kernel", _verdict(model, method, None)
    if along:
        value = getattr(model, along)
        _, direction = linearised(lambda x: model.with_value(along, x), value, model)
        yield f"{name}, fused gradient", _verdict(model, method, direction)
    yield f"{name}, samples a second", f"{_rate(model, method):,.0f}"


def _verdict(model: Model, method: str, direction: Directions | None) -> str:
    if obstacle := kernels.device_obstacle():
        return f"not used: {obstacle}"
    options = checked_options(model, method, None, stream=NEWEST_STREAM)
    found = kernels.compare_kernels(model, options, direction)
    if found.fault:
        return f"not used: {found.fault}"
    ratio = found.portable_seconds / found.fused_seconds
    is_used = ratio > 1 or not kernels.needs_trial()
    return f"{'used' if is_used else 'not used'}: same samples, at {ratio:.3g} times the speed"


def _rate(model: Model, method: str) -> float:
    """Of a batch that takes about a second once it is compiled."""
    count = 1024
    while True:
        for _ in range(2):
            started = time.perf_counter()
            jax.block_until_ready(
                sample(jax.random.key(0), model, count, method=method, stream=NEWEST_STREAM)
            )
            seconds = time.perf_counter() - started
        if 4 * seconds > _BENCHMARK_SECONDS or count >= 1 << 24:
            return count / seconds
        count *= 4
