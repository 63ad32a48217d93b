"""The leaves of a `GeneralNetwork`: making them, checking them, and changing one by name."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsim.core.arrays import Flag, Values
from jaxsim.core.errors import InputError, shown, unknown
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import check_rates, real_array
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.inputs import in_queue, leaf
from jaxsim.models.queueing.spec.law_entries import mean_of, table_of, with_entries
from jaxsim.models.queueing.spec.laws import ENDLESS, INSTANT
from jaxsim.models.queueing.spec.parsing import Described, NamedRate
from jaxsim.models.queueing.spec.parts import Rates

#: For each field of `Rates`, the leaf that holds it.
_LEAF_OF = {
    "arrival": "arrival_rate",
    "service": "service_rate",
    "abandon": "abandon_rate",
    "event": "event_rate",
    "failure": "failure_rate",
    "repair": "repair_rate",
    "law": "law_entries",
    "route": "route_probability",
}
_BY_PLACE, _BY_QUEUE = ("arrival", "service", "abandon"), ("failure", "repair")
Leaves = Mapping[str, Any]


def of(described: Described) -> dict[str, Any]:
    """Those that the network has a use for."""
    spec, rates = described.spec, described.rates._asdict()
    found = {field: leaf(rates[field]).reshape(spec.state_shape) for field in _BY_PLACE}
    found |= {field: leaf(rates[field]) for field in _BY_QUEUE if spec.breaks_down}
    found |= {field: leaf(rates[field]) for field in ("event", "law", "route") if rates[field]}
    return {_LEAF_OF[field]: values for field, values in found.items()}


def as_rates(xp: ModuleType | None, spec: NetworkSpec, leaves: Leaves) -> Rates:
    """With None for `xp`, each stays on the host, in float64, unless it is traced."""

    def array(field: str) -> Any:
        values = leaves[_LEAF_OF[field]]
        own = xp or (jnp if is_traced(values) else np)
        found = own.asarray([] if values is None else values, float)
        return found.reshape(spec.shape) if field in _BY_PLACE else found

    return Rates(**{field: array(field) for field in _LEAF_OF})


def axis_names(spec: NetworkSpec, name: str) -> tuple[tuple[str, ...], ...]:
    if name in map(_LEAF_OF.get, _BY_PLACE):
        return spec.names, spec.classes
    return (spec.names,) if name in map(_LEAF_OF.get, _BY_QUEUE) else ()


def have_one_rate(described: Described) -> tuple[bool, ...]:
    """For each queue, whether its classes share their service rate."""
    spec, found, traced = described.spec, [], is_traced(described.rates.service)
    for queue, is_same in enumerate(described.same_service):
        first = queue * spec.shape[1]
        rates = [described.rates.service[first + kind] for kind in np.flatnonzero(spec.live[queue])]
        if len(rates) > 1 and traced:
            found.append(is_same)
        else:
            found.append(len(rates) <= 1 or len(set(map(float, rates))) == 1)
    return tuple(found)


def _in_use(spec: NetworkSpec) -> dict[str, np.ndarray]:
    """For the rates by place and by queue, which entries must be above 0."""
    used = {
        "arrival": [bool(place.arrivals) for place in spec.places],
        "service": [place.service not in (None, INSTANT, ENDLESS) for place in spec.places],
        "abandon": [bool(place.patience) for place in spec.places],
    }
    found = {field: np.reshape(marks, spec.shape) for field, marks in used.items()}
    if spec.breaks_down:
        found |= dict.fromkeys(_BY_QUEUE, np.array([bool(s.breakdown) for s in spec.stations]))
    return found


def check(spec: NetworkSpec, one_rate: tuple[bool, ...], leaves: Leaves) -> None:
    for field in () if spec.breaks_down else _BY_QUEUE:
        if leaves[_LEAF_OF[field]] is not None:
            raise InputError(
                f"{_LEAF_OF[field]} needs a breakdown; build the network anew with one"
            )
    for field, used in _in_use(spec).items():
        key, shape = _LEAF_OF[field], spec.state_shape if field in _BY_PLACE else used.shape
        if np.shape(leaves[key]) != shape:
            raise InputError(f"{key} must keep the shape {shape}")
        rates = np.asarray(leaves[key]).reshape(len(used), -1)
        try:
            check_rates(key, rates)
        except InputError:  # find the queue to name
            for name, own in zip(spec.names, rates, strict=True):
                with in_queue(name):
                    check_rates(key, own.squeeze())
        faults = {"changes to or from 0": (rates > 0) != used.reshape(rates.shape)}
        if field == "service":
            fastest = np.where(spec.live, rates, 0).max(axis=1, keepdims=True)
            faults["now differs by class"] = (rates != fastest) & np.array(one_rate)[:, None]
        for fault, found in faults.items():
            for queue in np.flatnonzero((found & spec.live).any(axis=1)):
                with in_queue(spec.names[queue]):
                    raise InputError(f"{key} {fault}; build the network anew")
    _check_events_and_routes(spec, as_rates(np, spec, leaves))
    _check_laws(spec, as_rates(np, spec, leaves).law)


def _check_laws(spec: NetworkSpec, entries: np.ndarray) -> None:
    if np.shape(entries) != (spec.law_entry_count,):
        raise InputError(f"law_entries must keep the shape {(spec.law_entry_count,)}")
    check_rates("law_entries", entries)
    for queue, law in spec.traced_laws:
        try:
            mean = mean_of(np, table_of(with_entries(law, entries)))
        except np.linalg.LinAlgError:
            mean = np.inf
        if not abs(mean - 1) < 1e-3:
            with in_queue(spec.names[queue]):
                raise InputError("law_entries no longer have a mean of 1; build the network anew")


def _check_events_and_routes(spec: NetworkSpec, rates: Rates) -> None:
    if np.shape(rates.event) != (spec.event_rate_count,):
        raise InputError(f"event_rate must keep the shape {(spec.event_rate_count,)}")
    for event in spec.events:
        if not check_rates("event_rate", rates.event[list(event.rates)]).any():
            raise InputError(f"the rate of {event.label} changes to 0; build the network anew")
    if spec.has_traced_routes and not _are_routes_valid(np, spec, rates.route):
        raise InputError("routes must be probabilities that sum to at most 1; lower them")


def are_valid(spec: NetworkSpec, one_rate: tuple[bool, ...], rates: Rates) -> Flag:
    """As `check`, for rates that may be traced."""
    further = jnp.append(rates.event, rates.law)
    valid = jnp.all(jnp.isfinite(further) & (further >= 0))
    for field, used in _in_use(spec).items():
        own = getattr(rates, field)
        matters = spec.live if field in _BY_PLACE else used
        valid &= jnp.all(jnp.isfinite(own) & (own >= 0) & (((own > 0) == used) | ~matters))
    fastest = jnp.where(spec.live, rates.service, 0).max(axis=1, keepdims=True)
    valid &= jnp.all((rates.service == fastest) | ~spec.live | ~np.array(one_rate)[:, None])
    return valid & _are_routes_valid(jnp, spec, rates.route) if spec.has_traced_routes else valid


def _are_routes_valid(xp: ModuleType, spec: NetworkSpec, chances: Any) -> Flag:
    own = [chances[np.array(place.route_slots)] for place in spec.places if place.route_slots]
    return xp.all(xp.stack([(abs(each.sum() - 1) < 1e-5) & (each.min() > -1e-6) for each in own]))


def changed(
    spec: NetworkSpec,
    named: tuple[NamedRate, ...],
    leaves: Leaves,
    parameter: str,
    value: ArrayLike,
) -> dict[str, Any]:
    """The leaves that differ once the parameter has this value."""
    if not is_traced(value):
        value = real_array(parameter, value)
    event = parameter.removeprefix("event.").removesuffix(".rate")
    matches = [each for each in named if each.name == event and parameter.endswith(".rate")]
    if len(matches) > 1:
        raise InputError(
            f"{shown(parameter)} has several rates; pass a function that builds the model"
        )
    if matches:
        ((_, field, positions, factor),) = matches
        chosen = np.isin(np.arange(np.size(leaves[_LEAF_OF[field]])), positions)
        value = value * factor
    else:
        field, chosen = _entries_named(spec, parameter.removeprefix("queue."))
    old = leaves[key := _LEAF_OF[field]]
    if field != "event":
        chosen = chosen.ravel() & _in_use(spec).get(field, np.False_).ravel()
    if not chosen.any():
        raise InputError(f"{shown(parameter)} is not in use; build the network anew with it")
    sizes = zip(np.shape(value)[::-1], np.shape(old)[::-1], strict=False)
    if np.ndim(value) > np.ndim(old) or any(new not in (1, size) for new, size in sizes):
        raise InputError(
            f"{shown(parameter)} is given the shape {np.shape(value)}; give one number"
        )
    xp = jnp if is_traced((value, old)) else np
    changes = {key: xp.where(chosen.reshape(np.shape(old)), value, old)}
    if field == "service":
        changes["one_rate"] = _still_one_rate(spec, leaves["one_rate"], chosen, changes[key])
    return changes


def _still_one_rate(
    spec: NetworkSpec, before: tuple[bool, ...], chosen: np.ndarray, rates: Values
) -> tuple[bool, ...]:
    """A rate that is given to only some classes of a queue parts them, if it differs or may."""
    found = []
    for queue, (was_one, live) in enumerate(zip(before, spec.live, strict=True)):
        is_split = len(set(chosen.reshape(spec.shape)[queue, live])) > 1
        if was_one and is_split:
            was_one = not is_traced(rates) and not np.ptp(rates[queue, live])
        found.append(was_one)
    return tuple(found)


def _entries_named(spec: NetworkSpec, parameter: str) -> tuple[str, np.ndarray]:
    """For `QUEUE.KEY` or `QUEUE.KEY.CLASS`, the field and a mask of its entries."""
    for field in (*_BY_PLACE, *_BY_QUEUE):
        name, found, kind = parameter.partition(f".{_LEAF_OF[field]}")
        if not found:
            continue
        if name != "*" and name not in spec.names:
            raise unknown("queue", name, spec.names)
        if kind and (kind[1:] not in spec.classes or field in _BY_QUEUE):
            raise unknown("class", kind[1:], spec.classes if field in _BY_PLACE else ())
        queues = np.array([name in ("*", other) for other in spec.names])
        classes = np.array([kind[1:] in ("", other) for other in spec.classes or [""]])
        return field, queues if field in _BY_QUEUE else queues[:, None] & classes
    raise InputError(
        f"parameter is {shown(parameter)}; name a queue's rate, as in "
        f"{shown(f'{spec.names[0]}.service_rate')}, or an event's, as in 'NAME.rate'; or pass a "
        "function that builds the model"
    )
