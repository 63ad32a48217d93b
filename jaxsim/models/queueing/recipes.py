"""The arguments that a network was built from, so that it can be built again at another size."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.model import Model
from jaxsim.core.pytree import is_traced
from jaxsim.models.queueing.spec.inputs import Queue, in_queue, is_list
from jaxsim.models.queueing.spec.parsing import NetworkInputs

Built = TypeVar("Built", bound=Model)
_SIZES = "servers", "capacity"
_LAW_OF = {"service_rate": "service", "arrival_rate": "arrivals"}
#: The keys of a queue that hold a law or routes.
_TABLES = "service", "arrivals", "patience", "breakdown", "routes"
_REMEDY = "pass a function that builds the model"


class Measure(NamedTuple):
    """A figure that a file asks for: a weighted sum of metrics, over any other such sum."""

    name: str
    sum: dict[str, float] | None
    per: dict[str, float]
    left_out: str = ""  # why it has no sum


@dataclass(frozen=True)
class Recipe:
    """All recipes compare equal, so that having another compiles nothing.

    Attributes:
        rates: The leaves as they were built.
    """

    build: Callable[[NetworkInputs], Model] | None = field(default=None, compare=False)
    inputs: NetworkInputs | None = field(default=None, compare=False, repr=False)
    rates: Mapping[str, np.ndarray] = field(default_factory=dict, compare=False, repr=False)
    measures: tuple[Measure, ...] = field(default=(), compare=False, repr=False)


def with_recipe(
    network: Built, build: Callable[[NetworkInputs], Model], inputs: NetworkInputs
) -> Built:
    """Traced values must not outlive their trace, and a function may not survive pickling."""
    if is_traced(network) or any(callable(event.index) for event in inputs.events):
        return network
    rates = {path[0].name: rate for path, rate in jax.tree.leaves_with_path(network)}
    inputs = replace(inputs, queues=tuple(inputs.queues), events=tuple(inputs.events))
    return replace(network, recipe=Recipe(build, inputs, rates))  # type: ignore[type-var]


def measures_of(model: Model) -> tuple[Measure, ...]:
    return model.recipe.measures if hasattr(model, "recipe") else ()


def is_size(parameter: str) -> bool:
    return parameter.partition(".")[0] == "customers" or parameter.rpartition(".")[2] in _SIZES


def is_in_table(model: Any, parameter: str) -> bool:
    """Whether it names a number in a queue's law or routes, as `desk.service.scv` does."""
    return any(
        parameter.removeprefix("queue.").startswith(f"{name}.{key}.")
        for name in ("*", *model.metric_set().queues)
        for key in _TABLES
    )


def with_values(model: Model, values: Mapping[str, Any]) -> Model:
    """As `Model.with_value`, but a network's servers, capacities, customers, laws and routes may
    change too."""
    later = dict(values)
    if hasattr(model, "recipe") and any(is_size(n) or is_in_table(model, n) for n in values):
        inputs = _current_inputs(model)
        for name, value in values.items():
            change = _with_entry if is_in_table(model, name) else _with_input
            if changed := change(inputs, name, value):
                inputs = changed
                del later[name]
        model = model.recipe.build(inputs)
    for name, value in later.items():
        model = model.with_value(name, value)
    return model


def _current_inputs(model: Any) -> NetworkInputs:
    """The recipe's, with the rates that the model has now."""
    recipe: Recipe = model.recipe
    if not recipe.inputs or is_traced(model):
        raise InputError(f"this network cannot be built again; {_REMEDY}")
    queues, classes = list(recipe.inputs.queues), model.metric_set().classes
    for key, old in recipe.rates.items():
        now = np.asarray(getattr(model, key), float)
        for at in np.unique(np.nonzero(now != old)[0]):
            if key not in _LAW_OF or not _is_plain(queues[at], key):
                raise InputError(f"{key} was replaced since the network was built; {_REMEDY}")
            rates = now[at].tolist()
            if classes:
                rates = {kind: rate for kind, rate in zip(classes, rates, strict=True) if rate}
            queues[at] = replace(queues[at], **{key: rates})
    return replace(recipe.inputs, queues=queues)


def _is_plain(queue: Queue, key: str) -> bool:
    return getattr(queue, _LAW_OF[key]) is None and not is_list(getattr(queue, key))


def _with_entry(inputs: NetworkInputs, parameter: str, value: object) -> NetworkInputs:
    queues, changed = list(inputs.queues), False
    for at, queue in enumerate(queues):
        for name, key in itertools.product((queue.name, "*"), _TABLES):
            before, found, path = parameter.removeprefix("queue.").partition(f"{name}.{key}.")
            if found and not before and (table := getattr(queue, key)):
                with in_queue(queue.name), located(key):
                    queues[at] = replace(queue, **{key: _with_part(table, path, value)})
                changed = True
    if not changed:
        raise InputError(f"{shown(parameter)} was not given when the network was built; {_REMEDY}")
    return replace(inputs, queues=queues)


def _with_part(node: Any, path: str, value: object) -> Any:
    """A copy of nested tables and lists, with the number at a dotted path changed."""
    if not (isinstance(node, Mapping) or is_list(node)):
        raise InputError(f"{shown(node)} has no part {shown(path)}; shorten the name")
    parts = dict(node) if isinstance(node, Mapping) else {str(at): x for at, x in enumerate(node)}
    head, _, rest = (path, "", "") if path in parts else path.partition(".")
    if head not in parts:
        raise unknown("entry", head, parts)
    parts[head] = _with_part(parts[head], rest, value) if rest else value
    return parts if isinstance(node, Mapping) else list(parts.values())


def _with_input(inputs: NetworkInputs, parameter: str, value: float) -> NetworkInputs | None:
    """None if the parameter is not a plain number among the inputs."""
    head, _, kind = parameter.partition(".")
    if head == "customers":
        old = inputs.customers
        if old is None or isinstance(old, Mapping) != bool(kind):
            raise InputError(
                f"{shown(parameter)} is not set here; name customers or customers.CLASS"
            )
        if kind and kind not in old:
            raise unknown("class", kind, map(str, old))
        return replace(inputs, customers={**old, kind: value} if kind else value)
    name, _, key = parameter.removeprefix("queue.").rpartition(".")
    if key not in (*_SIZES, *_LAW_OF):
        return None
    queues = list(inputs.queues)
    if not (chosen := [at for at, queue in enumerate(queues) if name in ("*", queue.name)]):
        raise unknown("queue", name, [queue.name for queue in queues])
    for at in chosen:
        queue = queues[at]
        if key in _LAW_OF and not (_is_plain(queue, key) and np.isscalar(getattr(queue, key))):
            return None
        queues[at] = replace(queue, **{key: value})  # type: ignore[arg-type]
    return replace(inputs, queues=queues)
