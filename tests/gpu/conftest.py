import importlib.util
import itertools

import jax
import numpy as np
import pytest

from jaxsim.core.parallel import outside_traces
from jaxsim.sampling import kernels
from tests.gpu.ptx import runner

# These tests need the GPU compiler, which `make check-gpu` installs.
collect_ignore_glob = [] if importlib.util.find_spec("jax_plugins") else ["test_*.py"]

# It makes every kernel new to the compiler, which writes out no PTX for one that it remembers.
_SERIAL = itertools.count()


def shapes(tree):
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def read_once(memory):
    """A kernel's parameters are the arrays that it uses, in the order of their first use."""
    from jax.experimental.pallas import mosaic_gpu
    from jaxlib.mlir import ir
    from jaxlib.mlir.dialects import llvm

    @mosaic_gpu.inline_mgpu(arg_types=(mosaic_gpu.Layout.WG_SPLAT(()),))
    def keep(context, value):
        operands = [value.registers.item()]
        llvm.inline_asm(
            ir.Type.parse("!llvm.void"), operands, f"// {next(_SERIAL)}", "r", has_side_effects=True
        )

    keep((memory.reference[0] != 0).astype(np.int32))


class Emulator:
    """`compiled` is the PTX of each kernel so far; `edit` changes it before it runs."""

    def __init__(self, launch):
        self.real_launch, self.compiled, self.edit = launch, [], lambda ptx: ptx

    def launch(self, program, lanes, read, written, scratch):
        from benchmarks.gpu.compiling import compile_for

        def in_order(lane, memories):
            for memory in memories:
                read_once(memory)
            program(lane, memories)

        def on_gpu(read, written):
            return self.real_launch(in_order, lanes, read, written, scratch)

        arguments = shapes((read, written))
        (ptx,) = outside_traces(lambda: compile_for("H100", on_gpu, *arguments).kernels)
        self.compiled.append(ptx)
        run = runner(self.edit(ptx))

        def call(read, written):
            written = [np.array(array) for array in written]
            room = [np.zeros(each.shape, each.dtype) for each in scratch]
            run([*map(np.array, read), *written, *room], -(-lanes // 128))
            return written

        # They cross as bytes, since the host's thread does not see a scoped `enable_x64`.
        raw_read, raw_written = jax.tree.map(lambda array: array.view(np.uint8), (read, written))
        found = jax.pure_callback(call, shapes(raw_written), raw_read, raw_written)
        return [new.view(old.dtype) for new, old in zip(found, written, strict=True)]


@pytest.fixture
def emulator(monkeypatch):
    """Fused kernels are compiled for an H100, and the PTX that comes out runs on the CPU."""
    from jaxsim.cftp.fused import threads

    emulator = Emulator(threads.launch)
    monkeypatch.setattr(threads, "launch", emulator.launch)
    monkeypatch.setattr(kernels, "device_obstacle", lambda: None)
    monkeypatch.setattr(kernels, "_comparisons", {})
    monkeypatch.setattr(kernels, "TRIAL_SAMPLES", 200)
    yield emulator
    jax.clear_caches()
