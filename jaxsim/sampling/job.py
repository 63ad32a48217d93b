"""Tallies a range of samples: drawn or read back, kept or not, on one host or on several."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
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
#: A range of indices, and the stored chunk that holds it, or None.
Piece = tuple[Span, Span | None]


class ChunkStore(Protocol):
    """Where a job looks for chunks, and keeps those that it draws."""

    def begin(self, span: Span) -> None:
        """Notes that the samples of `span` are meant to be drawn."""

    def pieces(self, span: Span) -> Iterable[Piece]:
        """`span` in pieces, in order."""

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

    def _pieces(self, span: Span) -> Iterator[Piece]:
        for piece, stored in self.store.pieces(span) if self.store else [(span, None)]:
            for part in [piece] if stored else self.run.spans(*piece):
                yield part, stored

    def _process(self, task: Piece) -> tuple[Samples, Tally]:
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


def _encoded(total: Tally) -> dict[str, object]:
    """As JSON values, to pass between hosts."""
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), asdict(total))


def _decoded(fields: dict[str, Any]) -> Tally:
    moments = {
        name: Moments(parts.pop("count"), **{key: np.array(part) for key, part in parts.items()})
        for name, parts in fields.pop("moments").items()
    }
    return Tally(moments, **fields)
