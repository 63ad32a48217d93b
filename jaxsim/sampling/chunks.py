"""Cuts a run into chunks, and draws each on a core or across the local devices."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxsim.core.arrays import Values
from jaxsim.core.compiling import kernel
from jaxsim.core.devices import chunk_size
from jaxsim.core.model import Model
from jaxsim.core.parallel import worker_count
from jaxsim.core.sampler import Options, Samples, require_coalesced
from jaxsim.core.validation import whole_number
from jaxsim.sampling.compiled import Sizes, draw_rows, sampler_sizes
from jaxsim.sampling.forecast import Forecast, watched_plan

_FEWEST_ROWS = 1024
_CALL_SECONDS = 5
_MAX_CHUNK_BYTES = 1 << 33
# A CPU device adopts an array with this alignment, and copies any other.
_ALIGNMENT = 64


@dataclass(frozen=True)
class Run:
    """The samples of one model, method and key. The other fields affect only the speed.

    Attributes:
        expected: About how many samples will be asked for.
        devices: How many of the local devices to use, or None for all.
        chunk: Samples in one call on one device, or None to suit the device.
        on_stage: Called as the pilot goes further into the past.
    """

    root: Array
    model: Model
    options: Options
    expected: int
    devices: int | None = None
    chunk: int | None = None
    on_stage: Callable[[Forecast], object] = lambda forecast: None
    _planning: threading.Lock = field(default_factory=threading.Lock)

    def __post_init__(self) -> None:
        if self.devices is not None:
            whole_number("devices", self.devices, 1, jax.local_device_count())
        if self.chunk is not None:
            whole_number("chunk", self.chunk, 1, min(1 << 30, _MAX_CHUNK_BYTES // self.row_bytes))

    @cached_property
    def sizes(self) -> Sizes:
        """What the sampler prefers, and the shape of its states."""
        return sampler_sizes(self.model, self.options.method)

    @cached_property
    def row_bytes(self) -> int:
        """The memory that one sample takes."""
        state = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.sizes.state))
        return state + 5  # with its horizon and its flag

    @cached_property
    def mesh(self) -> Mesh:
        """The devices in use."""
        return Mesh(jax.local_devices()[: self.devices], ("devices",))

    @cached_property
    def rows(self) -> int:
        """The rows of one call on one device. Unused rows cost a coupling sampler nothing, so one
        size serves every n. Others may compute every row, so they get the least power of two."""
        device = self.mesh.devices.flat[0]
        suited = chunk_size(device, self.sizes.chunk, self.row_bytes)
        if not (self.sizes.pilots and device.platform == "cpu"):
            share = max(_FEWEST_ROWS, -(-self.expected // max(worker_count(), self.mesh.size)))
            suited = min(suited, 1 << (share - 1).bit_length())
        return max(self.chunk or suited, self.sizes.pilots)

    def spans(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Equal chunks, in a number that the threads share evenly."""
        most, count = (self.chunk or self.rows) * self.mesh.size, stop - start
        if not self.chunk and self.sizes.pilots and count > self.sizes.lanes:
            # Slow samples come in short calls, so that progress shows and little is ever lost.
            lanes, forecast = self.options.lanes or self.sizes.lanes, self.planned()[1]
            brief = _CALL_SECONDS / max(forecast.seconds if forecast else 0, 1e-9)
            most = min(most, int(max(brief, 2 * lanes)) * self.mesh.size)
        threads = worker_count() if self.mesh.size == 1 and not self.chunk else 1
        chunks = max(1, -(-count // (most * threads)) * threads)
        size = most if self.chunk else max(-(-count // chunks), min(most, _FEWEST_ROWS // 4))
        return ((first, min(first + size, stop)) for first in range(start, stop, size))

    def draw(self, start: int, stop: int) -> Samples:
        """Samples `start` to `stop - 1`, as NumPy arrays. Threads may call it at once."""
        if stop - start > self.rows * self.mesh.size:
            return joined((self.draw(*span) for span in self.spans(start, stop)), stop - start)
        samples = self._call(self.planned()[0], start, stop - start)
        if self.options.stop_on_failure:
            require_coalesced(samples.coalesced, samples.horizon)
        return samples

    def planned(self) -> tuple[object, Forecast | None]:
        """The plan, which is worked out once, and the forecast of any pilot."""
        with self._planning:
            return self._plan

    @cached_property
    def _plan(self) -> tuple[object, Forecast | None]:
        sizes = self.rows, self.options, self.expected if self.expected < 1 << 31 else 0
        plan, forecast = watched_plan(self.root, self.model, *sizes, self.on_stage)
        if (not self.sizes.pilots or self.mesh.size > 1) and self.expected > _FEWEST_ROWS // 4:
            self._call(plan, 0, 0)  # compiles the kernel once, rather than in every thread
        return plan, forecast

    def _call(self, plan: object, start: int, count: int) -> Samples:
        rows, options = self.rows, self.options
        if self.mesh.size == 1:
            span = np.uint32(start), np.int32(count)
            drawn = draw_rows(self.root, self.model, None, plan, *span, rows=rows, options=options)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], drawn)
        edges = count * np.arange(self.mesh.size + 1) // self.mesh.size
        firsts, counts = (start + edges[:-1]).astype(np.uint32), np.diff(edges).astype(np.int32)
        root = np.asarray(self.root)
        drawn = _draw_shards(
            root, self.model, plan, firsts, counts, rows=rows, options=options, mesh=self.mesh
        )
        used = (np.arange(self.rows) < counts[:, None]).ravel()
        return jax.tree.map(lambda leaf: np.asarray(leaf)[used], drawn)


@kernel("rows", "options", "mesh")
def _draw_shards(
    root: Values,
    model: Model,
    plan: object,
    firsts: Values,
    counts: Values,
    *,
    rows: int,
    options: Options,
    mesh: Mesh,
) -> Samples:
    """Every device runs the whole kernel on its own indices. Nothing passes between them."""

    def shard(root: Values, model: Model, plan: object, first: Values, count: Values) -> Samples:
        span = first[0], count[0]
        return draw_rows(jnp.asarray(root), model, None, plan, *span, rows=rows, options=options)

    whole, split = PartitionSpec(), PartitionSpec("devices")
    specs = whole, whole, whole, split, split
    sharded = jax.shard_map(shard, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded(root, model, plan, firsts, counts)


def joined(chunks: Iterator[Samples], count: int) -> Samples:
    """The chunks as one NumPy batch of `count` rows, which takes its memory only once."""

    def allocate(leaf: np.ndarray) -> np.ndarray:
        size = count * leaf[:1].nbytes
        memory = np.empty(size + _ALIGNMENT, np.uint8)
        aligned = memory[-memory.ctypes.data % _ALIGNMENT :][:size]
        return aligned.view(leaf.dtype).reshape(count, *leaf.shape[1:])

    whole, row = None, 0
    for chunk in chunks:
        whole = jax.tree.map(allocate, chunk) if whole is None else whole
        for target, part in zip(*map(jax.tree.leaves, (whole, chunk)), strict=True):
            target[row : row + len(part)] = part
        row += len(chunk.horizon)
    assert whole is not None
    return whole
