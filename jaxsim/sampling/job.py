"""Tallies a range of samples: drawn or read back, kept or not, on one host or on several."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import jax
import numpy as np

from jaxsim.core.parallel import ordered_map
from jaxsim.core.sampler import Samples
from jaxsim.estimates.intervals import Moments
from jaxsim.estimates.summary import Tally, tally
from jaxsim.sampling import hosts
from jaxsim.sampling.chunks import Run

#: The indices `first` to `stop - 1`.
Span = tuple[int, int]


class ChunkStore(Protocol):
    """Where a job looks for chunks, and keeps those that it draws."""

    def begin(self, span: Span) -> None:
        """Notes that the samples of `span` are meant to be drawn."""

    def pieces(self, span: Span) -> Iterable[tuple[Span, Span | None]]:
        """`span` in pieces, in order, each with the stored chunk that holds it, or None."""

    def load(self, span: Span) -> Samples | None:
        """A stored chunk, or None if it is damaged."""

    def save(self, span: Span, chunk: Samples) -> None: ...

    def finish(self, span: Span) -> None:
        """Tidies up once all of `span` is stored."""


@dataclass(frozen=True)
class Job:
    """Memory stays at a few chunks, however long the range.

    Attributes:
        shared: Whether the processes of `jax.distributed` divide the work.
        extras: Further statistics to keep, each from a chunk.
        on_chunk: Called with this process's chunks, in order.
    """

    run: Run
    store: ChunkStore | None = None
    shared: bool = False
    extras: Mapping[str, Callable[[Samples], Moments]] = field(default_factory=dict)
    on_chunk: Callable[[Samples], object] = lambda chunk: None

    def tally(self, start: int, stop: int) -> Tally:
        """The tally of samples `start` to `stop - 1`. With `shared`, every process must call it."""
        own, total = hosts.share(start, stop) if self.shared else (start, stop), Tally()
        if self.store:
            self.store.begin((start, stop))
        for chunk, part in ordered_map(self._process, self._pieces(own)):
            self.on_chunk(chunk)
            total += part
        if self.store:
            self.store.finish(own)
        if not self.shared:
            return total
        return sum(map(_decoded, hosts.gather(_encoded(total))), Tally())

    def _pieces(self, span: Span) -> Iterator[tuple[Span, Span | None]]:
        for piece, stored in self.store.pieces(span) if self.store else [(span, None)]:
            yield from (
                [(piece, stored)] if stored else ((part, None) for part in self.run.spans(*piece))
            )

    def _process(self, task: tuple[Span, Span | None]) -> tuple[Samples, Tally]:
        (first, stop), stored = task
        span = stored or (first, stop)
        if not (chunk := self.store.load(span) if self.store and stored else None):
            chunk = self.run.draw(*span)
            if self.store:
                self.store.save(span, chunk)
        offset = first - span[0]
        chunk = jax.tree.map(lambda leaf: leaf[offset : offset + stop - first], chunk)
        part = tally(self.run.model, chunk, self.run.rows)
        extras = {name: statistic(chunk) for name, statistic in self.extras.items()}
        return chunk, replace(part, moments=part.moments | extras)


def _encoded(total: Tally) -> dict[str, Any]:
    moments = {
        name: [np.asarray(part).tolist() for part in vars(m).values()]
        for name, m in total.moments.items()
    }
    return vars(total) | {"moments": moments}


def _decoded(fields: dict[str, Any]) -> Tally:
    moments = {
        name: Moments(count, *map(np.array, rest))
        for name, (count, *rest) in fields.pop("moments").items()
    }
    return Tally(moments, **fields)
