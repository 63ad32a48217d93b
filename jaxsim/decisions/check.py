"""Says which sampler fits a model, and why."""

import math
from dataclasses import dataclass

from jaxsim.cftp.checker import Checkable, Counterexample
from jaxsim.core.abilities import Listable
from jaxsim.core.model import Method, Model, checked_model
from jaxsim.core.pytree import is_traced
from jaxsim.models.chains.rate_matrix import MAX_STATES, count_in_words


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of `check`. Printing it gives the whole of it.

    Attributes:
        description: What the model is.
        method: The method that `sample` uses by default, or None if none fits.
        methods: Every method, with `name`, `fits` and `reason`.
        states: The exact number of states, or None if there is no finite one.
        counterexample: An event that breaks what the model claims, or None.
    """

    description: str
    method: str | None
    methods: list[Method]
    states: int | None
    counterexample: Counterexample | None

    def __repr__(self) -> str:
        valid = self.method or not self.methods
        lines = [f"A valid {self.description}." if valid else f"A {self.description}."]
        if not self.methods:
            lines.append("It has no exact sampler: use jaxsim simulate.")
        if self.states is not None:
            verdict = "few enough" if self.states <= MAX_STATES else "too many"
            count = count_in_words(self.states)
            lines.append(f"It has {count} states: {verdict} to list and solve.")
        for method in self.methods:
            fit = "fits" if method.fits else "does not fit"
            role = "used" if method.name == self.method else fit
            lines.append(f"  {method.name} ({role}): {method.reason}")
        return "\n".join(lines)


def check(model: Model) -> Report:
    """Validates a model and reports its sampling methods.

    Args:
        model: Any model. One of your own is also searched for an event that leaves the state space
            or is not monotone as claimed.

    Returns:
        A printable report with `description`, the default `method`, all `methods`, the number of
        `states`, and the smallest `counterexample` that the search found, or None.

    >>> import jaxsim
    >>> queue = jaxsim.Queue("desk", capacity=5, arrival_rate=0.8, service_rate=1)
    >>> jaxsim.check(jaxsim.open_network([queue])).states
    6
    """
    methods = checked_model(model).methods()
    states = model.state_count() if isinstance(model, Listable) else None
    chosen = next((method for method in methods if method.fits), None)
    if chosen and chosen.validate and not is_traced(model):
        chosen.validate()
    return Report(
        description=model.describe(),
        method=chosen.name if chosen else None,
        methods=[Method(each.name, each.fits, each.reason, each.approximate) for each in methods],
        states=None if states is None or states == math.inf else int(states),
        counterexample=model.counterexample() if isinstance(model, Checkable) else None,
    )
