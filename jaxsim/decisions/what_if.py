"""Every metric of a model, at each step of a what-if analysis."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsim.core.errors import InputError
from jaxsim.core.metric import labelled_entry
from jaxsim.core.model import Model
from jaxsim.decisions.analyse import Analysis, analyse
from jaxsim.decisions.routes import RUNGS
from jaxsim.estimates.sweeps import Sweep

_MAIN = "system_throughput", "system_response_time", "utilisation"


def analyse_each(
    key: Array,
    parameter: str,
    points: list[float],
    model_at: Callable[[int], Model],
    metrics: list[str],
    n: int,
    on_point: Callable[[], object],
    **options: Any,
) -> dict[str, Sweep]:
    """Analyses the model at each point, and returns a curve for each metric; by default for all.

    Each point gets the precision that `n` samples of a usual spread would give, and all share the
    work of one analysis. One that is refused, as an unstable one is, has no figures.
    """
    width = f"{100 / np.sqrt(n)}%"
    found: dict[int, Analysis] = {}
    for at, point in enumerate(points):
        try:
            found[at] = analyse(
                key, model_at(at), precision=width, effort=max(n / 1000, 1) / len(points), **options
            )
            problems = found[at].warnings
        except InputError as error:
            if not found and at == len(points) - 1:
                raise
            problems = (f"no figures, as {error}",)
        for text in problems:
            warnings.warn(f"{parameter} = {point:g}: {text}", stacklevel=2)
        on_point()
    first = next(iter(found.values()))
    for note in first.notes:
        if note.startswith("left out"):
            warnings.warn(note, stacklevel=2)
    rung = max((each.rung for each in found.values()), key=RUNGS.index)
    labels = {name: entries for each in found.values() for name, entries in each.labels.items()}

    def curve(name: str) -> Sweep:
        whole, entry = labelled_entry(labels, name)
        blank = jax.tree.map(
            lambda part: np.nan * part, next(each[name] for each in found.values() if name in each)
        )
        rows = [found[at].get(name, blank) if at in found else blank for at in range(len(points))]
        return Sweep(
            parameter=parameter,
            metric=name,
            points=np.array(points),
            value=jax.tree.map(lambda *each: np.array(each), *rows),
            gradient=None,
            labels=labels[whole] if entry is None else (),
            count=None if rung == "exact" else n,
            confidence=first.confidence or options["confidence"],
            warmed_up=rung == "warmed up",
        )

    return {name: curve(name) for name in metrics or labels}


def shown_metrics(curves: Mapping[str, Sweep]) -> list[str]:
    """The metrics to print: those that the model file asks for, or else the main ones."""
    return ["measure"] if "measure" in curves else [name for name in _MAIN if name in curves]
