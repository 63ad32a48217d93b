"""A sweep that is ready to run, one point at a time, and the result that its points make."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxsim.core.errors import InputError, located
from jaxsim.core.model import Model
from jaxsim.core.parallel import ordered_map
from jaxsim.decisions.routes import EXACT, RUNGS, WARMED_UP
from jaxsim.decisions.sweeping.request import SweepRequest, in_words
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.sweeps import Sweep, Sweeps


class PointFigures(NamedTuple):
    """What was found at one point.

    Attributes:
        figures: For each metric, an array. Its first axis holds the value and then each
            derivative, and its second the mean and the two limits.
        labels: For each metric, the names of its entries.
    """

    figures: list[np.ndarray]
    labels: list[tuple[str, ...]]
    rung: str
    warnings: tuple[str, ...] = ()


def stacked(value: Estimate, slopes: Sequence[Estimate] = ()) -> np.ndarray:
    """One metric's array for `PointFigures`."""
    return np.array([list(vars(each).values()) for each in (value, *slopes)], np.float64)


@dataclass(frozen=True, kw_only=True)
class SweepPlan:
    """Whatever could be refused has been, before any point is evaluated.

    Attributes:
        models: One for each point.
        evaluate: Gives the figures of the point with this index.
        smooth: The parameters that get a derivative.
        methods: The names of the samplers, or else of the route.
        in_threads: Whether points run side by side. Otherwise each uses every core by itself.
        prepare: Called first, with the number of points to be evaluated.
        difference: As for `Sweep`.
    """

    request: SweepRequest
    models: list[Model]
    evaluate: Callable[[int], PointFigures]
    smooth: tuple[str, ...]
    methods: tuple[str, ...]
    stream: int | None = None
    in_threads: bool = True
    prepare: Callable[[int], object] = lambda count: None
    remark: Callable[[], str | None] = lambda: None
    difference: float | None = None

    def figures_at(self, index: int) -> PointFigures:
        with located(in_words(self.request.points[index])):
            return self.evaluate(index)

    def run(
        self,
        finished: Mapping[int, PointFigures] | None = None,
        on_point: Callable[[int, PointFigures], object] = lambda index, figures: None,
    ) -> Sweeps:
        """Evaluates the points that are not `finished`, and passes each to `on_point`."""
        found = dict(finished or {})
        for index, figures in found.items():
            self._warn(index, figures)
        if waiting := [index for index in self._order() if index not in found]:
            self.prepare(len(waiting))
        results = (ordered_map if self.in_threads else map)(self.figures_at, waiting)
        for index, figures in zip(waiting, results, strict=True):
            found[index] = figures
            self._warn(index, figures)
            on_point(index, figures)
        rows = [found[index] for index in range(len(self.models))]
        return Sweeps((name, self._sweep(name, rows)) for name in self.request.metrics)

    def _order(self) -> list[int]:
        """The structures take turns, so that two threads do not both compile the same one."""
        seen: Counter[object] = Counter()
        turns = []
        for structure in map(jax.tree.structure, self.models):
            turns.append(seen[structure])
            seen[structure] += 1
        return sorted(range(len(turns)), key=turns.__getitem__)

    def _warn(self, index: int, figures: PointFigures) -> None:
        for text in figures.warnings:
            warnings.warn(f"{in_words(self.request.points[index])}: {text}", stacklevel=4)

    def _sweep(self, metric: str, rows: list[PointFigures]) -> Sweep:
        request = self.request
        at = list(request.metrics).index(metric)
        if len({row.figures[at].shape for row in rows}) > 1:
            raise InputError(f"{metric} has more entries at some points; name one of its entries")
        figures = np.stack([row.figures[at] for row in rows], axis=2)
        shape = *figures.shape[:2], *map(len, request.axes.values()), *figures.shape[3:]
        value, *slopes = (Estimate(*parts) for parts in figures.reshape(shape))
        rung = max((row.rung for row in rows), key=RUNGS.index)
        return Sweep(
            parameter=tuple(request.axes),
            metric=metric,
            points=request.axes,
            value=value,
            gradient=dict(zip(self.smooth, slopes, strict=True)) or None,
            labels=rows[-1].labels[at],
            count=None if rung == EXACT else request.n,
            confidence=request.confidence,
            warmed_up=rung == WARMED_UP,
            stream=self.stream,
            remark=self.remark(),
            difference=self.difference,
        )
