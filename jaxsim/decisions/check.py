"""Says which sampler fits a model, and why."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from jaxsim.cftp.checker import Checkable, Counterexample
from jaxsim.core.abilities import Bracketed, Listable, ListedBySearch, SimulatedAs, SolvesItself
from jaxsim.core.errors import OpenBoundError
from jaxsim.core.frames import data_frame
from jaxsim.core.model import Method, Model, checked_model, choose_method
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import is_traced
from jaxsim.decisions.routes import QUICK_SOLVE, Route, Way, routes, solving_route
from jaxsim.models.chains.rate_matrix import count_in_words
from jaxsim.sampling.compiled import sampler_sizes
from jaxsim.sampling.forecast import LONG_SECONDS, Forecast, long_run, pilot_stages
from jaxsim.sampling.kernels import default_options
from jaxsim.variates.stream import key_from_seed, root_of

# A few seconds of a CPU core.
_MOST_WORK = 1 << 30
_PILOT_ROOT: Any = np.zeros(2, np.uint32)


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of `check`. Printing it gives the whole of it.

    Attributes:
        description: What the model is.
        method: The method that `sample` uses by default, or None if none fits.
        methods: Every method, with `name`, `fits` and `reason`.
        states: The exact number of states, or None if there is no finite one.
        counterexample: An event that breaks what the model claims, or None.
        forecast: What a sample costs, from a short pilot that runs when this is first read.
        route: The rung that `analyse` would take, and why.
    """

    description: str
    method: str | None
    methods: list[Method]
    states: int | None
    counterexample: Counterexample | None
    _model: Model | None = None
    _can_solve: bool = False

    @property
    def forecast(self) -> Forecast | None:
        """None where samples need no coupling or can never coalesce, or the rates are traced."""
        return self._pilot if isinstance(self._pilot, Forecast) else None

    @cached_property
    def _pilot(self) -> Forecast | OpenBoundError | None:
        model = self._model
        if not (model and self.method) or is_traced(model):
            return None
        try:
            return outside_traces(lambda: _short_pilot(model))
        except OpenBoundError as error:
            return error

    @cached_property
    def route(self) -> str | None:
        """None where the rates are traced."""
        if not self._routes:
            return None
        *refused, taken = self._routes
        if taken.formula:
            return f"{taken.rung}: {taken.formula[0]}"
        if taken.way == Way.SOLVE:
            return f"{taken.rung}: its states can be solved for in seconds"
        reasons = "; ".join(dict.fromkeys(route.refusal or "" for route in refused))
        return f"{taken.rung}: {taken.way.value}, as {reasons}"

    @cached_property
    def _routes(self) -> list[Route]:
        """Those that `analyse` would try with its default key, up to the one that it takes."""
        if not (model := self._model) or is_traced(model):
            return []

        def tried() -> list[Route]:
            found = []
            for route in routes(root_of(key_from_seed(0)), model):
                found.append(route)
                if not route.refusal:
                    break
            return found

        return outside_traces(tried)

    def columns(self) -> dict[str, list[Any]]:
        """A row for each method."""
        keys = "name", "fits", "reason", "approximate"
        return {key: [getattr(method, key) for method in self.methods] for key in keys}

    def to_pandas(self) -> Any:
        """The `columns` as a data frame."""
        return data_frame(self.columns())

    def __repr__(self) -> str:
        valid = (
            self.method or not self.methods or isinstance(self._model, SimulatedAs | SolvesItself)
        )
        lines = [f"A valid {self.description}." if valid else f"A {self.description}."]
        if self.route:
            lines.append(f"analyse would be {self.route}.")
        if valid and not self.method:
            lines.append("It has no exact sampler: use jaxsim analyse, or jaxsim simulate.")
        if self.states is not None:
            verdict = "few enough" if self._can_solve else "too many"
            count = count_in_words(self.states)
            lines.append(f"It has {count} states: {verdict} to list and solve.")
        for method in self.methods:
            fit = "fits" if method.fits else "does not fit"
            role = "used" if method.name == self.method else fit
            lines.append(f"  {method.name} ({role}): {method.reason}")
        if (forecast := self.forecast) and self._model:
            lines.append(str(forecast))
            usual = self._model.default_samples()
            if forecast.run_seconds(usual) > LONG_SECONDS or not forecast.complete:
                lines.append(f"{long_run(self._model, forecast, usual)}.")
        elif self._pilot:
            lines.append(f"But {self._pilot}.")
        elif self.method and self._model and not is_traced(self._model):
            lines.append("Samples are drawn directly, with no coupling to wait for.")
        return "\n".join(lines)


def _short_pilot(model: Model) -> Forecast | None:
    if choose_method(model, None).direct:
        return None
    options = default_options(model)
    if not (sizes := sampler_sizes(model, options.method)).pilots:
        return None
    for forecast, _ in pilot_stages(_PILOT_ROOT, model, sizes.lanes, options):
        if forecast.work >= _MOST_WORK:
            break
    return forecast


def check(model: Model) -> Report:
    """Validates a model and reports its sampling methods.

    Args:
        model: Any model. One of your own is also searched for an event that leaves the state space
            or is not monotone as claimed.

    Returns:
        A printable report with `description`, the default `method`, all `methods`, the number of
        `states`, the smallest `counterexample` that the search found, and a `forecast` of a
        sample's `horizon` and `seconds`.

    >>> import jaxsim
    >>> queue = jaxsim.Queue("desk", capacity=5, arrival_rate=0.8, service_rate=1)
    >>> jaxsim.check(jaxsim.open_network([queue])).states
    6
    """
    methods = checked_model(model).methods()
    chosen = next((method for method in methods if method.fits), None)
    # States that would take long to list, and that no sample needs, are not listed just to count.
    is_slow = bool(chosen and chosen.slow) and isinstance(model, ListedBySearch)
    if isinstance(model, SolvesItself) and is_traced(model):
        solving = Route(Way.SOLVE, model, "its parameters are traced")
    else:
        solving = solving_route(
            model, QUICK_SOLVE if is_slow or isinstance(model, SolvesItself) else math.inf
        )
    is_counted = isinstance(model, Listable) and not (is_slow and solving.refusal)
    states = cast(Listable, model).state_count() if is_counted else None
    if isinstance(model, SolvesItself) and not solving.refusal:
        found = model.listed_law()
        states = None if found.truncation else len(found.states)
    if chosen and chosen.validate and not is_traced(model):
        chosen.validate()
    if chosen and isinstance(model, Bracketed):
        model.check_bracket_width()
    return Report(
        description=model.describe(),
        method=chosen.name if chosen else None,
        methods=[Method(each.name, each.fits, each.reason, each.approximate) for each in methods],
        states=None if states is None or states == math.inf else int(states),
        counterexample=model.counterexample() if isinstance(model, Checkable) else None,
        _model=model,
        _can_solve=not solving.refusal,
    )
