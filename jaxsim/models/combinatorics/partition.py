"""Uniform partitions of an integer."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.abilities import Formula
from jaxsim.core.arrays import take
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model
from jaxsim.core.pytree import pytree, static
from jaxsim.core.sampler import Options, Sampler, Samples, Shapes, direct_samples
from jaxsim.core.validation import whole_number
from jaxsim.diagrams.diagram import Diagram
from jaxsim.variates.stream import stream_of
from jaxsim.variates.uniform import is_taken

MAX_SIZE = 5000
MAX_DIAGRAM_SIZE = 2500


@functools.lru_cache(maxsize=8)
def partition_diagram(size: int) -> Diagram:
    """Layer `k` carries the multiplicity of the part `k + 1`."""
    counts = [range(size // part + 1) for part in range(1, size + 1)]
    return Diagram.complete(counts, lambda k, total, n: total + (k + 1) * n, 0, size, limit=size)


@functools.lru_cache(maxsize=8)
def partition_counts(size: int) -> tuple[int, ...]:
    """p(0) to p(size), by Euler's pentagonal recurrence."""
    counts = [1]
    for n in range(1, size + 1):
        total, k = 0, 1
        while (gap := k * (3 * k - 1) // 2) <= n:
            pair = counts[n - gap] + (counts[n - gap - k] if gap + k <= n else 0)
            total, k = total + (pair if k % 2 else -pair), k + 1
        counts.append(total)
    return tuple(counts)


def repeat_chances(size: int) -> np.ndarray:
    """`[k - 1, left]`: the chance of one more part `k`, negated if it is that of going on to
    `k + 1`, whichever is rarer. Only parts up to `size / 2` ever leave a choice.

    This is the diagram's `Walk`. Its choice at an arc depends only on the layer and on what is left
    to fill, so the arcs that agree on those share one entry.
    """
    chances = np.zeros((size // 2 + 1, size + 1), np.float32)
    # The ways to fill each amount with parts above k: the weights of one column of nodes.
    ways = np.r_[1.0, np.zeros(size)]
    for part in range(size, 0, -1):
        onward = ways.copy()
        for left in range(part, size + 1, part):
            ways[left : left + part] += ways[left - part : left][: size + 1 - left]
        if part <= len(chances):
            repeat = np.r_[np.zeros(part), ways[:-part]]
            chances[part - 1] = np.where(repeat < onward, repeat, -onward) / np.maximum(ways, 1)
    return chances


class _PartitionWalk(Sampler[Array]):
    """Walks from the small parts up, and stops once what is left can only be a single part."""

    chunk = 1 << 11

    def __init__(self, size: int) -> None:
        self.size = size

    def state_shape(self) -> Shapes:
        return jax.ShapeDtypeStruct((self.size,), jnp.int32)

    def plan(self, root: Array, options: Options) -> Array:
        return jnp.asarray(repeat_chances(self.size).ravel())

    def draw(
        self, root: Array, plan: Array, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        row = jnp.arange(rows, dtype=jnp.int32)
        streams = stream_of(root, first + row.astype(jnp.uint32))

        def decide(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            time, part, left, counts = carry
            chance, free = take(plan, (part - 1) * (self.size + 1) + left), left >= 2 * part
            repeats = is_taken(streams.bits(time), chance)
            added = (free & repeats).astype(jnp.int32)
            counts = counts.at[row, part - 1].add(added, unique_indices=True)
            return time + 1, part + free.astype(jnp.int32) - added, left - part * added, counts

        ones, empty = jnp.ones_like(row), jnp.zeros((rows, self.size), jnp.int32)
        start: tuple[Array, ...] = jnp.int32(0), ones, self.size * ones, empty
        _, _, left, counts = lax.while_loop(lambda c: jnp.any(c[2] >= 2 * c[1]), decide, start)
        return direct_samples(counts.at[row, left - 1].add(1, unique_indices=True), True)


@pytree
class Partition(Model):
    """The uniform law on the partitions of `size`. A state counts the parts 1, 2 and so on."""

    kind: ClassVar[str] = "partition"

    size: int = static()

    def replace(self, **changes: object) -> "Partition":
        """The size is structure, so the copy is built and checked anew."""
        return partition(Model.replace(self, **changes).size)

    def describe(self) -> str:
        return f"uniform partition of {self.size:,}"

    def validate(self) -> None:
        whole_number("size", self.size, 1, MAX_SIZE)

    def methods(self) -> list[Method]:
        reason = "a weighted walk on the diagram of partitions"
        return [Method("diagram", True, reason, sampler=lambda: _PartitionWalk(self.size))]

    def metrics(self) -> dict[str, Metric]:
        size, parts = self.size, np.arange(1, self.size + 1, dtype=np.int32)
        return {
            "parts": Metric(jnp.sum, 1, size),
            "distinct_parts": Metric(jnp.count_nonzero, 1, size),
            "largest_part": Metric(lambda state: jnp.where(state > 0, parts, 0).max(), 1, size),
        }

    def formula(self) -> Formula:
        # p(size - m k) partitions have at least m parts k. Transposing one swaps its number of
        # parts with its largest.
        *fewer, total = partition_counts(self.size)
        parts = sum(sum(fewer[-part::-part]) for part in range(1, len(fewer) + 1)) / total
        means = {"parts": parts, "distinct_parts": sum(fewer) / total, "largest_part": parts}
        return "exact counts of partitions", means

    def columns(self) -> tuple[str, ...]:
        return tuple(f"part_{part}" for part in range(1, self.size + 1))

    def count(self) -> int:
        """The exact number of partitions."""
        return partition_counts(self.size)[-1]

    def diagram(self) -> Diagram:
        """All the partitions, to list, draw or sample with weights."""
        if self.size > MAX_DIAGRAM_SIZE:
            raise InputError(f"size is {self.size:,}; a diagram needs {MAX_DIAGRAM_SIZE:,} or less")
        return partition_diagram(self.size)

    def decode(self, samples: Samples) -> list[tuple[int, ...]]:
        """Each sample as its parts, largest first."""
        shape = getattr(samples.states, "shape", ()) if isinstance(samples, Samples) else ()
        if shape[1:] != (self.size,):
            raise InputError("samples must be the result of jaxsim.sample on this model")
        parts = np.arange(self.size, 0, -1)
        return [tuple(np.repeat(parts, row[::-1]).tolist()) for row in np.asarray(samples.states)]


def partition(size: int) -> Partition:
    """The uniform law on the partitions of an integer.

    Args:
        size: The integer, from 1 to 5,000.

    Returns:
        A model for `jaxsim.sample`. Its `decode` turns samples into tuples of parts.

    >>> import jaxsim
    >>> jaxsim.partition(100).count()
    190569292
    """
    return Partition(size=whole_number("size", size, 1, MAX_SIZE))
