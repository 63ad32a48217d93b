"""The processors that code is emitted for."""

import functools
import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Permute(NamedTuple):
    """An instruction that looks up `lanes` indices at once, in a register of `entries` numbers."""

    function: str
    lanes: int
    entries: int


@dataclass(frozen=True, eq=False)
class Target:
    """
    Attributes:
        vector_bytes: Of a register; 0 on a GPU, where each lane is a thread.
        permutes: By the bytes of an entry.
    """

    triple: str
    processor: str
    features: str = ""
    vector_bytes: int = 16
    permutes: Mapping[int, Permute] = field(default_factory=dict)


#: PTX for the oldest card, which NVIDIA's driver assembles for any later one.
NVIDIA = Target("nvptx64-nvidia-cuda", "sm_75", vector_bytes=0)

_AVX512 = {
    1: Permute("llvm.x86.avx512.pshuf.b.512", 64, 16),
    2: Permute("llvm.x86.avx512.permvar.hi.512", 32, 32),
    4: Permute("llvm.x86.avx512.permvar.si.512", 16, 16),
    8: Permute("llvm.x86.avx512.permvar.di.512", 8, 8),
}
_VBMI = _AVX512 | {1: Permute("llvm.x86.avx512.permvar.qi.512", 64, 64)}
_AVX2 = {1: Permute("llvm.x86.avx2.pshuf.b", 32, 16), 4: Permute("llvm.x86.avx2.permd", 8, 8)}
_NEON = {1: Permute("llvm.aarch64.neon.tbl1.v16i8", 16, 16)}


def cpu_target(triple: str, processor: str, features: str) -> Target:
    """`features` are in LLVM's form, such as "+avx2,-avx512f"."""
    present = {name[1:] for name in features.split(",") if name.startswith("+")}
    if "avx512bw" in present:
        return Target(
            triple, processor, features, 64, _VBMI if "avx512vbmi" in present else _AVX512
        )
    if "avx2" in present:
        return Target(triple, processor, features, 32, _AVX2)
    is_arm = triple.startswith(("aarch64", "arm64"))
    return Target(triple, processor, features, 16, _NEON if is_arm else {})


def host_obstacle() -> str | None:
    """Why emitted code cannot run on this computer's own processor, if it cannot."""
    is_known = platform.machine().lower() in ("x86_64", "aarch64", "arm64")
    if is_known and platform.system() in ("Linux", "Darwin"):
        return None
    return "on a CPU it needs Linux or macOS, and x86-64 or AArch64"


@functools.cache
def host() -> Target:
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # macOS does not list them, and the processor's name implies them
        features = ""
    return cpu_target(binding.get_process_triple(), binding.get_host_cpu_name(), features)
