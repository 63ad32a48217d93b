"""What every model offers. `abilities.py` has what only some do."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, Self

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsim.core.arrays import Flag
from jaxsim.core.derivatives import Directions, Summed
from jaxsim.core.errors import InputError, NoGradientError, shown, unknown
from jaxsim.core.frames import by_label
from jaxsim.core.metric import Metric
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Sampler
from jaxsim.core.text import Table, printable


@dataclass(frozen=True)
class Method:
    """A sampling method, whether it fits a model, and why.

    Attributes:
        sampler: Builds the sampler. It is called under `jit`, where the rates are traced.
        gradient_sampler: Builds one whose states are `ScoredSample`s, if there is one.
        summed: How it gives a derivative in many parameters at once, if it can.
        follows: Whether that sampler is valid along some directions.
        validate: Raises `InputError` if the model's values rule out a method that fits its shape.
        slow: Whether forward runs give a mean so much sooner that it is used for samples alone.
        direct: Whether it is known to need no coupling without building its sampler.
        closing_obstacle: Tries its bound, and says why that will never close, if that is plain.
    """

    name: str
    fits: bool
    reason: str
    approximate: bool = False
    _: KW_ONLY
    sampler: Callable[[], Sampler] | None = field(default=None, repr=False)
    gradient_sampler: Callable[[Directions], Sampler] | None = field(default=None, repr=False)
    summed: Summed | None = field(default=None, repr=False)
    follows: Callable[[Directions], Flag] = field(default=lambda directions: True, repr=False)
    validate: Callable[[], object] | None = field(default=None, repr=False)
    slow: bool = field(default=False, repr=False)
    direct: bool = field(default=False, repr=False)
    closing_obstacle: Callable[[], str | None] = field(default=lambda: None, repr=False)


class Model(ABC):
    """A stochastic model: a frozen pytree whose leaves are rates and whose shapes are static."""

    kind: ClassVar[str]
    #: The fields that a fluid's path depends on, as opposed to the rates of events.
    flow_fields: ClassVar[frozenset[str]] = frozenset()
    #: Whether its samplers do no floating-point work per event, which lets them compile faster.
    integer_kernel: ClassVar[bool] = False

    @abstractmethod
    def describe(self) -> str:
        """A phrase such as "open network of 10 queues"."""

    @abstractmethod
    def validate(self) -> None:
        """Raises `InputError` if the leaves, which are concrete here, make no sense."""

    @abstractmethod
    def metrics(self) -> dict[str, Metric]:
        """The figures that summaries report."""

    def methods(self) -> list[Method]:
        """The sampling methods, best first. It must work when the leaves are traced."""
        return []

    def columns(self) -> tuple[str, ...]:
        """Names for the entries of a flattened state, or none to have them numbered."""
        return ()

    def default_samples(self) -> int:
        """How many samples the command draws unless told."""
        return 10_000

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed. New rates do not recompile."""
        fields = {field.name: field for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        for name, value in changes.items():
            if name not in fields:
                raise unknown("field", name, fields)
            old, changes[name] = getattr(self, name), by_label(name, value, *self._axis_names(name))
            fixed = dataclasses.is_dataclass(old) and not isinstance(old, Model)
            if fixed and type(value) is not type(old):
                raise InputError(f"{name} is fixed when the model is built; build a new one")
            if fields[name].metadata.get("static") and is_traced(value):
                raise NoGradientError(
                    f"{name} is part of the model's structure and cannot be traced"
                )
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def with_value(self, parameter: str, value: ArrayLike) -> Self:
        """A copy with one number changed, named as in a sweep."""
        return self.replace(**{parameter: value})

    def _axis_names(self, field: str) -> tuple[tuple[str, ...], ...]:
        """Of the entries of a field, along each axis, where they have names."""
        return ()

    def __repr__(self) -> str:
        rows = (f"\n  {name} = {text}" for name, text in self._parameters())
        return f"<{printable(self.describe())}{''.join(rows)}>"

    def _repr_html_(self) -> str:
        return Table((printable(self.describe()), ""), self._parameters(), labels=2).html()

    def _parameters(self) -> list[tuple[str, ...]]:
        """The numbers that `replace` can change without recompiling, in brief."""

        def text(leaf: ArrayLike) -> str:
            if is_traced(leaf):
                return "traced"
            return " ".join(np.array2string(np.asarray(leaf), threshold=12, precision=5).split())

        return [
            (printable(jax.tree_util.keystr(path, simple=True, separator=".")), text(leaf))
            for path, leaf in jax.tree.leaves_with_path(self)
            if np.size(leaf) and len(path) <= 2
        ]


def checked_model(model: object) -> Model:
    """`model`, once it is known to be one and, unless it is traced, to be valid."""
    if not isinstance(model, Model):
        raise InputError(f"model is {shown(model)}; pass one from jaxsim.load or a constructor")
    if not is_traced(model):
        model.validate()
    return model


def has_quick_sampler(model: Model) -> bool:
    return any(method.fits and not method.slow for method in model.methods())


def choose_method(model: Model, name: str | None, directions: Directions | None = None) -> Method:
    """The named method, or the best one that fits, and that can follow any `directions`."""
    methods = {method.name: method for method in model.methods()}
    for method in methods.values():
        follows = method.follows(directions) if directions and method.fits else True
        if not is_traced(follows) and not follows:
            reason = "its law loses its form as this parameter changes"
            methods[method.name] = dataclasses.replace(method, fits=False, reason=reason)
    if not methods:
        raise InputError(
            f"this {model.describe()} has no exact sampler; use jaxsim simulate or analyse"
        )
    if name is None:
        for method in methods.values():
            if method.fits:
                return method
        reasons = "; ".join(f"{method.name}: {method.reason}" for method in methods.values())
        raise InputError(f"no sampling method fits this model ({reasons}); use jaxsim analyse")
    if name not in methods:
        raise unknown("method", name, methods)
    if not methods[name].fits:
        raise InputError(f"method {name!r} does not fit this model: {methods[name].reason}")
    return methods[name]


def build_sampler(model: Model, name: str | None, directions: Directions | None = None) -> Sampler:
    """The sampler of a method; with `directions`, the one that gives derivatives along them."""
    method = choose_method(model, name)
    if directions is None:
        assert method.sampler
        return method.sampler()
    if method.gradient_sampler:
        return method.gradient_sampler(directions)
    if others := [other.name for other in model.methods() if other.gradient_sampler]:
        raise InputError(f"method {method.name!r} has no gradients; use {' or '.join(others)}")
    raise NoGradientError(f"this {model.describe()} has no gradients")
