"""Tallies a range of samples: drawn or read back, kept or not, on one host or on several."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxsim.analysis.intervals import Moments
from jaxsim.analysis.summary import Tally, tally
from jaxsim.core.fields import named_leaves, state_fields
from jaxsim.core.parallel import ordered_map
from jaxsim.core.sampler import Samples
from jaxsim.runs import hosts
from jaxsim.runs.chunks import Run
from jaxsim.runs.folder import DamagedChunkError, Folder, Span, cover


@dataclass(frozen=True)
class Job:
    """Memory stays at a few chunks, however long the range.

    Attributes:
        folder: Where chunks are looked for, and where new ones are stored.
        shared: Whether the processes of `jax.distributed` divide the work.
        extras: Further statistics to keep, each from a chunk.
        on_chunk: Called with this process's chunks, in order.
        on_damage: Called with what was wrong, when a stored chunk has to be redrawn.
    """

    run: Run
    folder: Folder | None = None
    shared: bool = False
    extras: Mapping[str, Callable[[Samples], Moments]] = field(default_factory=dict)
    on_chunk: Callable[[Samples], Any] = lambda chunk: None
    on_damage: Callable[[str], Any] = lambda message: None

    def tally(self, start: int, stop: int) -> Tally:
        """The tally of samples `start` to `stop - 1`. With `shared`, every process must call it."""
        own, total = hosts.share(start, stop) if self.shared else (start, stop), Tally()
        if self.folder:
            self.folder.want((start, stop))
        for chunk, part in ordered_map(self._process, self._pieces(own)):
            self.on_chunk(chunk)
            total += part
        if self.folder:
            self.folder.sweep_up(own)
        if not self.shared:
            return total
        return sum(map(_decoded, hosts.gather(_encoded(total))), Tally())

    def _pieces(self, span: Span) -> Iterator[tuple[Span, Span | None]]:
        for piece, stored in cover(span, self.folder.spans("chunk") if self.folder else ()):
            yield from (
                [(piece, stored)] if stored else ((part, None) for part in self.run.spans(*piece))
            )

    def _process(self, task: tuple[Span, Span | None]) -> tuple[Samples, Tally]:
        (first, stop), stored = task
        chunk = self._stored(stored) if stored else self._drawn((first, stop))
        offset = first - (stored or task[0])[0]
        chunk = jax.tree.map(lambda leaf: leaf[offset : offset + stop - first], chunk)
        part = tally(self.run.model, chunk, self.run.rows)
        extras = {name: statistic(chunk) for name, statistic in self.extras.items()}
        return chunk, replace(part, moments=part.moments | extras)

    def _drawn(self, span: Span) -> Samples:
        chunk = self.run.draw(*span)
        if self.folder:
            self.folder.write(span, state_fields(chunk.states) | {"horizon": chunk.horizon})
        return chunk

    def _stored(self, span: Span) -> Samples:
        assert self.folder
        try:
            return as_samples(self.folder.read(span), self.run.sizes.row)
        except DamagedChunkError:
            self.on_damage(f"{self.folder.chunk_path(span)} was damaged, and is being redrawn")
            return self._drawn(span)


def as_samples(arrays: dict[str, np.ndarray], like: Any) -> Samples:
    """A chunk's arrays as samples whose states have the structure of `like`."""
    states = jax.tree.unflatten(
        jax.tree.structure(like), [arrays[name] for name in named_leaves(like)]
    )
    return Samples(
        states=states, horizon=arrays["horizon"], coalesced=np.ones(len(arrays["horizon"]), bool)
    )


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
