"""Says which class of model a spelling gets.

The leaves of a model and the columns of its samples are public, and differ between the classes. So
each spelling keeps the class that it has always had. Figures, routes and gradients do not depend
on it: see `forms.py`.
"""

from collections.abc import Mapping
from dataclasses import fields

from jaxsim.models.queueing.spec.inputs import Event, Queue, is_list
from jaxsim.models.queueing.spec.parsing import NetworkInputs
from jaxsim.models.queueing.spec.parts import BLOCK, LOSE

_COUNTED_KEYS = {
    "name",
    "service_rate",
    "capacity",
    "servers",
    "arrival_rate",
    "routes",
    "when_full",
    "discipline",
}
_OPEN_DISCIPLINES = None, "fifo", "fcfs", "random"
_CLOSED_DISCIPLINES = (
    *_OPEN_DISCIPLINES,
    "priority",
    "longest",
    "delay",
    "ps",
    "processor_sharing",
    "processor-sharing",
)
_COUNTED_RULES = None, LOSE, BLOCK


def is_spelt_as_counts(inputs: NetworkInputs) -> bool:
    """Whether it is an `OpenNetwork` or a `ClosedNetwork`, provided that counts can follow it."""
    if inputs.classes or inputs.reference or inputs.regions or inputs.period is not None:
        return False
    if inputs.is_closed and inputs.events:
        return False
    if not inputs.is_closed and inputs.customers is not None:
        return False
    names = {queue.name for queue in inputs.queues}
    queues = (_has_counted_keys(queue, names, inputs.is_closed) for queue in inputs.queues)
    return all(queues) and all(map(_is_counted_event, inputs.events))


def _is_counted_event(event: Event) -> bool:
    baulks = event.origin is None and is_list(event.rate)
    return event.when_full in _COUNTED_RULES and not baulks and not isinstance(event.rate, Mapping)


def _has_counted_keys(queue: Queue, names: set[str], is_closed: bool) -> bool:
    for key in fields(queue):
        value = getattr(queue, key.name)
        is_default = value is key.default or (isinstance(value, int) and value == key.default)
        if key.name not in _COUNTED_KEYS and not is_default:
            return False
    rates, routes = [queue.service_rate], [queue.routes]
    if is_closed and isinstance(queue.service_rate, Mapping):
        rates = list(queue.service_rate.values())
    if is_closed and _is_nested(queue.routes):
        routes = list(queue.routes.values())
    numbers = queue.capacity, queue.servers, queue.arrival_rate, *rates
    return (
        not any(isinstance(value, Mapping) or is_list(value) for value in numbers)
        and all(isinstance(table, Mapping) and set(table) <= names for table in routes)
        and not any(map(_is_nested, routes))
        and queue.when_full in _COUNTED_RULES
        and queue.discipline in (_CLOSED_DISCIPLINES if is_closed else _OPEN_DISCIPLINES)
    )


def _is_nested(routes: object) -> bool:
    entries = routes.values() if isinstance(routes, Mapping) else ()
    return any(isinstance(entry, Mapping) or is_list(entry) for entry in entries)
