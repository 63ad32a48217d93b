"""Which parameters of a sweep have a derivative, and how each changes the model's leaves."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxsim.core.derivatives import Directions
from jaxsim.core.errors import InputError, NoGradientError, located
from jaxsim.core.model import Model, checked_model
from jaxsim.core.pytree import same_structure
from jaxsim.decisions.sweeping.request import Point, SweepRequest, in_words
from jaxsim.gradients.intervals import SETS_STRUCTURE, linearised

Build = Callable[[Point], Model]


class Linearisation(NamedTuple):
    """A model for each point, with a direction for each of the `smooth` parameters.

    `refusals` says why each other parameter has no derivative.
    """

    models: list[Model]
    directions: list[Directions | None]
    smooth: tuple[str, ...]
    refusals: dict[str, NoGradientError]


def linearise(request: SweepRequest, build: Build, models: list[Model]) -> Linearisation:
    """A parameter keeps its derivative only if it has one at every point."""
    along: dict[str, list[tuple[Model, Directions]]] = {}
    refusals = {}
    for name in request.axes if request.gradient else ():
        try:
            along[name] = [
                _along(build, name, point, model)
                for point, model in zip(request.points, models, strict=True)
            ]
        except NoGradientError as error:
            refusals[name] = error
    if not along:
        return Linearisation(models, [None] * len(models), (), refusals)
    joined = [
        _together(build, point, {name: each[index] for name, each in along.items()})
        for index, point in enumerate(request.points)
    ]
    return Linearisation([m for m, _ in joined], [d for _, d in joined], tuple(along), refusals)


def report_refusals(request: SweepRequest, refusals: Mapping[str, NoGradientError]) -> None:
    """Raises if no parameter has a derivative. Nobody expects one in a count, such as servers."""
    if len(refusals) == len(request.axes):
        raise next(iter(refusals.values()))
    for name, error in refusals.items():
        if np.any(request.axes[name] % 1):
            warnings.warn(f"no gradient in {name}: {error.args[0]}", stacklevel=4)


def varying(build: Build, point: Point, name: str) -> Callable[[float], Model]:
    """The model as a function of one parameter, with the others as at the point."""
    return lambda value: build({**point, name: value})


def _along(build: Build, name: str, point: Point, model: Model) -> tuple[Model, Directions]:
    with located(in_words(point)):
        return linearised(varying(build, point, name), point[name], model)


def _together(
    build: Build, point: Point, along: dict[str, tuple[Model, Directions]]
) -> tuple[Model, Directions]:
    models, directions = zip(*along.values(), strict=True)
    if not all(same_structure(model, models[0]) for model in models):
        with located(in_words(point)):
            return _all_traced(build, point, list(along))
    tangents = (each.tangents for each in directions)
    return models[0], Directions(
        tangents=jax.tree.map(lambda *rows: np.concatenate(rows), *tangents),
        pathwise=any(each.pathwise for each in directions),
    )


def _all_traced(build: Build, point: Point, names: list[str]) -> tuple[Model, Directions]:
    """Some parameters are among the leaves only when they are traced, so here all of them are."""

    def build_traced(name: str, value: float) -> Model:
        return build({**point, **{each: point[each] + 0 * value for each in names}, name: value})

    along = {}
    for name in names:
        try:
            traced = jax.jvp(partial(build_traced, name), (point[name],), (1.0,))[0]
        except (InputError, TypeError):
            raise NoGradientError(SETS_STRUCTURE) from None
        model = checked_model(jax.tree.map(lambda leaf: np.asarray(leaf, float), traced))
        along[name] = linearised(partial(build_traced, name), point[name], model)
    return _together(build, point, along)
