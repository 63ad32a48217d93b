"""Wraps a kernel as one for NVIDIA GPUs, with a thread for each lane."""

import functools

import numpy as np

from jaxsim.jaxprs.emitter import llvm
from jaxsim.jaxprs.emitter.arrays import ALIGNMENT
from jaxsim.jaxprs.emitter.code import CannotEmitError
from jaxsim.jaxprs.emitter.kernel import Emitted
from jaxsim.jaxprs.emitter.targets import NVIDIA

#: XLA launches PTX through this call. It is tested there but not public, hence the trial.
CALL = "__gpu$xla.gpu.ptx"
THREADS = 128
# The card sets this much aside for every thread that it could run.
_MOST_SCRATCH_BYTES = 1 << 13

_ENTRY = """
define ptx_kernel void @jaxsim_kernel({arrays}) {{
  %scratch = alloca [{scratch_bytes} x i8], align {alignment}
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %earlier = mul i32 %block, {threads}
  %lane = add i32 %earlier, %thread
  %exists = icmp ult i32 %lane, {lanes}
  br i1 %exists, label %run, label %done
run:
  %first = zext i32 %lane to i64
  call void @lanes({arrays}, ptr %scratch, i64 %first)
  br label %done
done:
  ret void
}}
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
attributes #0 = {{ alwaysinline nounwind }}
"""


def with_entry(emitted: Emitted, lanes: int) -> str:
    """The whole module."""
    if emitted.scratch_bytes > _MOST_SCRATCH_BYTES:
        raise CannotEmitError(
            f"a lane needs {emitted.scratch_bytes:,} bytes, too many for a thread"
        )
    return emitted.text + _ENTRY.format(
        arrays=", ".join(f"ptr %array{array}" for array in range(emitted.pointers)),
        scratch_bytes=emitted.scratch_bytes,
        alignment=ALIGNMENT,
        threads=THREADS,
        lanes=lanes,
    )


@functools.lru_cache(maxsize=64)
def ptx(module: str) -> str:
    return llvm.assembly(module, NVIDIA)


def launch_attributes(module: str, lanes: int) -> dict[str, object]:
    """What `CALL` takes."""
    sizes = {"grid_x": -(-lanes // THREADS), "block_x": THREADS, "shared_mem_bytes": 0}
    sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
    kernel = {"name": "jaxsim_kernel", "kernel_type": "ptx", "kernel_data": ptx(module)}
    return {**kernel, **{name: np.int32(size) for name, size in sizes.items()}}
