"""Code for processors other than this one."""

import ctypes
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim.jaxprs.emitter import cpu, gpu, llvm, targets
from jaxsim.jaxprs.emitter.code import CannotEmitError
from jaxsim.jaxprs.emitter.kernel import emit
from jaxsim.jaxprs.fusing import fused_map
from tests.laws import CONFIGS, KEY

pytestmark = pytest.mark.filterwarnings("error")
X86, ARM = "x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"
#: Each with what shows that the code looks tables up in its widest registers.
PROCESSORS = [
    (X86, "haswell", "+avx2", r"vpshufb.*%ymm"),
    (X86, "skylake-avx512", "+avx512bw", r"vpermw.*%zmm"),
    (X86, "icelake-server", "+avx512bw,+avx512vbmi", r"vpermb.*%zmm"),
    (ARM, "neoverse-n1", "+neon", r"tbl\s+v\d+\.16b"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("triple", "processor", "features", "wanted"), PROCESSORS)
def test_the_kernels_compile_to_vectors(triple, processor, features, wanted, monkeypatch, x64):
    target, listings = targets.cpu_target(triple, processor, features), []
    monkeypatch.setattr(targets, "host", lambda: target)
    monkeypatch.setattr(cpu, "register", lambda *both: listings.append(llvm.assembly(*both)) or "x")
    for name in ("tandem", "squirrel", "closed_ring"):
        model = jaxsim.load(CONFIGS / f"{name}.toml")
        method = {"tandem": "monotone", "closed_ring": "zones"}.get(name)
        draw = jax.jit(lambda m, how=method: jaxsim.sample(KEY, m, 999, method=how, stream=2))
        draw.lower(model)
    jax.clear_caches()  # they hold calls of code that was never loaded
    assert re.search(wanted, "".join(listings))
    assert not re.search(r"(call|bl)\w*\s+_?(exp|log|pow|fma|round|floor)", "".join(listings))


def gpu_module(function, *arguments):
    (call,) = (
        each
        for each in jax.make_jaxpr(lambda *own: fused_map(function, *own))(*arguments).eqns
        if "function" in each.params
    )
    lanes = arguments[0].shape[-1]
    return gpu.with_entry(emit(call.params["function"], lanes, 1, targets.NVIDIA), lanes)


def test_each_thread_of_a_gpu_takes_its_own_lane():
    """The GPU's module runs here, one thread after another, with its two indices as arguments."""
    given = np.arange(3 * 200, dtype=np.int32).reshape(3, 200)
    module = gpu_module(lambda x: (x[::-1] * 2, x.sum() % 2 == 0), given)
    assert ".entry jaxsim_kernel" in gpu.ptx(module)
    module = re.sub(r"  %(block|thread) = call.*\n", "", module).replace("ptx_kernel ", "")
    module = module.replace("@jaxsim_kernel(", "@one_thread(i32 %block, i32 %thread, ")
    address = cpu._load(llvm.object_code(module, targets.host()), "one_thread", targets.host())
    thread = ctypes.CFUNCTYPE(None, *[ctypes.c_int32] * 2, *[ctypes.c_void_p] * 3)(address)
    doubled, even = np.zeros_like(given), np.zeros(256, bool)
    launch = gpu.launch_attributes(gpu_module(lambda x: x, given), 200)
    for place in np.ndindex(launch["grid_x"], launch["block_x"]):
        thread(*place, *(array.ctypes.data for array in (given, doubled, even)))
    np.testing.assert_array_equal(doubled, 2 * given[::-1])
    np.testing.assert_array_equal(even, np.append(given.sum(0) % 2 == 0, [False] * 56))


def test_a_lane_that_is_too_large_for_a_thread_is_refused():
    with pytest.raises(CannotEmitError, match="too many for a thread"):
        gpu_module(lambda x: jnp.cumsum(x)[::-1], np.zeros((9000, 2), np.int32))
