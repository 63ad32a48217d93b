"""Compiles for a GPU that is not there, with XLA's own back end and NVIDIA's assembler."""

import functools
import os
import tempfile
import types
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxsim
from jaxsim.core.compiling import GPU_OPTIONS
from jaxsim.core.derivatives import Directions
from jaxsim.core.devices import chunk_size, lane_count
from jaxsim.core.model import build_sampler
from jaxsim.sampling.compiled import checked_options, sampler_sizes

#: Compute capability, multiprocessors, float units in each, and shared memory per block.
CARDS = {"H100": (9, 132, 128, 232_448), "A100": (8, 108, 64, 166_912)}
MEMORY = 80 << 30


@dataclass(frozen=True)
class Compiled:
    """The optimised program, the list of what its runtime does, and any fused kernels' PTX."""

    program: str
    thunks: str
    kernels: list[str]


@functools.cache
def device(card: str) -> jax.Device:
    major, cores, units, shared = CARDS[card]
    facts = {
        "threads_per_block_limit": 1024,
        "threads_per_warp": 32,
        "threads_per_core_limit": 2048,
        "core_count": cores,
        "fpus_per_core": units,
        "shared_memory_per_block": 49_152,
        "shared_memory_per_block_optin": shared,
        "shared_memory_per_core": shared + 1024,
        "registers_per_core_limit": 65_536,
        "registers_per_block_limit": 65_536,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 65_535,
        "block_dim_limit_z": 65_535,
        "memory_bandwidth": 3 * 10**12 if major == 9 else 2 * 10**12,
        "l2_cache_size": (50 if major == 9 else 40) << 20,
        "clock_rate_ghz": 1.98 if major == 9 else 1.41,
        "device_memory_size": MEMORY,
        "driver_version": '"13.0.0"',
        "runtime_version": '"13.0.0"',
        "cuda_compute_capability": f"{{ major: {major} }}",
    }
    info = " ".join(f"{key}: {value}" for key, value in facts.items())
    text = f'gpu_device_info {{ {info} }} platform_name: "CUDA" device_description_str: "{card}"'
    text += " dnn_version_info { major: 9 minor: 10 }"
    return topologies.get_topology_desc(card, "cuda", target_config=text, topology="1x1x1").devices[
        0
    ]


def compile_for(card: str, function: Callable[..., object], *arguments: object) -> Compiled:
    """With the options that jaxsim uses on a GPU."""
    place = NamedSharding(Mesh([device(card)], ("one",)), PartitionSpec())
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place),
        jax.eval_shape(lambda: arguments),
    )
    with tempfile.TemporaryDirectory() as folder:
        dumps = {"MOSAIC_GPU_DUMP_PTX": "1", "MOSAIC_GPU_DUMP_TO": f"{folder}/fused"}
        os.mkdir(dumps["MOSAIC_GPU_DUMP_TO"])
        with mock.patch.dict(os.environ, dumps):
            options = GPU_OPTIONS | {"xla_gpu_autotune_level": 0, "xla_dump_to": folder}
            program = jax.jit(function).lower(*shapes).compile(options).as_text()
        thunks = "".join(p.read_text() for p in Path(folder).glob("*thunk_sequence_after*"))
        kernels = [path.read_text() for path in sorted(Path(folder).glob("fused/*.ptx"))]
    return Compiled(program, thunks, kernels)


def compile_sampler(
    card: str, model: jaxsim.Model, method: str, kernel: str, directions: Directions | None = None
) -> tuple[Compiled, int]:
    """One call of a sampler at the size that it has on that card, and its lanes or rows."""
    sizes = sampler_sizes(model, method, directions)
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": MEMORY})
    lanes = lane_count(gpu, sizes.lanes, sizes.lane_bytes) if sizes.lanes else None
    row_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(sizes.state))
    rows = max(chunk_size(gpu, sizes.chunk, row_bytes), lanes or 1)
    options = replace(checked_options(model, method, None, lanes), kernel=kernel)

    def draw(
        root: jax.Array, model: jaxsim.Model, directions: Directions | None, *numbers: jax.Array
    ) -> object:
        sampler = build_sampler(model, method, directions)
        plan = numbers[0] if sizes.pilots else sampler.plan(root, options)
        return sampler.draw(root, plan, numbers[1], numbers[2], rows, options)

    numbers = np.int32(1), np.uint32(0), np.int32(1)
    with mock.patch("jax.default_backend", lambda: "gpu"):
        return compile_for(
            card, draw, np.zeros(2, np.uint32), model, directions, *numbers
        ), lanes or rows
