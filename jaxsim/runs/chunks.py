"""Cuts a run into chunks and draws them on every core."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxsim.analysis.drawing import Sizes, draw_rows, plan_run, require_coalesced, sampler_sizes
from jaxsim.core.model import Model
from jaxsim.core.parallel import ordered_map, worker_count
from jaxsim.core.sampler import Options, Samples

Result = TypeVar("Result")

_CHUNK_BYTES = 1 << 25
_FEWEST_ROWS = 1024
# A CPU device adopts an array with this alignment, and copies any other.
_ALIGNMENT = 64


@dataclass(frozen=True)
class Run:
    """The samples of one model, method and key."""

    root: Array
    model: Model
    options: Options

    @cached_property
    def _sizes(self) -> Sizes:
        return sampler_sizes(self.model, self.options.method)

    @property
    def row_bytes(self) -> int:
        """The memory that one sample takes."""
        return 5 + sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self._sizes.row))

    def chunk_rows(self, count: int) -> int:
        """The rows of one compiled call: a power of two, so that few values of n recompile."""
        share = max(_FEWEST_ROWS, -(-count // worker_count()))
        fitting = max(1, _CHUNK_BYTES // self.row_bytes)
        rows = min(self._sizes.chunk, 1 << (share - 1).bit_length(), 1 << fitting.bit_length() - 1)
        return max(rows, self._sizes.pilots)

    def map(self, work: Callable[[Samples], Result], start: int, stop: int) -> Iterator[Result]:
        """`work` on consecutive chunks of NumPy samples, in the threads that drew them."""
        rows, workers = self.chunk_rows(stop - start), worker_count()
        plan = plan_run(self.root, self.model, rows, self.options)
        # Equal chunks, in a number that the workers share evenly.
        chunks = -(-(stop - start) // (rows * workers)) * workers
        size = max(-(-(stop - start) // chunks), min(rows, _FEWEST_ROWS // 4))

        def draw(first: int, count: int) -> Samples:
            span = np.uint32(first), np.int32(count)
            drawn = draw_rows(self.root, self.model, plan, *span, rows=rows, options=self.options)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], drawn)

        def process(first: int) -> Result:
            samples = draw(first, min(size, stop - first))
            if self.options.stop_on_failure:
                require_coalesced(samples.coalesced, samples.horizon)
            return work(samples)

        if not self._sizes.pilots and stop - start > size:
            draw(start, 0)  # compiles once, where each thread would compile for itself
        return ordered_map(process, range(start, stop, size))


def joined(chunks: Iterator[Samples], count: int) -> Samples:
    """The chunks as one batch of `count` rows, which takes its memory only once."""

    def room(leaf: np.ndarray) -> np.ndarray:
        size = count * leaf[:1].nbytes
        memory = np.empty(size + _ALIGNMENT, np.uint8)
        aligned = memory[-memory.ctypes.data % _ALIGNMENT :][:size]
        return aligned.view(leaf.dtype).reshape(count, *leaf.shape[1:])

    whole, row = None, 0
    for chunk in chunks:
        whole = jax.tree.map(room, chunk) if whole is None else whole
        for target, part in zip(*map(jax.tree.leaves, (whole, chunk)), strict=True):
            target[row : row + len(part)] = part
        row += len(chunk.horizon)
    return jax.device_put(whole)
