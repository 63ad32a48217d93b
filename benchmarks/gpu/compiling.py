"""Compiles for a GPU that is not there, with XLA's own back end and NVIDIA's assembler."""

import functools
import tempfile
import types
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple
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
from jaxsim.jaxprs.emitter import gpu
from jaxsim.models.chains.walks import WalkOptions
from jaxsim.models.queueing.passages import following
from jaxsim.sampling.compiled import checked_options, sampler_sizes
from jaxsim.simulation.paths import begin, forward_model
from jaxsim.simulation.starts import repeated
from jaxsim.variates.stream import NEWEST_STREAM, Stream


class Card(NamedTuple):
    capability: tuple[int, int]
    multiprocessors: int
    float_units: int  # in each
    shared_bytes: int  # for a block

    @property
    def architecture(self) -> str:
        return "sm_{}{}".format(*self.capability)


CARDS = {
    "T4": Card((7, 5), 40, 64, 65_536),
    "L4": Card((8, 9), 58, 128, 101_376),
    "A100": Card((8, 0), 108, 64, 166_912),
    "H100": Card((9, 0), 132, 128, 232_448),
}
MEMORY = 80 << 30
_ANY_CARD = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": MEMORY})
FORWARD_LANES, FORWARD_EVENTS = 4096, 256


@dataclass(frozen=True)
class Compiled:
    """The optimised program, the list of what its runtime does, and any fused kernels' PTX."""

    program: str
    thunks: str
    kernels: list[str]


@functools.cache
def device(card: str) -> jax.Device:
    (major, minor), cores, units, shared = CARDS[card]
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
        "cuda_compute_capability": f"{{ major: {major} minor: {minor} }}",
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
        jax.eval_shape(lambda *given: given, *arguments),
    )
    kernels, ptx = [], gpu.ptx

    def recorded(module: str) -> str:
        kernels.append(ptx(module))
        return kernels[-1]

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(gpu, "ptx", recorded):
        options = GPU_OPTIONS | {"xla_gpu_autotune_level": 0, "xla_dump_to": folder}
        with mock.patch("jax.default_backend", lambda: "gpu"), warnings.catch_warnings():
            warnings.filterwarnings("error", "using the portable kernel")
            program = jax.jit(function).lower(*shapes).compile(options).as_text()
        thunks = "".join(p.read_text() for p in Path(folder).glob("*thunk_sequence_after*"))
    return Compiled(program, thunks, kernels)


def compile_sampler(
    card: str, model: jaxsim.Model, method: str, kernel: str, directions: Directions | None = None
) -> tuple[Compiled, int]:
    """One call of a sampler at the size that it has on that card, and its lanes or rows."""
    sizes = sampler_sizes(model, method, directions)
    lanes = lane_count(_ANY_CARD, sizes.lanes, sizes.lane_bytes) if sizes.lanes else None
    row_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(sizes.state))
    rows = max(chunk_size(_ANY_CARD, sizes.chunk, row_bytes), lanes or 1)
    options = checked_options(model, method, None, lanes, kernel=kernel, stream=NEWEST_STREAM)

    def draw(
        root: jax.Array, model: jaxsim.Model, directions: Directions | None, *numbers: jax.Array
    ) -> object:
        sampler = build_sampler(model, method, directions)
        plan = numbers[0] if sizes.pilots else sampler.plan(root, options)
        return sampler.draw(root, plan, numbers[1], numbers[2], rows, options)

    numbers = np.int32(1), np.uint32(0), np.int32(1)
    compiled = compile_for(card, draw, np.zeros(2, np.uint32), model, directions, *numbers)
    return compiled, lanes or rows


def compile_leap(card: str, model: jaxsim.Model, by_jumps: bool) -> Compiled:
    """A fused leap of two copies of a state, as forced occurrences take it."""

    def leap(
        model: jaxsim.Model, states: jax.Array, streams: Stream, share: jax.Array
    ) -> jax.Array:
        walk = model.walk(WalkOptions(by_jumps, fused=True, stream=NEWEST_STREAM))
        if by_jumps:
            return walk.run_for(states, streams, share)
        return walk.leap(states, streams, FORWARD_EVENTS, share)

    states = np.zeros((FORWARD_LANES, 2, *model.state_space().initial.shape), np.int32)
    streams = Stream(*np.zeros((2, FORWARD_LANES), np.uint32))
    return compile_for(card, leap, model, states, streams, np.ones(FORWARD_LANES, np.float32))


def compile_simulator(card: str, network: jaxsim.Model) -> Compiled:
    """A block of steps of the simulator of customers."""
    model = forward_model(network)
    starts, indices = repeated(model.state_space().initial, FORWARD_LANES), np.arange(FORWARD_LANES)
    begun = partial(begin, np.zeros(2, np.uint32), model, (None, None), indices.astype(np.uint32))
    paths = jax.eval_shape(begun, starts)

    def block(model: jaxsim.Model, carried: object, streams: Stream) -> object:
        return jax.vmap(partial(model.dynamics().run, steps=FORWARD_EVENTS))(carried, streams)

    return compile_for(card, block, model, paths.carried, paths.stream)


def compile_tagged(card: str, network: jaxsim.Model) -> Compiled:
    """A block of steps of tagged customers."""
    numbers = np.zeros(FORWARD_LANES, np.int32)
    states = np.zeros((FORWARD_LANES, network.state_space().initial.size), np.int32)
    lanes = numbers.astype(np.uint32), numbers, states, numbers, numbers, numbers > 0
    return compile_for(card, following.run_block, np.zeros(2, np.uint32), network, *lanes)
