"""Rewrites the events that only say how one queue works as keys of that queue."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsim.core.errors import InputError, located, shown
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import check_rates, listed
from jaxsim.models.queueing.events import Event, check_keys
from jaxsim.models.queueing.phases import phase_law
from jaxsim.models.queueing.queues import Queue, is_list, queue_indices, queue_tokens


def without_events(queues: Sequence[Queue], events: Sequence[Event]) -> list[Queue]:
    indices, queues = queue_indices(queues), list(queues)
    for position, event in enumerate(listed("events", events), 1):
        with located(check_keys(event, position)):
            origins, targets = (
                [at for at, n in queue_tokens(key, names, indices) for _ in range(n)]
                if names
                else []
                for key, names in (("origin", event.origin), ("to", event.to))
            )
            names = [queues[target].name for target in targets]
            if len(origins) > 1 or len(targets) > 1 or not (origins or targets):
                raise _only_for_counts(event)
            at = (origins or targets)[0]
            changes = (
                _changes(event, queues[at], names) if origins else _arrivals(event, queues[at])
            )
            queues[at] = replace(queues[at], **changes)
    return queues


def _changes(event: Event, queue: Queue, targets: list[str]) -> dict[str, Any]:
    if event.type == "abandon" and not targets and queue.patience is None:
        zero = not is_traced(event.rate) and not np.any(check_rates("rate", event.rate))
        return {} if zero else {"patience": {"law": "exponential", "rate": event.rate}}
    if _has(queue, "service_rate", "service") or event.type not in ("route", "phase_service"):
        raise _only_for_counts(event)
    routes = dict.fromkeys(targets, 1.0) or event.routes or {}
    changes: dict[str, Any] = {"routes": routes, "when_full": event.when_full}
    if event.type == "phase_service":
        law = phase_law(event.initial, event.generator, event.stages, event.onward)
        speed = 1 if event.rate is None else check_rates("rate", event.rate)
        table = {"law": "phase-type", "initial": law.initial, "generator": speed * law.generator}
        return changes | {"service": table}
    if not is_list(event.rate):
        return changes | {"service_rate": event.rate}
    if not isinstance(queue.servers, int):
        raise _only_for_counts(event)
    totals = check_rates("rate", event.rate)
    lengths = np.arange(1, max(len(totals), queue.servers) + 1)
    speeds = totals.take(lengths - 1, mode="clip") / np.minimum(lengths, queue.servers)
    return changes | {"service_rate": 1.0, "speeds": speeds}


def _arrivals(event: Event, queue: Queue) -> dict[str, Any]:
    if _has(queue, "arrival_rate", "arrivals") or event.type != "route":
        raise _only_for_counts(event)
    if not is_list(event.rate):
        return {"arrival_rate": event.rate}
    rates = check_rates("rate", event.rate)
    return {"arrival_rate": rates.max(initial=0), "joining": rates / (rates.max(initial=0) or 1)}


def _has(queue: Queue, rate_key: str, law_key: str) -> bool:
    rate = getattr(queue, rate_key)
    return getattr(queue, law_key) is not None or is_traced(rate) or bool(np.any(rate))


def _only_for_counts(event: Event) -> InputError:
    return InputError(
        f"type {shown(event.type)}, used in this way, cannot be combined with classes, laws, "
        "schedules or holding; use the queues' own keys, such as routing, batch and patience"
    )
