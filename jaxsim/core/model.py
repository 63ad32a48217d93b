"""What every model offers to the samplers, the solver and the reports."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsim.core.derivatives import is_dormant
from jaxsim.core.dynamics import Dynamics, Events
from jaxsim.core.errors import InputError, unknown
from jaxsim.core.metric import Metric
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Sampler
from jaxsim.core.text import Table, printable


@dataclass(frozen=True)
class Method:
    """A sampling method, whether it fits a model, and why."""

    name: str
    fits: bool
    reason: str
    approximate: bool = False


class NoGradientError(InputError):
    """A derivative was asked for that cannot be estimated."""

    def __str__(self) -> str:
        return f"{self.args[0]}; leave it out of the derivative, or pass gradient=False to sweep"


class Model(ABC):
    """A stochastic model: a frozen pytree whose leaves are rates and whose shapes are static."""

    kind: ClassVar[str]
    #: The fields that a fluid's path depends on, as opposed to the rates of events.
    flow_fields: ClassVar[frozenset[str]] = frozenset()
    #: Whether its samplers do no floating-point work per event, which lets them compile faster.
    integer_kernel: ClassVar[bool] = False

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. New rates do not recompile."""
        fields = {field.name: field for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        for name, value in changes.items():
            if name not in fields:
                raise unknown("field", name, fields)
            if (
                dataclasses.is_dataclass(old := getattr(self, name))
                and not isinstance(old, Model)
                and type(value) is not type(old)
            ):
                raise InputError(f"{name} is fixed when the model is built; build a new one")
            if fields[name].metadata.get("static") and is_traced(value):
                raise NoGradientError(
                    f"{name} is part of the model's structure and cannot be traced"
                )
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def __repr__(self) -> str:
        rows = (f"\n  {name} = {text}" for name, text in self._parameters())
        return f"<{printable(self.describe())}{''.join(rows)}>"

    def _repr_html_(self) -> str:
        return Table((printable(self.describe()), ""), self._parameters(), labels=2).html()

    def _parameters(self) -> list[tuple[str, ...]]:
        """The numbers that `replace` can change without recompiling, in brief."""

        def text(leaf: Any) -> str:
            if is_traced(leaf):
                return "traced"
            return " ".join(np.array2string(np.asarray(leaf), threshold=12, precision=5).split())

        return [
            (printable(jax.tree_util.keystr(path, simple=True, separator=".")), text(leaf))
            for path, leaf in jax.tree.leaves_with_path(self)
            if np.size(leaf) and len(path) <= 2
        ]

    def with_value(self, parameter: str, value: Any) -> Self:
        """A copy with one number changed, named as in a sweep."""
        return self.replace(**{parameter: value})

    @abstractmethod
    def describe(self) -> str:
        """A phrase such as "open network of 10 queues"."""

    @abstractmethod
    def validate(self) -> None:
        """Raises `InputError` if the leaves, which are concrete here, make no sense."""

    def validate_sampling(self, method: str) -> None:  # noqa: B027
        """Raises `InputError` if these concrete leaves rule out a method that fits in principle."""

    @abstractmethod
    def methods(self) -> list[Method]:
        """The sampling methods, best first. It must work when the leaves are traced."""

    @abstractmethod
    def sampler(self, method: str) -> Sampler:
        """The sampler for a method that fits."""

    @abstractmethod
    def metrics(self) -> dict[str, Metric]:
        """The figures that summaries report."""

    def gradient_sampler(self, method: str, directions: Any, pathwise: bool) -> Sampler:
        """A sampler of `Sensitive` states. `directions` is like the model after a first axis, and
        `pathwise` says whether any of them moves one of the `flow_fields`."""
        raise NoGradientError(f"this {self.describe()} has no gradients")

    def default_samples(self) -> int:
        """How many samples the command draws unless told."""
        return 10_000

    def checked_start(self, start: Any) -> Any:
        """A user's starting state, or a default for None, in the form that `follow` takes.

        Where it or the state space is traced, only its shape is checked, and `holds` does the rest.
        """
        return start

    def holds(self, start: Any) -> Any:
        """Whether a checked start is in the state space. Both may be traced."""
        return True

    def jump_rate(self) -> Any:
        """The events per unit of time that `follow` goes through."""
        return 0.0

    def follow(self, stream: Any, start: Any, times: Array) -> tuple[Any, Any]:
        """The states at `times` from `start`, and a pair of envelopes around them."""
        raise InputError(f"this {self.describe()} has no envelopes to draw")

    def formula(self) -> tuple[str, dict[str, Any]] | None:
        """The name of a formula and the exact metrics that it gives, if this model has one."""
        return None

    def dynamics(self) -> Dynamics | None:
        """How the model moves forwards in time, or None if it is only a law."""
        return None

    def counterexample(self) -> Any:
        """An event that breaks an assumption of the samplers, if a search finds one."""
        return None

    def columns(self) -> tuple[str, ...]:
        """Names for the entries of a flattened state, or none to have them numbered."""
        return ()


class FiniteChain(Model):
    """A model that the exact solver can treat: a Markov chain on integer arrays."""

    @abstractmethod
    def state_count(self) -> Any:
        """The exact number of states, found without listing them; `math.inf` if it has none."""

    @abstractmethod
    def states(self) -> NDArray[np.int32]:
        """Every state, one to a row."""

    @abstractmethod
    def moves(self, state: Array) -> tuple[Array, Array]:
        """Where each event takes `state`, and at what rate."""


class EventChain(FiniteChain):
    """A chain in which event `e` fires at a fixed rate, and does nothing where it cannot apply."""

    @abstractmethod
    def event_rates(self) -> Array:
        """The rate of each event, as a differentiable function of the leaves."""

    @abstractmethod
    def step(self, state: Array, event: Array) -> Array:
        """The plain transition, which the samplers, the solver and the simulators share."""

    @abstractmethod
    def initial_state(self) -> NDArray[np.int32]:
        """Some valid state."""

    def is_sensible(self) -> Array:
        """The part of `validate` that can be done on traced rates."""
        rates = self.event_rates()
        numbers = jnp.concatenate([rates, *map(jnp.ravel, jax.tree.leaves(self))])
        return jnp.all(jnp.isfinite(numbers) & (numbers >= 0)) & jnp.any(rates > 0)

    def dormant_events(self) -> Array:
        """The events that scores must leave out, since their derivatives are found by force."""
        return is_dormant(rates := self.event_rates(), rates.max())

    def jump_rate(self) -> Any:
        return self.event_rates().sum()

    def dynamics(self) -> Dynamics:
        return Events(self)

    def moves(self, state: Array) -> tuple[Array, Array]:
        rates = self.event_rates()
        events = jnp.arange(len(rates), dtype=jnp.int32)
        return jax.vmap(self.step, in_axes=(None, 0))(state, events), rates


def choose_method(model: Model, name: str | None) -> Method:
    """The named method, or the best one that fits."""
    methods = {method.name: method for method in model.methods()}
    if not methods:
        raise InputError(f"this {model.describe()} has no exact sampler; use jaxsim simulate")
    if name is None:
        for method in methods.values():
            if method.fits:
                return method
        reasons = "; ".join(f"{method.name}: {method.reason}" for method in methods.values())
        raise InputError(f"no sampling method fits this model ({reasons})")
    if name not in methods:
        raise unknown("method", name, methods)
    if not methods[name].fits:
        raise InputError(f"method {name!r} does not fit this model: {methods[name].reason}")
    return methods[name]
